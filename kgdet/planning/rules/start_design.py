"""The first points, which need no model."""

from collections.abc import Iterator
from functools import lru_cache

from kgdet.planning.designs import maximin_latin_hypercube, tplhd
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
    if kind == "tplhd":
        return space.spread(tplhd(size, d))
    return space.spread(maximin_latin_hypercube(size, d, Purpose.DESIGN.rng(seed)))


RULE = StartDesign
