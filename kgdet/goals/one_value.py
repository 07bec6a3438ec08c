"""The best value of one objective."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from kgdet.goals.goal import Goal
from kgdet.space.criteria import Criterion
from kgdet.support.arrays import Array

if TYPE_CHECKING:
    from kgdet.planning.surrogate import Surrogate
    from kgdet.policy.policies import Policy
    from kgdet.policy.search import Merit
    from kgdet.records.history import History


class OneValue(Goal):
    """In closed form, gains are those of the objective's latent values."""

    has_closed_form = True

    def rank(self, costs: Array) -> Array:
        return costs[..., 0]

    def score(self, model: "Surrogate", policy: "Policy", pending: Array) -> "Merit":
        from kgdet.policy.score import Score

        if (objective := model.closed_form) is None:
            return super().score(model, policy, pending)
        y, limits = objective.observed.flatten()[: len(model.data.points)], model.limits
        incumbent = y.new_full((1,), -math.inf) if limits and not model.data.feasible else y[:1]
        penalty = (y.max() - y.min()).clamp_min(1e-6) if limits else None
        score = Score(policy, objective, incumbent, limits, penalty)
        if model.nugget or model.is_noisy:  # the best value seen is then partly luck
            score = replace(score, incumbent=score.best_feasible(model.tensor(model.data.points)))
        return score.with_pending(model.tensor(pending))

    def gain_left(self, model: "Surrogate", history: "History", gain: float) -> float:
        if (objective := model.closed_form) is None or math.isinf(gain):
            return gain
        best = objective.observed[:1]
        before, after = objective.value(best + best.new_tensor([0.0, gain])).tolist()
        # The warp only ever stretches a gain, but rounding may swallow a small one.
        return max(after - before, gain * float(objective.scale))

    def pieces(self, model: "Surrogate", cube: Array) -> Array:
        if not isinstance(objective := model.objectives[0], Criterion):
            return super().pieces(model, cube)
        return -objective.pieces(model.at_mean(cube), model.data.problem.sign)[0]

    def residuals(self, model: "Surrogate", cube: Array) -> Array | None:
        if model.data.problem.maximize or not isinstance(each := model.objectives[0], Criterion):
            return None
        found = each.residuals(model.at_mean(cube))
        return None if found is None else found[0]
