"""A process's answers in the units of the data, and in GPyTorch's shapes.

Where the model has a warp, they are those of the latent values.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kgdet.gp.correlation import correlate
from kgdet.gp.process import Process
from kgdet.gp.trend import unscale_polynomial
from kgdet.models.distributions import KrigingNormal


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
    """Wraps a process.

    Attributes:
        variance: σ².
        noise: The variance that observing a new point adds.
    """

    def __init__(self, process: Process) -> None:
        self.process, self.data, self.solver = process, process.data, process.solver
        self.variance = self.solver.variance * self.data.y_scale.squeeze(-1) ** 2
        noise = process.inputs.noise
        self._training_noise = self.variance.unsqueeze(-1) * (0 if noise is None else noise)
        self.noise = self._training_noise.mean(-1, keepdim=True)

    @property
    def needs_gradients(self) -> bool:
        """Whether it is part of a graph, and so serves one backward pass only."""
        return self.solver.weights.requires_grad

    def coefficients(self) -> Tensor:
        data = self.data
        coefficients = self.solver.coefficients.squeeze(-2) * data.y_scale
        if isinstance(self.process.likelihood.settings.trend, str):
            centre, scale = data.x_centre.squeeze(-2), data.x_scale.squeeze(-2)
            coefficients = unscale_polynomial(coefficients, centre, scale)
            coefficients[..., :1] += data.y_centre
        return coefficients

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        self.process.check(X)
        mean, s = self.process.pointwise(self.process.moments, X)
        scale = self.data.y_scale
        return torch.addcmul(self.data.y_centre, mean, scale), (s * scale).square()

    def posterior(self, X: Tensor) -> KrigingNormal:
        self.process.check(X)
        X = X.unsqueeze(-3) if self.process.ensemble else X
        mean, covariance = self.solver.joint(self.process.coordinates(X))
        normal = self._normal(mean, covariance, X.dtype)
        normal.noise = self.noise.to(X.dtype)
        return normal

    def prior(self, X: Tensor) -> KrigingNormal:
        solver, points = self.solver, self.process.coordinates(X)
        psi = correlate(points, points, solver.theta, solver.correlation)[0]
        return self._normal(solver.trend(points), psi * solver.variance[..., None, None], X.dtype)

    def training_prior(self, X: Tensor) -> KrigingNormal:
        """Return the prior at the training points, ready to score values with the same factor.

        That score has the warp's Jacobian, and every prior but the one that GPyTorch adds for θ.
        """
        process, solver = self.process, self.solver

        def log_prob(y: Tensor) -> Tensor:
            jacobian = solver.count * self.data.y_scale.squeeze(-1).abs().log()
            value = solver.log_likelihood(process.latent(y.to(solver.y.dtype))) - jacobian
            for part in process.likelihood.parts[1:]:
                offsets = (process.values[part.name] - part.centre) / part.deviation
                value = value - offsets.square().sum(-1) / 2
            return sum(process.inputs.log_weights, value).to(X.dtype)

        normal = self.prior(X)
        normal.noise, normal.observed_log_prob = self._training_noise.to(X.dtype), log_prob
        return normal

    def leave_one_out(self) -> LeaveOneOut:
        data = self.data
        residuals, variance = torch.broadcast_tensors(*self.solver.leave_one_out())
        if data.twin is not None:
            twin = data.twin.expand_as(residuals)
            residuals, variance = residuals.gather(-1, twin), variance.gather(-1, twin)
        mean = (self.solver.y - residuals) * data.y_scale + data.y_centre
        return LeaveOneOut(mean, variance * data.y_scale**2, residuals * data.y_scale)

    def _normal(self, mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> KrigingNormal:
        mean = mean * self.data.y_scale + self.data.y_centre
        covariance = covariance * self.data.y_scale.unsqueeze(-1) ** 2
        return KrigingNormal(mean.to(dtype), covariance.expand(*mean.shape, -1).to(dtype))
