"""Matching the rows of `y0` with those that a journal already holds."""

import math
import warnings
from collections import defaultdict
from dataclasses import replace

import numpy as np

from kgdet.records.history import History, Record
from kgdet.records.outputs import agree, is_finite
from kgdet.space.space import Point, Space
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

Pair = tuple[Record, Record]  # the journal's row, and the call's

# A number may lose its last digits in a CSV file, and is still the same number.
_SAME = 1e-12
_EXAMPLES = 5


def reconcile(rows: list[Record], history: History) -> tuple[list[Record], list[Pair]]:
    """Return the rows that the history lacks, and each given row with the row that corrects it."""
    if not (rows and history.log):
        return rows, []
    known: dict[Point, list[Record]] = {}
    for record in history.log:
        known.setdefault(record.point, []).append(record)
    points, called = np.array([*known]), defaultdict(list)
    for row in rows:
        called[row.point if row.point in known else _match(row.point, points)].append(row)

    fresh: set[int] = set()
    corrections, disputes = [], []
    dropped = [record for record in history.log if record.given and record.point not in called]
    for point, group in called.items():
        given = [record for record in known.get(point, ()) if record.given]
        told = [record for record in known.get(point, ()) if not record.given]
        group = [row for row in group if _among(row, given) or not _among(row, told)]
        if (spare := _left_over(given, group)) is not None:
            dropped += spare
            continue
        dropped += given[len(group) :]
        pairs = zip(given, group, strict=False)
        corrections += [(o, replace(n, point=point)) for o, n in pairs if not _among(n, [o])]
        fresh.update(map(id, group[len(given) :]))
        disputes += [(told[0], row) for row in group[len(given) :] if told]
    new = [row for row in rows if id(row) in fresh]

    space = history.space
    _warn("y0 corrects rows that an earlier call gave the journal", corrections, space, "")
    remedy = " Both are kept. To correct an evaluation, edit its tell line between runs."
    _warn("y0 disagrees with evaluations in the journal", disputes, space, remedy)
    _warn_of_dropped(dropped, new, history)
    return new, corrections


def _match(point: Point, points: Array) -> Point:
    """Return the one of `points` that differs only in its last digits, or else the point."""
    for column, value in enumerate(point):
        points = points[np.abs(points[:, column] - value) <= _SAME * abs(value)]
    return tuple(points[0].tolist()) if len(points) else point


def _among(row: Record, records: list[Record]) -> bool:
    return any(_agree(row, record) for record in records)


def _left_over(records: list[Record], rows: list[Record]) -> list[Record] | None:
    """Return the other records, if each row has one of its own that it agrees with."""
    spare = [*records]
    for row in rows:
        if not _among(row, spare):
            return None
        spare.remove(next(record for record in spare if _agree(row, record)))
    return spare


def _agree(one: Record, other: Record) -> bool:
    if one.values is None or other.values is None:
        return one.values is other.values
    if one.outputs is not None and other.outputs is not None:
        # A table keeps only the text of what is no number.
        numbers = {name: value for name, value in one.outputs.items() if is_finite(value)}
        return numbers.keys() <= other.outputs.keys() and agree(numbers, other.outputs, _SAME)
    pairs = zip(one.values, other.values, strict=True)
    return all(math.isclose(a, b, rel_tol=_SAME) for a, b in pairs)


def _warn(topic: str, pairs: list[Pair], space: Space, remedy: str) -> None:
    if pairs:
        examples = "; ".join(
            f"at {quoted(space.present(old.point))} it has {_value(new)} for {_value(old)}"
            for old, new in pairs[:_EXAMPLES]
        )
        more = f"; and {len(pairs) - _EXAMPLES} more" if len(pairs) > _EXAMPLES else ""
        warnings.warn(f"{topic}: {examples}{more}.{remedy}", stacklevel=3)


def _warn_of_dropped(dropped: list[Record], new: list[Record], history: History) -> None:
    """Name the rows that the journal was once given, and that the call lacks."""
    space, by_value = history.space, {record.values: record for record in dropped}
    if moved := next((row for row in new if row.values and row.values in by_value), None):
        old = by_value[moved.values]
        dropped = [record for record in dropped if record is not old]
        warnings.warn(
            f"y0 has {_value(moved)} at {quoted(space.present(moved.point))}, and the journal was "
            f"given it at {quoted(space.present(old.point))}. Both are kept. If that point was a "
            "mistake, delete its given line between runs.",
            stacklevel=3,
        )
    if dropped:
        best = history.best()
        shown = sorted(dropped, key=lambda record: record is not best)[:_EXAMPLES]
        examples = "; ".join(f"{_value(r)} at {quoted(space.present(r.point))}" for r in shown)
        more = f"; and {len(dropped) - _EXAMPLES} more" if len(dropped) > _EXAMPLES else ""
        warnings.warn(
            f"y0 lacks rows that the journal was given earlier: {examples}{more}. They are kept, "
            "and can be the answer. To forget one, delete its given line from the journal between "
            "runs.",
            stacklevel=3,
        )


def _value(record: Record) -> str:
    values = record.values
    return "a failure" if values is None else quoted(values if len(values) > 1 else values[0])
