"""An Optuna sampler over `Optimizer`'s ask and tell."""

import math
import threading
import warnings
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from kgdet.loop.optimizer import Optimizer
from kgdet.planning.strategy import Strategy
from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice, Integer, Real, Variable
from kgdet.support.arguments import seed_or_fresh
from kgdet.support.extras import needs_extra

with needs_extra("optuna"):
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.samplers import BaseSampler
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState

Distributions = dict[str, BaseDistribution]


class KGCPSampler(BaseSampler):
    """Chooses the parameters of a single-objective study as `Optimizer` would.

    Failed and pruned trials count as failures, which the search learns to avoid. Running trials
    are pending. The search space holds every parameter seen so far, with its latest range; a
    parameter is drawn at random the first time that it appears.

    Args:
        seed: Makes a sequential study repeatable.
        strategy: How to choose points.
        budget: How many trials the study will have in all. The last few then refine the optimum.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        strategy: Strategy | None = None,
        budget: int | None = None,
    ) -> None:
        Optimizer([(0, 1)], seed=seed, strategy=strategy, budget=budget)  # checks the arguments
        self._seed = seed_or_fresh(seed)
        self._strategy, self._budget = strategy, budget
        self._run: _Run | None = None
        self._proposals: dict[tuple[str, int], dict[str, Any]] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        if len(study.directions) > 1:
            raise ValueError(
                f"KGCPSampler serves one objective, but the study has {len(study.directions)}. "
                "Combine them into one, or use a multi-objective sampler such as NSGAIISampler."
            )

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        return _search_space(study.get_trials(deepcopy=False))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            others = [t for t in study.get_trials(deepcopy=False) if t.number != trial.number]
            x = self._informed_optimizer(study, others, search_space).ask()
            if x is None:
                # Until one trial has finished, the rest of the space may just be unseen.
                if any(other.state.is_finished() for other in others):
                    message = "The search space is used up, so this trial repeats a point."
                    warnings.warn(message, stacklevel=2)
                return {}
            params = {name: _decode(search_space[name], number) for name, number in x.items()}
            self._proposals[study.study_name, trial.number] = params
            return params

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        return self._draw(trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Stop `study.optimize` once every point of a finite space is evaluated."""
        trials = study.get_trials(deepcopy=False)
        if not (distributions := _search_space(trials)):
            return
        space = Space(_bounds(distributions))
        ended = [t for t in trials if t.state.is_finished() or t.number == trial.number]
        if len(ended) < space.size:
            return
        points = self._points(study, ended, distributions).values()
        if len(set(filter(space.contains, points))) == space.size:
            with suppress(RuntimeError):  # a loop over `study.ask` is not ours to stop
                study.stop()
                message = f"The search space is used up: all {space.size} points are evaluated."
                warnings.warn(f"{message} The study stops.", stacklevel=2)

    def _informed_optimizer(
        self, study: Study, trials: list[FrozenTrial], distributions: Distributions
    ) -> Optimizer:
        """Return an Optimizer that knows these trials: the last one if it fits, for warm starts."""
        points = self._points(study, trials, distributions)
        ended = [trial for trial in trials if trial.state.is_finished()]
        running = [
            points[t.number] for t in trials if t.number in points and not t.state.is_finished()
        ]
        finished = {(t.number, t.datetime_start): t for t in ended if t.number in points}
        constraints = sorted({name for t in finished.values() for name in _constraints(t)})
        budget = None  # a study may outlast its budget, and the search then goes on without one
        if self._budget is not None and len(ended) + len(running) < self._budget:
            budget = self._budget - (len(ended) - len(finished))
        options: dict[str, Any] = {
            # Hyperband shows each bracket only its own trials, and each needs its own start.
            "seed": self._seed + (trials[0].number if trials else 0),
            "maximize": study.direction == StudyDirection.MAXIMIZE,
            "budget": budget,
            "n_constraints": len(constraints),
        }
        problem, run = (distributions, constraints, options), self._run
        if run is None or run.problem != problem or not run.told <= finished.keys():
            optimizer = Optimizer(_bounds(distributions), strategy=self._strategy, **options)
            run = self._run = _Run(problem, optimizer)
        for key, trial in finished.items():
            if key not in run.told:
                run.optimizer.tell(points[trial.number], _outcome(trial, constraints))
                run.told.add(key)
        run.optimizer.set_pending(running)
        return run.optimizer

    def _points(
        self, study: Study, trials: list[FrozenTrial], distributions: Distributions
    ) -> dict[int, Point]:
        """Map the number of each trial that has a place in this space to its point."""
        space, points = Space(_bounds(distributions)), {}
        for trial in _since_last_addition(trials, distributions):
            # A parameter that a trial did not use had no effect, so any value is true of it. The
            # proposed one is best, since the model then learns what it wanted to know.
            params = self._proposals.get((study.study_name, trial.number), {}) | trial.params
            if not params:
                continue
            with suppress(ValueError):  # a value off today's steps
                points[trial.number] = space.point(
                    _encode(d, params[name] if name in params else self._draw(trial, name, d))
                    for name, d in distributions.items()
                )
        return points

    def _draw(self, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        """Return a random value that is always the same for this seed, trial and parameter."""
        rng = np.random.default_rng([self._seed, trial.number, zlib.crc32(name.encode())])
        return _decode(distribution, _variable(distribution).spread(rng.random(1))[0])


@dataclass
class _Run:
    """An Optimizer, what it was built for, and the trials that it has been told."""

    problem: tuple[Any, ...]
    optimizer: Optimizer
    told: set[tuple[int, datetime | None]] = field(default_factory=set)


def _search_space(trials: list[FrozenTrial]) -> Distributions:
    latest = {name: d for trial in trials for name, d in trial.distributions.items()}
    return {name: latest[name] for name in sorted(latest) if not latest[name].single()}


def _since_last_addition(
    trials: list[FrozenTrial], distributions: Distributions
) -> list[FrozenTrial]:
    """Leave out the trials from before a parameter was added, which were of another function.

    A conditional parameter looks added too, but only until a later trial goes without it.
    """
    complete, cut = [trial for trial in trials if trial.state == TrialState.COMPLETE], -1
    for name in distributions:
        last_without = max((t.number for t in complete if name not in t.params), default=-1)
        if not any(name in t.params for t in trials if t.number < last_without):
            cut = max(cut, last_without)
    return [trial for trial in trials if trial.number > cut]


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    return getattr(trial, "constraints", {})  # Optuna 4 has none


def _outcome(trial: FrozenTrial, constraints: list[str]) -> tuple[float, ...] | None:
    if trial.state != TrialState.COMPLETE or trial.value is None:
        return None
    # Optuna takes a constraint that a trial did not set as met.
    return (trial.value, *(_constraints(trial).get(name, 0.0) for name in constraints))


def _bounds(distributions: Distributions) -> dict[str, Variable]:
    return {name: _variable(distribution) for name, distribution in distributions.items()}


def _variable(distribution: Any) -> Variable:
    """Return the variable to search: for choices and steps, their index."""
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    if _is_stepped(distribution):
        return Integer(0, round((distribution.high - distribution.low) / distribution.step))
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, distribution.log)


def _is_stepped(distribution: Any) -> bool:
    return getattr(distribution, "step", None) is not None and not distribution.log


def _encode(distribution: Any, value: Any) -> float:
    number = distribution.to_internal_repr(value)
    if not _is_stepped(distribution):
        return number
    steps = (number - distribution.low) / distribution.step
    return round(steps) if math.isclose(steps, round(steps), abs_tol=1e-6) else steps


def _decode(distribution: Any, number: float) -> Any:
    if _is_stepped(distribution):
        number = min(distribution.low + number * distribution.step, distribution.high)
    return distribution.to_external_repr(float(number))
