"""A model's parts: its lengthscales, a shear, a nugget, and a σ² that has no closed form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from kgdet.gp.data import Data
from kgdet.gp.solver import Gradients, Solver

# Lengthscales from 1/1,000 to 1,000 times the data's range: a tighter cap hurts smooth functions.
SHORTEST_LENGTHSCALE = 1e-3
PRIOR_DEVIATION = 3.0
# The square of the difference in ln θ beyond which pooling ceases to draw two variables together.
_POOL_WIDTH = 0.5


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


class Lengthscales(Part):
    """ln θ, where θ = 1 / lengthscale².

    Args:
        data: The scaled data.
        groups: For each input, which θ it takes. By default each has its own.
        prior: Whether θ has a log-normal prior, whose median is a lengthscale of √d / 2.
        pool: Whether each difference between two ln θ has a Cauchy prior. With few points that
            keeps a fit from writing off a variable by chance, and the data can overrule it.
            Two variables are too few to tell what is usual, and are not pooled.
        shortest: The least lengthscale.
    """

    name = "log_theta"

    def __init__(
        self,
        data: Data,
        groups: Sequence[int] | None = None,
        *,
        prior: bool = True,
        pool: bool = False,
        shortest: float = SHORTEST_LENGTHSCALE,
    ) -> None:
        d = data.X.shape[-1]
        self.size = d if groups is None else max(groups) + 1
        self.lower, self.upper = 2 * math.log(SHORTEST_LENGTHSCALE), -2 * math.log(shortest)
        self.centre = math.log(4 / (self.size if self.size > 1 else d))
        self.deviation = PRIOR_DEVIATION if prior else math.inf
        self._data, self._pool = data, pool and self.size > 2
        self._groups = None
        if groups is not None and self.size < d:
            self._groups = data.X.new_tensor([[g == k for g in groups] for k in range(self.size)])

    def hold(self, value: Tensor) -> None:
        self.lower = self.centre = self.upper = value
        self.sampled = False

    def apply(self, value: Tensor, inputs: Inputs) -> None:
        inputs.theta = self._for_each_input(value).exp()
        if self._pool:
            cauchy = _differences(value).square().div(_POOL_WIDTH).log1p()
            inputs.log_weights.append(cauchy.sum((-2, -1)) / -self.size)

    def gradient(self, value: Tensor, solver: Solver, gradients: Gradients) -> Tensor:
        # Raising ln θ by ε stretches that coordinate by ε / 2.
        gradient = (gradients.X * solver.X).sum(-2).mul_(solver.theta).mul_(0.5)
        for column, by_theta in gradients.categories.items():
            gradient[..., column] = by_theta * solver.theta[..., column]
        gradient = gradient if self._groups is None else gradient @ self._groups.mT
        if self._pool:
            differences = _differences(value)
            ratios = differences / differences.square().add_(_POOL_WIDTH)
            gradient.sub_(ratios.sum(-1), alpha=4 / self.size)
        return gradient

    def to_data_units(self, value: Tensor) -> Tensor:
        """Return ln θ of each input, or of all if they share one."""
        return (value if self.size == 1 else self._for_each_input(value)) - self._shift()

    def from_data_units(self, value: Tensor) -> Tensor:
        return value + self._shift()

    def _shift(self) -> Tensor:
        return 2 * self._data.x_scale[..., 0, : 1 if self.size == 1 else None].log()

    def _for_each_input(self, value: Tensor) -> Tensor:
        return value if self._groups is None else value @ self._groups


class Shear(Part):
    """The strictly upper triangle of S, which maps x to x (I + S).

    With θ that makes any metric, so that a valley need not follow the axes.

    Args:
        data: The scaled data.
        columns: The inputs that it acts on.
        active: For a batch, marks the data sets that are sheared. The others hold S at zero.
    """

    name = "shear"
    centre, deviation, sampled = 0.0, 0.5, False

    def __init__(self, data: Data, columns: Sequence[int], active: Tensor | None = None) -> None:
        self._data, d = data, data.X.shape[-1]
        pairs = torch.triu_indices(len(columns), len(columns), 1, device=data.X.device)
        row, column = pairs if len(columns) == d else pairs.new_tensor(sorted(columns))[pairs]
        self._places = column.add(row, alpha=d)
        self._identity = torch.eye(d, dtype=data.X.dtype, device=data.X.device)
        self.size = len(self._places)
        self.upper = 10.0 if active is None else 10 * active.unsqueeze(-1).to(data.X)
        self.lower = -self.upper

    def apply(self, value: Tensor, inputs: Inputs) -> None:
        inputs.shear = self._matrix(value)
        inputs.X = inputs.X @ inputs.shear

    def gradient(self, value: Tensor, solver: Solver, gradients: Gradients) -> Tensor:
        return self._elements(self._data.X.mT @ gradients.X * solver.theta.unsqueeze(-2))

    def to_data_units(self, value: Tensor) -> Tensor:
        """Return S as a matrix."""
        return (self._matrix(value) - self._identity) * self._data.x_scale / self._data.x_scale.mT

    def from_data_units(self, value: Tensor) -> Tensor:
        return self._elements(value * self._data.x_scale.mT / self._data.x_scale)

    def _matrix(self, value: Tensor) -> Tensor:
        flat = self._identity.flatten().expand(*value.shape[:-1], -1)
        return flat.index_copy(-1, self._places, value).unflatten(-1, self._identity.shape)

    def _elements(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2).index_select(-1, self._places)


def _differences(value: Tensor) -> Tensor:
    return value.unsqueeze(-1) - value.unsqueeze(-2)


class Nugget(Part):
    """The logarithm of a constant on Ψ's diagonal.

    Args:
        largest: The most that it may be.
        chosen: Whether selection chose to have it, so that an ensemble's members share it.
        active: For a batch, marks the data sets that have it.
    """

    name = "log_nugget"
    lower, centre = math.log(1e-12), math.log(1e-2)

    def __init__(self, largest: float, *, chosen: bool, active: Tensor | None = None) -> None:
        self.upper, self.sampled = math.log(largest), not chosen
        self._active = None if active is None else active.unsqueeze(-1)

    def apply(self, value: Tensor, inputs: Inputs) -> None:
        inputs.noise = self._nugget(value)

    def gradient(self, value: Tensor, solver: Solver, gradients: Gradients) -> Tensor:
        return gradients.noise.sum(-1, keepdim=True) * self._nugget(value)

    def _nugget(self, value: Tensor) -> Tensor:
        return value.exp() if self._active is None else value.exp() * self._active


class ProcessVariance(Part):
    """ln σ², where it is held, or where known noise variances add Yvar / σ² to Ψ's diagonal."""

    name = "log_variance"
    lower, centre, upper = math.log(1e-10), math.log(0.1), math.log(1e10)

    def __init__(self, data: Data) -> None:
        self._data = data

    def apply(self, value: Tensor, inputs: Inputs) -> None:
        variance = value.exp()
        inputs.variance = variance.squeeze(-1)
        if self._data.y_variance is not None:
            known = self._data.y_variance / variance
            inputs.noise = known if inputs.noise is None else inputs.noise + known

    def gradient(self, value: Tensor, solver: Solver, gradients: Gradients) -> Tensor:
        assert self._data.y_variance is not None  # only then is σ² fitted
        misfit = (gradients.y * (solver.trend(solver.X) - solver.y)).sum(-1)
        dilution = (gradients.noise * self._data.y_variance).sum(-1) / solver.variance
        return ((misfit - solver.count) / 2 - dilution).unsqueeze(-1)

    def to_data_units(self, value: Tensor) -> Tensor:
        return super().to_data_units(value + 2 * self._data.y_scale.abs().log())

    def from_data_units(self, value: Tensor) -> Tensor:
        return super().from_data_units(value) - 2 * self._data.y_scale.abs().log()
