"""The four commands. Each imports only what it needs, so that `status` is quick."""

import json
import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import kgdet
from kgdet.cli.terminal import Exit, one_line

if TYPE_CHECKING:
    from kgdet import Result

_PICTURES = (".pdf", ".png", ".svg")


def run(path: Path) -> Exit:
    from kgdet.cli.study import read_study

    journal = _journal_of(path)
    study = read_study(path)
    optimize = kgdet.maximize if study.maximize else kgdet.minimize
    show = partial(_show_progress, budget=study.arguments["budget"])
    try:
        result = optimize(
            study.program, **study.arguments, journal=journal, callback=show, progress=False
        )
    except RuntimeError as error:
        so_far = getattr(error, "result", None)
        if so_far is None or "Traceback" not in str(error):
            raise
        # The traceback is of our own code, and says less than the failure's reason.
        raise RuntimeError(
            f"The simulator failed at every point that it was given. Mend it, and run again. The "
            f"last failure: {so_far.errors[-1]}"
        ) from error
    _show(_summary(result))
    if result.success:
        folder = study.program.folder_of(result.x, result.fun)
        print(f"folder:   {folder or 'none: it came with the data, or its folder is gone'}")
    if "Stopped by an outage" in result.message:
        return Exit.MISTAKE
    if "Interrupted by Ctrl-C" in result.message:
        return Exit.INTERRUPTED
    return Exit.SUCCESS if result.success else Exit.INFEASIBLE


def status(path: Path, as_json: bool) -> Exit:
    journal = _journal_of(path)
    summary = _summary(kgdet.load(journal) if _has_begun(journal) else None)
    if as_json:
        print(json.dumps(summary))
    else:
        _show(summary)
    return Exit.SUCCESS


def export(path: Path, out: Path) -> Exit:
    from kgdet.cli.table import write_table

    result = _load(path)
    if out.exists() and any(map(out.samefile, (path, _journal_of(path)))):
        raise ValueError(f"{out} is the study's own file: give another name, such as out.csv.")
    write_table(out, result)
    return Exit.SUCCESS


def report(path: Path, out: Path) -> Exit:
    if out.suffix.lower() not in _PICTURES:
        raise ValueError(f"{out} names no format: end it in one of {', '.join(_PICTURES)}.")
    result = _load(path)
    kgdet.plots.report(result).savefig(out)
    return Exit.SUCCESS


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
    return kgdet.load(journal)


def _summary(result: "Result | None") -> dict[str, Any]:
    summary: dict[str, Any] = {"x": None, "fun": None, "nfev": 0, "failures": 0, "pending": 0}
    if result is None:
        return summary | {"success": False, "message": "The study has not begun."}
    return {
        "x": result.x,
        "fun": result.fun if result.success else None,
        "nfev": result.nfev,
        "failures": sum(r.values is None and not r.given for r in result.records),
        "pending": len(result.history.pending),
        "success": result.success,
        "message": result.message,
    }


def _show(summary: dict[str, Any]) -> None:
    print(one_line(summary["message"]))
    print("runs:     {nfev} done, of which {failures} failed; {pending} open".format(**summary))
    if summary["success"]:
        print(f"best y:   {summary['fun']!r}")
        for name, value in summary["x"].items():
            print("  " + one_line(f"{name} = {value}"))


def _show_progress(result: "Result", budget: int) -> None:
    latest = f"y {result.y[-1]:.8g}"
    if result.errors[-1] is not None:
        latest = f"failed: {one_line(result.errors[-1]):.300}"
    elif (result.constraint_values[-1] > 0).any():
        latest += " (infeasible)"
    best = "none" if math.isnan(result.fun) else f"{result.fun:.8g}"
    print(f"{result.nfev:>{len(str(budget))}}/{budget}  best {best:<14}  {latest}")
