"""Variables that do nothing are found, and held still.

The likelihood names suspects, and one evaluation tries them: the best point with all of them moved
far. The simulator is deterministic, so if they are idle it returns the very same value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.gp.elimination import dispensable
from kgdet.planning.step import Rule, Step
from kgdet.records.history import History
from kgdet.records.training_set import TrainingSet
from kgdet.space.variables import Real
from kgdet.support.arrays import Array

# The search for suspects costs d² likelihoods, so the variables and the points are limited. It is
# made whenever the run has grown by a factor.
_FEWEST, _MOST, _MOST_POINTS, _GROWTH = 3, 30, 350, 1.15
# The log-likelihood that suspects must gain, and how many trials may fail before the rule gives up.
_SUSPICION, _FAILURES = 4.0, 3
# As shares of the typical gap: a change that is only rounding, and one that shows weak variables.
# Those would be suspected again and again, so the trials end.
_ROUNDING, _WEAK = 1e-12, 1e-2
# Held variables may matter where the run has got to since, so they are tried again at this growth.
_RETRIAL = 1.5
# A trial is known again within this distance, even if it came back rounded.
_SAME = 1e-3
# So near the end a trial cannot pay.
_LAST_STEPS = 10
# The move, as a share of the range. It is irrational, so that no period divides it.
_FAR = 2**0.5 - 1


@dataclass
class IdleVariables(Rule):
    """Proposes the trials, and takes the idle variables out of the rules that follow.

    Attributes:
        idle: The variables that are held, by name, since a resumed run may reorder them.
        verified: The size of the run when they last passed a trial.
        suspects: The variables on trial.
        parent: The place of the record that the trial varies.
        searched: The size of the run at the last search for suspects.
        failures: How many trials have failed.
        warm_starts: Those of the model of the other variables.
    """

    name, order = "idle", 11

    idle: list[str] = field(default_factory=list)
    verified: int = 0
    suspects: list[str] = field(default_factory=list)
    parent: int = 0
    searched: int = 0
    failures: int = 0
    warm_starts: dict[str, Any] = field(default_factory=dict)

    def proposals(self, step: Step) -> Iterator[Array]:
        whole = step.history
        if not (step.strategy.heuristics.idle and _suits(whole) and step.data.feasible):
            return
        if self.suspects:
            self._judge(step)
        best, row = int(step.data.records[0]), step.data.points[0]
        if self.idle:
            step.history = whole.holding(self.idle, whole.records[best].point)
            step.narrow(TrainingSet.of(step.history), self.warm_starts)
        if not self.suspects and (suspects := self._suspected(step)):
            self.suspects, self.parent = suspects, best
            held, step.history = step.history, whole  # in which a trial is a new point
            yield self._trial(step, row)
            step.history = held

    def _suspected(self, step: Step) -> list[str]:
        """Return the variables to try, with those that are held."""
        if step.length - step.size < _LAST_STEPS:
            return []
        if self.idle and step.size >= _RETRIAL * self.verified:
            return self.idle
        due = _GROWTH * max(self.searched, step.start_size) <= step.size <= _MOST_POINTS
        if self.failures >= _FAILURES or not due:
            return []
        self.searched, space = step.size, step.history.space
        free = [i for i, v in enumerate(space.variables) if v.levels == np.inf]
        surrogate = step.surrogate
        found, gain = dispensable(surrogate.objective.likelihood, surrogate.fit.parameters, free)
        return self.idle + [space.names[i] for i in found] if gain > _SUSPICION else []

    def _trial(self, step: Step, parent: Array) -> Array:
        moved = np.isin(step.history.space.names, self.suspects)
        return np.where(moved, (parent + _FAR) % 1, parent)

    def _judge(self, step: Step) -> None:
        """Settle the trial, unless it is still running."""
        data, parent = step.data, step.data.records == self.parent
        trial = self._trial(step, data.points[parent])
        if (cdist(trial, step.pending, "chebyshev") < _SAME).any():
            return
        results = data.cost[(cdist(trial, data.points, "chebyshev") < _SAME).any(axis=0)]
        change = np.abs(results[:, None] - data.cost[parent]).min(initial=np.inf)
        gap = np.median(data.cost) - data.cost.min()
        if change < _ROUNDING * gap:
            self.warm_starts = self.warm_starts if self.suspects == self.idle else {}
            self.idle, self.verified = self.suspects, step.size
        elif self.suspects == self.idle:
            self.idle, self.failures = [], _FAILURES
        else:
            self.failures += _FAILURES if change < _WEAK * gap else 1
        self.suspects = []


def _suits(history: History) -> bool:
    """A choice or a count often switches variables on that are idle at the best point."""
    space = history.space
    all_real = all(isinstance(variable, Real) for variable in space.variables)
    constrained = history.n_constraints or space.constrained
    return all_real and not constrained and _FEWEST <= len(space.variables) <= _MOST


RULE = IdleVariables
