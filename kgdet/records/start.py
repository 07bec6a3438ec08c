"""Reading `x0` and `y0`: the points to evaluate first, or the data already in hand."""

from collections import Counter
from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np

from kgdet.records.history import Record
from kgdet.records.outcome import Outcome
from kgdet.space.space import Point, Space
from kgdet.support.limits import check_size


def read_start(
    space: Space, n_constraints: int, x0: Any, y0: Any
) -> tuple[list[Point], list[Record]]:
    """Return the points to evaluate first, and the data in hand."""
    if x0 is None:
        if y0 is not None:
            raise ValueError("y0 is given without x0: give the points that it belongs to.")
        return [], []
    check_size(len(x0) if isinstance(x0, Sized) and np.iterable(x0) else 0, 0)
    points = space.points(x0, "x0")
    if y0 is None:
        for row, point in enumerate(points):
            if not space.contains(point):
                raise ValueError(
                    f"Row {row} of x0, {space.present(point)}, is outside the bounds. "
                    "Widen them or, if its result is known, pass that as y0."
                )
        return list(dict.fromkeys(points)), []
    rows = _rows(y0, n_constraints)
    if len(points) == 1 and len(rows) == 1 + n_constraints:
        rows = [rows]
    if len(rows) != len(points):
        raise ValueError(f"x0 has {len(points)} rows and y0 has {len(rows)}: make them equal.")
    records = []
    for row, (point, y) in enumerate(zip(points, rows, strict=True)):
        try:
            outcome = Outcome.of(y, n_constraints)
        except ValueError as error:
            raise ValueError(f"Row {row} of y0: {error}") from None
        records.append(Record(point, outcome.values, outcome.error, given=True))
    return [], records


def beyond(records: list[Record], known: list[Record]) -> list[Record]:
    """Return the records that are not known already, whether as given or as evaluated."""
    spare = Counter(replace(record, error=None, given=True) for record in known)
    new = []
    for record in records:
        key = replace(record, error=None)
        spare[key] -= 1
        if spare[key] < 0:
            new.append(record)
    return new


def _rows(y0: Any, n_constraints: int) -> list[Any]:
    names = ["y", *(f"g{i + 1}" for i in range(n_constraints))]
    if set(names) <= set(getattr(y0, "columns", ())):
        return list(zip(*(y0[name] for name in names), strict=True))
    if isinstance(y0, dict):
        raise TypeError(f"y0 is a dict: give an array, or a data frame with the columns {names}.")
    rows = y0.to_numpy() if hasattr(y0, "to_numpy") else y0
    return list(rows) if np.iterable(rows) else [rows]
