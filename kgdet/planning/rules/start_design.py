"""The first points, which need no model."""

import warnings
from collections.abc import Iterator
from functools import lru_cache

from kgdet.planning.designs import maximin_latin_hypercube, support_points, tplhd
from kgdet.planning.step import Purpose, Rule, Step
from kgdet.space.space import Space
from kgdet.support.arrays import Array


class StartDesign(Rule):
    name, order, needs_model = "start", 10, False

    def proposals(self, step: Step) -> Iterator[Array]:
        if len(step.history.taken) < step.start_size:
            size = max(step.start_size - step.prescribed, 0)
            yield from _design(step.history.space, step.strategy.design, size, step.seed)


@lru_cache(maxsize=1)  # every step of the start asks for the same design
def _design(space: Space, kind: str, size: int, seed: int) -> Array:
    d = len(space.variables)
    if space.constrained:
        if kind == "tplhd":
            message = 'design="tplhd" cannot obey input_constraints: the start is another design.'
            warnings.warn(message, stacklevel=2)
        return support_points(size, space, Purpose.DESIGN.rng(seed))
    if kind == "tplhd":
        return space.spread(tplhd(size, d))
    return space.spread(maximin_latin_hypercube(size, d, Purpose.DESIGN.rng(seed)))


RULE = StartDesign
