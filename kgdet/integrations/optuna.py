"""An Optuna sampler over `Optimizer`'s ask and tell."""

import threading
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from kgdet.integrations.optuna_space import (
    Distributions,
    Tree,
    bounds_of,
    latest_ranges,
    repeats,
    since_last_addition,
    variable_of,
)
from kgdet.loop.optimizer import Optimizer
from kgdet.planning.strategy import Strategy
from kgdet.space.criteria import MAX_OBJECTIVES
from kgdet.space.space import Point, Space
from kgdet.support.arguments import quoted, seed_or_fresh
from kgdet.support.extras import needs_extra
from kgdet.support.storage import opened, stamped

with needs_extra("optuna"):
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler, TPESampler
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState

ConstraintsFunction = Callable[[FrozenTrial], Sequence[float]]
# Optuna's suite for samplers expects a study of this many trials to run in full, in any space.
_FEWEST_TRIALS = 10
# A point that is new to the model may differ from a trial only in parameters that go unused.
_ATTEMPTS = 4


class KGCPSampler(BaseSampler):
    """Chooses the parameters of a study with one to four objectives as `Optimizer` would.

    Failed and pruned trials count as failures, which the search learns to avoid. Running trials
    are pending. The search space holds every parameter seen so far, with its latest range; a
    parameter is drawn at random the first time that it appears. So the first trial is random, and a
    Latin hypercube follows. A value outside a trial's own range moves to the nearest untried one if
    that discrete range has been seen, and is otherwise drawn at random.

    Args:
        seed: Makes a sequential study repeatable.
        strategy: How to choose points.
        budget: How many trials the study will have in all. The last few then refine the optimum.
        constraints_func: Maps a complete trial to numbers that are all at most 0 if it is
            feasible, as for Optuna's own samplers.

    Example:
        >>> study = optuna.create_study(sampler=KGCPSampler(seed=0, budget=20))
        >>> study.optimize(lambda trial: trial.suggest_float("x", -1, 1) ** 2, n_trials=20)
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        strategy: Strategy | None = None,
        budget: int | None = None,
        constraints_func: ConstraintsFunction | None = None,
    ) -> None:
        Optimizer([(0, 1)], seed=seed, strategy=strategy, budget=budget)  # checks the arguments
        if not (constraints_func is None or callable(constraints_func)):
            raise TypeError(
                f"constraints_func is {quoted(constraints_func)}: give a function of a trial."
            )
        self._seed = seed_or_fresh(seed)
        self._strategy, self._budget = strategy, budget
        self._constraints_func = constraints_func
        self._recorder = None if constraints_func is None else _recorder(constraints_func)
        self._run: _Run | None = None
        self._proposals: dict[tuple[str, int], dict[str, Any]] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        arguments = {
            "seed": self._seed,
            "strategy": self._strategy,
            "budget": self._budget,
            "constraints_func": self._constraints_func,
        }
        run = None if self._run is None else vars(self._run)
        return stamped({"arguments": arguments, "proposals": self._proposals, "run": run})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        KGCPSampler.__init__(self, **state["arguments"])
        self._proposals = state["proposals"]
        self._run = None if state["run"] is None else _Run(**state["run"])

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        _check_objectives(study)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        return latest_ranges(study.get_trials(deepcopy=False))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        _check_objectives(study)
        if not search_space:
            return {}
        with self._lock:
            others = _others(study, trial)
            tree = Tree(others)
            if tree.used_up():
                message = "The search space is used up, so this trial repeats a point."
                warnings.warn(message, stacklevel=2)
            optimizer = self._informed_optimizer(study, others, search_space)
            draw, known = partial(_draw, self._seed, trial), since_last_addition(others)
            for proposal in _proposals(optimizer, search_space, draw):
                params = tree.steer(proposal, draw)
                if not any(repeats(params, other) for other in known):
                    break
            self._proposals[study.study_name, trial.number] = params
            return params

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        _check_objectives(study)
        value = _draw(self._seed, trial, param_name, param_distribution)
        return Tree(_others(study, trial)).steer_next(trial, param_name, param_distribution, value)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the trial's constraints, and stop `study.optimize` once no point is left."""
        complete = state == TrialState.COMPLETE
        if self._recorder is not None and complete:
            self._recorder.after_trial(study, trial, state, values)
        ended = [*(other for other in _others(study, trial) if other.state.is_finished()), trial]
        if len(ended) < _FEWEST_TRIALS or not latest_ranges(ended):
            return
        tree = Tree(ended, complete=trial.number if complete else None)
        if tree.used_up():
            with suppress(RuntimeError):  # a loop over `study.ask` is not ours to stop
                study.stop()
                message = f"The search space is used up: all {tree.count()} points are evaluated."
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
            "budget": budget,
            **_goal(study.directions, len(constraints), distributions),
        }
        problem, run = (distributions, constraints, options), self._run
        if run is None or run.problem != problem or not run.told <= finished.keys():
            optimizer = Optimizer(bounds_of(distributions), strategy=self._strategy, **options)
            run = self._run = _Run(problem, optimizer)
        run.optimizer.set_pending([])  # or a trial could be taken for another's, rounded
        for key, trial in finished.items():
            if key not in run.told:
                outcome = _outcome(trial, constraints, distributions)
                run.optimizer.tell(points[trial.number], outcome)
                run.told.add(key)
        run.optimizer.set_pending(running)
        return run.optimizer

    def _points(
        self, study: Study, trials: list[FrozenTrial], distributions: Distributions
    ) -> dict[int, Point]:
        """Map the number of each trial that has a place in this space to its point."""
        space, points = Space(bounds_of(distributions)), {}
        for trial in since_last_addition(trials):
            # A parameter that a trial did not use had no effect, so any value is true of it. The
            # proposed one is best, since the model then learns what it wanted to know.
            params = self._proposals.get((study.study_name, trial.number), {}) | trial.params
            if not params:
                continue
            with suppress(ValueError):  # an enqueued value that today's range cannot hold
                points[trial.number] = space.point(
                    d.to_internal_repr(
                        params[name] if name in params else _draw(self._seed, trial, name, d)
                    )
                    for name, d in distributions.items()
                )
        return points


