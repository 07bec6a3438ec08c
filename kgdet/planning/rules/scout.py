"""A coarse model, which sees the large shape of a function that is rugged in the small.

An exact model of crowded points learns the nearest dent, and creeps along it. This one holds only
points that lie apart, takes the detail between them for noise, and keeps its proposals apart too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.planning.peaks import QUICK, policy_maxima
from kgdet.planning.step import Rule, Step
from kgdet.support.arrays import Array

# A long run opens with a spell of up to this share of its points. A later one has so many blocks.
_OPENING, _SPELL = 0.6, 3
# The least distance between points, as a share of the cube's diagonal. In the opening it shrinks.
_SPACING, _WIDEST, _NARROWEST = 0.05, 0.08, 0.015
# With a smaller nugget, fitted to so many blocks of points, the function is smooth at this spacing.
_SMOOTH, _ENOUGH = 5e-3, 3
# A larger nugget would call everything noise, and a fit seldom finds its way back from there.
_MODEL: dict[str, Any] = {
    "nugget": "mle",
    "largest_nugget": 0.3,
    "shortest_lengthscale": 0.02,
    "shear": False,
}


class Survey(NamedTuple):
    """What the coarse model sees.

    Attributes:
        points: Those that are not near a known one, best first.
        resolved: Whether the function is smooth at this spacing, and its best place is known.
    """

    points: Array
    resolved: bool


@dataclass
class Scout(Rule):
    """For a spell, proposes the coarse model's best point that is not near a known one.

    Attributes:
        until: The size of the run at which the spell ends; -1 before the first step.
        opening: Whether the spell is the one that opens the run.
        warm_starts: Those of the coarse model.
    """

    name, order = "scout", 14

    until: int = -1
    opening: bool = True
    warm_starts: dict[str, Any] = field(default_factory=dict)

    def begin(self, step: Step) -> None:
        self.until, self.opening = step.size + _SPELL * step.block, False

    def end(self) -> None:
        self.until = 0

    def proposals(self, step: Step) -> Iterator[Array]:
        if self.until < 0:  # a run with no budget may turn out short, and so has no opening
            opens = step.strategy.heuristics.opening and step.budget and step.is_long
            self.until = int(_OPENING * step.length) if opens else 0
        if step.size >= self.until:
            return
        narrowing = _WIDEST * (_NARROWEST / _WIDEST) ** (step.size / self.until)
        points, resolved = self.survey(step, narrowing if self.opening else _SPACING)
        if self.opening and resolved:  # the exact models can do the rest
            self.end()
        else:
            yield from points

    def survey(self, step: Step, share: float = _SPACING) -> Survey:
        spacing = share * math.sqrt(step.dimension)
        data = step.data.subset(_apart(step.data.points, spacing))
        surrogate = step.model_of(data, self.warm_starts, **_MODEL)
        # A peak need not be found more closely than the spacing, which in few variables is soon.
        effort = QUICK._replace(calls=min(step.block + 2, QUICK.calls))
        points = policy_maxima(step, surrogate, effort, pessimistic=False)
        apart = cdist(points, step.known).min(axis=1) > spacing
        smooth = surrogate.nugget < _SMOOTH and len(data.points) > _ENOUGH * step.block
        return Survey(points[apart], smooth and not apart[0])


def _apart(ranked: Array, spacing: float) -> np.ndarray:
    """Mark the points to keep, so that each stands for the worse ones within this distance."""
    keep = np.ones(len(ranked), dtype=bool)
    for row, far in enumerate(cdist(ranked, ranked) >= spacing):
        if keep[row]:
            keep[row + 1 :] &= far[row + 1 :]
    return keep


RULE = Scout
