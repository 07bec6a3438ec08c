"""A policy on draws of a formula of the outputs, which is a black box and has no gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from kgdet.policy.monte_carlo import positive_part
from kgdet.policy.policies import Policy

# Maps `m × d` points and a count s to `s × m × objectives` draws, of which larger is better, and to
# how far each of the `s × m` meets the constraints, from 0 to 1. A call draws as the last one did.
Draws = Callable[[Tensor, int], tuple[Tensor, Tensor]]

DRAWS, ROUGH_DRAWS = 32, 8


@dataclass(frozen=True, eq=False)
class FormulaScore:
    """Maps `m × d` points to `m` logarithms.

    Attributes:
        policy: How to weigh gain against uncertainty.
        draws: Of the one objective.
        incumbent: The best feasible value. If it is −inf, the score is the chance of feasibility.
        softness: The width over which a gain fades in.
        penalty: The loss from recommending an infeasible point.
        count: How many draws to take.
    """

    policy: Policy
    draws: Draws
    incumbent: float
    softness: float
    penalty: float
    count: int = DRAWS

    is_log = True

    @cached_property
    def rough(self) -> "FormulaScore":
        return self if self.count <= ROUGH_DRAWS else replace(self, count=ROUGH_DRAWS)

    def __call__(self, X: Tensor) -> Tensor:
        values, feasible = self.draws(X, self.count)
        if self.incumbent == -torch.inf:
            return feasible.mean(0).log()
        gaps = values - self.incumbent
        if self.policy.of_draws is not None:
            return self.policy.of_draws(gaps, self.softness, feasible[..., None], self.penalty)
        s = gaps.std(0, correction=0).squeeze(-1).clamp_min(self.softness)
        score = self.policy(gaps.mean(0).squeeze(-1), s)
        score = score if self.policy.log else positive_part(score, self.softness).log()
        return score + feasible.mean(0).log()
