"""Scores from draws of the objectives, which are a black box and have no gradient.

For EHVI, what a front leaves undominated is split into boxes (Couckuyt et al. 2014). With the
objectives taken as independent, the expected volume that a point dominates of a box is a product,
whose factor for the edge from l to u is E[(y − l)⁺] − E[(y − u)⁺].
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kgdet.policy.monte_carlo import mean_excess, positive_part
from kgdet.policy.policies import Policy
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_tensor

# Maps `m × d` points and a count s to `s × m × objectives` draws, of which larger is better, and to
# how far each of the `s × m` meets the constraints, from 0 to 1. A call draws as the last one did.
Draws = Callable[[Tensor, int], tuple[Tensor, Tensor]]

DRAWS, ROUGH_DRAWS = 32, 8

_DRAWS, _ROUGH_DRAWS = 64, 16
# The most numbers to hold at once.
_BLOCK = 2**18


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


class HypervolumeScore:
    """Maps `m × d` points to the logarithms of their expected gains, times their feasibility.

    Volume is in units of the softness, so that the objectives' own units leave no trace.

    Args:
        draws: Of the objectives.
        front: The feasible values so far, a row for each. With none, the score is feasibility.
        reference: The corner from which volume counts.
        softness: For each objective, the width over which a gain fades in.
        like: A tensor with the device and dtype to work in.
    """

    count, is_log = _DRAWS, True

    def __init__(
        self, draws: Draws, front: Array, reference: Array, softness: Array, like: Tensor
    ) -> None:
        self._draws, self._is_empty = draws, not len(front)
        levels, lower, upper = undominated_boxes(front, reference)
        self._levels, self._softness = to_tensor(levels.T, like), softness.tolist()
        self._lower, self._upper = (
            torch.as_tensor(e.T.copy(), device=like.device) for e in (lower, upper)
        )

    @cached_property
    def rough(self) -> Self:
        rough = copy.copy(self)
        rough.count, rough.rough = _ROUGH_DRAWS, rough
        return rough

    def __call__(self, X: Tensor) -> Tensor:
        values, feasible = self._draws(X, self.count)
        if self._is_empty:
            return feasible.mean(0).log()
        size = max(_BLOCK // max(len(values) * self._levels.shape[1], self._lower.shape[1]), 1)
        gains = torch.cat([self._gain(block) for block in values.split(size, 1)])
        return (gains * feasible.mean(0)).log()

    def _gain(self, values: Tensor) -> Tensor:
        volumes = values.new_ones(self._lower.shape[1], values.shape[1])
        for i, softness in enumerate(self._softness):
            beyond = mean_excess(values[..., i], self._levels[i], softness) / softness
            # Nothing lies beyond infinity, and rounding must leave no edge negative.
            beyond = torch.nn.functional.pad(beyond.cummin(0).values, (0, 0, 0, 1))
            volumes *= beyond.index_select(0, self._lower[i]).sub_(
                beyond.index_select(0, self._upper[i])
            )
        return volumes.sum(0)


def undominated_boxes(front: Array, reference: Array) -> tuple[Array, np.ndarray, np.ndarray]:
    """Split what lies above the reference, and is not dominated, into boxes.

    Returns:
        The levels, rising in each column; then each box's lower and upper corner, as places among
        them. The place after the last is infinity.
    """
    front, m = front[(front > reference).all(axis=1)], len(reference)
    levels = np.vstack([reference, np.sort(front, axis=0)])
    places = np.column_stack([np.searchsorted(levels[:, i], front[:, i]) for i in range(m)])
    lower, upper = np.zeros((1, m), dtype=int), np.full((1, m), len(levels))
    for point in places[np.lexsort(places.T[::-1])[::-1]]:
        hit = (lower < point).all(axis=1)
        kept, low, high = [(lower[~hit], upper[~hit])], lower[hit], upper[hit]
        for i in range(m):  # the slab above the point on this axis stays, and the rest is cut on
            above = high[:, i] > point[i]
            slab = low[above]
            slab[:, i] = point[i]
            kept.append((slab, high[above]))
            high[:, i] = np.minimum(high[:, i], point[i])
        lower, upper = map(np.vstack, zip(*kept, strict=True))
    return levels, lower, upper
