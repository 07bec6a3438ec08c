"""The core's search on a run's space, with its integers, its choices and its rules.

The planner's points are arrays, and this is where they cross to the core's tensors.
"""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from kgdet.policy.search import UNIFORM_CANDIDATES, UNIFORM_STARTS, Merit, Search, fly, rough
from kgdet.space.region import Region
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.ascent import Effort
from kgdet.support.hardware import to_numpy, to_tensor
from kgdet.support.sqp import TrustRegion

_FAMILY = 96
_PARTICLES, _SWARM_ITERATIONS = 40, 40
# Uniform candidates miss the narrow peaks beside good points. Each family here steps away from one
# of the best few points (or of a share of them), by radii within a range, in lengthscales.
_NEAR = ((1, 1e-3, 0.1), (1, 0.05, 1.0), (5, 0.02, 1.0), (0.3, 0.1, 1.0), (3, 1.0, 10.0))
# Along a border, in lengthscales: SLSQP's first step.
_BORDER_STEP = 0.1


class SpaceSearch:
    """Searches one step's scores.

    Args:
        space: The variables.
        ranked: The evaluated points, best first.
        lengths: The `1 × d` size of the steps, on the models' device.
        rng: Draws the candidates.
        leaders: How many of the points are as good as the best, as on a front.
    """

    def __init__(
        self,
        space: Space,
        ranked: Array,
        lengths: Tensor,
        rng: np.random.Generator,
        leaders: int = 1,
    ) -> None:
        self._space, self._ranked, self._rng, self._leaders = space, ranked, rng, leaders
        known, upper = (to_tensor(array, lengths) for array in (ranked, space.upper))
        self._search, self._lengths = Search(known, lengths, upper, rng), lengths

    def best_points(self, count: int) -> Array:
        """Return the best points evaluated, moved within today's bounds."""
        return self._space.snap(self._ranked[:count])

    def values(self, score: Merit, points: Array) -> Array:
        return np.nan_to_num(to_numpy(score(self._tensor(points))), nan=-np.inf)

    def best_first(self, score: Merit, points: Array) -> Array:
        return _by_value(points, self.values(score, points))

    def screen(self, score: Merit, *, near_best: bool) -> tuple[Array, Array]:
        """Return the starts for a refinement, and all the candidates from best to worst."""
        score = rough(score)
        if not near_best:
            points = self._space.sample(UNIFORM_CANDIDATES, self._rng)
            ordered = _by_value(points, self._values_of_new(score, points))
            return ordered[:UNIFORM_STARTS], ordered
        points = np.vstack([self._space.sample(3 * _FAMILY, self._rng), self._near()])
        values = self._values_of_new(score, points)
        # The best of each family goes on, since the best overall tend to share one peak.
        winners = values.reshape(-1, _FAMILY).argmax(axis=1) + np.arange(0, len(points), _FAMILY)
        return points[winners], _by_value(points, values)

    def climb(self, score: Merit, starts: Array, effort: Effort) -> Array:
        """Refine each start; return the allowed points reached, best first."""
        space, score = self._space, self._settled(score)
        ends, values = self._ascend(score, starts, space.ordered, effort)
        if space.discrete:
            ends = self._hop(score, space.snap(ends))
            ends, values = self._ascend(score, ends, space.real, effort)
        return _by_value(space.settle(ends), values)

    def trust_region(self, start: Array, movable: np.ndarray) -> TrustRegion:
        movable = movable & ~self._space.idle(start[None])[0]
        return TrustRegion(start, movable, to_numpy(self._lengths)[0])

    def neighbours(self, row: Array, count: int) -> Array:
        """Return up to this many allowed rows that differ in one step or one choice."""
        return self._space.snap(self._rng.permutation(self._space.neighbours(row)[1:])[:count])

    def swarm(self, score: Merit, starts: Array, candidates: Array) -> Array:
        """Fly a swarm from the starts and the best candidates; return its finds, best first."""
        space = self._space
        particles = np.vstack([starts, candidates[: _PARTICLES - len(starts)]])
        box = np.zeros_like(space.upper), space.upper
        ends, values = fly(
            lambda x: self.values(score, space.snap(x)),
            particles,
            *box,
            self._rng,
            _SWARM_ITERATIONS,
        )
        return _by_value(space.snap(ends), values)

    def _settled(self, score: Any) -> Any:
        """Return the score on which a climb gains nothing by moving an idle variable."""
        space = self._space
        if not space.conditions:
            return score

        def value(X: Tensor) -> Tensor:
            return score(self._tensor(space.settle(to_numpy(X))))

        def with_gradient(X: Tensor) -> tuple[Tensor, Tensor]:
            values, gradients = score.with_gradient(self._tensor(space.settle(to_numpy(X))))
            return values, gradients * self._tensor(~space.idle(to_numpy(X)))

        vars(value)["rough"] = value if rough(score) is score else self._settled(rough(score))
        if hasattr(score, "with_gradient"):
            vars(value)["with_gradient"] = with_gradient
        return value

    def _tensor(self, array: np.ndarray) -> Tensor:
        return to_tensor(array, self._lengths)

    def _values_of_new(self, score: Merit, points: Array) -> Array:
        values = self.values(score, points)
        if not self._space.real.any():
            values[cdist(points, self._ranked).min(axis=1) == 0] = -np.inf
        return values

    def _near(self) -> Array:
        rng, (n, d) = self._rng, self._ranked.shape
        tops, least, most = np.repeat(_NEAR, _FAMILY, axis=0).T
        tops = np.minimum(np.where(tops < 1, np.maximum(tops * n, 5), tops), n).clip(self._leaders)
        centres = self._space.stirred(self._ranked[(rng.random(len(tops)) * tops).astype(int)], rng)
        radii = least * (most / least) ** rng.random(len(tops))
        # Half the steps move every coordinate, and half only one or two.
        moved = rng.random(centres.shape) < 1 / d
        moved[np.arange(len(tops)), rng.integers(d, size=len(tops))] = True
        moved[::2] = True
        lengths = np.minimum(radii[:, None] * to_numpy(self._lengths), 0.5)
        return self._space.snap(centres + rng.standard_normal(centres.shape) * lengths * moved)

    def _ascend(
        self, score: Merit, starts: Array, movable: np.ndarray, effort: Effort
    ) -> tuple[Array, Array]:
        mask = None if movable.all() else self._tensor(movable)
        if self._space.region is not None and not hasattr(score, "with_gradient"):
            return self._contract(score, starts, effort)
        ends, values = self._search.refine(score, self._tensor(starts), effort, mask)
        if self._space.region is None:
            return to_numpy(ends), to_numpy(values)
        allowed = self._within_rules(score, starts, to_numpy(ends), self._space.region, effort)
        return allowed, self.values(score, allowed)

    def _within_rules(
        self, score: Any, starts: Array, ends: Array, region: Region, effort: Effort
    ) -> Array:
        """Climb again, along the rules' border, for each start whose climb crossed it."""

        def with_gradient(row: Array) -> tuple[float, Array]:
            value, gradient = score.with_gradient(self._tensor(row[None]))
            return float(value), to_numpy(gradient)[0]

        crossed, ends = ~region.allowed(ends), self._space.snap(ends)
        if not (crossed.any() and self._space.real.any()):
            return ends
        rows = self._better(score, starts[crossed], ends[crossed])
        first_step = _BORDER_STEP * to_numpy(self._lengths)[0]
        limits = effort.calls, float(effort.tolerance)
        climbed = [region.border.climb(with_gradient, row, first_step, *limits) for row in rows]
        ends[crossed] = self._better(
            score, rows, self._space.snap(region.border.project(np.array(climbed)))
        )
        if not region.rules.graded.all():  # a verdict has no gradient
            best = self.values(score, ends).argmax()
            ends[best] = self._contract(score, ends[[best]], effort)[0][0]
        return ends

    def _better(self, score: Merit, first: Array, second: Array) -> Array:
        prefer_first = self.values(score, first) > self.values(score, second)
        return np.where(prefer_first[:, None], first, second)

    def _contract(self, score: Merit, rows: Array, effort: Effort) -> tuple[Array, Array]:
        def snap(points: Tensor) -> Tensor:
            return self._tensor(self._space.snap(to_numpy(points)))

        starts, real = self._tensor(rows), self._tensor(self._space.real)
        ends, values = self._search.contract(score, starts, effort, real, snap)
        return to_numpy(ends), to_numpy(values)

    def _hop(self, score: Merit, rows: Array) -> Array:
        """Change one integer or choice at a time, for as long as that helps."""
        for _ in range(10):
            groups = [self._space.neighbours(row) for row in rows]
            if self._space.constrained:
                groups = [self._space.snap(group) for group in groups]
            values = self._values_of_new(score, np.vstack(groups))
            parts = np.split(values, np.cumsum([len(group) for group in groups])[:-1])
            picks = [int(part.argmax()) for part in parts]
            rows = np.array([group[pick] for group, pick in zip(groups, picks, strict=True)])
            if not any(picks):
                break
        return rows


def farthest_first(space: Space, known: Array, rng: np.random.Generator) -> Array:
    """Return random points, beginning with the one furthest from all that are known."""
    points = space.sample(UNIFORM_CANDIDATES, rng)
    return _by_value(points, cdist(points, known).min(axis=1, initial=np.inf))


def _by_value(points: Array, values: Array) -> Array:
    return points[np.argsort(-values, kind="stable")]
