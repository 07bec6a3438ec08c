"""Physical responses often follow power laws, which are nearly flat in the variables' logarithms.

So where a positive variable spans a decade or more, the likelihood chooses the scale.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from kgdet.planning.step import Rule, Step
from kgdet.records.training_set import TrainingSet
from kgdet.space.space import Space
from kgdet.space.variables import Real
from kgdet.support.arrays import Array

_WIDE = 10.0
# The log-likelihood by which the logarithms must win.
_MARGIN = 2.0
# The two scales are compared again once the run has grown by this factor.
_GROWTH = 1.25


@dataclass
class LogScale(Rule):
    """Proposes nothing itself, but may put the rules that follow on the log scale.

    Attributes:
        chosen: Whether the logarithms won the last comparison.
        compared: How many records there were at that time.
        warm_starts: Those of the models on the log scale.
    """

    name, order = "log", 12

    chosen: bool = False
    compared: int = 0
    warm_starts: dict[str, Any] = field(default_factory=dict)

    def proposals(self, step: Step) -> Iterator[Array]:
        history, space = step.history, _logarithmic(step.history.space)
        if space is None or not step.strategy.heuristics.log_scale:
            return
        points = [*(record.point for record in history.records), *history.pending]
        if (space.features(points)[:, space.scales()[0]] <= 0).any():  # given, and out of bounds
            return
        history = history.seen_in(space)
        if (n := len(history.records)) >= _GROWTH * self.compared:
            evidence = step.model_of(TrainingSet.of(history), self.warm_starts, space).evidence()
            self.chosen, self.compared = evidence > step.surrogate.evidence() + _MARGIN, n
        if self.chosen:
            step.history = history
            step.narrow(TrainingSet.of(history), self.warm_starts)
        yield from ()


def _logarithmic(space: Space) -> Space | None:
    """Return the space with its wide variables on a log scale, or None if that is no change."""
    wide = {
        i: replace(v, log=True)
        for i, v in enumerate(space.variables)
        if isinstance(v, Real) and not v.log and v.step is None and 0 < _WIDE * v.low <= v.high
    }
    # The user's rules are simplest, and often linear, on the scale that they were written in.
    return space.changed(wide) if wide and not space.constrained else None


RULE = LogScale
