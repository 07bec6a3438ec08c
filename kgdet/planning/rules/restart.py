"""Once the best point's basin is used up, the policy looks for another."""

from collections.abc import Iterator

from kgdet.planning.rules.model_optimum import ModelOptimum
from kgdet.planning.rules.policy import policy_maxima
from kgdet.planning.step import Rule, Step
from kgdet.support.arrays import Array

# To beat the best value by this many standard deviations of the data, a point must lie elsewhere.
_MARGIN = 1.0


class Restart(Rule):
    name, order = "restart", 30

    def proposals(self, step: Step) -> Iterator[Array]:
        if step.strategy.heuristics.restart and step.rule(ModelOptimum).converged:
            yield from policy_maxima(step, margin=_MARGIN)


RULE = Restart
