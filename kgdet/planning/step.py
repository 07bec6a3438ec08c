"""A planning rule, and the step in which it proposes points."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from torch import Tensor

from kgdet.planning.search import Search
from kgdet.planning.strategy import Strategy
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.support.arrays import Array


class Purpose(IntEnum):
    """Each use of randomness has a stream of its own at each step, and disturbs no other."""

    DESIGN, FIT, SEARCH = range(3)

    def rng(self, seed: int, step: int = 0) -> np.random.Generator:
        return np.random.default_rng([seed, self, step])


@dataclass
class Rule(ABC):
    """One way to choose a point. Its fields are its state, which the journal stores.

    Attributes:
        name: The key of its state.
        order: Rules of a lower order are asked first.
        needs_model: Whether it waits for the start, and for a success.
    """

    name: ClassVar[str]
    order: ClassVar[int]
    needs_model: ClassVar[bool] = True

    @abstractmethod
    def proposals(self, step: "Step") -> Iterator[Array]:
        """Yield rows of the unit cube, best first, or none to leave the step to the next rule."""

    def stored(self) -> dict[str, Any]:
        return {self.name: asdict(self)} if vars(self) else {}

    @classmethod
    def restored(cls, memory: dict[str, Any]) -> Self:
        """Read the state. It is only a hint, so a field of another form starts afresh."""
        rule, stored = cls(), memory.get(cls.name)
        for name, default in vars(rule).items():
            value = stored.get(name) if isinstance(stored, dict) else None
            # An editor may write 1.0 as 1.
            if type(value) is type(default) or {type(value), type(default)} == {int, float}:
                setattr(rule, name, type(default)(value))
        return rule


SomeRule = TypeVar("SomeRule", bound=Rule)


@dataclass
class Step:
    """What the rules may consult while one point is chosen.

    Attributes:
        start_size: How many points come before the model takes over.
        prescribed: How many of those the user gave.
        fit: Returns the models of all the results.
        like: A tensor with the device and dtype to work in.
    """

    history: History
    strategy: Strategy
    budget: int | None
    seed: int
    start_size: int
    prescribed: int
    rules: Sequence[Rule]
    fit: Callable[[], Surrogate]
    like: Tensor

    @cached_property
    def count(self) -> int:
        """The evaluations of this run so far, finished or not."""
        return self.history.nfev + len(self.history.pending)

    @property
    def remaining(self) -> int | None:
        """The evaluations left, this one included."""
        return None if self.budget is None else self.budget - self.count

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.fit()

    @cached_property
    def pending(self) -> Array:
        return self.history.space.encode(self.history.pending)

    @cached_property
    def rng(self) -> np.random.Generator:
        return Purpose.SEARCH.rng(self.seed, len(self.history.records) + len(self.pending))

    @cached_property
    def search(self) -> Search:
        return self.surrogate.search(self.rng)

    def rule(self, kind: type[SomeRule]) -> SomeRule:
        """Return another rule, to read its state."""
        return next(rule for rule in self.rules if isinstance(rule, kind))
