"""Telling the user when a run's formulas do not fit what its simulator returns."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from kgdet.records.history import History
from kgdet.records.record import Doubt, Record
from kgdet.records.scoring import Fault
from kgdet.space.base import is_number
from kgdet.support.arguments import quoted

# A formula that raises on so many results, and works on none, has a mistake.
_TRIES = 3
_DOUBTS = {
    Doubt.UNCHECKED: "The simulator or the way of reading has changed. The first run checks "
    "whether {} earlier results still hold.",
    Doubt.CHANGED: "{} earlier results are set aside, since the simulator or the way of reading "
    "now gives other results. They come back if the change is undone.",
    Doubt.REMOVED: "{} rows have left the old data, and are set aside. They come back with them.",
}


def check_result(history: History, record: Record) -> None:
    """Raise a ValueError if a result that has just been kept shows a mistake, or else warn."""
    worked = any(each.values for each in history.records)
    if record.fault in (Fault.UNKNOWN, Fault.TOO_LARGE) or (
        record.fault is Fault.MISFIT and not worked
    ):
        raise ValueError(f"{record.error} This result is kept: mend the cause, and resume.")
    if record.fault is Fault.SHAPE:
        history.warn_once("shape", f"{record.error} It counts as a failure, as will any like it.")
    if reason := _hidden_output(history, record):
        raise ValueError(f"{reason} This result is kept.")


def misfit(records: Sequence[Record]) -> str | None:
    """Describe why the formulas cannot be meant for these old results, if they cannot."""
    if any(record.values for record in records):
        return None
    unread = [r for r in records if r.fault and r.fault.is_structural]
    raised = [r for r in records if r.fault is Fault.RAISED]
    if not unread and len(raised) < _TRIES:
        return None
    return (
        f"None of the old results can be scored. {[*unread, *raised][0].error} Mend the formula "
        "or, if it needs an output that they lack, start a new run without them."
    )


def warn_of_unscored(history: History, records: Sequence[Record]) -> None:
    """Say which of the old results these formulas cannot use."""
    if lost := [
        r for r in records if r.fault and (r.fault.is_structural or r.fault is Fault.SHAPE)
    ]:
        history.warn_once(
            "unscored",
            f"{len(lost)} of the old results cannot be scored, and count as failures. The first is "
            f"at {quoted(history.space.present(lost[0].point))}. {lost[0].error}",
        )


def hidden_output(history: History, records: Sequence[Record]) -> str | None:
    return next(filter(None, (_hidden_output(history, record) for record in records)), None)


def warn_of_doubts(history: History, before: Sequence[Record]) -> None:
    """Say which successes have been set aside since the log was `before`, and why."""
    pairs = zip(history.log, before, strict=False)
    doubts = Counter(new.aside for new, old in pairs if new.values and new.aside != old.aside)
    for doubt, message in _DOUBTS.items():
        if doubts[doubt]:
            history.warn_once(doubt.name, message.format(doubts[doubt]))


def _hidden_output(history: History, record: Record) -> str | None:
    """Describe a name that the formulas read, if it is both a variable's and another output's."""
    space, outputs = history.space, record.outputs or {}
    for name in record.read:
        if name in space.names and (hidden := f"{name}_") in outputs and hidden not in record.read:
            index = space.names.index(name)
            value, output = space.variables[index].present(record.point[index]), outputs[hidden]
            if not _is_echo(output, value):
                return (
                    f"A formula reads {name!r}, which is both a variable and an output. For the "
                    f"output write {hidden!r}, and for the variable give the output another name."
                )
    return None


def _is_echo(output: Any, value: Any) -> bool:
    """Tell whether a solver has only printed a variable's value, perhaps to a few digits."""
    if not isinstance(output, np.ndarray):
        return bool(output == value)
    return output.size == 1 and is_number(value) and bool(np.isclose(output, value, 1e-3, 0).all())
