"""All the algebra of Kriging at given hyperparameters, on tensors with any leading dimensions.

    X        … × n × d   the points              F        … × n × p   their trend terms
    y        … × n       their values            Ψ = L Lᵀ … × n × n   correlations, plus noise
    α        … × 1 × p   the trend's weights     L⁻¹F = Q R           the whitened trend terms
    w        … × 1 × n   Ψ⁻¹ (y − F α)           σ²       …           the process variance
    residual = L⁻¹ (y − F α)
    r, m     a new point's correlations and trend terms
    v = L⁻¹ r,  t = Qᵀ v − R⁻ᵀ m,  so that  μ = m α + r w  and  s² = σ² (1 − |v|² + |t|²)

Vectors are kept as rows. The solver expects X and y to be of order one.
"""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from kgdet.gp.correlation import MATERN_5_2, Correlation, Radial, differ
from kgdet.gp.linalg import (
    add_diagonal,
    append_rows,
    cholesky,
    cholesky_or_nan,
    inverse,
    join,
    unwhiten,
    whiten,
)
from kgdet.gp.trend import Basis, constant
from kgdet.support.hardware import block_factor

# Noise this large removes a row from the model, with no ragged batch.
_IGNORING_NOISE = 1e20
# The most elements in one block of correlations: small enough to stay in the cache.
_BLOCK = 2**17
# The points in one block for each data set of a batch, so that the calls do not grow with it.
_BATCH_BLOCK = 64


class Gradients(NamedTuple):
    """The derivatives of the log-likelihood."""

    X: Tensor  # with respect to the points, divided by θ
    y: Tensor
    noise: Tensor
    categories: dict[int, Tensor]  # with respect to the θ of each


