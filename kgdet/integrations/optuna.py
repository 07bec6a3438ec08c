"""An Optuna sampler over `Optimizer`'s ask and tell."""

import copy
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from kgdet.integrations.optuna_space import Tree, draw
from kgdet.integrations.optuna_step import PROPOSAL, Step
from kgdet.integrations.optuna_trials import (
    Distributions,
    Evidence,
    Values,
    error_of,
    internal,
    latest_ranges,
    variable_of,
)
from kgdet.loop.optimizer import Optimizer, set_pending
from kgdet.planning.constants import START_SIZE
from kgdet.planning.strategy import Strategy
from kgdet.space.criteria import MAX_OBJECTIVES
from kgdet.support.arguments import needs_extra, quoted, seed_or_fresh
from kgdet.support.storage import opened, stamped

with needs_extra("optuna"):
    from optuna import Study, Trial, TrialPruned
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler, PartialFixedSampler
    from optuna.trial import FrozenTrial, TrialState

ConstraintsFunction = Callable[[FrozenTrial], Sequence[float]]
# Optuna's suite for samplers expects a study of this many trials to run in full, in any space.
_FEWEST_TRIALS = 10


class KGCPSampler(BaseSampler):
    """Chooses the parameters of a study with one to four objectives as `Optimizer` would.

    Failed and pruned trials count as failures, which the search learns to avoid; one that may have
    been an accident is tried again. Running trials are pending, in any process. The search space
    holds every parameter seen so far, with its latest range; a parameter is drawn at random the
    first time that it appears. So the first trial is random, and a Latin hypercube follows. A value
    outside a trial's own range moves to the nearest untried one if that discrete range has been
    seen, and is otherwise drawn at random.

    Args:
        seed: Makes a sequential study repeatable.
        strategy: How to choose points.
        budget: How many trials the study will have in all. The last few then refine the optimum.
        constraints_func: Maps a complete trial to numbers that are all at most 0 if it is
            feasible. If it raises or gives NaN, the trial is infeasible.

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
        self._run: _Run | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        arguments = {
            "seed": self._seed,
            "strategy": self._strategy,
            "budget": self._budget,
            "constraints_func": self._constraints_func,
        }
        run = None if self._run is None else vars(self._run)
        return stamped({"arguments": arguments, "run": run})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        KGCPSampler.__init__(self, **state["arguments"])
        self._run = None if state["run"] is None else _Run(**state["run"])

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        _check_objectives(study)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        ranges = latest_ranges(study.get_trials(deepcopy=False))
        return {name: d for name, d in ranges.items() if not d.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        _check_objectives(study)
        if not search_space:
            return {}
        with self._lock:
            others, skip = _others(study, trial), 0
            if self._stops_late(study, trial, others):
                raise TrialPruned("The search space is used up.")
            # Storages have no lock. But each process stores its proposal before it reads the
            # others', so of two that chose alike at the same time, at least one sees that.
            while True:
                step = self._step(study, trial, others, search_space)
                _store(study, trial, PROPOSAL, values := self._choose(study, step, skip))
                if not (rivals := step.rivals(values, others := _others(study, trial))):
                    break
                skip = sum(number < trial.number for number in rivals)  # or they would meet again
        if step.tree.used_up():
            message = "The search space is used up, so this trial repeats a point."
            warnings.warn(message, stacklevel=2)
        return {name: d.to_external_repr(values[name]) for name, d in search_space.items()}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        _check_objectives(study)
        variable = variable_of(param_distribution)
        value = draw(self._seed, trial.number, param_name, variable)
        tree = Tree(self._evidence(_others(study, trial)).trials, {})
        return param_distribution.to_external_repr(
            tree.steer_next(trial, param_name, variable, value)
        )

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the trial's constraints, and stop `study.optimize` once no point is left."""
        if self._constraints_func is not None and state == TrialState.COMPLETE:
            _store_constraints(study, trial, self._constraints_func)
        trials = {each.number: each for each in study.get_trials(deepcopy=False)}
        ended = trials[trial.number] = copy.copy(trials[trial.number])
        ended.state, ended.values = state, values
        if not error_of(ended):  # or else `_stops_late` decides
            self._stops(study, trial, [*trials.values()])

    def _stops_late(self, study: Study, trial: FrozenTrial, others: list[FrozenTrial]) -> bool:
        """Stop here if the last trial failed, since only now have callbacks queued their retries.

        This trial then has no parameters, so a study that is resumed learns of any new ranges.
        """
        is_queued = bool(trial.system_attrs)
        has_failed = bool(others and others[-1].params and error_of(others[-1]))
        return has_failed and not is_queued and self._stops(study, trial, others)

    def _stops(self, study: Study, trial: FrozenTrial, trials: list[FrozenTrial]) -> bool:
        """Stop `study.optimize` if no point is left and no trial waits, and say whether it did."""
        ended = [each for each in trials if each.state.is_finished()]
        if len(ended) < _FEWEST_TRIALS or not (ranges := latest_ranges(ended)):
            return False
        tree = Tree(self._evidence(ended).trials, _fixed_by_wrapper(study, trial, ranges))
        # Under Hyperband, the study's own method would hide the trials of other brackets.
        if not tree.used_up() or Study.get_trials(study, False, [TrialState.WAITING]):
            return False
        try:
            study.stop()
        except RuntimeError:  # a loop over `study.ask` is not ours to stop
            return False
        message = f"The search space is used up: all {tree.count()} points are evaluated."
        warnings.warn(f"{message} The study stops.", stacklevel=3)
        return True

    def _evidence(self, trials: list[FrozenTrial]) -> Evidence:
        return Evidence.of(trials, numbered=self._constraints_func is not None)

    def _step(
        self, study: Study, trial: FrozenTrial, others: list[FrozenTrial], space: Distributions
    ) -> Step:
        ranges = latest_ranges([*others, trial]) | space
        fixed = _fixed_by_wrapper(study, trial, ranges)
        for name, value in (trial.system_attrs.get("fixed_params", {}) | trial.params).items():
            with suppress(KeyError, ValueError):  # Optuna itself refuses an impossible value
                fixed[name] = internal(ranges[name], value)
        return Step(self._seed, trial.number, self._evidence(others), ranges, fixed)

    def _choose(self, study: Study, step: Step, skip: int) -> Values:
        trials, strategy = step.evidence.everything, self._strategy or Strategy()
        if step.held and len(step.points) >= (strategy.n_initial or START_SIZE):
            # The model needs no new start at the values that are held, and one point is the least.
            strategy, skip = replace(strategy, n_initial=1), skip + step.is_unvisited()
        unplaced = sum(t.state.is_finished() and t.number not in step.points for t in trials)
        budget = None  # a study may outlast its budget, and the search then goes on without one
        if self._budget is not None and unplaced + len(step.points) + skip < self._budget:
            budget = self._budget - unplaced
        # Hyperband shows each bracket only its own trials, and each needs its own start. So does a
        # study whose objective was edited.
        first, dropped = trials[0].number if trials else 0, len(trials) - len(step.evidence.trials)
        options = {"seed": self._seed + first + dropped, "budget": budget, "strategy": strategy}
        return step.choose(self._informed(step, step.problem(study.directions) | options), skip)

    def _informed(self, step: Step, arguments: dict[str, Any]) -> Optimizer:
        """Return an Optimizer that knows the trials: the last one if it fits, for warm starts."""
        trials = [trial for trial in step.evidence.trials if trial.number in step.points]
        finished = {(t.number, t.datetime_start): t for t in trials if t.state.is_finished()}
        problem, run = (step.names, step.evidence.constraints, arguments), self._run
        if run is None or run.problem != problem or not run.told <= finished.keys():
            run = self._run = _Run(problem, Optimizer(**arguments))
        set_pending(run.optimizer, [])  # or a trial could be taken for another's, rounded
        for key, trial in finished.items():
            if key not in run.told:
                step.tell(run.optimizer, trial)
                run.told.add(key)
        running = [step.points[t.number] for t in trials if not t.state.is_finished()]
        set_pending(run.optimizer, running)
        return run.optimizer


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


