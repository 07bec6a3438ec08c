"""Ways to turn a view's model into candidates: rows of the designs' unit cube, best first.

The first two give runs, for which they need no model. None has any state.
"""

import math
import warnings
from functools import lru_cache

import numpy as np

from kgdet.planning import constants as c
from kgdet.planning.designs import maximin_latin_hypercube, support_points, tplhd
from kgdet.planning.iteration import Iteration, Purpose
from kgdet.planning.optimum import ModelOptimum
from kgdet.planning.posterior import Posterior
from kgdet.planning.search import farthest_first
from kgdet.planning.surrogate import Surrogate
from kgdet.planning.views import HistoryView, same_slice
from kgdet.policy.policies import POLICIES, smoothed_log_kgcp
from kgdet.policy.search import thorough
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.ascent import Effort

_QUICK = Effort(c.QUICK_CALLS, c.QUICK_TOLERANCE)
_GLOBAL = Effort(c.QUICK_CALLS, c.GLOBAL_TOLERANCE)


def start_design(now: Iteration) -> Array:
    size = max(now.start_size - now.prescribed, 0)
    space = now.history.space
    designs = _design(space.designs, now.strategy.design, size, now.seed)
    return space.dealt(designs, Purpose.DESIGN.rng(now.seed, 1))


def space_filling(now: Iteration) -> Array:
    """Propose the point furthest from all others, for when no model has a new one."""
    history = now.history
    known = np.vstack([history.cube(), history.space.encode(history.pending)])
    return farthest_first(history.space, known, now.rng)


def model_optimum(now: Iteration, view: HistoryView, least_gain: float, least_step: float) -> Array:
    """Propose the mean's optimum near the best points, if it gains this many typical gaps."""
    model = now.model(view)
    row, gain = ModelOptimum(model, model.search(now.rng), view.pending).find()
    is_worth_it = gain > least_gain and np.linalg.norm(row - model.ranking.designs[0]) >= least_step
    return view.outward(row[None]) if is_worth_it else np.empty(0)


def policy_maxima(
    now: Iteration, view: HistoryView, quick: Effort = _GLOBAL, *, pessimistic: bool = True
) -> Array:
    """Propose the policy's peaks, as in the paper's Algorithm 1, and then its other candidates."""
    strategy, model = now.strategy, now.model(view)
    search = model.search(now.rng)
    policy, swarm = POLICIES[strategy.policy], strategy.search == "swarm"
    if swarm and strategy.policy == "kgcp":
        policy = smoothed_log_kgcp(0.0)
    score = model.score(policy, view.pending, pessimistic=pessimistic)
    starts, candidates = search.screen(score, near_best=now.heuristics.near_best)
    effort = quick if now.heuristics.quick and policy.log else thorough(policy)
    ends = search.swarm(score, starts, candidates) if swarm else search.climb(score, starts, effort)
    return _safe_first(model, np.vstack([ends, candidates]))


def other_optima(now: Iteration, view: HistoryView) -> Array:
    """Propose the mean's optima in other basins, from the policy's best points far from all."""
    model = now.model(view)
    score, search = model.score(POLICIES[now.strategy.policy], view.pending), model.search(now.rng)
    ranked = _safe_first(model, search.screen(score, near_best=False)[1])
    apart = ranked[view.clearance(ranked) > c.RESTART_SPACING * math.sqrt(view.dimension)]
    if not len(apart):
        return apart
    optimum = ModelOptimum(model, search, view.pending)
    starts = now.rng.permutation(apart[: c.RIVAL_POOL])[: c.RIVAL_STARTS]
    ends = np.array([optimum.descend(start, times=1) for start in starts])
    ends = ends[np.argsort(-search.values(score, ends), kind="stable")]
    return ends[view.clearance(ends) > c.POLISHING]


def _safe_first(model: Surrogate, rows: Array) -> Array:
    """Put those that may fail last, however well they scored."""
    return rows[np.argsort(model.may_fail(rows, 0.0), kind="stable")]


def least_known_sample(now: Iteration, view: HistoryView, *, must_have_settled: bool) -> Array:
    """Propose samples of a calibration's posterior, first where the model's error is largest."""
    model, designs = now.model(view), view.space.designs
    (design,) = designs.decode(model.ranking.designs[:1])
    posterior = Posterior.of(now.history, model, design, now.seed)
    if posterior.is_exact or (must_have_settled and not posterior.has_settled(design)):
        return np.empty(0)
    samples = posterior.sample(None, c.PLANNING_SAMPLES, now.rng)[0]
    order = np.argsort(-posterior.errors(samples, view.pending).sum(axis=0), kind="stable")
    return designs.rescaled(samples[order], now.history.space.designs)


def coarse_maxima(now: Iteration, coarse: HistoryView, view: HistoryView) -> Array:
    """Propose the policy's peaks on a thinned view that keep its spacing from all the points."""
    # A peak need not be found more closely than the spacing, which in few variables is soon.
    effort = _QUICK._replace(calls=min(view.block + 2, _QUICK.calls))
    rows = policy_maxima(now, coarse, effort, pessimistic=False)
    return rows[view.clearance(rows) > coarse.spacing]


def local_maxima(now: Iteration, view: HistoryView) -> Array:
    """Propose the policy's peaks in a local view."""
    model, frame = now.model(view), view.frame
    assert frame is not None
    score, search = model.score(POLICIES[now.strategy.policy], view.pending), model.search(now.rng)
    starts = search.screen(score, near_best=True)[0]
    # The frame may reach past the bounds and the rules, so the points are judged where they land.
    ends = view.outward(np.vstack([search.climb(score, starts, _QUICK), starts]))
    ends = ends[same_slice(ends, frame.centre, frame.columns)]
    return ends[np.argsort(-search.values(score, frame.inward(ends)), kind="stable")]


@lru_cache(maxsize=1)  # every step of the start asks for the same design
def _design(space: Space, kind: str, size: int, seed: int) -> Array:
    d = len(space.variables)
    if space.constrained:
        if kind == "tplhd":
            message = 'design="tplhd" cannot obey input_constraints: the start is another design.'
            warnings.warn(message, stacklevel=2)
        return support_points(size, space, Purpose.DESIGN.rng(seed))
    if kind == "tplhd":
        return space.spread(tplhd(size, d))
    return space.spread(maximin_latin_hypercube(size, d, Purpose.DESIGN.rng(seed)))
