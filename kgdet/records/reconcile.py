"""Matching the rows of `y0` with those that a journal already holds."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from kgdet.records import doubts
from kgdet.records.history import History
from kgdet.records.outputs import agree, is_finite
from kgdet.records.record import Record
from kgdet.space.space import Point
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

# A number may lose its last digits in a CSV file, and is still the same number.
_SAME = 1e-12
_SIX_DIGITS = 1e-5  # as a spreadsheet may save an evaluation that it was given


@dataclass
class Match:
    """How a call's rows stand to the journal's.

    Attributes:
        new: Those that it lacks.
        corrections: Its given rows, by their place in the log, for which the call has other values.
        repeated: Its given rows that the call has, corrected or not.
        points: The call's, as the journal has them.
    """

    new: list[Record] = field(default_factory=list)
    corrections: dict[int, Record] = field(default_factory=dict)
    repeated: set[int] = field(default_factory=set)
    points: set[Point] = field(default_factory=set)

    def left_out(self, history: History, tables: list[set[Point]]) -> set[int]:
        """Return the rows that the call lacks, of each earlier table that it mostly repeats."""
        if len(self.new) > len(self.repeated):
            return set()
        left: set[int] = set()
        for points in tables:
            rows = {row for row, r in enumerate(history.told) if r.given and r.point in points}
            lacking = {row for row in rows - self.repeated if not history.told[row].mark}
            left |= lacking if len(lacking) < len(rows & self.repeated) else set()
        return left


def reconcile(rows: list[Record], history: History) -> Match:
    """Match a call's rows, and refuse one that contradicts an evaluation."""
    log, known = history.log, defaultdict[Point, list[int]](list)
    for place, record in enumerate(log):
        known[record.point].append(place)
    points = np.reshape([*known], (-1, len(history.space.names)))
    called = defaultdict[Point, list[Record]](list)
    for row in rows:
        called[row.point if row.point in known else _match(row.point, points)].append(row)

    match, fresh = Match(points={*called}), set[int]()
    for point, group in called.items():
        given = [place for place in known[point] if log[place].given]
        told = [log[place] for place in known[point] if not log[place].given]
        unmatched = []
        for row in group:
            if (same := next((p for p in given if _agree(row, log[p])), None)) is not None:
                match.repeated.add(same)
                given.remove(same)
            elif not _is_evaluated(row, told, history):
                unmatched.append(row)
        for place, row in zip(given, unmatched, strict=False):
            match.corrections[place] = replace(row, point=point)
        fresh.update(map(id, unmatched[len(given) :]))
    match.repeated |= match.corrections.keys()
    match.new = [row for row in rows if id(row) in fresh]
    return match


def _match(point: Point, points: Array) -> Point:
    """Return the one of `points` that differs only in its last digits, or else the point."""
    for column, value in enumerate(point):
        points = points[np.abs(points[:, column] - value) <= _SAME * abs(value)]
    return tuple(points[0].tolist()) if len(points) else point


def _is_evaluated(row: Record, told: list[Record], history: History) -> bool:
    """Tell whether a row only repeats one of the evaluations at its point."""
    if row.values is None:
        return bool(told)
    if any(each.values and doubts.agree(row, each, _SIX_DIGITS) for each in told):
        return True
    if rival := next((each for each in told if each.values and each.aside is None), None):
        raise ValueError(
            f"The old data have {_value(row)} at {quoted(history.space.present(row.point))}, where "
            f"the journal has an evaluation that gave {_value(rival)}. Correct that row or leave "
            "it out or, if the evaluation is wrong, edit its tell line."
        )
    return False


def _agree(one: Record, other: Record) -> bool:
    if one.values is None or other.values is None:
        return one.values is other.values
    assert one.outputs is not None and other.outputs is not None
    # A table keeps only the text of what is no number.
    numbers = {name: value for name, value in one.outputs.items() if is_finite(value)}
    return numbers.keys() <= other.outputs.keys() and agree(numbers, other.outputs, _SAME)


def _value(record: Record) -> str:
    assert record.values is not None
    return quoted(record.values if len(record.values) > 1 else record.values[0])