class Solver:
    """Factorises once, then predicts.

    Args:
        X: The points.
        y: Their values.
        theta: `… × d` inverse squared lengthscales.
        correlation: ψ.
        basis: The trend's terms.
        noise: What to add to Ψ's diagonal.
        variance: σ², if it is not to take its closed form.
        largest_variance: A cap on that closed form.
        ignored: Marks rows to leave out.
        jitter: The least jitter to try.
        escalate: Whether to try more jitter if that fails. Otherwise the results are NaN.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        theta: Tensor,
        correlation: Correlation = MATERN_5_2,
        basis: Basis = constant,
        *,
        noise: Tensor | None = None,
        variance: Tensor | None = None,
        largest_variance: Tensor | None = None,
        ignored: Tensor | None = None,
        jitter: float = 0.0,
        escalate: bool = True,
    ) -> None:
        self.X, self.theta, self.correlation, self.basis = X, theta, correlation, basis
        self.noise, self.ignored, self._escalate = noise, ignored, escalate
        self._added: Tensor | float = 0.0  # to each new point's variance, over σ²
        self._floor = torch.finfo(X.dtype).eps
        self.count: Tensor | int = X.shape[-2]
        if ignored is not None:
            self.count = (~ignored).sum(-1).to(X.dtype)
            noise = ignored.to(X.dtype) * _IGNORING_NOISE + (0 if noise is None else noise)
        psi, self._derivative = correlation.between(X, X, theta)
        psi = psi if noise is None else add_diagonal(psi, noise)
        self.factor, self.jitter = (
            cholesky(psi, jitter) if escalate else (cholesky_or_nan(psi, jitter), jitter)
        )

        terms = whiten(self.factor, basis(X).mT)
        if terms.shape[-2] == 1:
            self._R_inverse = terms.square().sum(-1, keepdim=True).rsqrt()
            self._Q = (terms * self._R_inverse).mT
        else:
            self._Q, R = torch.linalg.qr(terms.mT)
            identity = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
            self._R_inverse = torch.linalg.solve_triangular(R, identity, upper=True)
        self._regress(y)
        if variance is None:
            variance = (self._misfit / self.count).clamp_min(self._floor**2)
            variance = variance if largest_variance is None else variance.minimum(largest_variance)
        self.variance = variance

    @cached_property
    def _block(self) -> int:
        n, d = self.X.shape[-2:]
        rows = _BLOCK * n // self.factor.numel() if self.X.dim() == 2 else _BATCH_BLOCK
        return max(rows * block_factor(self.X.device), d, n // 4, 32)

    @property
    def smoothed(self) -> Tensor:
        """The mean at the data, but for the jitter."""
        return self.y if self.noise is None else self.y - self.noise * self.weights.squeeze(-2)

    def _regress(self, y: Tensor) -> None:
        values = whiten(self.factor, y.unsqueeze(-2))
        explained = values @ self._Q
        self.y, self.residual = y, values - explained @ self._Q.mT
        self._misfit = self.residual.square().sum((-2, -1))
        self.coefficients = explained @ self._R_inverse.mT
        self.weights = unwhiten(self.factor, self.residual)

    def log_likelihood(self, y: Tensor | None = None) -> Tensor:
        """Return the log density of the values (or of others) under N(F α, σ² Ψ)."""
        misfit = self._misfit
        if y is not None:
            residual = self.residual + whiten(self.factor, (y - self.y).unsqueeze(-2))
            misfit = residual.square().sum((-2, -1))
        pivots = self.factor.diagonal(dim1=-2, dim2=-1).log()
        if self.ignored is not None:
            pivots = pivots.masked_fill(self.ignored, 0.0)
        spread = self.count * (2 * math.pi * self.variance).log()
        return -0.5 * (misfit / self.variance + spread) - pivots.sum(-1)

    def gradients(self, shares: Tensor | None = None) -> Gradients:
        """Differentiate the log-likelihood without autograd, and with no n × n × d tensor.

        With `k × 1` shares that sum to one, it is their average over y's first dimension.
        """
        scaled = self.weights / self.variance[..., None, None]
        # Twice the derivative with respect to Ψ.
        doubled = inverse(self.factor).neg_()
        if shares is None:
            doubled.addcmul_(self.weights.mT, scaled)
        else:
            pooled = torch.einsum(
                "ksi,ksj->sij", self.weights[..., 0, :] * shares[..., None], scaled[..., 0, :]
            )
            doubled += pooled.view_as(doubled)
        diagonal = doubled.diagonal(dim1=-2, dim2=-1)
        noise = diagonal / 2
        diagonal.zero_()
        X, radial = self._offsets(doubled.mul_(self._derivative), self.X), self._radial
        categories = {
            k: (doubled * differ(self.X, self.X, k)).sum((-2, -1)) * (radial.slope / 2)
            for k in radial.categories
        }
        return Gradients(X, -scaled.squeeze(-2), noise, categories)

    def correlate(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        return self.correlation.between(A, B, self.theta)

    def trend(self, X: Tensor) -> Tensor:
        """Return m α at `… × m × d` points."""
        return (self.basis(X) @ self.coefficients.mT).squeeze(-1)

    def mean(self, X: Tensor) -> Tensor:
        """Return μ at `… × m × d` points."""
        if self._too_many(X):
            return self._in_blocks(lambda block: (self.mean(block),), X)[0]
        return self._mean(self.correlate(X, self.X)[0], X)

    def mean_with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return μ and its gradient, which need no solve. The trend must be constant."""
        r, derivative = self.correlate(X, self.X)
        gradient = self._offsets(self.weights * derivative, X) * self.theta.unsqueeze(-2)
        return self._mean(r, X), gradient

    def marginal(self, X: Tensor) -> tuple[Tensor, ...]:
        """Return μ and s² at each of `… × m × d` points, a block at a time."""
        if self._too_many(X):
            return self._in_blocks(self.marginal, X)
        mean, v, t, _ = self._project(X)
        return mean, self._unexplained(X, v, t) * self.variance.unsqueeze(-1)

    def joint(self, X: Tensor) -> tuple[Tensor, ...]:
        """Return the mean and the `… × m × m` covariance of `… × m × d` points."""
        if self._too_many(X, rows_split=False):
            return self._in_blocks(self.joint, X)
        mean, v, t, _ = self._project(X)
        shared = self.correlate(X, X)[0] - v @ v.mT + t @ t.mT
        shared = shared.diagonal_scatter(self._unexplained(X, v, t), dim1=-2, dim2=-1)
        return mean, shared * self.variance[..., None, None]

    def marginal_with_gradients(self, X: Tensor) -> tuple[Tensor, ...]:
        """Return μ and s, and their gradients at each point. The trend must be constant."""
        if self._too_many(X):
            return self._in_blocks(self.marginal_with_gradients, X)
        mean, v, t, derivative = self._project(X)
        unexplained = self._unexplained(X, v, t)
        variance = self.variance.unsqueeze(-1)
        deviation = (unexplained * variance).sqrt_()
        kriging_weights = unwhiten(self.factor, torch.addcmul(v, t, self._Q.mT, value=-1))
        weights = torch.stack([self.weights * derivative, kriging_weights * derivative])
        d_mean, d_half = (self._offsets(weights, X) * self.theta.unsqueeze(-2)).unbind()
        rate = (-variance / deviation).masked_fill_(unexplained <= self._floor, 0.0)
        return mean, deviation, d_mean, d_half * rate.unsqueeze(-1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each value less its prediction from the others, and that residual's variance."""
        identity = torch.eye(self.X.shape[-2], dtype=self.X.dtype, device=self.X.device)
        columns = whiten(self.factor, identity)
        precision = (columns - columns @ self._Q @ self._Q.mT).square().sum(-1)
        return self.weights.squeeze(-2) / precision, self.variance.unsqueeze(-1) / precision

    def with_trend(self, coefficients: Tensor) -> "Solver":
        """Return a solver whose mean has these α in place of the best fit. The variance stays."""
        solver = copy.copy(self)
        solver.coefficients = coefficients
        residual = (self.y - solver.trend(self.X)).unsqueeze(-2)
        solver.weights = unwhiten(self.factor, whiten(self.factor, residual))
        return solver

    def with_values(self, y: Tensor) -> "Solver":
        """Return a solver of other values at the same points, with the same factor and σ²."""
        solver = copy.copy(self)
        solver._regress(y)
        return solver

    def with_added(self, noise: Tensor | float) -> "Solver":
        """Return a solver whose variances at new points have this share of σ² more."""
        solver = copy.copy(self)
        solver._added = noise
        return solver

    def shared(self) -> "Solver":
        """Return the solver of no values and σ² = 1, whose covariances all elements share."""
        solver = self.with_values(self.X.new_zeros(self.X.shape[-2]))
        solver.variance, solver.jitter = self.X.new_ones(()), 0.0
        return solver

    def widened(self, factor: float) -> "Solver":
        """Return a solver whose deviations are this many times as large."""
        solver = copy.copy(self)
        solver.variance = self.variance * factor**2
        return solver

    def reinterpolated(self, jitter: float, *, escalate: bool) -> "Solver":
        """Return the exact solver of the smoothed values, with the same mean and σ²."""
        solver = Solver(
            self.X,
            self.smoothed,
            self.theta,
            self.correlation,
            self.basis,
            variance=self.variance,
            ignored=self.ignored,
            jitter=jitter,
            escalate=escalate,
        )
        solver.coefficients, solver.weights = self.coefficients, self.weights
        return solver

    def fantasized(self, X: Tensor) -> "Solver":
        """Return the solver that has seen its own mean, exactly, at `… × m × d` more points.

        α and σ² are held, so the mean stays as it is.
        """

        def longer(column: Tensor | None) -> Tensor | None:
            if column is None:
                return None
            column = column.expand(*column.shape[:-1], self.X.shape[-2])
            return torch.nn.functional.pad(column, (0, X.shape[-2]))

        return (
            Solver(
                append_rows(self.X, X),
                append_rows(self.y.unsqueeze(-1), self.mean(X).unsqueeze(-1)).squeeze(-1),
                self.theta,
                self.correlation,
                self.basis,
                noise=longer(self.noise),
                variance=self.variance,
                ignored=longer(self.ignored),
                jitter=float(self.jitter.min()) if isinstance(self.jitter, Tensor) else self.jitter,
                escalate=self._escalate,
            )
            .with_trend(self.coefficients)
            .with_added(self._added)
        )

    def _too_many(self, X: Tensor, rows_split: bool = True) -> bool:
        """Tell whether X holds more than one block of points, and can be split."""
        if X.numel() <= self._block * X.shape[-1]:
            return False
        return self._own_dimension(X) is not None or (rows_split and X.shape[-2] > self._block)

    def _own_dimension(self, X: Tensor) -> int | None:
        """Return X's first batch dimension that the solver lacks, and that is longer than one."""
        return next((i for i in range(X.dim() - self.weights.dim()) if X.shape[i] > 1), None)

    def _in_blocks(
        self, predict: Callable[[Tensor], tuple[Tensor, ...]], X: Tensor
    ) -> tuple[Tensor, ...]:
        if (dim := self._own_dimension(X)) is None:
            blocks, dim = X.split(self._block, -2), max(X.dim(), self.weights.dim()) - 2
            length = X.shape[-2]
        else:
            length = X.shape[dim]
            blocks = X.split(max(self._block * length // X[..., 0].numel(), 1), dim)
        return join(map(predict, blocks), dim, length)

    def _mean(self, r: Tensor, X: Tensor) -> Tensor:
        trend = self._terms_times(X, self.coefficients.mT)
        if r.dim() == 2 < self.weights.dim():  # for many columns, `@` would copy all the weights
            return (torch.tensordot(self.weights, r.mT, 1) + trend.mT).squeeze(-2)
        return (r @ self.weights.mT + trend).squeeze(-1)

    def _terms_times(self, X: Tensor, matrix: Tensor) -> Tensor:
        """Return m times a matrix, or what broadcasts to that."""
        return matrix if self.basis is constant else self.basis(X) @ matrix

    def _project(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        r, derivative = self.correlate(X, self.X)
        v = whiten(self.factor, r)
        return self._mean(r, X), v, v @ self._Q - self._terms_times(X, self._R_inverse), derivative

    def _unexplained(self, X: Tensor, v: Tensor, t: Tensor) -> Tensor:
        """Return s² / σ². The jitter is taken off, and rounding sets a floor."""
        of_trend = (t * t).squeeze(-1) if t.shape[-1] == 1 else (t * t).sum(-1)
        change = of_trend - (v * v).sum(-1)
        return (change + (self.correlation.diagonal(X) - self.jitter + self._added)).clamp_min(
            self._floor
        )

    def _offsets(self, weights: Tensor, X: Tensor) -> Tensor:
        """Return Σⱼ weightsᵢⱼ · 2 slope · (xᵢ − xⱼ), where j runs over the data."""
        offsets = (weights.sum(-1, keepdim=True) * X - weights @ self.X).mul_(
            2 * self._radial.slope
        )
        return self._radial.without_categories(offsets)

    @property
    def _radial(self) -> Radial:
        assert isinstance(self.correlation, Radial), "a given kernel has no gradient but autograd's"
        return self.correlation
