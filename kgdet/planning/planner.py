"""Algorithm 1: which point to evaluate next, and which to recommend."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from kgdet.acquisition.score import HARD_KGCP, MEAN, POLICIES, Score
from kgdet.planning.designs import maximin_latin_hypercube, tplhd
from kgdet.planning.search import Search, farthest_first
from kgdet.planning.strategy import Strategy
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.space.space import Point
from kgdet.support.arrays import Array
from kgdet.support.hardware import precise, threads_for
from kgdet.support.limits import check_size

# KGCP never samples an improvement that it is sure of. So the model's optimum is evaluated at every
# few steps if it promises a gain worth having, and in the last share of the budget for any gain.
# Gains are in units of the median distance below the best value.
_EXPLOIT_EVERY, _WORTHWHILE_GAIN = 3, 1e-4
_LAST_SHARE, _LAST_STEPS, _LEAST_GAIN = 0.15, 3, 1e-10
# Once it promises less, its basin is used up, and the policy must beat the best value by this many
# standard deviations of the data. That sends it elsewhere.
_RESTART_MARGIN = 1.0
_POLICY_CALLS, _POLICY_TOLERANCE = 12, 1e-2
_MEAN_CALLS, _MEAN_TOLERANCE = 25, 1e-11
_THOROUGH_CALLS, _THOROUGH_TOLERANCE = 25, 1e-3
# Each use of randomness has a stream of its own at each step, so that no call disturbs another.
_DESIGN, _FIT, _SEARCH = range(3)


class Planner:
    """Turns a history into the next point. Given `seed` and `memory`, it always gives the same.

    Attributes:
        seed: The root of all randomness.
        memory: The warm starts that the last step left.
        start_size: How many points come before the model takes over.
    """

    def __init__(
        self,
        history: History,
        strategy: Strategy,
        budget: int | None,
        first: list[Point],
        device: str | torch.device | None,
    ) -> None:
        self.history, self.strategy, self.budget, self.first = history, strategy, budget, first
        self.seed = 0
        self.memory: dict[str, Any] = {}
        d = len(history.space.variables)
        half = 10 if budget is None else max(budget // 2, 2)
        self.start_size = strategy.n_initial or min(10, 5 * d, half)
        check_size(self.start_size, 0)
        self._design_size = max(self.start_size - len(first), 0)
        self._design = tplhd(self._design_size, d) if strategy.design == "tplhd" else None
        self._fitted: dict[int, Surrogate] = {}  # the latest fit, shared with snapshots
        try:
            self.device = torch.zeros((), device="cpu" if device is None else device).device
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise ValueError(f'device is {device!r}, which fails ({error}): try "cpu".') from None

    def snapshot(self) -> "Planner":
        """Return a planner that later results leave alone."""
        planner = copy.copy(self)  # through `__getstate__`, which drops the fit
        planner.history, planner._fitted = self.history.snapshot(), self._fitted
        return planner

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_fitted": {}}

    def next_point(self) -> Point | None:
        """Return a point that is neither evaluated nor pending, or None if there is none."""
        history, space = self.history, self.history.space
        taken = history.taken
        if len(taken) >= space.size:
            return None
        if fresh := [point for point in self.first if point not in taken]:
            return fresh[0]
        check_size(len(history.records), 0)
        known = np.vstack([history.cube(), space.encode(history.pending)])
        with self.computing():
            if (point := history.first_new(self._proposals(len(taken), known))) is not None:
                return point
        rest = space if space.size < math.inf else ()
        return next((point for point in rest if point not in taken), None)

    def surrogate(self) -> Surrogate | None:
        """Return the models of the results so far, or None if nothing has succeeded."""
        n = len(self.history.records)
        if all(record.values is None for record in self.history.records):
            return None
        if n not in self._fitted:
            self._fitted.clear()
            with self.computing():
                like = precise(torch.zeros((), device=self.device))
                arguments = (self.strategy, self.memory, like, self._rng(_FIT, n))
                self._fitted[n] = Surrogate(self.history, *arguments)
        return self._fitted[n]

    def recommend(self, surrogate: Surrogate) -> Point:
        """Return the optimum of the model."""
        space, none = self.history.space, surrogate.ranked[:0]
        search = Search(space, surrogate.ranked, surrogate.reach, self._rng(_SEARCH, 0))
        with self.computing():
            starts = search.screen(surrogate.score(MEAN, none, rough=True), near_best=True)[0]
            starts = np.vstack([search.best_points(2), starts])
            score = surrogate.score(MEAN, none)
            ends = np.vstack([search.climb(score, starts, _THOROUGH_CALLS, 1e-9), starts])
            return space.decode(ends[[np.nan_to_num(score(ends), nan=-np.inf).argmax()]])[0]

    @contextmanager
    def computing(self) -> Iterator[None]:
        with threads_for(len(self.history.records)), torch.inference_mode():
            yield

    def _rng(self, purpose: int, step: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose, step])

    def _proposals(self, taken: int, known: Array) -> Iterator[Array]:
        """Yield points of the unit cube in order of preference, working out each only if asked."""
        space = self.history.space
        if taken < self.start_size:
            if self._design is None:
                size = (self._design_size, len(space.variables))
                self._design = maximin_latin_hypercube(*size, self._rng(_DESIGN, 0))
            yield from space.spread(self._design)
        rng = self._rng(_SEARCH, len(known))
        if taken >= self.start_size and self.history.records:
            try:
                if (surrogate := self.surrogate()) is None:
                    raise FloatingPointError("every evaluation so far has failed")
                self.memory = self.memory | surrogate.memory
                yield from self._model_proposals(surrogate, rng)
            except (FloatingPointError, torch.linalg.LinAlgError, np.linalg.LinAlgError) as error:
                warnings.warn(
                    f"The model could not be fitted ({error}), so the next point fills space.",
                    stacklevel=4,
                )
        yield from farthest_first(space, known, rng)

    def _model_proposals(self, surrogate: Surrogate, rng: np.random.Generator) -> Iterator[Array]:
        space = self.history.space
        pending = space.encode(self.history.pending)
        search = Search(space, surrogate.ranked, surrogate.reach, rng)
        if (least_gain := self._least_gain()) is not None:
            optimum, gain = self._local_optimum(surrogate.score(MEAN, pending), search)
            self.memory["settled"] = gain < _WORTHWHILE_GAIN
            if gain > least_gain:
                yield optimum
        yield from self._policy_maxima(surrogate, pending, search)

    def _local_optimum(self, score: Score, search: Search) -> tuple[Array, float]:
        """Return the model's optimum near the best points, and the gain that it promises."""
        starts = search.best_points(3)
        if score.best is None:
            return starts[0], math.nan
        if not score.constraints:
            optimum = search.climb(score, starts, _MEAN_CALLS, _MEAN_TOLERANCE)[:1]
            return optimum[0], float(score(optimum)[0])
        # This score is a logarithm, and too steep to climb from a point that is known.
        starts = search.screen(score, near_best=True)[0]
        optimum = search.climb(score, starts, _MEAN_CALLS, _POLICY_TOLERANCE)[:1]
        return optimum[0], math.exp(score(optimum)[0])

    def _policy_maxima(self, surrogate: Surrogate, pending: Array, search: Search) -> Array:
        strategy, levers = self.strategy, self.strategy._levers
        hard = strategy.search == "swarm" and strategy.policy == "kgcp"
        policy = HARD_KGCP if hard else POLICIES[strategy.policy]
        margin = _RESTART_MARGIN if levers.restart and self.memory.get("settled") else 0.0
        score = rough = surrogate.score(policy, pending, margin=margin)
        if strategy.hyperparameters == "slice":
            rough = surrogate.score(policy, pending, margin=margin, rough=True)
        starts, candidates = search.screen(rough, near_best=levers.near_best)
        if strategy.search == "swarm":
            ends = search.swarm(score, starts, candidates)
        elif levers.warm and policy.log:
            ends = search.climb(score, starts, _POLICY_CALLS, _POLICY_TOLERANCE)
        else:
            tolerance = _THOROUGH_TOLERANCE if policy.log else _THOROUGH_TOLERANCE**2
            ends = search.climb(score, starts, _THOROUGH_CALLS, tolerance)
        return surrogate.safe_first(np.vstack([ends, candidates]))

    def _least_gain(self) -> float | None:
        """Return what the model's optimum must promise to be evaluated now, or None if not now."""
        if not self.strategy._levers.exploit:
            return None
        step, budget = self.history.nfev + len(self.history.pending), self.budget
        if budget is not None and budget - step <= max(_LAST_STEPS, _LAST_SHARE * budget):
            return _LEAST_GAIN
        return _WORTHWHILE_GAIN if step % _EXPLOIT_EVERY == 0 else None
