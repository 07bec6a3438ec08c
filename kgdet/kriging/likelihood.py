"""The log density of the hyperparameters, as a function of one plain vector."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

from kgdet.kriging.solver import Slopes, Solver
from kgdet.kriging.trend import Basis, constant
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

# Lengthscales from 1/1,000 to 1,000 times the data's range: a tighter cap hurts smooth functions.
LOG_THETA_LIMIT = 2 * math.log(1e3)
PRIOR_DEVIATION = 3.0
LOG_NUGGET_RANGE = (math.log(1e-12), math.log(1e3))
LOG_VARIANCE_RANGE = (math.log(1e-10), math.log(1e10))

# The most elements of Ψ, over all rows of parameters, to hold at once.
_BLOCK = 2**18


def prior_log_theta(d: int) -> float:
    """Return the prior's median of ln θ in the unit cube: a lengthscale of √d / 2."""
    return math.log(4 / d)


class Likelihood:
    """Scores rows of parameters on one unbatched data set in the unit cube.

    A row holds ln θ for each group of inputs, then ln nugget if that is estimated, then ln σ² if
    there are known noise variances. Otherwise σ² takes its closed form.

    Args:
        X: The `n × d` points.
        y: Their `n` values.
        nu: The Matérn smoothness.
        basis: The trend's terms.
        groups: For each input, which θ it takes. By default each has its own.
        prior: Whether to add the log-normal prior on θ.
        nugget: A constant on Ψ's diagonal, or None to estimate it.
        y_variance: Known noise variances.
        ignored: Marks rows to leave out.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        nu: float = 2.5,
        basis: Basis = constant,
        *,
        groups: np.ndarray | None = None,
        prior: bool = True,
        nugget: float | None = 0.0,
        y_variance: Tensor | None = None,
        ignored: Tensor | None = None,
    ) -> None:
        self.X, self.y, self.nu, self.basis = X, y, nu, basis
        self.nugget, self.y_variance, self.ignored = nugget, y_variance, ignored
        self.groups = np.arange(X.shape[-1]) if groups is None else groups
        self.thetas = int(self.groups.max()) + 1
        self._membership = np.eye(self.thetas)[self.groups]
        # Without a little jitter, rounding makes the likelihood too rough to climb.
        self.jitter = 500 * torch.finfo(X.dtype).eps

        median = prior_log_theta(self.thetas if self.thetas > 1 else X.shape[-1])
        self.lower, self.centre, self.upper, self.precision = np.empty((4, 0))
        deviation = PRIOR_DEVIATION if prior else math.inf
        self.add_parameters(self.thetas, (-LOG_THETA_LIMIT, LOG_THETA_LIMIT), median, deviation)
        self.add_parameters(nugget is None, LOG_NUGGET_RANGE, math.log(1e-2))
        self.add_parameters(y_variance is not None, LOG_VARIANCE_RANGE, math.log(0.1))

    def add_parameters(
        self, count: int, bounds: tuple[float, float], centre: float, deviation: float = math.inf
    ) -> slice:
        """Lengthen the row by parameters with a normal prior, and return their place in it."""
        added = np.array([*bounds, centre, deviation**-2])[:, None].repeat(count, axis=1)
        table = np.hstack([[self.lower, self.upper, self.centre, self.precision], added])
        self.lower, self.upper, self.centre, self.precision = table
        return slice(len(self.centre) - count, len(self.centre))

    def subset(self, rows: np.ndarray) -> Self:
        """Return the likelihood of some of the data, none of them ignored."""
        subset, index = copy.copy(self), torch.as_tensor(rows, device=self.X.device)
        subset.X, subset.y, subset.ignored = self.X[index], self.y[index], None
        subset.y_variance = None if self.y_variance is None else self.y_variance[index]
        return subset

    def solver(self, parameters: Array) -> Solver:
        """Factorise for one row of parameters, or for a batch of rows."""
        X, y = self._observations(parameters)
        theta = to_tensor(np.exp(parameters[..., self.groups]), X)
        noise = X.new_full((1,), self.nugget) if self.nugget else None
        if self.nugget is None:
            noise = to_tensor(np.exp(parameters[..., self.thetas, None]), X)
        variance = None
        if self.y_variance is not None:
            variance = to_tensor(np.exp(parameters[..., -1]), X)
            noise = self.y_variance / variance.unsqueeze(-1) + (0 if noise is None else noise)
        return Solver(
            X,
            y,
            theta,
            self.nu,
            self.basis,
            noise=noise,
            variance=variance,
            ignored=self.ignored,
            jitter=self.jitter,
        )

    def value(self, parameters: Array) -> Array:
        """Return the log density of each row, up to a constant."""
        return np.concatenate([self._value(p, self._solve(p)) for p in self._blocks(parameters)])

    def value_and_gradient(self, parameters: Array) -> tuple[Array, Array]:
        values, gradients = [], []
        for block in self._blocks(parameters):
            solver = self._solve(block)
            values.append(self._value(block, solver))
            gradients.append(self._gradient(block, solver, solver.slopes()))
        return np.concatenate(values), np.concatenate(gradients)

    def _observations(self, parameters: Array) -> tuple[Tensor, Tensor]:
        return self.X, self.y

    def _blocks(self, parameters: Array) -> list[Array]:
        rows = max(_BLOCK // len(self.X) ** 2, 1)
        return [parameters[i : i + rows] for i in range(0, len(parameters), rows)]

    def _solve(self, block: Array) -> Solver:
        # Torch's unbatched routines are markedly quicker than a batch of one.
        return self.solver(block[0] if len(block) == 1 else block)

    def _value(self, parameters: Array, solver: Solver) -> Array:
        prior = -0.5 * (parameters - self.centre) ** 2 @ self.precision
        return to_numpy(solver.log_likelihood()) + prior

    def _gradient(self, parameters: Array, solver: Solver, slopes: Slopes) -> Array:
        gradient = (self.centre - parameters) * self.precision
        # Raising ln θ by ε stretches that coordinate by ε / 2.
        stretch = to_numpy((slopes.X * solver.X).sum(-2) * solver.theta)
        gradient[:, : self.thetas] += 0.5 * stretch @ self._membership
        if self.nugget is None:
            gradient[:, self.thetas] += to_numpy(slopes.noise.sum(-1)) * np.exp(
                parameters[:, self.thetas]
            )
        if self.y_variance is not None:
            misfit = (slopes.y * (solver.trend(solver.X) - solver.y)).sum(-1)
            dilution = (slopes.noise * self.y_variance).sum(-1) / solver.variance
            gradient[:, -1] += to_numpy((misfit - solver.count) / 2 - dilution)
        return gradient
