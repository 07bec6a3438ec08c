"""The parts for noisy data: a nugget, and a σ² that has no closed form."""

import math

from torch import Tensor

from kgdet.gp.data import Data
from kgdet.gp.part import Inputs, Part
from kgdet.gp.solver import Gradients, Solver


class Nugget(Part):
    """The logarithm of a constant on Ψ's diagonal."""

    name = "log_nugget"
    lower, centre = math.log(1e-12), math.log(1e-2)

    def __init__(self, largest: float) -> None:
        self.upper = math.log(largest)

    def apply(self, value: Tensor, inputs: Inputs) -> None:
        inputs.noise = value.exp()

    def gradient(self, value: Tensor, solver: Solver, gradients: Gradients) -> Tensor:
        return gradients.noise.sum(-1, keepdim=True) * value.exp()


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
