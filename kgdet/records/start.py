"""Reading `x0` and `y0`: the points to evaluate first, or the data already in hand."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sized
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from kgdet.goals.problem import Problem
from kgdet.records.columns import aside_column, failure_reasons, find_columns
from kgdet.records.history import History
from kgdet.records.old_run import (
    from_old_run,
)
from kgdet.records.output_table import OutputColumns
from kgdet.records.outputs import Outcome, Outputs, is_real
from kgdet.records.record import Record
from kgdet.space.cases import CASE
from kgdet.space.cells import is_missing, match_headers
from kgdet.space.criteria import output_names
from kgdet.space.ragged import unpadded
from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice
from kgdet.support.arguments import check_size, quoted


class AllData(list[Any]):
    """A `y0` that is all the old data there are, as a study's is. Any other row has left them."""


@dataclass(frozen=True)
class Start:
    """What a call brings.

    Attributes:
        first: The points to evaluate first.
        given: The data in hand.
        is_table: Whether those came as `y0`, and not as a `Result`.
        is_all_data: Whether that was an `AllData`.
    """

    first: list[Point]
    given: list[Record]
    is_table: bool = False
    is_all_data: bool = False


def read_start(history: History, x0: Any, y0: Any) -> Start:
    """Read the arguments of those names. `x0` may be an old history."""
    space = history.space
    if x0 is None:
        if y0 is not None:
            raise ValueError("y0 is given without x0: give the points that it belongs to.")
        return Start([], [])
    if isinstance(x0, History):
        if y0 is not None:
            raise ValueError("x0 is a Result, which brings its own values: leave out y0.")
        return Start([], from_old_run(history, x0))
    check_size(len(x0) if isinstance(x0, Sized) and np.iterable(x0) else 0, 0)
    if y0 is None:
        return Start(_first_points(space, x0), [])
    return Start([], _from_tables(history.problem, x0, y0), True, isinstance(y0, AllData))


def warn_of_unusable(history: History, given: list[Record]) -> None:
    """Say if old data cannot be the answer, which may be a mistake in their units or a rule."""
    points = [record.point for record in given]
    _warn_if_outside(history.space, points)
    _warn_if_forbidden(history, points)


def _first_points(space: Space, x0: Any) -> list[Point]:
    """A design that names no case is run in all of them."""
    x0 = _without_rows(x0, _blank_rows(x0))
    if space.lacks_cases(x0):
        return [run for each in _first_points(space.designs, x0) for run in space.runs_of(each)]
    points = space.points(x0, "x0")
    points = [_within_rules(space, point) for point in points]
    for row, point in enumerate(points):
        if not space.contains(point):
            fault = "is outside the bounds or off their steps. Widen them"
        elif not space.allows(point):
            fault = "breaks input_constraints. Leave it out"
        else:
            continue
        raise ValueError(
            f"Row {row} of x0, {quoted(space.present(point))}, {fault} or, if its result is "
            "known, pass that as y0."
        )
    return list(dict.fromkeys(points))


def _within_rules(space: Space, point: Point) -> Point:
    """Put a point that misses the rules only by rounding on their border."""
    if not space.contains(point) or space.allows(point) or space.rules_broken_by(point):
        return point
    return space.decode(space.snap(space.encode([point])))[0]


def _from_tables(problem: Problem, x0: Any, y0: Any) -> list[Record]:
    space, n_constraints, y0 = problem.space, problem.width, _aligned(y0, x0)
    aside, earlier = _aside_rows(x0, space) | _aside_rows(y0, space), _earlier_rows(x0, space)
    if earlier:
        x0 = _without_rows(x0, earlier)
        return _from_tables(problem, x0, _without_rows(y0, earlier))
    if n_constraints is None:
        rows, reasons = _rows_of_outputs(
            y0, problem, len(space.points(_without_rows(x0, _blank_rows(x0)), "x0"))
        )
    else:
        rows, reasons = _rows(y0, space, n_constraints)
    # A spreadsheet's empty rows are no failures.
    blank = {i for i in _blank_rows(x0) if i >= len(rows) or _is_blank([rows[i], reasons.get(i)])}
    points = space.points(_without_rows(x0, blank), "x0")
    if len(points) == 1 and not blank and len(rows) == 1 + (n_constraints or 0) > 1:
        rows = [y0 if getattr(y0, "ndim", 0) == 1 else rows]  # one point needs no outer list
    kept = [i for i in range(len(rows)) if i not in blank]
    while len(kept) > len(points) and hasattr(y0, "to_numpy") and _is_blank(rows[kept[-1]]):
        kept.pop()
    if len(kept) != len(points):
        raise ValueError(f"x0 has {len(points)} rows and y0 has {len(kept)}: make them equal.")
    records = []
    for row, point in zip(kept, points, strict=True):
        if row in aside:
            continue
        try:
            outcome = Outcome(None, reasons[row]) if row in reasons else rows[row]
            if not isinstance(outcome, Outcome):
                outcome = Outcome.of(
                    outcome if isinstance(outcome, Mapping) else _parsed(outcome), n_constraints
                )
        except ValueError as error:
            raise ValueError(f"Row {row} of y0: {error}") from None
        records.append(Record.of(point, outcome, given=True))
    _check_is_no_variable(space, y0, records)
    return _at_own_lengths(records, space) if space.cases else records