def _others(study: Study, trial: FrozenTrial) -> list[FrozenTrial]:
    return [other for other in study.get_trials(deepcopy=False) if other.number != trial.number]


def _fixed_by_wrapper(study: Study, trial: FrozenTrial, ranges: Distributions) -> Values:
    if not isinstance(wrapper := study.sampler, PartialFixedSampler):
        return {}
    free = wrapper.infer_relative_search_space(study, trial)
    return {
        name: internal(d, wrapper.sample_independent(study, trial, name, d))
        for name, d in ranges.items()
        if name not in free and not d.single()
    }


def _store(study: Study, trial: FrozenTrial, key: str, value: Any) -> None:
    """Set a system attribute as Optuna's own samplers do. There is no public way."""
    study._storage.set_trial_system_attr(trial._trial_id, key, value)


def _store_constraints(study: Study, trial: FrozenTrial, function: ConstraintsFunction) -> None:
    limits = [math.inf]  # even if the function raises, or `best_trial` would take them as met
    try:
        limits = [math.inf if math.isnan(g) else float(g) for g in function(trial)]
    finally:
        if hasattr(Trial, "set_constraint"):
            running = Trial(study, trial._trial_id)
            for index, g in enumerate(limits):
                running.set_constraint(str(index), g)
        else:  # Optuna 4
            _store(study, trial, "constraints", limits)
