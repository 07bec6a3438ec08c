"""Telling the user when a run's formulas do not fit what its simulator returns."""

from collections.abc import Sequence

from kgdet.records.history import History, Record
from kgdet.records.scoring import Fault
from kgdet.support.arguments import quoted

# A formula that raises on so many results, and works on none, has a mistake.
_TRIES = 3


def check_result(history: History, record: Record) -> None:
    """Raise a ValueError if a result that has just been kept shows a mistake, or else warn."""
    worked = any(each.values for each in history.records)
    if record.fault in (Fault.UNKNOWN, Fault.TOO_LARGE) or (
        record.fault is Fault.MISFIT and not worked
    ):
        raise ValueError(f"{record.error} This result is kept: mend the cause, and resume.")
    if record.fault is Fault.SHAPE:
        history.warn_once("shape", f"{record.error} It counts as a failure, as will any like it.")
    _warn_of_hidden_outputs(history, record)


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
    for record in records[:1]:
        _warn_of_hidden_outputs(history, record)


def _warn_of_hidden_outputs(history: History, record: Record) -> None:
    for name in record.read:
        hidden = f"{name}_"
        if (
            name in history.space.names
            and hidden in (record.outputs or ())
            and hidden not in record.read
        ):
            history.warn_once(
                "hidden output",
                f"In the formulas {name!r} is the variable, and the output of that name is "
                f"{hidden!r}. If you mean the output, write that; if not, rename it.",
            )