def _earlier_rows(table: Any, space: Space) -> set[int]:
    """Return the rows that a table of ours marks as run in a case that has since changed."""
    if (
        space.cases is None
        or not hasattr(table, "iloc")
        or CASE not in getattr(table, "columns", ())
    ):
        return set()
    return {row for row, label in enumerate(table[CASE]) if space.cases.is_earlier(label)}


def _at_own_lengths(records: list[Record], space: Space) -> list[Record]:
    """A table gives an array one length, so that it ends in empty cells in some of the cases."""
    arrays = defaultdict[tuple[int, str, tuple[int, ...]], list[Outputs]](list)
    records = [replace(r, outputs=r.outputs and {**r.outputs}) for r in records]
    for record in records:
        for name, value in (outputs := record.outputs or {}).items():
            if is_real(value) and value.ndim:
                arrays[space.case_of(record.point), name, value.shape].append(outputs)
    for (_, name, _), rows in arrays.items():
        for outputs, value in zip(rows, unpadded([row[name] for row in rows]), strict=True):
            outputs[name] = value
    return records


def _aside_rows(table: Any, space: Space) -> set[int]:
    """Return the rows that a table of ours marks as set aside."""
    if (labels := _labels(table)) is None:
        return set()
    return aside_column(list(labels), _cells(table), space.names)[1]


def _labels(table: Any) -> Any:
    return table.dtype.names if isinstance(table, np.ndarray) else getattr(table, "columns", None)


def _cells(table: Any) -> np.ndarray:
    if hasattr(table, "columns"):
        return np.asarray(table.to_numpy(dtype=object))
    return np.array(table.tolist(), object, ndmin=2)


def _aligned(y0: Any, x0: Any) -> Any:
    """Put the rows of y0 in the order of x0, if both have an index and only that order differs."""
    ours, theirs = getattr(x0, "index", None), getattr(y0, "index", None)
    if not (hasattr(ours, "get_indexer") and hasattr(theirs, "get_indexer")):
        return y0
    assert ours is not None and theirs is not None
    if len(ours) != len(theirs) or ours.equals(theirs) or set(ours) != set(theirs):
        return y0
    if not ours.is_unique:
        raise ValueError(
            "x0 and y0 have the same index in another order, and its labels repeat, so it is "
            "unclear which rows go together. Take both from one frame or, to match them by "
            "position, pass y0.to_numpy()."
        )
    _warn(
        "x0 and y0 have the same index in another order, so their rows are matched by index. "
        "To match them by position, pass y0.to_numpy()."
    )
    return y0.iloc[theirs.get_indexer(ours)]


def _rows(y0: Any, space: Space, n_constraints: int) -> tuple[list[Any], dict[int, str]]:
    """Return each row's values and, by row, the reasons that a table gives for its failures."""
    if isinstance(y0, Mapping):
        names = output_names(n_constraints)
        raise TypeError(f"y0 is a dict: give an array, or a data frame with the columns {names}.")
    if (labels := _labels(y0)) is None:
        rows = y0.to_numpy() if hasattr(y0, "to_numpy") else y0
        return list(rows) if np.iterable(rows) and not isinstance(rows, str) else [rows], {}
    places, place = find_columns(list(labels), space.names, n_constraints)
    cells = _cells(y0)
    rows = cells[:, places].tolist()
    return rows, {} if place is None else failure_reasons(cells[:, place], rows)


