"""A fitted Gaussian process, as the scores see it."""

import copy
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from kgdet.gp.correlation import distance
from kgdet.gp.likelihood import Likelihood, Values
from kgdet.gp.linalg import append_rows, join
from kgdet.gp.solver import Solver
from kgdet.gp.warp import Warp

# Nearer than this to a known point, as a share of the range, an evaluation would teach nothing.
KNOWN_RADIUS = 1e-5
_BLOCK = 256


class Process:
    """Maps `… × m × d` points in the data's own units to latent values in the scaled ones.

    An ensemble's members lie just before the points, so that its means are `… × h × m`.

    Args:
        likelihood: The parts, on their data.
        values: The value of each part.
        ensemble: Whether the last batch dimension holds members.
        jitter: The least jitter to try.
        escalate: Whether to try more jitter if that fails, which the host must then read.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        values: Values,
        *,
        ensemble: bool,
        jitter: float = 0.0,
        escalate: bool = True,
    ) -> None:
        self.likelihood, self.data = likelihood, likelihood.data
        self.values, self.ensemble = values, ensemble
        self.inputs = inputs = likelihood.inputs(values)
        self.solver = solver = likelihood.solver(inputs, jitter=jitter, escalate=escalate)
        if inputs.variance is None:
            # An estimate of zero would claim certainty everywhere on no evidence.
            solver.variance = torch.where(likelihood.says_nothing, 1.0, solver.variance)
        self.has_gradients = likelihood.settings.trend == "constant"
        self._known = self.data.X

    @classmethod
    def of_rows(cls, likelihood: Likelihood, rows: Tensor) -> Self:
        """Factorise `… × h × P` rows with the jitter of their fit, as a search's model."""
        batched = rows.dim() > 2
        ensemble, jitter = batched or len(rows) > 1, likelihood.jitter
        values = likelihood.values_of_members(rows, ensemble)
        return cls(likelihood, values, ensemble=ensemble, jitter=jitter, escalate=not batched)

    @property
    def is_batched(self) -> bool:
        """Whether it holds several data sets. An ensemble's members share one."""
        return self.solver.X.dim() > 2 or self.data.y.dim() > 1

    @property
    def lengthscales(self) -> Tensor:
        """How far a step along each input can go and stay correlated: `… × 1 × d`."""
        theta, shear = self.solver.theta.unsqueeze(-2), self.inputs.shear
        return (theta if shear is None else theta @ shear.square().mT).rsqrt() * self.data.x_scale

    @property
    def warp(self) -> Warp | None:
        """The warp in the data's own units, with a dimension for the points."""
        if "log_warp" not in self.values:
            return None
        return Warp(self.data.y_centre, self.values["log_warp"].exp() * self.data.y_scale)

    def latent(self, y: Tensor) -> Tensor:
        """Map values in the data's own units to those of `moments`."""
        y = y if (warp := self.warp) is None else warp.forward(y)
        return (y - self.data.y_centre) / self.data.y_scale

    def unscaled(self, mean: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Map moments to a median and a spread in the data's own units."""
        mean, s = self.data.y_centre + mean * self.data.y_scale, s * self.data.y_scale.abs()
        return (mean, s) if (warp := self.warp) is None else warp.median_and_spread(mean, s)

    def coordinates(self, X: Tensor) -> Tensor:
        """Map points that broadcast against the solver's batch to the solver's own."""
        X = self.data.scale(X)
        return X if self.inputs.shear is None else X @ self.inputs.shear

    def mean(self, X: Tensor) -> Tensor:
        return self.solver.mean(self.coordinates(self._for_members(X)))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return μ and s."""
        mean, variance = self.solver.marginal(self.coordinates(self._for_members(X)))
        return mean, variance.sqrt()

    def mean_with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, gradient = self.solver.mean_with_gradient(self.coordinates(self._for_members(X)))
        return mean, self._pulled_back(gradient)

    def moments_with_gradients(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return μ, s and their gradients, if `has_gradients`."""
        points = self.coordinates(self._for_members(X))
        mean, s, d_mean, d_s = self.solver.marginal_with_gradients(points)
        return mean, s, self._pulled_back(d_mean), self._pulled_back(d_s)

    def pointwise(self, f: Callable[[Tensor], tuple[Tensor, ...]], X: Tensor) -> tuple[Tensor, ...]:
        """Apply one of the methods above. With one data set, all the points make one list."""
        if X.dim() == 2 or self.is_batched:
            return f(X)
        dim, shape = int(self.ensemble), X.shape[:-1]
        parts = (part.unflatten(dim, shape) for part in f(X.flatten(0, -2)))
        return tuple(part.movedim(0, len(shape) - 1) if dim else part for part in parts)

    def is_known(self, X: Tensor) -> Tensor:
        """Mark the points that are, to all purposes, among those observed or fantasized."""
        known = is_near(self.data.scale(self._for_members(X)), self._known)
        return known.unsqueeze(0) if self.ensemble and known.dim() == 1 else known

    def check(self, X: Tensor) -> None:
        d = self.data.X.shape[-1]
        if X.dim() < 2 or X.shape[-1] != d or not X.is_floating_point():
            raise ValueError(
                f"X is {X.dtype} of shape {tuple(X.shape)}, but the model has {d} inputs: "
                f"give floating-point numbers of shape … × q × {d}."
            )

    def fantasized(self, X: Tensor) -> Self:
        """Return the process that has also seen its own mean at these points."""
        X = self._for_members(X)
        process = self.with_solver(self.solver.fantasized(self.coordinates(X)))
        process._known = append_rows(self._known, self.data.scale(X))
        return process

    def with_solver(self, solver: Solver) -> Self:
        process = copy.copy(self)
        process.solver = solver
        return process

    def _for_members(self, X: Tensor) -> Tensor:
        return X.unsqueeze(-3) if self.ensemble and X.dim() > 2 else X

    def _pulled_back(self, gradient: Tensor) -> Tensor:
        shear = self.inputs.shear
        return (gradient if shear is None else gradient @ shear.mT) / self.data.x_scale


def is_near(points: Tensor, known: Tensor) -> Tensor:
    """Mark the scaled points that are within `KNOWN_RADIUS` of a known one, a block at a time."""
    points, known = points.detach(), known.detach()
    if points.shape[-2] <= _BLOCK:
        return distance(points, known).amin(-1) <= KNOWN_RADIUS
    blocks = ((is_near(block, known),) for block in points.split(_BLOCK, -2))
    return join(blocks, max(points.dim(), known.dim()) - 2, points.shape[-2])[0]
