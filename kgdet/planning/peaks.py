"""The peaks of the strategy's policy on a model."""

from functools import partial

import numpy as np

from kgdet.planning.step import Step
from kgdet.planning.surrogate import Surrogate
from kgdet.policy.policies import POLICIES, smoothed_log_kgcp
from kgdet.policy.search import POLISH, ROUGH_CALLS, thorough
from kgdet.support.arrays import Array
from kgdet.support.ascent import Effort

# A logarithm within 0.01 of its peak is as good a point, for half the calls.
QUICK = Effort(12, 1e-2)


def policy_maxima(
    step: Step, surrogate: Surrogate, quick: Effort = QUICK, *, pessimistic: bool = True
) -> Array:
    """Return the policy's peaks and then its other candidates, best first."""
    strategy, search = step.strategy, surrogate.search(step.rng)
    policy, swarm = POLICIES[strategy.policy], strategy.search == "swarm"
    if swarm and strategy.policy == "kgcp":
        policy = smoothed_log_kgcp(0.0)
    scored = partial(surrogate.score, policy, step.pending, pessimistic=pessimistic)
    score = scored()
    few = scored(rough=True) if surrogate.objective.ensemble else score
    starts, candidates = search.screen(few, near_best=strategy.heuristics.near_best)
    effort = quick if strategy.heuristics.quick and policy.log else thorough(policy)
    if swarm:
        ends = search.swarm(score, starts, candidates)
    elif few is score:
        ends = search.climb(score, starts, effort)
    else:
        ends = search.climb(
            score, search.climb(few, starts, effort._replace(calls=ROUGH_CALLS)), POLISH
        )
    return surrogate.safe_first(np.vstack([ends, candidates]))
