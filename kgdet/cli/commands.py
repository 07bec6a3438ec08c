"""The four commands. Each imports only what it needs, so that `status` is quick."""

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import kgdet
from kgdet.cli.files import is_in_a_run, is_input
from kgdet.cli.terminal import ExitStatus, one_line, outliving_the_terminal, say
from kgdet.loop.result import history_of
from kgdet.records.header import OtherCases, OtherProblem
from kgdet.records.history import History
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
    from kgdet.loop.mistakes import Streak

    journal = _journal_of(path)
    study = read_study(path)
    optimize = kgdet.maximize if study.maximize else kgdet.minimize
    simulated = interrupted = False

    def show(result: "Result") -> None:
        nonlocal simulated
        simulated = True
        _show_progress(result, study.arguments["budget"])

    def note_ctrl_c() -> None:
        nonlocal interrupted
        interrupted = True

    try:
        with noting_ctrl_c(note_ctrl_c):
            result = optimize(
                study.program, **study.arguments, journal=journal, callback=show, progress=False
            )
    except OtherProblem as error:
        error.remedy = (
            "Undo that change, or export the results, move the journal away, and name the export "
            "as data."
        )
        if isinstance(error, OtherCases):
            error.remedy += " With cases, each of its rows must name one in a column case."
        raise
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
    _show(_summary(result))
    history = history_of(result)
    for run in history.problem.goal.runs_at_the_answer(history):
        x = history.space.present(run.point)
        folder = study.program.folder_of(x, partial(_gives, history, run))
        where = folder or "none: it came with the data, or its folder is gone"
        say(f"folder:   {where}" + (f" ({one_line(x[CASE])})" if history.space.cases else ""))
    if interrupted:
        return ExitStatus.INTERRUPTED
    if simulated and (_blames_the_simulator(result) or Streak(history_of(result)).is_suspect()):
        return ExitStatus.MISTAKE
    return ExitStatus.SUCCESS if result.success else ExitStatus.INFEASIBLE


def status(path: Path, as_json: bool) -> ExitStatus:
    journal = _journal_of(path)
    result = _load(path) if _has_begun(journal) else None
    summary = _summary(result)
    if result is not None and (jobs := _jobs(path, result)):
        summary["jobs"] = jobs
    if as_json:
        say(json.dumps(summary))
    else:
        _show(summary)
    return ExitStatus.SUCCESS


def export(path: Path, out: Path) -> ExitStatus:
    from kgdet.cli.table import write_table

    _check_target(out, path, ".csv")
    result = _load(path)
    write_table(_made_like(out, _journal_of(path)), result)
    return ExitStatus.SUCCESS


def report(path: Path, out: Path) -> ExitStatus:
    _check_target(out, path, ".pdf", ".png", ".svg")
    result = _load(path)  # before the slow import of the plots
    figure = kgdet.plots.report(result, progress=len(result.y) > _QUICK_REPORT)
    figure.savefig(_made_like(out, _journal_of(path)))
    return ExitStatus.SUCCESS


def _gives(history: History, run: Record, returned: Any) -> bool:
    outcome = Outcome.of(returned, history.problem.width)
    return history.scored(Record.of(run.point, outcome)).values == run.values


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


def _summary(result: "Result | None") -> dict[str, Any]:
    summary: dict[str, Any] = {"x": None, "fun": None, "reliability": None}
    if result is None:
        summary |= dict.fromkeys(("nfev", "failures", "aside", "pending"), 0)
        return summary | {"success": False, "message": "The study has not begun."}
    history = history_of(result)
    summary = {
        "x": result.x,
        "fun": np.asarray(result.fun).tolist() if result.x is not None else None,
        "reliability": result.reliability,
        "nfev": result.nfev,
        "failures": sum(r.values is None and not r.given for r in history_of(result).rows),
        "aside": sum(record.aside is not None for record in history_of(result).rows),
        "pending": len(history_of(result).pending),
        "success": result.success,
        "message": result.message,
    }
    return summary | history.problem.goal.summary(history)


def _show(summary: dict[str, Any]) -> None:
    say(one_line(summary["message"]))
    runs = "runs:     {nfev} done, of which {failures} failed; {pending} open"
    say((runs + "; {aside} set aside" * bool(summary["aside"])).format(**summary))
    if summary["x"] is not None:
        say(f"best y:   {summary['fun']!r}")
        for name, value in summary["x"].items():
            say("  " + one_line(f"{name} = {value}"))
    if cases := summary.get("cases"):
        say(f"cases:    {len(cases)}")
        for name, run in cases.items():
            excess = f", largest excess {_short(max(run['g']))}" if run["g"] else ""
            say("  " + one_line(f"{name}: y {_short(run['y'])}{excess}"))
    if front := summary.get("pareto"):
        say(f"front:    {len(front)} points")
        for each in front:
            x = ", ".join(f"{name} = {_short(value)}" for name, value in each["x"].items())
            doubt = " (not confirmed)" * ("confirmed" in each)
            say("  " + one_line(f"{_numbers(each['fun'])}  at {x}{doubt}"))
    for job in summary.get("jobs", ()):
        say(one_line("job {}: {state} in {folder}".format(job["id"] or "to come", **job)))


def _show_progress(result: "Result", budget: int) -> None:
    latest = f"y {_numbers(result.y[-1].tolist())}"
    if result.errors[-1] is not None:
        latest = f"failed: {one_line(result.errors[-1]):.300}"
    elif (result.constraint_values[-1] > 0).any():
        latest += " (infeasible)"
    history = history_of(result)
    if history.space.cases:
        latest = f"{one_line(history.space.cells(history.rows[-1].point)[CASE])}: {latest}"
    standing = "{} {:<14}".format(*history.problem.goal.standing(history))
    say(f"{result.nfev:>{len(str(budget))}}/{budget}  {standing}  {latest}")


def _numbers(values: float | list[float]) -> str:
    return ", ".join(map(_short, values if isinstance(values, list) else [values]))


def _short(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)
