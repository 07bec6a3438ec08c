"""Outputs as the columns of a table, one for each element as in `stress[0]`, and back."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from kgdet.records.columns import set_apart
from kgdet.records.history import History
from kgdet.records.outputs import Outputs, Unread, has_numbers, is_finite, is_real, usual_shape
from kgdet.records.record import Record
from kgdet.space.cells import folded, is_missing, match_headers
from kgdet.space.ragged import padded
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

_ELEMENT = re.compile(r"(.+?)\s*((?:\[\s*\d+\s*\])+)", re.DOTALL)
_SCORE = re.compile(r"(y\d?|g\d+|pareto|confirmed)_*")


def stacks_of(
    history: History, records: Sequence[Record], join: Callable[[list[Array]], Array] = padded
) -> dict[str, np.ndarray]:
    """Return each output with a row for each record, which is NaN where it is missing or spoilt.

    An output that is never a real number has objects, and None where it is missing. `join` brings
    the cases to one length.
    """
    stacks, cases = {}, history.cases_of(records)
    for name in dict.fromkeys(name for record in records for name in record.outputs or ()):
        values = _values(records, name)
        if not (shapes := shapes_of(history, records, name)):
            stacks[name] = np.fromiter(values, dtype=object, count=len(values))
            continue
        for row, (record, case, value) in enumerate(zip(records, cases, values, strict=True)):
            spoilt = name in record.read and record.values is None and not is_finite(value)
            if not is_real(value) or value.shape != shapes[case] or spoilt:
                values[row] = np.full(shapes[case], math.nan)
        stacks[name] = join(values)
    return stacks


def shapes_of(history: History, records: Sequence[Record], name: str) -> dict[int, tuple[int, ...]]:
    """Return an output's usual shape in each of the records' cases; nothing if it is no number."""
    values, cases = _values(records, name), history.cases_of(records)
    is_numeric = has_numbers if any(map(has_numbers, values)) else is_real
    if is_numeric is is_real and not all(value is None or is_real(value) for value in values):
        return {}
    counts = defaultdict[int, Counter[tuple[int, ...]]](Counter)
    for case, value in zip(cases, values, strict=True):
        if is_numeric(value):
            counts[case][value.shape] += 1
    shapes = {case: usual_shape(each) for case, each in counts.items()}
    return shapes and dict.fromkeys(cases, next(iter(shapes.values()))) | shapes


def _values(records: Sequence[Record], name: str) -> list[Any]:
    values = ((record.outputs or {}).get(name) for record in records)
    return [None if isinstance(value, Unread) else value for value in values]


def used_outputs(records: Sequence[Record]) -> list[str]:
    """Return the numeric outputs that the formulas read, in the order of their first reading."""
    read = (
        name
        for record in records
        if record.values is not None
        for name in record.read
        if is_real((record.outputs or {}).get(name))
    )
    return [*dict.fromkeys(read)]


def shown_outputs(
    history: History, records: Sequence[Record], join: Callable[[list[Array]], Array] = padded
) -> dict[str, np.ndarray]:
    """Return the stacks that users see. With no `objective` they would only repeat the values."""
    return stacks_of(history, records, join) if history.problem.has_formulas else {}


def table_of(history: History) -> dict[str, Any]:
    """Return the columns of a table of the results, but for those of the variables."""
    records, outputs = history.rows, {}
    for name, stack in shown_outputs(history, records).items():
        for index in np.ndindex(stack.shape[1:]):
            outputs[name + "".join(f"[{i}]" for i in index)] = stack[:, *index]
    problem = history.problem
    ours: dict[str, Any] = dict(zip(problem.value_names, history.values(records).T, strict=True))
    ours |= problem.goal.columns(history)
    ours["error"] = [record.error for record in records]
    if any(record.aside for record in records):
        ours["aside"] = [record.aside and record.aside.value for record in records]
    taken = {*history.space.names, *outputs}
    return {set_apart(name, taken): column for name, column in ours.items()} | outputs


class OutputColumns:
    """Where the outputs are among a table's columns.

    A table that kgdet wrote has the variables, the scores and `error` before its outputs. Its
    scores are left out, since they are made again.

    Attributes:
        places: For each output, an array of its shape that holds the place of each element.
        error: The place of the failures' reasons, or None.
    """

    def __init__(
        self,
        labels: Sequence[Any],
        variables: Collection[str],
        aside: int | None,
        read: Sequence[str],
    ) -> None:
        """`aside` is the place that `columns.aside_column` finds, and `read` the texts' names."""
        inputs = match_headers([*variables], labels, "the header").values()
        others = {i: str(label).strip() for i, label in enumerate(labels) if label not in inputs}
        others.pop(-1 if aside is None else aside, None)
        self.error = next((i for i, n in others.items() if folded(n).rstrip("_") == "error"), None)
        before = [name for i, name in others.items() if self.error is not None and i < self.error]
        if before and all(map(_SCORE.fullmatch, before)) and len(before) + 1 < len(others):
            others = dict([*others.items()][len(before) :])
        elements: dict[str, dict[tuple[int, ...], int]] = {}
        for place, label in others.items():
            match = _ELEMENT.fullmatch(label)
            name, index = (match[1], re.findall(r"\d+", match[2])) if match else (label, [])
            if place == self.error or not label:
                continue
            if elements.setdefault(name, {}).setdefault((*map(int, index),), place) != place:
                raise ValueError(f"The column {quoted(label)} is there twice: leave out one.")
        self._read = [name for name in read if name not in variables]
        renamed = {
            label: n for n, label in match_headers(self._read, elements, "The header").items()
        }
        self.places = {renamed.get(n, n): _arranged(n, found) for n, found in elements.items()}

    def outputs(self, cells: Sequence[Any] | Mapping[int, Any]) -> Outputs:
        """Read a row of parsed cells. A lone cell that no formula reads may hold anything."""
        outputs = {}
        for name, places in self.places.items():
            found = [math.nan if _is_empty(cells[i]) else cells[i] for i in places.flat]
            if (places.ndim or name in self._read) and (
                texts := [cell for cell in found if isinstance(cell, str)]
            ):
                raise ValueError(
                    f"{name!r} holds {quoted(texts[0])}: give a number, or nothing for a failure."
                )
            outputs[name] = np.reshape(found, places.shape) if places.ndim else found[0]
        return outputs


def _is_empty(cell: Any) -> bool:
    return not isinstance(cell, list | tuple | dict | np.ndarray) and is_missing(cell)


def _arranged(name: str, places: dict[tuple[int, ...], int]) -> np.ndarray:
    shape = tuple(max(axis) + 1 for axis in zip(*places, strict=False))
    if len({*map(len, places)}) > 1 or math.prod(shape) != len(places):
        raise ValueError(
            f"The columns of {quoted(name)} do not make a whole array: give each element once, "
            f"counting from {name}[0]."
        )
    return np.reshape([places[index] for index in np.ndindex(shape)], shape)