def _rows_of_outputs(y0: Any, problem: Problem, count: int) -> tuple[list[Any], dict[int, str]]:
    """Return what `f` would have returned for each row, and a table's reasons for its failures."""
    if isinstance(y0, Mapping):
        sizes = {len(value) if _is_row(value) else None for value in y0.values()}
        if sizes != {count}:
            return [y0], {}
        return [{name: value[i] for name, value in y0.items()} for i in range(count)], {}
    if (labels := _labels(y0)) is None:
        rows = y0.to_numpy() if hasattr(y0, "to_numpy") else y0
        rows = list(rows) if np.iterable(rows) and not isinstance(rows, str) else [rows]
        return ([y0] if count == 1 < len(rows) and not np.iterable(rows[0]) else rows), {}
    if all(isinstance(label, Integral) for label in labels):
        return list(y0.to_numpy()), {}
    cells = y0.to_numpy(dtype=object) if hasattr(y0, "columns") else y0.tolist()
    names = problem.space.names
    table = OutputColumns(
        [*labels], names, aside_column(labels, cells, names)[0], problem.criteria.names
    )
    blank = [
        _is_blank([row[i] for places in table.places.values() for i in places.flat])
        for row in cells
    ]
    errors = [None if table.error is None else row[table.error] for row in cells]
    reasons = failure_reasons(errors, [[None if empty else 0] for empty in blank])
    found: list[Any] = [None] * len(cells)
    for i in (i for i, empty in enumerate(blank) if not empty and i not in reasons):
        try:
            found[i] = table.outputs([*map(_number_if_one, cells[i])])
        except ValueError as error:
            raise ValueError(f"Row {i} of y0: {error}") from None
    return found, reasons


def _number_if_one(cell: Any) -> Any:
    try:
        return _parsed(cell) if isinstance(cell, str) else cell
    except ValueError:
        return cell


def _parsed(cells: Any) -> Any:
    """Read numbers from text, since one word in a file's column turns all of it into text."""
    if _is_row(cells):
        return [_parsed(cell) for cell in cells]
    if not isinstance(cells, str):
        return cells
    try:
        return np.nan if is_missing(cells) else float(cells.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise ValueError(
            f"{quoted(str(cells))} is not a number. Write it with a decimal point and no other "
            "marks, or leave it empty for a failure."
        ) from None


def _is_row(cells: Any) -> bool:
    return isinstance(cells, list | tuple) or (isinstance(cells, np.ndarray) and cells.ndim > 0)


def _is_blank(cells: Any) -> bool:
    return all(map(_is_blank, cells)) if _is_row(cells) else is_missing(cells)


def _blank_rows(x0: Any) -> set[int]:
    rows = x0.to_numpy() if hasattr(x0, "iloc") and hasattr(x0, "columns") else ()
    return {i for i, row in enumerate(rows) if _is_blank(row)}


def _without_rows(x0: Any, rows: set[int]) -> Any:
    if not rows:
        return x0
    kept = [i for i in range(len(x0)) if i not in rows]
    return x0.iloc[kept] if hasattr(x0, "iloc") else [x0[i] for i in kept]


def _check_is_no_variable(space: Space, y0: Any, records: list[Record]) -> None:
    """Refuse `frame["y"]` where y is a variable, and the objective is in `frame["y_"]`."""
    labels = list(getattr(y0, "columns", [getattr(y0, "name", None)]))
    for name in match_headers(space.names, labels, "y0") if len(labels) == 1 else ():
        index = space.names.index(name)
        if records and all(_is_just(r.outputs, r.point[index]) for r in records):
            raise ValueError(
                f"y0 is the column of the variable {quoted(name)}. If that is the objective too, "
                "pass y0.to_numpy(); if not, pass the objective's column or the whole frame."
            )


def _is_just(outputs: Outputs | None, value: float) -> bool:
    return outputs is not None and [*outputs] == ["y"] and np.array_equal(outputs["y"], value)


def _warn_if_outside(space: Space, points: list[Point]) -> None:
    for name, variable, values in zip(
        space.names, space.variables, np.transpose(points), strict=False
    ):
        if isinstance(variable, Choice) or variable.low == variable.high:
            continue
        if ((values < variable.low) | (values > variable.high)).all():
            _warn(
                f"Every row of the old data has {quoted(name)} outside its bounds, {variable.low} "
                f"to {variable.high}: the rows run from {values.min():g} to {values.max():g}. They "
                "inform the model, but none can be the answer. Check that the units agree."
            )


def _warn_if_forbidden(history: History, points: list[Point]) -> None:
    space, broken_by = history.space, history.written.rules_broken_by
    inside = [point for point in points if space.constrained and space.contains(point)]
    if broken := [(point, rules) for point in inside if (rules := broken_by(point))]:
        point, rules = broken[0]
        _warn(
            f"The rules are broken by {len(broken)} of the {len(points)} old results, which inform "
            f"the model but cannot be the answer. The first, at {quoted(space.present(point))}, "
            f"breaks {rules[0]}."
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)
