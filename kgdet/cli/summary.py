"""Where a study stands: as JSON holds it, and as lines for a terminal."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.cli.terminal import one_line, say
from kgdet.execution.ledger import folder_of
from kgdet.loop.result import Result, described_limit, history_of, known_margins
from kgdet.records.record import Record

_NO_FOLDER = "none: it came with the data, or its folder is gone"


def summary_of(result: Result | None, journal: Path, budget: int | None) -> dict[str, Any]:
    """Return what `kgdet status --json` prints."""
    summary: dict[str, Any] = dict.fromkeys(("x", "fun", "reliability", "folder"))
    summary |= dict.fromkeys(("nfev", "failures", "aside", "pending"), 0)
    summary |= {"budget": budget, "margins": [], "success": False}
    if result is None:
        return summary | {"message": "The study has not begun."}
    history = history_of(result)
    summary |= {
        "x": result.x,
        "fun": None if result.x is None else np.asarray(result.fun).tolist(),
        "reliability": result.reliability,
        "nfev": result.nfev,
        "failures": sum(r.values is None and not r.given for r in history.rows),
        "aside": sum(record.aside is not None for record in history.rows),
        "pending": len(history.pending),
        "margins": [{k: _finite(v) for k, v in each.items()} for each in known_margins(result)],
        "success": result.success,
        "message": result.message,
    }
    summary |= history.problem.goal.summary(history)
    runs = history.problem.goal.runs_at_the_answer(history)
    for case, run in zip(summary.get("cases", {}).values(), runs, strict=False):
        case["folder"] = folder_name(result, journal, run)
    if runs:  # with cases, the worst
        summary["folder"] = folder_name(result, journal, runs[history.costs(runs)[:, 0].argmax()])
    if history.problem.uncertainty:
        summary["uncertainty"] = _intervals(result)
    return summary


def folder_name(result: Result, journal: Path, run: Record) -> str | None:
    folder = folder_of(history_of(result), journal.resolve(), run)
    return None if folder is None else str(folder.path)


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _intervals(result: Result) -> dict[str, Any]:
    try:
        found = result.uncertainty(seed=0)
    except ValueError as error:
        return {"intervals": {}, "undetermined": [], "trusted": False, "table": str(error)}
    named = {name: getattr(found, name) for name in ("intervals", "undetermined", "trusted")}
    return named | {"table": repr(found)}


def show(summary: dict[str, Any]) -> None:
    say(one_line(summary["message"]))
    runs = "runs:     {nfev} done, of which {failures} failed; {pending} open"
    say((runs + "; {aside} set aside" * bool(summary["aside"])).format(**summary))
    if summary["budget"] is not None:
        say(f"budget:   {summary['budget']}")
    if summary["x"] is not None:
        say(f"best y:   {summary['fun']!r}")
        _list(f"{name} = {value}" for name, value in summary["x"].items())
    if summary["margins"]:
        say("margins:" + "  at the least violation" * (summary["x"] is None))
        _list(map(_margin, summary["margins"]))
    if cases := summary.get("cases"):
        say(f"cases:    {len(cases)}")
        _list(f"{name}: y {short(run['y'])}" for name, run in cases.items())
    if front := summary.get("pareto"):
        say(f"front:    {len(front)} points")
        _list(map(_point_of_a_front, front))
    for line in summary.get("uncertainty", {}).get("table", "").splitlines():
        say("".join(letter if letter.isprintable() else " " for letter in line))
    for job in summary.get("jobs", ()):
        say(one_line("job {}: {state} in {folder}".format(job["id"] or "to come", **job)))
    for name, run in (cases or {}).items():
        say(f"folder:   {run['folder'] or _NO_FOLDER} ({one_line(name)})")
    if summary["x"] is not None and not cases:
        say(f"folder:   {summary['folder'] or _NO_FOLDER}")


def _list(lines: Any) -> None:
    for line in lines:
        say(f"  {one_line(line)}")


def _margin(limit: dict[str, Any]) -> str:
    room = "no end of" if limit["margin"] is None else f"{limit['margin']:.4g}"
    price = f"; it governs, at a price of {limit['price']:.3g}" if limit["price"] else ""
    return f"{described_limit(limit)}: {room} left{price}"


def _point_of_a_front(point: dict[str, Any]) -> str:
    x = ", ".join(f"{name} = {short(value)}" for name, value in point["x"].items())
    return f"{numbers(point['fun'])}  at {x}{' (not confirmed)' * ('confirmed' in point)}"


def numbers(values: float | list[float]) -> str:
    return ", ".join(map(short, values if isinstance(values, list) else [values]))


def short(value: Any) -> str:
    return f"{value:.8g}" if isinstance(value, float) else str(value)
