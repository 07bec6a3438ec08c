"""A planning rule, and the step in which it proposes points."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from torch import Tensor

from kgdet.planning.strategy import Strategy
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.records.training_set import TrainingSet
from kgdet.space.space import Space
from kgdet.support.arrays import Array

# A long run has this many points for each variable and output. In a shorter one no second model
# could pay. With fewer variables than the least, a run is sized as for that many.
_LONG, LEAST_SIZED = 12, 4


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
        """Return the fields that have left their defaults."""
        fresh = vars(type(self)())
        return {name: value for name, value in vars(self).items() if value != fresh[name]}

    @classmethod
    def restored(cls, memory: dict[str, Any]) -> Self:
        """Read the state. It is only a hint, so a field of another form starts afresh."""
        rule, stored = cls(), memory.get(cls.name)
        if not isinstance(stored, dict):
            return rule
        for name, default in vars(rule).items():
            value = stored.get(name)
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
        fit: Returns the models of `data`.
        like: A tensor with the device and dtype to work in.
    """

    history: History
    strategy: Strategy
    budget: int | None
    seed: int
    start_size: int
    prescribed: int
    rules: Sequence[Rule]
    fit: Callable[[TrainingSet], Surrogate]
    like: Tensor

    @cached_property
    def count(self) -> int:
        """The evaluations of this run so far, finished or not."""
        return self.history.nfev + len(self.history.pending)

    @property
    def remaining(self) -> int | None:
        """The evaluations left, this one included."""
        return None if self.budget is None else self.budget - self.count

    @property
    def size(self) -> int:
        """The points so far, with those that were given and those that are pending."""
        return len(self.history.records) + len(self.history.pending)

    @property
    def length(self) -> float:
        """The size at the end of the budget."""
        return math.inf if self.remaining is None else self.size + self.remaining

    @property
    def dimension(self) -> int:
        return max(sum(variable.levels > 1 for variable in self.history.space.variables), 1)

    @property
    def block(self) -> int:
        """The steps in which a rule can be judged: as many as a slope needs."""
        return self.dimension + 1

    @property
    def is_long(self) -> bool:
        outputs = 1 + self.history.n_constraints
        return self.length >= _LONG * max(self.history.space.ordered.sum(), LEAST_SIZED) * outputs

    @cached_property
    def data(self) -> TrainingSet:
        """The results to learn from: all of them, unless an earlier rule narrowed the step."""
        return TrainingSet.of(self.history)

    @cached_property
    def surrogate(self) -> Surrogate:
        return self.fit(self.data)

    def narrow(self, data: TrainingSet, memory: dict[str, Any]) -> None:
        """Show the rules that follow these results, and models of them from these warm starts."""
        self.data, self.fit = data, partial(self.model_of, memory=memory)
        for outdated in ("surrogate", "pending"):
            vars(self).pop(outdated, None)

    def model_of(
        self, data: TrainingSet, memory: dict[str, Any], space: Space | None = None, **changes: Any
    ) -> Surrogate:
        """Fit a rule's own models, with these changes of settings, and renew its warm starts."""
        space, rng = space or self.history.space, Purpose.FIT.rng(self.seed, self.size)
        surrogate = Surrogate(space, data, self.strategy, memory, self.like, rng, **changes)
        memory.update(surrogate.memory)
        return surrogate

    @cached_property
    def pending(self) -> Array:
        return self.history.space.encode(self.history.pending)

    @property
    def known(self) -> Array:
        """The points on show: successful, failed and pending."""
        return np.vstack([self.data.points, self.data.failed, self.pending])

    @cached_property
    def rng(self) -> np.random.Generator:
        return Purpose.SEARCH.rng(self.seed, self.size)

    def rule(self, kind: type[SomeRule]) -> SomeRule:
        """Return another rule, to read its state or to call on it."""
        return next(rule for rule in self.rules if isinstance(rule, kind))
