"""The model's optimum, which is what gives a run its digits."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from torch import Tensor

from kgdet.goals.goal import Goal
from kgdet.planning import constants as c
from kgdet.planning.search import SpaceSearch
from kgdet.planning.surrogate import Surrogate
from kgdet.policy.optimum import Pieces, local_optimum
from kgdet.policy.policies import MEAN
from kgdet.policy.score import Score
from kgdet.policy.search import OPTIMUM
from kgdet.support.arrays import Array
from kgdet.support.ascent import Effort
from kgdet.support.hardware import to_numpy
from kgdet.support.sqp import differenced

# Below any gain, and above every point that misses a margin.
_INFEASIBLE = -1e200


class ModelOptimum:
    """Maximises the least of the goal's pieces, within margins that allow for uncertainty.

    SQP finds where pieces and limits meet. A closed form then has a gradient to climb, and with no
    limit it needs nothing else.

    Args:
        model: The models.
        search: Gives the starts, and the size of the steps.
        pending: Points that are being evaluated.
        certainty: By how many of the model's deviations to keep within each limit.

    Attributes:
        merit: Rises with a point's gain at the mean, and is far less where it may be infeasible.
    """

    def __init__(
        self,
        model: Surrogate,
        search: SpaceSearch,
        pending: Array | None = None,
        certainty: float = c.KEPT_DEVIATIONS,
    ) -> None:
        self._search, self._space, self._goal = search, model.space.designs, model.data.problem.goal
        self._known, self._certainty = model.reinterpolated(), certainty
        self._pending = model.data.points[:0] if pending is None else pending
        self.merit: Any = (
            model.score(MEAN, pending) if model.closed_form else self._merit_of(self._goal)
        )

    def _merit_of(self, goal: Goal) -> Callable[[Tensor], Tensor]:
        merit = partial(self._merit, goal)
        vars(merit)["rough"] = merit if goal.rough == goal else self._merit_of(goal.rough)
        return merit

    def feasible(self) -> Array:
        """Return the optimum or, if that misses a limit, the nearest to feasible that is found."""
        row, search = self.find()[0], self._search
        if search.values(self.merit, row[None])[0] > _INFEASIBLE:
            return row
        starts = np.vstack([row, search.best_points(1)])
        return np.asarray(search.climb(self.merit, starts, Effort(c.QUICK_CALLS, 0.0))[0])

    def descend(self, start: Array, times: int) -> Array:
        """Return the local optimum with the start's integers and choices."""
        for _ in range(times):
            start = self._descend(start)[-1]
        return start

    def find(self, rivals: Array | None = None) -> tuple[Array, float]:
        """Return the best optimum near the best point or these others, and its gain in units."""
        search, best = self._search, self._search.best_points(c.OPTIMUM_STARTS)
        rivals = best[:0] if rivals is None else rivals
        if self._known.closed_form is None:
            rows = np.vstack([*map(self._descend, [best[0], *rivals]), *self._discrete(best[0])])
        elif not self._known.limits:
            rows = search.climb(self.merit, np.vstack([best, rivals]), OPTIMUM)[:1]
        else:
            # This merit is a logarithm, and too steep to climb from a point that is known.
            corners = map(self._descend, [best[0], *self._relaxed(best[0]), *rivals])
            starts = np.vstack([*corners, search.screen(self.merit, near_best=True)[0]])
            effort = OPTIMUM._replace(tolerance=c.QUICK_TOLERANCE)
            rows = search.climb(self.merit, starts, effort)[:1]
        merits = search.values(self.merit, rows)
        return rows[merits.argmax()], self._gain(float(merits.max()))

    def _gain(self, merit: float) -> float:
        goal, known = self._goal, self._known
        if not isinstance(score := self.merit, Score):
            incumbent = max(goal.incumbent(known, self._pending), _INFEASIBLE)
            return (merit - incumbent) / goal.unit(known)
        if not score.incumbent.isfinite().any():  # the policy then seeks feasibility as well
            return 0.0
        return math.exp(merit) if score.is_log else merit

    @cached_property
    def _model(self) -> Surrogate:
        return self._known.past_failures().fantasized(self._pending)

    def _relaxed(self, best: Array) -> Array:
        """Return the optimum of the continuous relaxation, rounded; nothing if there is none."""
        if (self._space.ordered == self._space.real).all():
            return best[:0]
        region = self._search.trust_region(best, self._space.ordered)
        return self._space.snap(local_optimum(region, self.pieces, limited=True)[None])

    def _discrete(self, best: Array) -> list[Array]:
        """Return the optima that other integers and choices have."""
        if not self._space.discrete:
            return []
        hopped = self._search.climb(self.merit.rough, best[None], Effort(c.HOPPED_ROUNDS, 0.0))
        others = self._search.neighbours(best, c.DISCRETE_STARTS)
        return [hopped, *map(self._descend, [*hopped, *others])]

    def _merit(self, goal: Goal, X: Tensor) -> Tensor:
        model, merits = self._model, []
        checked = max(self._certainty - c.NEAR_MISS, 0.0)
        for block in model.blocks(to_numpy(X)):
            gain = goal.pieces(model, block).min(axis=1)
            with np.errstate(all="ignore"):
                miss = np.maximum(-goal.margins(model, block, checked), 0).sum(axis=1)
                merits.append(np.where(miss == 0, gain, _INFEASIBLE * (2 + np.log1p(miss))))
        return model.tensor(np.concatenate(merits))

    def _descend(self, start: Array) -> Array:
        """Return the local optima that the solvers find, as allowed rows."""
        model, space, rows = self._model, self._space, []
        region = self._search.trust_region(start, space.real)
        if self._goal.residuals(model, start[None]) is not None:
            residuals = differenced(lambda cube: self._goal.residuals(model, cube), region.movable)
            rows.append(region.least_squares(residuals, c.GAUSS_NEWTON_CALLS))
            within = space.region is None or space.region.allowed(np.array(rows))[0]
            if within and (self._goal.margins(model, np.array(rows), self._certainty) >= 0).all():
                return space.snap(np.array(rows))
        limited = model.data.problem.n_constraints > 0 or model.closed_form is not None
        return space.snap(np.array([*rows, local_optimum(region, self.pieces, limited=limited)]))

    def pieces(self, cube: Array) -> Pieces:
        """Return the smooth gains of designs, and all that bounds them."""
        equalities = rules = np.empty((len(cube), 0))
        if self._space.region is not None:
            equalities, rules = self._space.region.border.margins(cube)
        margins = np.hstack([rules, self._goal.margins(self._model, cube, self._certainty)])
        return Pieces(self._goal.pieces(self._model, cube), equalities, margins)
