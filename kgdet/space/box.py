"""The variables within their bounds, and the map between their values and the unit cube.

A `Point` holds one number for each variable: its value, or for a `Choice` the option's index.
In the cube a variable takes one column, but a `Choice` with no order takes one for each option.
"""

import math
from collections.abc import Sequence

import numpy as np

from kgdet.space.conditions import Conditions
from kgdet.space.variables import Real, Variable
from kgdet.support.arrays import Array

Point = tuple[float, ...]


class Box:
    """Every combination of the variables' values. It knows nothing of names or rules.

    Whatever maps points to rows or back puts each idle variable at its rest.

    Attributes:
        size: How many points there are, at the most. It is infinite if any variable is real.
        groups: For each column of the cube, its variable.
        ties: For each column, which lengthscale it takes.
        upper: For each column, its upper bound: 1, or 0 for a real that is held fixed.
        real: Marks the columns that vary continuously.
        ordered: Marks the columns that vary, other than those of a `Choice` with no order.
        discrete: Whether any column takes separate values.
    """

    def __init__(self, variables: list[Variable], conditions: Conditions | None = None) -> None:
        self.variables, self.conditions = variables, conditions or Conditions()
        levels = [variable.levels for variable in variables]
        self.size = math.inf if math.inf in levels else math.prod(levels)
        self.groups = np.repeat(np.arange(len(variables)), [v.columns for v in variables])
        self.ties = self.groups
        kinds = [variables[group] for group in self.groups]
        self.real = np.array([kind.levels == math.inf for kind in kinds])
        self.ordered = np.array([kind.ordered and kind.levels > 1 for kind in kinds])
        fixed = [isinstance(k, Real) and k.step is None and k.levels == 1 for k in kinds]
        self.upper = 1.0 - np.array(fixed)
        self.discrete = bool((self.upper > self.real).any())
        by_column = ([np.broadcast_to(part, v.columns) for part in v.scale] for v in variables)
        self._log, self._start, self._span = map(np.concatenate, zip(*by_column, strict=True))

    def contains(self, point: Point) -> bool:
        """Say whether the point is within the bounds and on the steps."""
        point = self.settled(point)
        return all(v.contains(value) for v, value in zip(self.variables, point, strict=True))

    def settled(self, point: Point) -> Point:
        if not self.conditions:
            return point
        return tuple(self.conditions.settled(np.array([point]))[0].tolist())

    def idle(self, cube: Array) -> np.ndarray:
        """Mark each row's columns that belong to an idle variable."""
        if not self.conditions:
            return np.zeros(cube.shape, dtype=bool)
        return self.conditions.idle(self.values(cube))[:, self.groups]

    def settle(self, cube: Array) -> Array:
        """Put those at their rests."""
        if not self.conditions:
            return cube
        return np.where(self.idle(cube), self.encode(self.values(cube)), cube)

    def stirred(self, cube: Array, rng: np.random.Generator) -> Array:
        """Draw those anew, for rows whose next move may wake them."""
        return np.where(self.idle(cube), rng.random(cube.shape), cube) if self.conditions else cube

    def features(self, points: Sequence[Point] | Array) -> Array:
        """Return the cube's columns in the user's units: one-hot, or an ordered choice's number."""
        values = np.array(points, dtype=float).reshape(-1, len(self.variables))
        values = self.conditions.settled(values)
        return np.hstack([v.features(values[:, i]) for i, v in enumerate(self.variables)])

    def scales(self) -> tuple[np.ndarray, Array, Array]:
        """Return `log`, `start`, `span` by column: cube = (feature or its log - start) / span."""
        return self._log.copy(), self._start.copy(), self._span.copy()

    def encode(self, points: Sequence[Point] | Array) -> Array:
        features = self.features(points)
        np.log(features, out=features, where=self._log & (features > 0))
        return (features - self._start) / self._span

    def rescaled(self, cube: Array, source: "Box") -> Array:
        """Map rows of another box's cube to this one's, which may have more logarithms."""
        given, start, span = source.scales()
        if not (more := self._log & ~given).any():
            return cube
        # At and below zero, which is out of bounds, a model is as far from its data as can be.
        logarithms = np.log(np.maximum(start + cube * span, np.finfo(float).tiny))
        return np.where(more, (logarithms - self._start) / self._span, cube)

    def values(self, cube: Array) -> Array:
        """Return the point nearest each row, as the rows of an array."""
        parts = (v.decode(cube[:, self.groups == i]) for i, v in enumerate(self.variables))
        return self.conditions.settled(np.column_stack(list(parts)))

    def decode(self, cube: Array) -> list[Point]:
        """Return the point nearest each row."""
        return list(map(tuple, self.values(cube).tolist()))

    def round(self, cube: Array) -> Array:
        """Move each row within the bounds and onto the steps."""
        cube = self.settle(np.clip(cube, 0, self.upper))
        return np.where(self.real, cube, self.encode(self.values(cube))) if self.discrete else cube

    def draw(self, unit: Array) -> Array:
        """Map uniform numbers, one for each variable, to points spread evenly on its scale."""
        points = np.column_stack([v.spread(unit[:, i]) for i, v in enumerate(self.variables)])
        return self.conditions.settled(points)

    def spread(self, unit: Array) -> Array:
        """Map uniform numbers, one for each variable, to rows of the cube. Rules play no part."""
        return (
            self.encode(self.draw(unit)) if self.discrete or self.conditions else unit * self.upper
        )

    def neighbours(self, row: Array) -> Array:
        """Return the row, and the rows that differ from it in one step or one choice."""
        (point,), idle = self.decode(row[None]), self.idle(row[None])[0]
        points = [
            (*point[:i], other, *point[i + 1 :])
            for i, variable in enumerate(self.variables)
            for other in (() if idle[self.groups == i].any() else variable.neighbours(point[i]))
        ]
        rows = np.where(self.real, row, self.encode([point, *points]))
        return self.settle(np.where(idle & self.real, 0.5, rows))  # one that wakes begins half-way
