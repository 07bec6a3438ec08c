"""The maximum of the strategy's policy, as in the paper's Algorithm 1."""

from collections.abc import Iterator

from scipy.spatial.distance import cdist

from kgdet.planning.peaks import policy_maxima
from kgdet.planning.rules.scout import Scout
from kgdet.planning.step import Rule, Step
from kgdet.support.arrays import Array

# A peak this near a known point only polishes, which other rules do better. The scout has the step.
_CROWDED = 1e-4


class PolicyMaximum(Rule):
    name, order = "policy", 40

    def proposals(self, step: Step) -> Iterator[Array]:
        points = policy_maxima(step, step.surrogate)
        if step.strategy.heuristics.restart and cdist(points[:1], step.known).min() < _CROWDED:
            yield from step.rule(Scout).survey(step).points
        yield from points


RULE = PolicyMaximum
