"""The parts that say how far apart two points are: the lengthscales, and a shear."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from kgdet.gp.data import Data
from kgdet.gp.part import Inputs, Part
from kgdet.gp.solver import Gradients, Solver

# Lengthscales from 1/1,000 to 1,000 times the data's range: a tighter cap hurts smooth functions.
SHORTEST_LENGTHSCALE = 1e-3
PRIOR_DEVIATION = 3.0
# The square of the difference in ln θ beyond which pooling ceases to draw two variables together.
_POOL_WIDTH = 0.5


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
