"""Telling a mistake in a formula, or an outage of `f`, from points that are simply bad.

After some failures in a row, f is called right beside points where it worked. One success shows a
bad region. With none it is an outage, and the run ends so as not to spend its budget on it.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from kgdet.records.history import History
from kgdet.records.outputs import is_real
from kgdet.records.record import Doubt, Record
from kgdet.records.scoring import Fault
from kgdet.space.ranges import is_number
from kgdet.space.space import Point, Space
from kgdet.support.arguments import quoted, shortened
from kgdet.support.arrays import Array

# A formula that raises on so many results, and works on none, has a mistake.
_TRIES = 3
_DOUBTS = {
    Doubt.UNCHECKED: "The simulator or the way of reading has changed. The first run checks "
    "whether {} earlier results still hold.",
    Doubt.CHANGED: "{} earlier results are set aside, since the simulator or the way of reading "
    "now gives other results. They come back if the change is undone.",
    Doubt.REMOVED: "{} rows have left the old data, and are set aside. They come back with them.",
}

# An outage is this many failures in a row, with the probes among them. If half of all calls fail at
# random, 100 calls hold so long a streak in 1 run of 6,000.
_STREAK, _PROBES = 18, 8
# Calls in flight count towards the streak that starts the probes, once this many have failed.
_LEAST_STREAK = 5
_LEAST_SUSPECT = 3  # closing failures, in a run that ends before it can probe
_STEP, _ATTEMPTS = 1e-4, 100  # in the unit cube


def check_result(history: History, record: Record, start_size: int) -> None:
    """Raise a ValueError if a result that has just been kept shows a mistake, or else warn."""
    worked = any(each.values for each in history.records)
    if record.fault in (Fault.UNKNOWN, Fault.TOO_LARGE) or (
        record.fault is Fault.MISFIT and not worked
    ):
        raise ValueError(f"{record.error} This result is kept: mend the cause, and resume.")
    if not worked and _is_first_misshapen(history, record):
        raise ValueError(
            f"{record.error} This result is kept: mend the formula and resume or, if this run only "
            "ended early, resume as it is."
        )
    if len(history.records) == start_size and (reason := _unequal(history) or _shared_nan(history)):
        raise ValueError(f"{reason} The results are kept, and none is paid for again.")
    # A longer result can make failures of earlier ones.
    if odd := next((each for each in history.records if each.fault is Fault.SHAPE), None):
        history.warn_once("shape", f"{odd.error} It counts as a failure, as will any like it.")
    if reason := _hidden_output(history, record):
        raise ValueError(f"{reason} This result is kept.")


def _is_first_misshapen(history: History, record: Record) -> bool:
    """Only shapes make a text raise on numbers."""
    raised = [each for each in history.records if each.fault is Fault.RAISED and _arrays(each)]
    is_numeric = {*record.read} <= {*_arrays(record), *history.space.inputs}
    is_texts = not history.problem.criteria.has_function
    return record.fault is Fault.RAISED and len(raised) == 1 and is_numeric and is_texts


def _arrays(record: Record) -> dict[str, Array]:
    return {n: v for n, v in (record.outputs or {}).items() if n in record.read and is_real(v)}


def _unequal(history: History) -> str | None:
    """Describe an output whose length differs in most results. One other length is of aborts."""
    records = history.records
    if 2 * sum(record.fault is Fault.SHAPE for record in records) <= len(records):
        return None
    for name in dict.fromkeys(name for record in records for name in record.read):
        if len(sizes := {each[name].size for each in map(_arrays, records) if name in each}) > 2:
            return (
                f"The output {name!r} has from {min(sizes)} to {max(sizes)} elements, but a "
                "formula needs one length. In a Command or a study file, give it reduce, or along "
                "with at, and resume. Otherwise return one number, or None for a run that ends "
                "early."
            )
    return None


def _shared_nan(history: History) -> str | None:
    """Describe the elements that a formula reads and that are NaN in every result, but not all."""
    found = [each for each in map(_arrays, history.records) if each]
    if len(found) < _TRIES or any(record.values for record in history.records):
        return None
    for name, first in found[0].items():
        alike = [each[name] for each in found if name in each and each[name].shape == first.shape]
        case = next(history.space.case_of(r.point) for r in history.records if _arrays(r))
        empty = history.problem.criteria.elements(name, first.shape, case)
        empty &= np.isnan(alike).all(axis=0)
        if (
            len(alike) == len(found)
            and name not in history.fixed
            and empty.any()
            and not empty.all()
        ):
            places = ["".join(f"[{i}]" for i in index) for index in np.argwhere(empty)[:5]]
            return (
                f"{', '.join(name + place for place in places)} is NaN in every result. Leave that "
                f"out of the formula, as {name}[1:] leaves out the first element, and resume. If a "
                "measurement has a gap there, a fixed output leaves it out by itself."
            )
    return None


def warn_of_gaps(history: History) -> None:
    gaps, read = Counter[str](), history.problem.criteria.names
    for case in range(history.space.n_cases):
        gaps.update({n: each.sum() for n, each in history.gaps.get(case, {}).items() if n in read})
    if gaps:
        counts = ", ".join(f"{count} in {name!r}" for name, count in gaps.items())
        history.warn_once(
            "gaps", f"The measurements have gaps, which formulas leave out: {counts}."
        )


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
        if name in space.inputs and (hidden := f"{name}_") in outputs and hidden not in record.read:
            given = space.cells(record.point) | space.constants(space.case_of(record.point))
            value, output = given[name], outputs[hidden]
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
    is_alike = (is_number(value) or is_real(value)) and output.size == np.size(value)
    return is_alike and np.allclose(output.ravel(), np.ravel(value), 1e-3, 0, equal_nan=True)


class Streak:
    """The calls that have failed since f last worked.

    Attributes:
        failures: Their records.
    """

    def __init__(self, history: History) -> None:
        latest = itertools.takewhile(_is_failed_call, reversed(history.records))
        self.failures, self._history = [*latest][::-1], history
        self._probes: list[Point] = []
        if len(self.failures) >= _LEAST_STREAK:
            self._probes = _probes(history, history.records[: -len(self.failures)])

    def next_probe(self, in_flight: int) -> Point | None:
        """Return a point that should work, if it is time to try one."""
        if len(self.failures) + in_flight < _STREAK - _PROBES:
            return None
        return next(iter(self._untried()), None)

    def is_outage(self, in_flight: int = 0) -> bool:
        """Return whether this is an outage, supposing that the calls in flight fail too."""
        long_enough = len(self.failures) + in_flight >= _STREAK
        return long_enough and bool(self._probes) and not self._untried()

    def is_suspect(self) -> bool:
        """Return whether f may have stopped working: it has failed more now than in all before."""
        calls = [record for record in self._history.records if not record.given]
        count, before = len(self.failures), sum(map(_is_failed_call, calls)) - len(self.failures)
        return _LEAST_SUSPECT <= count < len(calls) and count > before

    def cause(self) -> str:
        return f"The last failure: {shortened(str(self.failures[-1].error), 1000)}"

    def _untried(self) -> list[Point]:
        taken = self._history.taken if self._probes else ()
        return [point for point in self._probes if point not in taken]


def _is_failed_call(record: Record) -> bool:
    return record.values is None and not record.given


def _probes(history: History, before: list[Record]) -> list[Point]:
    """Return new points beside the latest successes, or none if there are too few to tell."""
    space, known = history.space, {record.point for record in before}
    working = [r.point for r in reversed(before) if r.values and history.admits(r.point)]
    if not working:
        return []
    beside = _nudged if space.real.any() else _stepped
    points = dict.fromkeys(space.decode(np.array([*beside(space, space.encode(working))])))
    roundings = (each for point in points for each in history.written.roundings(point))
    probes = [*itertools.islice(_unseen(roundings, known), _PROBES)]
    return probes if len(probes) == _PROBES else []


def _unseen(points: Iterator[Point], seen: set[Point]) -> Iterator[Point]:
    for point in points:
        if point not in seen:
            seen.add(point)
            yield point


def _nudged(space: Space, rows: Array) -> Iterator[Array]:
    rng = np.random.default_rng(len(rows))
    rows = np.resize(rows, (_ATTEMPTS, rows.shape[1]))
    steps = _STEP * rng.uniform(0.5, 1, rows.shape) * rng.choice([-1, 1], rows.shape)
    yield from space.snap(rows + steps * space.loose)


def _stepped(space: Space, rows: Array) -> Iterator[Array]:
    """A whole step may cross into a bad region, so only steps among the successes serve."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    groups = []
    for row in rows[:_ATTEMPTS]:
        others = (space.region or space).neighbours(row)
        others = others[((low <= others) & (others <= high)).all(axis=1)]
        groups.append(others[np.abs(others - row).sum(axis=1).argsort(kind="stable")])
    for nearest in itertools.zip_longest(*groups):
        yield from (row for row in nearest if row is not None)
