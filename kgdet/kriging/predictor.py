"""The solver's answers in the units of the data."""

from typing import NamedTuple

import torch
from torch import Tensor

from kgdet.kriging.correlation import correlate
from kgdet.kriging.data import Data
from kgdet.kriging.distributions import KrigingNormal
from kgdet.kriging.settings import Settings
from kgdet.kriging.solver import Solver
from kgdet.kriging.trend import unscale_polynomial


class LeaveOneOut(NamedTuple):
    """Each training value as the other values predict it.

    Attributes:
        mean: The prediction.
        variance: The variance of the value about that prediction.
        residuals: The value less the prediction.
    """

    mean: Tensor
    variance: Tensor
    residuals: Tensor


class Predictor:
    """Factorises scaled data at hyperparameters that are given in the data's own units."""

    def __init__(
        self, settings: Settings, data: Data, theta: Tensor, nugget: Tensor, variance: Tensor | None
    ) -> None:
        self.data, self._trend = data, settings.trend
        self._one_data_set = data.X.dim() == 2 and data.y.dim() == 1
        self.has_gradients = self._one_data_set and settings.trend == "constant"
        basis, unit = data.basis(settings.trend), data.y_scale.squeeze(-1) ** 2
        noise = nugget.unsqueeze(-1)
        if variance is not None:
            variance = variance / unit
            if data.y_variance is not None:
                noise = noise + data.y_variance / variance.unsqueeze(-1)
        self.solver = Solver(
            data.X,
            data.y,
            theta * data.x_scale.squeeze(-2) ** 2,
            settings.nu,
            basis,
            noise=None if data.noise_free else noise,
            variance=variance,
            ignored=data.ignored,
        )
        if variance is None:
            # An estimate of zero would claim certainty everywhere on no evidence.
            silent = data.says_nothing(self.solver.coefficients.shape[-1])
            self.solver.variance = torch.where(silent, 1.0, self.solver.variance)
        self.variance = self.solver.variance * unit
        self._training_noise = noise * self.variance.unsqueeze(-1)
        self.noise = self._training_noise.mean(-1, keepdim=True)

    def coefficients(self) -> Tensor:
        data = self.data
        coefficients = self.solver.coefficients.squeeze(-2) * data.y_scale
        if isinstance(self._trend, str):
            centre, scale = data.x_centre.squeeze(-2), data.x_scale.squeeze(-2)
            coefficients = unscale_polynomial(coefficients, centre, scale)
            coefficients[..., :1] += data.y_centre
        return coefficients

    def marginals(self, X: Tensor, ensemble: bool) -> tuple[Tensor, Tensor]:
        self.check(X)
        if not self._one_data_set:
            return self._marginals(X.unsqueeze(-3) if ensemble else X)
        # With one data set, all the points make one list, whatever their batch.
        mean, variance = (
            part.unflatten(-1, X.shape[:-1]) for part in self._marginals(X.flatten(0, -2))
        )
        return (mean.movedim(0, -2), variance.movedim(0, -2)) if ensemble else (mean, variance)

    def with_gradients(self, X: Tensor) -> tuple[Tensor, ...]:
        """Return μ, s and their gradients at `m × d` points, if `has_gradients`.

        An ensemble's members come second: `m × h`, and `m × h × d`.
        """
        self.check(X)
        data = self.data
        parts = self.solver.marginal_with_gradients(data.scale(X))
        mean, s, d_mean, d_s = parts if parts[0].dim() == 1 else (p.movedim(0, 1) for p in parts)
        rate = data.y_scale / data.x_scale
        mean = torch.addcmul(data.y_centre, mean, data.y_scale)
        return mean, s * data.y_scale, d_mean * rate, d_s * rate

    def posterior(self, X: Tensor) -> KrigingNormal:
        self.check(X)
        mean, covariance = self.solver.joint(self.data.scale(X))
        normal = self._normal(mean, covariance, X.dtype)
        normal.noise = self.noise.to(X.dtype)
        return normal

    def prior(self, X: Tensor) -> KrigingNormal:
        solver, scaled = self.solver, self.data.scale(X)
        psi = correlate(scaled, scaled, solver.theta, solver.nu)[0]
        return self._normal(solver.trend(scaled), psi * solver.variance[..., None, None], X.dtype)

    def training_prior(self, X: Tensor) -> KrigingNormal:
        """Return the prior at the training points, ready to score values with the same factor."""
        data, solver = self.data, self.solver

        def log_prob(y: Tensor) -> Tensor:
            scaled = (y.to(data.y.dtype) - data.y_centre) / data.y_scale
            jacobian = solver.count * data.y_scale.squeeze(-1).log()
            return (solver.log_likelihood(scaled) - jacobian).to(X.dtype)

        normal = self.prior(X)
        normal.noise, normal.observed_log_prob = self._training_noise.to(X.dtype), log_prob
        return normal

    def leave_one_out(self) -> LeaveOneOut:
        data = self.data
        residuals, variance = torch.broadcast_tensors(*self.solver.leave_one_out())
        if data.twin is not None:
            twin = data.twin.expand_as(residuals)
            residuals, variance = residuals.gather(-1, twin), variance.gather(-1, twin)
        mean = (data.y - residuals) * data.y_scale + data.y_centre
        return LeaveOneOut(mean, variance * data.y_scale**2, residuals * data.y_scale)

    def _marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        data = self.data
        mean, variance = self.solver.marginal(data.scale(X))
        return torch.addcmul(data.y_centre, mean, data.y_scale), variance * data.y_scale**2

    def _normal(self, mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> KrigingNormal:
        mean = mean * self.data.y_scale + self.data.y_centre
        covariance = covariance * self.data.y_scale.unsqueeze(-1) ** 2
        return KrigingNormal(mean.to(dtype), covariance.expand(*mean.shape, -1).to(dtype))

    def check(self, X: Tensor) -> None:
        d = self.data.X.shape[-1]
        if X.dim() < 2 or X.shape[-1] != d or not X.is_floating_point():
            raise ValueError(
                f"X is {X.dtype} of shape {tuple(X.shape)}, but the model has {d} inputs: "
                f"give floating-point numbers of shape … × q × {d}."
            )
