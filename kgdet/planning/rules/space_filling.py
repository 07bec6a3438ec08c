"""The point furthest from all others, for when no model has a new one to offer."""

from collections.abc import Iterator

import numpy as np

from kgdet.planning.search import farthest_first
from kgdet.planning.step import Rule, Step
from kgdet.support.arrays import Array


class SpaceFilling(Rule):
    name, order, needs_model = "filling", 50, False

    def proposals(self, step: Step) -> Iterator[Array]:
        known = np.vstack([step.history.cube(), step.pending])
        yield from farthest_first(step.history.space, known, step.rng)


RULE = SpaceFilling
