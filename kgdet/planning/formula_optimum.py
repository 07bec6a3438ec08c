"""The optimum of a formula at the outputs' means, which is what gives a run its digits."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from torch import Tensor

from kgdet.planning import constants as c
from kgdet.planning.beliefs import Beliefs
from kgdet.planning.search import SpaceSearch
from kgdet.policy.sequential import Linearised, differenced
from kgdet.space.criteria import Criterion
from kgdet.support.arrays import Array
from kgdet.support.ascent import Effort
from kgdet.support.hardware import to_numpy, to_tensor


class FormulaOptimum:
    """Maximises the least of some smooth gains, within margins that allow for uncertainty.

    As a score, it maps points to that gain, or to far less where they miss a margin.

    Args:
        beliefs: The models.
        search: Gives the starts, and the size of the steps.
        gains: Maps `m × d` rows to `m × p` gains. By default, the pieces of the one objective.
    """

    # Below any gain, and above every point that misses a margin.
    INFEASIBLE = -1e200

    def __init__(
        self, beliefs: Beliefs, search: SpaceSearch, gains: Callable[[Array], Array] | None = None
    ) -> None:
        self._beliefs, self._search, self._space = beliefs, search, beliefs.space
        self._gains = gains or beliefs.gain_pieces

    def __call__(self, X: Tensor) -> Tensor:
        cube = to_numpy(X)
        size = max(c.OPTIMUM_BLOCK // max(sum(each.size for each in self._beliefs.outputs), 1), 1)
        blocks = np.split(cube, range(size, len(cube), size))
        return to_tensor(np.concatenate([self._merit(block) for block in blocks]), X)

    def find(self) -> tuple[Array, float]:
        """Return the optimum near the best point, and its gain."""
        search, (best,) = self._search, self._search.best_points(1)
        rows = self.descend(best)
        if self._space.discrete:
            hopped = search.climb(self, best[None], Effort(c.HOPPED_ROUNDS, 0.0))
            others = search.neighbours(best, c.DISCRETE_STARTS)
            rows = np.vstack([rows, hopped, *map(self.descend, [*hopped, *others])])
        merits = search.values(self, rows)
        return rows[merits.argmax()], float(merits.max())

    def _merit(self, cube: Array) -> Array:
        gain, margins = (
            self._gains(cube).min(axis=1),
            self._beliefs.margins(cube, c.CHECKED_DEVIATIONS),
        )
        with np.errstate(all="ignore"):
            miss = np.maximum(-margins, 0).sum(axis=1)
            return np.where(miss == 0, gain, self.INFEASIBLE * (2 + np.log1p(miss)))

    def descend(self, start: Array) -> Array:
        """Return the local optima that the solvers find, as allowed rows."""
        beliefs, region = self._beliefs, self._search.trust_region(start, self._space.real)
        rows = []
        if self._residuals(start[None]) is not None:
            rows.append(
                region.least_squares(self._differenced(self._residuals), c.GAUSS_NEWTON_CALLS)
            )
            within = self._space.region is None or self._space.region.allowed(np.array(rows))[0]
            if within and (beliefs.margins(np.array(rows), c.KEPT_DEVIATIONS) >= 0).all():
                return self._space.snap(np.array(rows))
        problem, gains, equalities = self._problem(start)
        effort = Effort(
            *c.CORNER_SQP if gains > 1 or beliefs.responses.is_limited else c.SMOOTH_SQP
        )
        rows.append(region.maximize(problem, effort, gains, equalities))
        return self._space.snap(np.array(rows))

    def _residuals(self, cube: Array) -> Array | None:
        beliefs, objective = self._beliefs, self._beliefs.objectives[0]
        is_minimised = self._gains == beliefs.gain_pieces and beliefs.responses.sign > 0
        if not (is_minimised and isinstance(objective, Criterion)):
            return None
        found = objective.residuals(beliefs.at_mean(cube))
        return None if found is None else found[0]

    def _problem(self, start: Array) -> tuple[Linearised, int, int]:
        """Return the gains, equalities and margins, in units of their gradients at the start."""
        parts = [
            self._differenced(lambda cube: _binned(self._gains(cube))),
            self._differenced(lambda cube: self._rules(cube, equalities=True)),
            self._differenced(lambda cube: self._rules(cube, equalities=False)),
            self._differenced(lambda cube: _binned(self._beliefs.margins(cube, c.KEPT_DEVIATIONS))),
        ]
        first = [part(start) for part in parts]
        (gains, slopes), counts = first[0], [len(values) for values, _ in first]
        parts = [part for part, count in zip(parts, counts, strict=True) if count]
        units = np.nan_to_num(np.concatenate([np.linalg.norm(each, axis=1) for _, each in first]))
        units[: len(gains)] = np.linalg.norm(np.nan_to_num(slopes[gains.argmin()]))
        units[units == 0] = 1.0
        offsets = np.repeat(
            [np.nan_to_num(gains.min()), 0.0, c.INSET], [*counts[:2], sum(counts[2:])]
        )
        offsets[sum(counts[:2]) :] *= units[sum(counts[:2]) :]

        def problem(row: Array) -> tuple[Array, Array]:
            values, gradients = map(
                np.concatenate, zip(*(part(row) for part in parts), strict=True)
            )
            if len(values) != len(units):  # a function has failed, and so lost its shape
                return np.full(len(units), np.nan), np.zeros((len(units), len(row)))
            return (values - offsets) / units, gradients / units[:, None]

        return problem, counts[0], counts[1]

    def _rules(self, cube: Array, *, equalities: bool) -> Array:
        if (region := self._space.region) is None:
            return np.empty((len(cube), 0))
        chosen = region.rules.graded & (region.rules.equality == equalities)
        return -region.rules.excess(self._space.values(cube))[:, chosen]

    def _differenced(self, f: Callable[[Array], Array | None]) -> Linearised:
        return differenced(f, self._space.real)


def _binned(pieces: Array) -> Array:
    """Of each run of neighbouring columns, keep the one that is least in the first row."""
    if pieces.shape[1] <= c.MOST_PIECES:
        return pieces
    edges = np.linspace(0, pieces.shape[1], c.MOST_PIECES + 1).astype(int)
    least = [low + pieces[0, low:high].argmin() for low, high in pairwise(edges)]
    return pieces[:, least]
