"""The part of the unit cube that the rules allow: sampling it, and moving rows into it.

The sample is only roughly even with dozens of tightly coupled variables, or with an equality among
variables that all span many decades. A region under a millionth of every range counts as one point.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from kgdet.space.border import Border
from kgdet.space.box import Box, Point
from kgdet.space.rules import Rules
from kgdet.space.sampling import Equalities, Population
from kgdet.support.arrays import Array

# A finite box is tested point by point up to this many, or this many cells of the cube.
_MAX_LISTED, _MAX_LISTED_CELLS = 100_000, 4_000_000
_BISECTIONS, _REDRAWS = 20, 40
_DISCRETE_WEIGHT = 1e3  # a change of step or option counts for more than any move of the reals


class Region:
    """A region that is known through its rules and an even sample of it.

    Attributes:
        rules: What the points obey.
        border: Moves rows along the rules' slopes.
        size: At least as many as there are of them.
    """

    def __init__(self, box: Box, rules: Rules, equalities: Equalities, points: Array) -> None:
        self.rules, self._box, self._equalities = rules, box, equalities
        self.border = Border(box, rules)
        self.size = _combinations(box, equalities)
        rows = box.encode(points)
        # The trip to the cube and back may cost a last digit, and with it a rule.
        self._anchors = rows[self.allowed(rows)]
        if not len(self._anchors):
            raise _refusal(rules, points, "was found that obeys")

    def allowed(self, cube: Array) -> np.ndarray:
        return self.rules.obeyed(self._box.values(cube))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._anchors[np.resize(rng.permutation(len(self._anchors)), count)]

    def nearest(self, cube: Array) -> Array:
        """Move each row of the box that breaks a rule to an allowed one close by."""
        cube, rows = cube.copy(), np.arange(len(cube))
        for move in (self.border.project, self._retreat):
            rows = rows[~self.allowed(cube[rows])]
            if len(rows):
                cube[rows] = move(cube[rows])
        return cube

    def neighbours(self, row: Array) -> Array:
        """Return the allowed rows a step away, with the equalities' variables following suit."""
        rows = self._completed(self._box.neighbours(row))
        return rows[self.allowed(rows)]

    def redrawn(self, cube: Array, index: int, rng: np.random.Generator) -> Array:
        """Return allowed rows with this variable drawn again, and any that equalities tie to it.

        After a draw that breaks a rule, the range shrinks towards the row's own value (Neal 2003).
        """
        box, linked = self._box, self.rules.equations[:, :-1] != 0
        free = Box(box.variables)  # in which the variable is never idle
        links = linked.T @ linked | np.eye(len(box.variables), dtype=bool)
        tied = np.flatnonzero(np.linalg.matrix_power(links, len(linked))[index])
        columns, cube, rows = np.isin(box.groups, tied), cube.copy(), np.arange(len(cube))
        low, high, stirred = np.zeros(len(cube)), np.ones(len(cube)), box.stirred(cube, rng)
        for _ in range(_REDRAWS):
            unit = rng.uniform(low[rows], high[rows])
            fresh = free.spread(np.tile(unit[:, None], len(box.variables)))
            trials = np.where(
                columns, self.sample(len(rows), rng) if len(tied) > 1 else fresh, stirred[rows]
            )
            trials = box.settle(trials)
            allowed = self.allowed(trials)
            if box.variables[index].ordered:
                rise = (trials - cube[rows])[:, columns.argmax()]
                low[rows[rise < 0]], high[rows[rise > 0]] = unit[rise < 0], unit[rise > 0]
            cube[rows[allowed]], rows = trials[allowed], rows[~allowed]
            if not len(rows):
                break
        return cube

    def _retreat(self, cube: Array) -> Array:
        """Return the last allowed point on the way to each row from the nearest known one."""
        origins = self._anchors[self._finder.query(cube * self._weights)[1]]
        best, rows = origins.copy(), np.arange(len(cube))
        reached, stride = np.zeros((len(cube), 1)), 1.0
        for _ in range(_BISECTIONS):
            trials = self._completed(
                origins[rows] + (reached[rows] + stride) * (cube - origins)[rows]
            )
            allowed = self.allowed(trials)
            best[rows[allowed]] = trials[allowed]
            reached[rows[allowed]] += stride
            rows, stride = rows[reached[rows, 0] < 1], stride / 2
            if not len(rows):
                break
        return best

    def _completed(self, cube: Array) -> Array:
        if not self._equalities:
            return self._box.round(cube)
        return self._box.encode(self._equalities.complete(self._box.values(cube)))

    @cached_property
    def _weights(self) -> Array:
        return np.where(self._box.real, 1.0, _DISCRETE_WEIGHT)

    @cached_property
    def _finder(self) -> Any:
        from scipy.spatial import KDTree  # slow to import, and reading a journal needs none

        return KDTree(self._anchors * self._weights)

    def __iter__(self) -> Iterator[Point]:
        """Walk a finite region: the known points, and all that can be reached from them."""
        queue = list(dict.fromkeys(self._box.decode(self._anchors)))
        seen = set(queue)
        for point in queue:
            yield point
            rows = self.neighbours(self._box.encode([point])[0])
            fresh = sorted(set(self._box.decode(rows)) - seen)
            seen.update(fresh)
            queue += fresh


class _Listed(Region):
    """A finite region whose points are all known."""

    def __init__(self, box: Box, rules: Rules, equalities: Equalities) -> None:
        values = [
            [v.value(level) for level in range(int(v.levels))] if i in equalities.free else [0.0]
            for i, v in enumerate(box.variables)
        ]
        points = equalities.complete(np.array(list(itertools.product(*values))))
        points = np.unique(points, axis=0) if box.conditions else points
        obeyed = rules.obeyed(points)
        if not obeyed.any():
            raise _refusal(rules, points, "obeys")
        super().__init__(box, rules, equalities, points[obeyed])
        self.size = len(self._anchors)


class _Sampled(Region):
    """A region with too many points to list."""

    def __init__(self, box: Box, rules: Rules, equalities: Equalities) -> None:
        self._population = Population(box, rules, equalities)
        super().__init__(box, rules, equalities, self._population.points)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.nearest(self._box.encode(self._population.sample(count, rng)))


def region_of(box: Box, rules: Rules) -> Region:
    """Return what the rules leave of the box, or raise a ValueError if that is nothing."""
    equalities = Equalities(box, rules)
    few = _combinations(box, equalities) <= min(_MAX_LISTED, _MAX_LISTED_CELLS / len(box.groups))
    return (_Listed if few else _Sampled)(box, rules, equalities)


def _combinations(box: Box, equalities: Equalities) -> float:
    levels = [box.variables[index].levels for index in equalities.free]
    return math.inf if math.inf in levels else math.prod(levels)


def _refusal(rules: Rules, points: Array, verb: str) -> ValueError:
    violations = rules.violations(points)
    closest = violations[np.minimum(violations, 1e300).sum(axis=1).argmin()]
    broken = dict.fromkeys(rules.titles[i].rstrip(",") for i in np.flatnonzero(closest))
    hint = "" if rules.graded.all() else " A small region is found sooner from a g than a verdict."
    return ValueError(
        f"No point within the bounds {verb} all the input_constraints. The closest breaks "
        f"{'; '.join([*broken][:3])}. Loosen the rules, or widen the bounds.{hint}"
    )
