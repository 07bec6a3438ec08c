"""KGCP never samples an improvement that it is sure of, so some steps go to the model's optimum."""

import math
from collections.abc import Iterator

import numpy as np

from kgdet.planning.search import Search
from kgdet.planning.step import Rule, Step
from kgdet.policy import exploitation
from kgdet.policy.policies import MEAN
from kgdet.policy.score import Score
from kgdet.policy.search import OPTIMUM
from kgdet.support.arrays import Array

# It is tried at every few steps, and at each in the last share of the budget.
_EVERY, _LAST_SHARE = 3, 0.15


class ModelOptimum(Rule):
    """Proposes the optimum of the mean near the best points, if it promises enough."""

    name, order = "optimum", 20

    def proposals(self, step: Step) -> Iterator[Array]:
        last_steps = max(exploitation.LAST_STEPS, _LAST_SHARE * (step.budget or 0))
        least = exploitation.least_gain(step.count, _EVERY, step.remaining, last_steps)
        if least is None or not step.strategy.heuristics.exploit:
            return
        score = step.surrogate.score(MEAN, step.pending)
        if not score.incumbent.isfinite().any():
            return
        optimum, gain = optimum_near_best(score, step.surrogate.search(step.rng))
        if gain > least:
            yield optimum


def optimum_near_best(score: Score, search: Search) -> tuple[Array, float]:
    """Return the optimum of the mean, and the gain that it promises, in typical gaps."""
    if not score.constraints:
        optimum = search.climb(score, search.best_points(3), OPTIMUM)[:1]
        return optimum[0], float(search.values(score, optimum)[0])
    # This score is a logarithm, and too steep to climb from a point that is known.
    starts = np.vstack([search.constrained_optima(score), search.screen(score, near_best=True)[0]])
    optimum = search.climb(score, starts, OPTIMUM._replace(tolerance=1e-2))[:1]
    return optimum[0], math.exp(search.values(score, optimum)[0])


RULE = ModelOptimum
