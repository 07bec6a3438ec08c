"""Maximising a score over the space: screen many candidates at once, then refine the best."""

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.acquisition.score import Score
from kgdet.acquisition.swarm import fly
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.ascent import ascend

_FAMILY = 96
_UNIFORM, _UNIFORM_STARTS = 1000, 10
_PARTICLES, _FLIGHTS = 40, 40
# Uniform candidates miss the narrow peaks beside good points. Each family here steps away from one
# of the best few points (or of a share of them), by radii within a range, in lengthscales.
_NEAR = ((1, 1e-3, 0.1), (1, 0.05, 1.0), (5, 0.02, 1.0), (0.3, 0.1, 1.0), (3, 1.0, 10.0))


class Search:
    """Searches one step's scores.

    Args:
        space: The variables.
        ranked: The evaluated points, best first.
        reach: A lengthscale for each column.
        rng: Draws the candidates.
    """

    def __init__(self, space: Space, ranked: Array, reach: Array, rng: np.random.Generator) -> None:
        self._space, self._ranked, self._reach, self._rng = space, ranked, reach, rng
        self._lower = np.zeros_like(space.upper)

    def best_points(self, count: int) -> Array:
        """Return the best points evaluated, moved within today's bounds."""
        return self._space.snap(self._ranked[:count])

    def screen(self, score: Score, *, near_best: bool) -> tuple[Array, Array]:
        """Return the starts for a refinement, and all the candidates from best to worst."""
        if not near_best:
            ordered = _by_value(*self._scored(score, uniform(self._space, _UNIFORM, self._rng)))
            return ordered[:_UNIFORM_STARTS], ordered
        families = [uniform(self._space, 3 * _FAMILY, self._rng), self._near()]
        points, values = self._scored(score, np.vstack(families))
        # The best of each family goes on, since the best overall tend to share one peak.
        winners = values.reshape(-1, _FAMILY).argmax(axis=1) + np.arange(0, len(points), _FAMILY)
        return points[winners], _by_value(points, values)

    def climb(self, score: Score, starts: Array, calls: int, tolerance: float) -> Array:
        """Follow the gradient from each start; return the allowed points reached, best first."""
        space = self._space
        ends, values = self._ascend(score, starts, space.ordered, calls, tolerance)
        if space.discrete:
            ends = self._hop(score, space.snap(ends))
            ends, values = self._ascend(score, ends, space.real, calls, tolerance)
        return _by_value(ends, values)

    def swarm(self, score: Score, starts: Array, candidates: Array) -> Array:
        """Fly a swarm from the starts and the best candidates; return its finds, best first."""
        space = self._space
        particles = np.vstack([starts, candidates[: _PARTICLES - len(starts)]])
        ends, values = fly(
            lambda x: score(space.snap(x)), particles, self._lower, space.upper, self._rng, _FLIGHTS
        )
        return _by_value(space.snap(ends), values)

    def _scored(self, score: Score, points: Array) -> tuple[Array, Array]:
        values = np.nan_to_num(score(points), nan=-np.inf)
        if not self._space.real.any():
            values[cdist(points, self._ranked).min(axis=1) == 0] = -np.inf
        return points, values

    def _near(self) -> Array:
        rng, (n, d) = self._rng, self._ranked.shape
        tops, least, most = np.repeat(_NEAR, _FAMILY, axis=0).T
        tops = np.minimum(np.where(tops < 1, np.maximum(tops * n, 5), tops), n)
        centres = self._ranked[(rng.random(len(tops)) * tops).astype(int)]
        radii = least * (most / least) ** rng.random(len(tops))
        # Half the steps move every coordinate, and half only one or two.
        moved = rng.random(centres.shape) < 1 / d
        moved[np.arange(len(tops)), rng.integers(d, size=len(tops))] = True
        moved[::2] = True
        lengths = np.minimum(radii[:, None] * self._reach, 0.5)
        return self._space.snap(centres + rng.standard_normal(centres.shape) * lengths * moved)

    def _ascend(
        self, score: Score, starts: Array, movable: np.ndarray, calls: int, tolerance: float
    ) -> tuple[Array, Array]:
        def masked(x: Array) -> tuple[Array, Array]:
            value, gradient = score.with_gradient(x)
            return value, gradient * movable

        # A peak is no wider than its distance from the nearest data.
        room = cdist(starts / self._reach, self._ranked / self._reach).min(axis=1, keepdims=True)
        return ascend(
            masked,
            starts,
            self._lower,
            self._space.upper,
            first_step=np.clip(0.3 * room, 1e-3, 0.3) * self._reach,
            longest_step=0.5,
            calls=calls,
            tolerance=tolerance,
        )

    def _hop(self, score: Score, rows: Array) -> Array:
        """Change one integer or choice at a time, for as long as that helps."""
        for _ in range(10):
            groups = [self._space.neighbours(row) for row in rows]
            values = self._scored(score, np.vstack(groups))[1]
            parts = np.split(values, np.cumsum([len(group) for group in groups])[:-1])
            picks = [int(part.argmax()) for part in parts]
            rows = np.array([group[pick] for group, pick in zip(groups, picks, strict=True)])
            if not any(picks):
                break
        return rows


def uniform(space: Space, count: int, rng: np.random.Generator) -> Array:
    return space.spread(rng.random((count, len(space.variables))))


def farthest_first(space: Space, known: Array, rng: np.random.Generator) -> Array:
    """Return random points, beginning with the one furthest from all that are known."""
    points = uniform(space, _UNIFORM, rng)
    return _by_value(points, cdist(points, known).min(axis=1, initial=np.inf))


def _by_value(points: Array, values: Array) -> Array:
    return points[np.argsort(-values, kind="stable")]
