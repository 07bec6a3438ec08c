"""A fitted Gaussian process of one output, which knows its units."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from kgdet.gp.cliffs import Cliffs
from kgdet.gp.correlation import Given, Kernel, Radial, is_near
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Family, Likelihood, Parameters, Values
from kgdet.gp.linalg import append_rows
from kgdet.gp.selection import Estimate
from kgdet.gp.settings import Settings
from kgdet.gp.slice_sampling import CHAINS
from kgdet.gp.solver import Solver
from kgdet.gp.trend import unscale_polynomial
from kgdet.gp.warp import Warp
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy

Transform = Callable[[Tensor], Tensor]


class GaussianProcess:
    """Maps `… × m × d` points in the data's own units to `… × m` latent values.

    Latent values are Gaussian: they are the data's after any warp. They are of order one, unless
    the process comes from `in_units`. `latent` and `value` convert. An ensemble's members lie just
    before the points, so that its means are `… × h × m`. An array's elements come first.

    Args:
        likelihood: The parts, on their data.
        values: The value of each part.
        ensemble: Whether the last batch dimension holds members.
        jitter: The least jitter to try.
        escalate: Whether to try more jitter if that fails, which the host must then read.

    Attributes:
        rows: The parameters of a fit or a sample, as the likelihood takes them.
        estimate: The warm start of a search's next fit.
        centre: With `scale`, maps the solver's values to the data's units.
        transform: What is applied to points first.
        cliffs: Where its values fall away to penalties.
    """

    rows: Tensor
    estimate: Estimate | None = None
    transform: Transform | None = None
    cliffs: Cliffs | None = None
    _sign: int | None = None  # of the latent values, once they are in the data's units
    _affine: tuple[Tensor, Tensor, Tensor]  # then their offset, their gain and its size
    _rough: Self | None = None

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
        self.values, self.ensemble, self.jitter = values, ensemble, jitter
        self.centre, self.scale = self.data.y_centre, self.data.y_scale
        self.inputs = inputs = likelihood.inputs(values)
        self.solver = solver = likelihood.solver(inputs, jitter=jitter, escalate=escalate)
        if inputs.variance is None:
            # An estimate of zero would claim certainty everywhere on no evidence.
            solver.variance = torch.where(likelihood.uninformative, 1.0, solver.variance)
        self._known = self.data.X

    @classmethod
    def of_rows(
        cls,
        likelihood: Likelihood,
        rows: Tensor,
        estimate: Estimate | None = None,
        *,
        jittered: bool = True,
    ) -> Self:
        """Condition on `… × h × P` rows of parameters, by default with the jitter of their fit."""
        batched, jitter = rows.dim() > 2, likelihood.jitter if jittered else 0.0
        ensemble = batched or len(rows) > 1 or likelihood.settings.num_samples is not None
        values, escalate = likelihood.values_of_members(rows, ensemble), not (batched and jittered)
        process = cls(likelihood, values, ensemble=ensemble, jitter=jitter, escalate=escalate)
        process.estimate, process.rows = estimate, rows
        if jittered and rows.shape[-2] > CHAINS:
            process._rough = cls.of_rows(likelihood, rows[..., -CHAINS:, :])
        return process

    @classmethod
    def at(
        cls,
        parameters: Parameters,
        settings: Settings,
        observations: Observations,
        *,
        ensemble: bool = False,
        best: Tensor | None = None,
        held_variance: bool = False,
        jitter: float = 0.0,
        kernel: tuple[Kernel, Tensor] | None = None,
    ) -> Self:
        """Condition on data at given parameters.

        `best` is where the warp begins, and a `kernel` comes with its size.
        """
        data = settings.scale(observations, best=best, noisy=parameters.family.noisy)
        given = kernel and Given(kernel[0], data.x_scale, kernel[1])
        likelihood = Likelihood(
            settings, data, parameters.family, held_variance=held_variance, correlation=given
        )
        values = {p.name: p.from_data_units(parameters.values[p.name]) for p in likelihood.parts}
        ensemble = ensemble or settings.num_samples is not None
        process = cls(likelihood, values, ensemble=ensemble, jitter=jitter)
        process.parameters = parameters
        return process

    def with_rows(self, rows: Tensor) -> Self:
        return self.of_rows(self.likelihood, rows, self.estimate, jittered=self.jitter > 0)

    def take(self, block: slice) -> Self:
        """Return the process of some data sets of a batch that `fit` made in a search."""
        choices: list[Any] = [c[block] if torch.is_tensor(c) else c for c in self.likelihood.family]
        likelihood = self.likelihood.like(data=self.data.take(block), family=Family(*choices))
        return self.of_rows(likelihood, self.rows[block])

    @cached_property
    def parameters(self) -> Parameters:
        values = {p.name: p.to_data_units(self.values[p.name]) for p in self.likelihood.parts}
        if self.estimate is None:
            return Parameters(values, self.likelihood.family)
        return Parameters(values, self.likelihood.family, self.estimate.counts)

    @property
    def batch_shape(self) -> torch.Size:
        return self.solver.weights.shape[:-2]

    @property
    def is_batched(self) -> bool:
        """Whether it holds several data sets. An ensemble's members share one."""
        return self.solver.X.dim() > 2 or self.data.y.dim() > 1

    @property
    def is_exact(self) -> bool:
        """Whether it has no variance at its data."""
        return self.solver.noise is None

    @property
    def has_chosen_nugget(self) -> bool:
        return self.likelihood.family.noisy is not False

    @property
    def in_graph(self) -> bool:
        """Whether autograd tracks its data, so that it serves one backward pass only."""
        return self.solver.weights.requires_grad

    @property
    def has_gradients(self) -> bool:
        """Whether it can differentiate its moments without autograd."""
        is_radial = isinstance(self.solver.correlation, Radial)
        return is_radial and self.cliffs is None and self.likelihood.settings.trend == "constant"

    @property
    def lengthscales(self) -> Tensor:
        """How far a step along each input can go and stay correlated: `… × 1 × d`."""
        theta, shear = self.solver.theta.unsqueeze(-2), self.inputs.shear
        return (theta if shear is None else theta @ shear.square().mT).rsqrt() * self.data.x_scale

    @property
    def rough(self) -> Self:
        """The last few members of a large ensemble, which are enough for a search."""
        return self._rough or self

    # Units

    def in_units(self, offset: Tensor | float = 0, gain: Tensor | float = 1, sign: int = 1) -> Self:
        """Return the process of `offset + gain · y`, with latent values in its units times sign."""
        process = copy.copy(self)
        process.centre, process.scale = offset + gain * self.centre, gain * self.scale
        process._sign, process._rough = sign, None
        process._affine = sign * process.centre, sign * process.scale, process.scale.abs()
        return process

    def in_units_of(self, other: Self) -> Self:
        """Return the process in the units of another fit of the same data."""
        if other._sign is None:
            return self
        gain = other.scale / self.scale
        return self.in_units(other.centre - gain * self.centre, gain, other._sign)

    def behind(self, transform: Transform | None) -> Self:
        """Return the process that takes points through this transform."""
        process = copy.copy(self)
        process.transform = transform
        return process

    @property
    def warp(self) -> Warp | None:
        """The warp in the data's own units, with a dimension for the points."""
        if "log_warp" not in self.values:
            return None
        warp = Warp(self.centre, self.values["log_warp"].exp() * self.scale)
        return warp.without(self.likelihood.settings.unwarped(self.centre))

    def latent(self, y: Tensor) -> Tensor:
        y = y if (warp := self.warp) is None else warp.forward(y)
        return (y - self.centre) / self.scale if self._sign is None else self._sign * y

    def value(self, latent: Tensor) -> Tensor:
        y = self.centre + latent * self.scale if self._sign is None else self._sign * latent
        return y if (warp := self.warp) is None else warp.inverse(y)

    def median_and_spread(self, mean: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Map latent moments to a median, and half the width of its one-deviation interval."""
        if self.warp is None:
            return self.value(mean), s * self.scale.abs() if self._sign is None else s
        return self.value(mean), (self.value(mean + s) - self.value(mean - s)).abs() / 2

    def pooled(self, mean: Tensor, variance: Tensor) -> tuple[Array, Array]:
        """Do the same for the mixture of one data set's members, with a row for each element."""
        mean, variance = (
            part.reshape(len(self.scale), -1, part.shape[-1])
            for part in torch.broadcast_tensors(mean, variance)
        )
        centre = mean.mean(1, keepdim=True)
        s = (variance + (mean - centre).square()).mean(1, keepdim=True).sqrt()
        median, spread = (to_numpy(part[:, 0]) for part in self.median_and_spread(centre, s))
        return median, spread

    def points(self, X: Tensor) -> Tensor:
        """Return X after the transform, or refuse it."""
        X, d = X if self.transform is None else self.transform(X), self.data.X.shape[-1]
        if X.dim() < 2 or X.shape[-1] != d or not X.is_floating_point():
            raise ValueError(
                f"X is {X.dtype} of shape {tuple(X.shape)}, but the model has {d} inputs: "
                f"give floating-point numbers of shape … × q × {d}."
            )
        return X

    def coordinates(self, X: Tensor) -> Tensor:
        """Map points that broadcast against the solver's batch to the solver's own."""
        X = self.data.scale(X)
        return X if self.inputs.shear is None else X @ self.inputs.shear

    # Predictions

    @property
    def observed(self) -> Tensor:
        """The latent values of the data."""
        return self._shifted(self.solver.y)

    @property
    def variance(self) -> Tensor:
        """σ²."""
        return self._stretched(self.solver.variance.unsqueeze(-1), 2).squeeze(-1)

    @property
    def noise(self) -> Tensor:
        """The variance of the noise in each observation, or in all."""
        return self.variance.unsqueeze(-1) * (0 if self.inputs.noise is None else self.inputs.noise)

    def mean(self, X: Tensor) -> Tensor:
        def predict(X: Tensor) -> tuple[Tensor, ...]:
            return self.over_cliffs(X, self.solver.mean(self.coordinates(X)))[:1]

        return self._shifted(self._pointwise(predict, X)[0])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return μ and s."""

        def predict(X: Tensor) -> tuple[Tensor, ...]:
            mean, variance = self.solver.marginal(self.coordinates(X))
            mean, *left = self.over_cliffs(X, mean)
            return mean, math.prod(left, start=variance.sqrt())

        mean, s = self._pointwise(predict, X)
        return self._shifted(mean), self._stretched(s)

    def over_cliffs(self, X: Tensor, values: Tensor) -> tuple[Tensor, ...]:
        """Return the solver's values after any cliffs, and then the share of them that is left."""
        return (values,) if self.cliffs is None else self.cliffs.blend(self.data.scale(X), values)

    def mean_with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """This needs `has_gradients`, and leaves any transform out, as the next method does."""
        mean, gradient = self.solver.mean_with_gradient(self.coordinates(self._for_members(X)))
        return self._shifted(mean), self._pulled_back(gradient, signed=True)

    def moments_with_gradients(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        points = self.coordinates(self._for_members(X))
        mean, s, d_mean, d_s = self.solver.marginal_with_gradients(points)
        d_mean, d_s = self._pulled_back(d_mean, signed=True), self._pulled_back(d_s, signed=False)
        return self._shifted(mean), self._stretched(s), d_mean, d_s

    def joint(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance of `… × q × d` points."""
        X = self.points(X)
        X = X.unsqueeze(-3) if self.ensemble else X
        mean, covariance = self.solver.joint(self.coordinates(X))
        mean, *left = self.over_cliffs(X, mean)
        shares = (share.unsqueeze(-1) * share.unsqueeze(-2) for share in left)
        return self._normal(mean, math.prod(shares, start=covariance))

    def unexplained(self, X: Tensor) -> Tensor:
        """Return the covariance of `m × q × d` points over σ², as a mean over any members."""
        return self.solver.shared().joint(self.coordinates(X.unsqueeze(-3)))[1].mean(-3)

    def prior(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same before any data, given the estimates of the trend and of σ²."""
        solver, points = self.solver, self.coordinates(X)
        psi = solver.correlate(points, points)[0]
        return self._normal(solver.trend(points), psi * solver.variance[..., None, None])

    def leave_one_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each latent value's mean, variance and residual, as the others predict it."""
        residuals, variance = torch.broadcast_tensors(*self.solver.leave_one_out())
        if self.data.twin is not None:
            twin = self.data.twin.expand_as(residuals)
            residuals, variance = residuals.gather(-1, twin), variance.gather(-1, twin)
        mean = self.solver.y - residuals
        if (cliffs := self.cliffs) is not None:  # the fit has not seen their points
            unseen = self.solver.marginal(
                self.coordinates(cliffs.X * self.data.x_scale + self.data.x_centre)
            )
            mean, variance = (
                a.where(cliffs.marks, b) for a, b in zip(unseen, (mean, variance), strict=True)
            )
            residuals = (cliffs.values - mean).where(cliffs.marks, residuals)
        mean = self._shifted(mean)
        residuals = residuals if self._sign is None else residuals * self._affine[1]
        return mean, self._stretched(variance, 2), residuals

    def scatter(self, normals: Tensor) -> Tensor:
        """Map `s × … × n` standard normals to `s × … × k` draws of an array, of variance σ².

        They are correlated as the data's residuals are, by Rᵀ Ψ⁻¹ R, which is never formed.
        """
        residuals = torch.nn.functional.normalize(self.solver.residual.squeeze(-2), dim=-1)
        residuals = residuals * self.solver.variance.sqrt().unsqueeze(-1)
        return torch.einsum("k...n,s...n->s...k", self._stretched(residuals), normals)

    def log_density(self, y: Tensor) -> Tensor:
        """Return that of values at the data's points, with every prior but that of θ."""
        solver, warp = self.solver, self.warp
        scaled = ((y if warp is None else warp.forward(y)) - self.centre) / self.scale
        scaled = scaled if self.cliffs is None else solver.y.where(self.cliffs.marks, scaled)
        value = solver.log_likelihood(scaled) - solver.count * self.scale.squeeze(-1).abs().log()
        for part in self.likelihood.parts[1:]:
            offsets = (self.values[part.name] - part.centre) / part.deviation
            value = value - offsets.square().sum(-1) / 2
        return sum(self.inputs.log_weights, value)

    def evidence(self) -> float:
        """Return the log density of the fit, up to a constant. Constant values are no evidence."""
        if self.estimate is None or not self.estimate.fitted:
            return 0.0
        return float(self.likelihood.like(data=self.data.components()).value(self.estimate.mode))

    def trend_coefficients(self) -> Tensor:
        data, coefficients = self.data, self.solver.coefficients.squeeze(-2) * self.scale
        if isinstance(self.likelihood.settings.trend, str):
            centre, scale = data.x_centre.squeeze(-2), data.x_scale.squeeze(-2)
            coefficients = unscale_polynomial(coefficients, centre, scale)
            coefficients[..., :1] += self.centre
        return coefficients

    def is_known(self, X: Tensor) -> Tensor:
        """Mark the points that are, to all purposes, among those observed or fantasized."""
        X = self.points(X)
        if not self.is_batched:
            return is_near(self.data.scale(X.flatten(0, -2)), self._known).view(X.shape[:-1])
        known = is_near(self.data.scale(self._for_members(X)), self._known)
        return known.any(-2) if self.ensemble and known.dim() > 1 else known

    # Other beliefs

    def fantasized(self, X: Tensor) -> Self:
        """Return the process that has also seen its own mean at these points."""
        X = self._for_members(self.points(X))
        process = self._changed(lambda solver: solver.fantasized(self.coordinates(X)))
        process._known = append_rows(self._known, self.data.scale(X))
        return process

    def with_penalties(self, observations: Observations, marks: Tensor) -> Self:
        """Return the process that falls away to the marked values, which it has not seen."""
        process, X = copy.copy(self), self.data.scale(observations.X)
        y = (
            observations.y.to(X)
            if (warp := self.warp) is None
            else warp.forward(observations.y.to(X))
        )
        process.cliffs, process._known = Cliffs(X, (y - self.centre) / self.scale, marks), X
        return process

    def reinterpolated(self) -> Self:
        """Return the exact process of the values that a chosen nugget smooths; or else this one.

        Such noise repeats itself, so a second run at a point would teach nothing. This is
        re-interpolation (Forrester, Keane and Bressloff 2006).
        """
        if not self.has_chosen_nugget or self.is_exact:
            return self
        jitter, escalate = self.likelihood.jitter, not self.likelihood.settings.replicates
        return self._changed(lambda solver: solver.reinterpolated(jitter, escalate=escalate))

    def with_noise(self) -> Self:
        """Return that process, with the variances of what a new run would give."""
        if not self.has_chosen_nugget or (noise := self.solver.noise) is None:
            return self
        return self.reinterpolated()._changed(lambda solver: solver.with_added(noise.mean()))

    def widened(self, factor: float) -> Self:
        return self._changed(lambda solver: solver.widened(factor))

    def with_values(self, y: Tensor) -> Self:
        """Return the process of other values at the same points, with the same σ²."""
        return self._changed(lambda solver: solver.with_values((y - self.centre) / self.scale))

    def pessimistic(self) -> Self:
        """Return the process whose mean falls to the worst value far from the data."""
        return self._changed(
            lambda solver: solver.with_trend(solver.coefficients.minimum(solver.y.min()))
        )

    def _changed(self, change: Callable[[Solver], Solver]) -> Self:
        process = copy.copy(self)
        process.solver = change(self.solver)
        process._rough = self._rough and self._rough._changed(change)
        return process

    def _pointwise(
        self, predict: Callable[[Tensor], tuple[Tensor, ...]], X: Tensor
    ) -> tuple[Tensor, ...]:
        """With one data set, all the points make one list."""
        X = self.points(X)
        if X.dim() == 2 or self.is_batched:
            return predict(self._for_members(X))
        dim, shape = int(self.ensemble), X.shape[:-1]
        parts = (part.unflatten(dim, shape) for part in predict(X.flatten(0, -2)))
        return tuple(part.movedim(0, len(shape) - 1) if dim else part for part in parts)

    def _for_members(self, X: Tensor) -> Tensor:
        return X.unsqueeze(-3) if self.ensemble and X.dim() > 2 else X

    def _shifted(self, mean: Tensor) -> Tensor:
        return mean if self._sign is None else torch.addcmul(self._affine[0], mean, self._affine[1])

    def _stretched(self, spread: Tensor, power: int = 1) -> Tensor:
        if self._sign is None:
            return spread
        return spread * (self._affine[2] if power == 1 else self._affine[2] ** power)

    def _normal(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        if self._sign is not None:
            covariance = covariance * self.scale.unsqueeze(-1) ** 2
        mean = self._shifted(mean)
        return mean, covariance.expand(*mean.shape, -1)

    def _pulled_back(self, gradient: Tensor, *, signed: bool) -> Tensor:
        shear = self.inputs.shear
        gradient = (gradient if shear is None else gradient @ shear.mT) / self.data.x_scale
        return gradient if self._sign is None else gradient * self._affine[2 - signed].unsqueeze(-1)
