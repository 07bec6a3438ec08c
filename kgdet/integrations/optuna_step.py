"""One choice of an Optuna trial's parameters, in the terms of an `Optimizer`."""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from kgdet.integrations.optuna_space import Branch, Tree, draw
from kgdet.integrations.optuna_trials import (
    Distributions,
    Evidence,
    Values,
    constraints_of,
    error_of,
    values_of,
    variable_of,
)
from kgdet.loop.optimizer import Optimizer
from kgdet.planning.constants import POLISHING
from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice, Real, Variable
from kgdet.support.arguments import needs_extra

with needs_extra("optuna"):
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState

PROPOSAL = "kgdet:proposal"  # the system attribute in which other processes see a trial's values
# A point that is new to the model may differ from a trial only in parameters that go unused.
_ATTEMPTS = 4


class Step:
    """The optimizer's variables are x0, x1, …, since formulas cannot read every parameter's name.

    A parameter that the trial cannot choose is still a variable, which a rule holds. So the trials
    with other values of it inform the model, and none of them is the incumbent.

    Args:
        seed: The sampler's.
        number: The trial's.
        evidence: The other trials.
        ranges: The latest of each parameter that has varied.
        fixed: The values that the trial gets, whatever their ranges.

    Attributes:
        points: By number, those of the trials that have a place in this space.
    """

    def __init__(
        self, seed: int, number: int, evidence: Evidence, ranges: Distributions, fixed: Values
    ) -> None:
        self._seed, self._number, self._ranges, self.evidence = seed, number, ranges, evidence
        self.tree = Tree(evidence.trials, fixed)
        narrowed = {name: variable_of(d).value(0) for name, d in ranges.items() if d.single()}
        self.held, self._narrowed = narrowed | fixed, narrowed.keys() - fixed.keys()
        self.names = [*ranges]
        self._variables = {name: self._variable(name) for name in ranges}
        self._space = Space({f"x{i}": each for i, each in enumerate(self._variables.values())})
        self.points = dict(self._points())

    def problem(self, directions: list[StudyDirection]) -> dict[str, Any]:
        """Return the arguments of `Optimizer` that say where to search, and for what."""
        names = dict(zip(self._ranges, self._space.names, strict=True))
        rules = [f"{names[name]} == {float(self.held[name])!r}" for name in sorted(self.held)]
        where = {"bounds": self._space.bounds, "input_constraints": rules}
        up = [direction == StudyDirection.MAXIMIZE for direction in directions]
        limits = len(self.evidence.constraints)
        if len(up) == 1:
            return where | {"maximize": up[0], "n_constraints": limits}
        return where | {
            "objective": [f"{'-' * maximize}y{i}" for i, maximize in enumerate(up)],
            "constraints": [f"y{len(up) + i} <= 0" for i in range(limits)],
        }

    def tell(self, optimizer: Optimizer, trial: FrozenTrial) -> None:
        point, limits = self.points[trial.number], constraints_of(trial)
        if error := error_of(trial):
            return optimizer.tell(point, None, error=error)
        # A constraint that the trial's branch does not set is met.
        numbers = (*trial.values, *(limits.get(name, 0.0) for name in self.evidence.constraints))
        outputs = {f"y{i}": number for i, number in enumerate(numbers)}
        optimizer.tell(point, numbers if len(trial.values) == 1 else outputs)

    def is_unvisited(self) -> bool:
        """Return whether no trial has had the values that are held."""
        return not any(self.held.items() <= self._values(p).items() for p in self.points.values())

    def choose(self, optimizer: Optimizer, skip: int) -> Values:
        """Return the first worthwhile one of the optimizer's next few points, after `skip`."""
        trials = [trial for trial in self.evidence.trials if trial.number in self.points]
        failed = {self.points[t.number] for t in trials if t.state.is_finished() and error_of(t)}
        # What was proposed to a trial that ran elsewhere would go astray again.
        barred = [
            proposal
            for t in trials
            if (proposal := t.system_attrs.get(PROPOSAL))
            and (not t.state.is_finished() or proposal != self._values(self.points[t.number]))
        ]
        for values in self._candidates(optimizer, skip):
            if tuple(values.values()) in failed and values not in barred:
                break  # the optimizer means to try it again
            free = {name: values[name] for name in values if name not in self._narrowed}
            values |= self.tree.steer(free, self._draw)
            if values not in barred and not any(self._repeats(values, t) for t in trials):
                break
        return values

    def rivals(self, values: Values, trials: list[FrozenTrial]) -> list[int]:
        """Return the numbers of the trials that have taken much the same point meanwhile."""
        known = {t.number: t.system_attrs.get(PROPOSAL) for t in self.evidence.everything}
        new = [t for t in trials if t.system_attrs.get(PROPOSAL) != known.get(t.number)]
        ours = self._space.encode([tuple(values.values())])
        return [
            trial.number
            for trial in new
            if (point := self._point_of(trial))
            and np.abs(self._space.encode([point]) - ours).max() < POLISHING
        ]

    def _candidates(self, optimizer: Optimizer, skip: int) -> Iterator[Values]:
        for x in islice(iter(optimizer.ask, None), skip, skip + _ATTEMPTS):
            yield self._values(self._space.point(x.values())) | self.held
        # Even if the latest ranges are used up, others may hold new points.
        yield {name: self._draw(name, v) for name, v in self._variables.items()} | self.held

    def _draw(self, name: str, variable: Variable) -> float:
        return draw(self._seed, self._number, name, variable)

    def _repeats(self, values: Values, trial: FrozenTrial) -> bool:
        """Return whether these agree with a trial wherever that could have differed."""
        chosen = {
            name: value
            for name, value in values_of(trial).items()
            if name in self.held or (name in values and not trial.distributions[name].single())
        }
        if not chosen or not chosen.items() <= values.items():
            return False
        # A trial that was cut short may stand for a whole branch, but not with a real value in it.
        has_real = any(self._variables[n].levels == math.inf for n in chosen if n not in self.held)
        return has_real or trial.state == TrialState.COMPLETE

    def _variable(self, name: str) -> Variable:
        """A number that is held spans all that its ranges have, which keeps the model's scale."""
        variable = variable_of(self._ranges[name])
        if name not in self.held or isinstance(variable, Choice):
            return variable
        seen = (t.distributions[name] for t in self.evidence.everything if name in t.params)
        ranges: list[Any] = [self._ranges[name], *seen]
        ends = [self.held[name], *(end for each in ranges for end in (each.low, each.high))]
        return Real(min(ends), max(ends), variable.log)

    def _values(self, point: Point) -> Values:
        return dict(zip(self._variables, point, strict=True))

    def _points(self) -> Iterator[tuple[int, Point]]:
        """A success takes the point of a failure with its parameters, and so disproves it."""
        failures: dict[Branch, Point] = {}
        for trial in self.evidence.trials:
            if point := self._point_of(trial):
                params = Branch(values_of(trial).items())
                if error_of(trial):
                    failures[params] = point
                yield trial.number, failures.get(params, point)

    def _point_of(self, trial: FrozenTrial) -> Point | None:
        # A parameter that a trial did not use had no effect, so any value is true of it. The
        # proposed one is best, since the model then learns what it wanted to know.
        if values := trial.system_attrs.get(PROPOSAL, {}) | values_of(trial):
            with suppress(ValueError):  # an enqueued value that today's range cannot hold
                return self._space.point(
                    values[name] if name in values else draw(self._seed, trial.number, name, each)
                    for name, each in self._variables.items()
                )
        return None
