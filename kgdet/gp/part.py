"""What the parts of a model have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from torch import Tensor

from kgdet.gp.solver import Gradients, Solver


@dataclass
class Inputs:
    """The solver's arguments, which each part of the model changes in turn.

    Attributes:
        shear: The matrix that X was multiplied by.
        log_weights: What the parts add to the log density, beside their normal priors.
    """

    X: Tensor
    y: Tensor
    theta: Tensor = field(init=False)
    noise: Tensor | None = None
    variance: Tensor | None = None
    shear: Tensor | None = None
    log_weights: list[Tensor] = field(default_factory=list)


class Part(ABC):
    """Some parameters, with their bounds, their prior, their effect and their gradient.

    A part belongs to one scaled data set or batch, and a `value` is `… × size` in its units.

    Attributes:
        name: The key of its value.
        size: How many parameters it has.
        lower: Their lower bound. With `upper` equal to it, they are held.
        centre: Where their search starts, and the mean of their normal prior.
        deviation: The deviation of that prior, which is flat by default.
        sampled: Whether the members of an ensemble differ in them.
    """

    name: str
    size: int = 1
    lower: float | Tensor
    upper: float | Tensor
    centre: float | Tensor
    deviation: float = math.inf
    sampled: bool = True

    @abstractmethod
    def apply(self, value: Tensor, inputs: Inputs) -> None:
        """Change the solver's arguments."""

    @abstractmethod
    def gradient(self, value: Tensor, solver: Solver, gradients: Gradients) -> Tensor:
        """Chain the solver's gradients to the value, and add those of the part's log weight."""

    def to_data_units(self, value: Tensor) -> Tensor:
        """Return the value in the units of the unscaled data, in which it outlasts a rescaling."""
        return value.squeeze(-1)

    def from_data_units(self, value: Tensor) -> Tensor:
        return value.unsqueeze(-1)
