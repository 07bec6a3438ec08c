"""The commands. Each imports only what it needs, so that `status` is quick."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import kgdet
from kgdet.cli.files import budget_of, is_in_a_run, is_input
from kgdet.cli.summary import numbers, show, summary_of
from kgdet.cli.terminal import ExitStatus, one_line, outliving_the_terminal, say
from kgdet.loop.result import history_of
from kgdet.records.header import OtherColumns, OtherProblem
from kgdet.records.outputs import Outcome
from kgdet.records.record import Doubt, Record
from kgdet.space.cases import CASE

if TYPE_CHECKING:
    from kgdet import Result

_SECONDS_FOR_SLURM = 5  # after which `status` does without its answer
_QUICK_REPORT = 500  # results, past which it has a bar, even in a batch job's log


@outliving_the_terminal()
def run(path: Path) -> ExitStatus:
    from kgdet.cli.study import read_study
    from kgdet.execution.evaluation import SetupError
    from kgdet.execution.signals import noting_ctrl_c
    from kgdet.loop.driver import optimize
    from kgdet.loop.mistakes import Streak

    journal = _journal_of(path)
    study = read_study(path)
    pool = study.pool(study.arguments.get("workers"))
    assert pool is not None and study.program is not None
    simulated = interrupted = False

    def note(result: "Result") -> None:
        nonlocal simulated
        simulated = True
        _show_progress(result, study.arguments["budget"])

    def note_ctrl_c() -> None:
        nonlocal interrupted
        interrupted = True

    try:
        with noting_ctrl_c(note_ctrl_c), _in_a_studys_words():
            result = optimize(study.problem, study.options(journal), pool, note, progress=False)
    except SetupError:
        raise
    except RuntimeError as error:
        so_far = getattr(error, "result", None)
        if so_far is None or not (simulated and _blames_the_simulator(so_far)):
            raise
        # The loop quotes a traceback of our own code, which says less than the failure's reason.
        raise RuntimeError(
            f"The simulator failed at every point that it was given. Mend it or the study, and run "
            f"again. The last failure: {so_far.errors[-1]}"
        ) from error
    summary = summary_of(result, journal, study.arguments["budget"])
    if result.x is not None and not summary["folder"] and not result.cases:
        # A result of the first releases does not name its folder.
        found = study.program.folder_of(result.x, partial(_is_the_best, result))
        summary["folder"] = found and str(found)
    show(summary)
    if interrupted:
        return ExitStatus.INTERRUPTED
    if simulated and (_blames_the_simulator(result) or Streak(history_of(result)).is_suspect()):
        return ExitStatus.MISTAKE
    return ExitStatus.SUCCESS if result.success else ExitStatus.INFEASIBLE


@outliving_the_terminal()
def trial(path: Path, settings: list[str]) -> ExitStatus:
    from kgdet.cli import trial

    with _in_a_studys_words():
        return trial.trial(path, _journal_of(path), settings)


def ask(path: Path, count: int | None, as_json: bool, cancel: bool) -> ExitStatus:
    from kgdet.cli import by_hand

    with _in_a_studys_words():
        if not cancel:
            by_hand.ask(path, _journal_of(path), 1 if count is None else count, as_json)
        elif count is not None or as_json:
            raise ValueError(
                "--cancel gives back every point that is out: leave out -n and --json."
            )
        else:
            by_hand.cancel(path, _journal_of(path))
    return ExitStatus.SUCCESS


def tell(path: Path, sources: list[Path]) -> ExitStatus:
    from kgdet.cli import by_hand

    with _in_a_studys_words():
        by_hand.tell(path, _journal_of(path), sources)
    return ExitStatus.SUCCESS


@contextmanager
def _in_a_studys_words() -> Iterator[None]:
    """Give a journal that does not match its study a remedy that needs no Python."""
    try:
        yield
    except OtherProblem as error:
        error.remedy = (
            "Undo that change, or export the results, move the journal away, and name the export "
            "as data."
        )
        if isinstance(error, OtherColumns):
            error.remedy += (
                " It needs a column for each variable and for any case, with the values that its "
                "runs had. Leave out those with another value of a variable that is dropped."
            )
        raise


def status(path: Path, as_json: bool) -> ExitStatus:
    journal = _journal_of(path)
    result = _load(path) if _has_begun(journal) else None
    summary = summary_of(result, journal, budget_of(path))
    if result is not None and (jobs := _jobs(path, result)):
        summary["jobs"] = jobs
    if as_json:
        say(json.dumps(summary))
    else:
        show(summary)
    return ExitStatus.SUCCESS


def export(path: Path, out: Path) -> ExitStatus:
    from kgdet.cli.table import write_table

    _check_target(out, path, ".csv")
    result = _load(path)
    write_table(_made_like(out, _journal_of(path)), result)
    return ExitStatus.SUCCESS


def report(path: Path, out: Path) -> ExitStatus:
    _check_target(out, path, ".html", ".pdf", ".png", ".svg")
    result = _load(path)  # before the slow import of the plots
    plots, journal, is_slow = kgdet.plots, _journal_of(path), len(result.y) > _QUICK_REPORT
    if out.suffix.lower() == ".html":
        from kgdet.cli.page import page_of

        page = page_of(result, path, journal, budget_of(path), is_slow)
        _made_like(out, journal).write_text(page, "utf-8", errors="backslashreplace")
    else:
        plots.report(result, progress=is_slow).savefig(_made_like(out, journal))
    return ExitStatus.SUCCESS


def _is_the_best(result: "Result", returned: Any) -> bool:
    history = history_of(result)
    (best,) = history.problem.goal.runs_at_the_answer(history)
    outcome = Outcome.of(returned, history.problem.width)
    return history.scored(Record.of(best.point, outcome)).values == best.values


def _blames_the_simulator(result: "Result") -> bool:
    """Tell whether the loop put the last failure down to a mistake or an outage, not its point."""
    return history_of(result).log[-1].aside in (Doubt.MISTAKE, Doubt.UNSCORED)


def _jobs(path: Path, result: "Result") -> list[dict[str, Any]]:
    """Return the batch jobs of the open points."""
    from kgdet.execution.jobs import states_of
    from kgdet.execution.ledger import open_calls

    calls = open_calls(history_of(result), _journal_of(path).resolve())
    return states_of([folder for _, folder in calls if folder.is_job], _SECONDS_FOR_SLURM)


def _check_target(out: Path, path: Path, *suffixes: str) -> None:
    if out.suffix.lower() not in suffixes:
        raise ValueError(
            f"{out} names no format that is written: end it in {' or '.join(suffixes)}."
        )
    _journal_of(path)
    if is_in_a_run(out):
        raise ValueError(f"{out} is in the folder of a run, which is kept as it is: give another.")
    try:
        is_taken = out.exists() and is_input(out, path)
    except ValueError as error:
        raise ValueError(
            f"{out} may be an input of {path}, which cannot be read: {error}"
        ) from None
    if is_taken:
        raise ValueError(f"{out} is an input of {path}, and is not overwritten: give another name.")


def _made_like(out: Path, journal: Path) -> Path:
    """Make a file for the results, if it is new, that no more people can read than the journal."""
    out.touch(journal.stat().st_mode & 0o666 | 0o600)
    return out


def _journal_of(path: Path) -> Path:
    if not path.is_file():
        raise ValueError(f"There is no study file {path}: correct the path.")
    if path.suffix == ".jsonl":
        raise ValueError(f"{path} is a journal: give the study file beside it.")
    return path.absolute().with_suffix(".jsonl")


def _has_begun(journal: Path) -> bool:
    return journal.exists() and journal.stat().st_size > 0


def _load(path: Path) -> "Result":
    if not _has_begun(journal := _journal_of(path)):
        raise ValueError(f"There are no results in {journal} yet: start with kgdet run {path}")
    from kgdet.cli.study import results_of

    return results_of(path, journal)


def _show_progress(result: "Result", budget: int) -> None:
    latest = f"y {numbers(result.y[-1].tolist())}"
    if result.errors[-1] is not None:
        latest = f"failed: {one_line(result.errors[-1]):.300}"
    elif (result.constraint_values[-1] > 0).any():
        latest += " (infeasible)"
    history = history_of(result)
    if history.space.cases:
        latest = f"{one_line(history.space.cells(history.rows[-1].point)[CASE])}: {latest}"
    standing = "{} {:<14}".format(*history.problem.goal.standing(history))
    say(f"{result.nfev:>{len(str(budget))}}/{budget}  {standing}  {latest}")
