"""The whole responses of a history, as the models take them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kgdet.records.history import History
from kgdet.records.outputs import is_finite
from kgdet.records.record import Record
from kgdet.space.criteria import Criterion, Sample
from kgdet.support.arrays import Array

# Where a formula is tried on the line through two results. Far out, a maximum changes hands.
_STOPS = np.array([0.0, 1.0, -7.3, 0.4, 11.7])
_LINES, _ROUNDING = 4, 1e-9
# A constraint with more pieces than a band has is cheaper to model as an array.
_MOST_PIECES = 2


@dataclass(frozen=True)
class Responses:
    """A row for each of some successful results.

    A criterion that is linear in the outputs is modelled by its own values, which loses nothing.
    The others are applied to a model of the outputs.

    Attributes:
        costs: The objectives as columns, signed so that less is better.
        objectives: For each, its criterion; None where its values are modelled.
        limits: The values of the constraints that are modelled so, a column for each piece.
        constraints: The others.
        varying: The outputs that those criteria read.
        fixed: The outputs that are not modelled.
        eligible: Marks the rows that could be the answer.
        sign: −1 if the objectives are maximised.
    """

    costs: Array
    objectives: tuple[Criterion | None, ...]
    limits: Array
    constraints: tuple[Criterion, ...]
    varying: dict[str, Array]
    fixed: dict[str, Any]
    eligible: np.ndarray
    sign: int

    @classmethod
    def of(cls, history: History, rows: np.ndarray) -> Self:
        """Take the records at these places."""
        records, m = [history.records[row] for row in rows], history.n_objectives
        values, sign = history.values(records), -1 if history.maximize else 1
        costs, eligible = sign * values[:, :m], history.eligible()[rows]
        if (criteria := history.criteria) is None:
            return cls(costs, (None,) * m, values[:, m:], (), {}, {}, eligible, sign)
        read = dict.fromkeys(name for record in records for name in record.read)
        stacks = {name: stack for name in read if (stack := stacked(records, name)) is not None}
        varying = {name: stack for name, stack in stacks.items() if np.ptp(stack, axis=0).any()}
        fixed = {n: v for n, v in (records[0].outputs or {}).items() if n not in varying}
        data = Sample(
            {n: v[None] for n, v in varying.items()}, fixed, np.array([r.point for r in records])
        )

        objectives, limits, constraints, needed = [], [np.empty((len(rows), 0))], [], set()
        for index, criterion in enumerate(criteria):
            names = _names(criterion, records)
            pieces = 0 if names & {*history.space.names} else _linear_pieces(criterion, data)
            linear = pieces == 1 or (index >= m and 0 < pieces <= _MOST_PIECES)
            needed |= set() if linear else names
            if index < m:
                objectives.append(None if linear else criterion)
            elif not linear:
                constraints.append(criterion)
            else:
                limits.append(values[:, [index]] if pieces == 1 else criterion.pieces(data)[0])
        fixed |= {name: stack[0, ...] for name, stack in varying.items() if name not in needed}
        varying = {name: stack for name, stack in varying.items() if name in needed}
        parts = tuple(objectives), np.hstack(limits), tuple(constraints), varying, fixed
        return cls(costs, *parts, eligible, sign)

    @property
    def has_closed_form(self) -> bool:
        """Whether there is one objective, and every criterion is modelled by its own values."""
        return self.objectives == (None,) and not self.constraints

    @property
    def is_limited(self) -> bool:
        return bool(self.constraints or self.limits.size)

    def subset(self, rows: np.ndarray) -> Self:
        return replace(
            self,
            costs=self.costs[rows],
            limits=self.limits[rows],
            varying={name: stack[rows] for name, stack in self.varying.items()},
            eligible=self.eligible[rows],
        )


def stacked(records: list[Record], name: str) -> Array | None:
    """Return an output with a row for each record, if all have it finite and of one shape."""
    values: list[Any] = [(record.outputs or {}).get(name) for record in records]
    alike = all(is_finite(value) and value.shape == values[0].shape for value in values)
    return np.stack(values) if alike else None


def _names(criterion: Criterion, records: list[Record]) -> set[str]:
    """A function may branch, so it is watched on the best and the worst result."""
    read: list[str] = []
    for record in (records[0], records[-1]):
        try:
            criterion.of_result(record.outputs or {}, record.point, read)
        except Exception:  # it has worked on this result before, so it is not deterministic
            return {*record.read}
    return {*read}


def _linear_pieces(criterion: Criterion, data: Sample) -> int:
    """Return how many pieces it has, if all are linear along lines through pairs of results."""
    n = len(data.points)
    first = np.linspace(0, n - 1, _LINES + 1).round().astype(int)
    first, second = first[:-1], first[1:]
    lines = {
        name: np.multiply.outer(1 - _STOPS, v[0, first]) + np.multiply.outer(_STOPS, v[0, second])
        for name, v in data.drawn.items()
    }
    found = criterion.pieces(Sample(lines, data.fixed, data.points[first]))
    found = np.broadcast_to(found, (len(_STOPS), *found.shape[1:]))
    with np.errstate(all="ignore"):
        expected = np.multiply.outer(1 - _STOPS, found[0]) + np.multiply.outer(_STOPS, found[1])
        miss = np.abs(found - expected).max(axis=(0, 1))
        size = np.ptp(found, axis=(0, 1)) + 1e-4 * np.abs(found).max(axis=(0, 1))
    return found.shape[-1] if (miss <= _ROUNDING * size).all() else 0