@dataclass
class _Run:  # pickles may name this class
    """An Optimizer, what it was built for, and the trials that it has been told."""

    problem: tuple[Any, ...]
    optimizer: Optimizer
    told: set[tuple[int, datetime | None]] = field(default_factory=set)


def _check_objectives(study: Study) -> None:
    if len(study.directions) > MAX_OBJECTIVES:
        raise ValueError(
            f"KGCPSampler serves up to {MAX_OBJECTIVES} objectives, but the study has "
            f"{len(study.directions)}. Turn some into constraints, or join them in one."
        )


def _goal(directions: list[StudyDirection], limits: int, names: Distributions) -> dict[str, Any]:
    """Return the arguments of `Optimizer` that say what is wanted of a trial's numbers."""
    up = [direction == StudyDirection.MAXIMIZE for direction in directions]
    if len(up) == 1:
        return {"maximize": up[0], "n_constraints": limits}
    y = _output_prefix(names)
    return {
        "objective": [f"{'-' * maximize}{y}{i}" for i, maximize in enumerate(up)],
        "constraints": [f"{y}{len(up) + i} <= 0" for i in range(limits)],
    }


def _output_prefix(names: Distributions) -> str:
    """Return a prefix that is longer than any parameter's name, so that no output takes one."""
    return "y" * (1 + max(map(len, names)))


def _others(study: Study, trial: FrozenTrial) -> list[FrozenTrial]:
    return [other for other in study.get_trials(deepcopy=False) if other.number != trial.number]


def _proposals(
    optimizer: Optimizer, space: Distributions, draw: Callable[[str, BaseDistribution], Any]
) -> Iterator[dict[str, Any]]:
    """Yield the optimizer's next few points, and then a random one."""
    for x in islice(iter(optimizer.ask, None), _ATTEMPTS):
        yield {name: d.to_external_repr(x[name]) for name, d in space.items()}
    # Even if the latest ranges are used up, others may hold new points.
    yield {name: draw(name, d) for name, d in space.items()}


def _draw(seed: int, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
    """Return a random value that is always the same for this seed, trial and parameter."""
    rng = np.random.default_rng([seed, trial.number, zlib.crc32(name.encode())])
    return distribution.to_external_repr(float(variable_of(distribution).spread(rng.random(1))[0]))


def _recorder(constraints_func: ConstraintsFunction) -> BaseSampler:
    """Return a sampler of Optuna's whose `after_trial` stores constraints where `best_trial` looks.

    Optuna gives other samplers no public way to write there.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*constraints_func")  # experimental, then deprecated
        return TPESampler(constraints_func=constraints_func)


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):
        return trial.constraints
    stored = trial.system_attrs.get("constraints") or ()  # Optuna 4
    return {str(i): g for i, g in enumerate(stored)}


def _outcome(trial: FrozenTrial, constraints: list[str], names: Distributions) -> Any:
    if trial.state != TrialState.COMPLETE or trial.values is None:
        return None
    # Optuna takes a constraint that a trial did not set as met.
    numbers = (*trial.values, *(_constraints(trial).get(name, 0.0) for name in constraints))
    if len(trial.values) == 1:
        return numbers
    return {f"{_output_prefix(names)}{i}": number for i, number in enumerate(numbers)}
