"""θ, σ² and the nugget as the parameters of a GPyTorch module."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn import Parameter

from kgdet.kriging.data import Data, Observations
from kgdet.kriging.likelihood import PRIOR_DEVIATION, prior_log_theta
from kgdet.kriging.predictor import Predictor
from kgdet.kriging.settings import Settings
from kgdet.support.hardware import precise, to_tensor


class Hyperparameters(Module):
    """Keeps ln θ, ln σ² and ln nugget in the data's own units, so that they outlast a rescaling.

    ln σ² counts only while `variance_is_held`. Otherwise σ² takes its closed form.

    Args:
        settings: The model's options.
        data: The scaled data, from which the starting values come.
        theta: A θ to hold fixed, or None.
        like: Gives the dtype and the device.
    """

    def __init__(self, settings: Settings, data: Data, theta: Any, like: Tensor) -> None:
        super().__init__()
        self.settings, self.theta_is_fixed = settings, theta is not None
        median = prior_log_theta(data.X.shape[-1]) - data.log_theta_shift
        median = median[..., :1] if settings.isotropic else median
        log_theta = median if theta is None else settings.checked_theta(theta, data.X).log()
        self.is_ensemble = settings.num_samples is not None or (
            self.theta_is_fixed and log_theta.dim() == 2
        )
        if self.is_ensemble:
            _check_unbatched(data.y)
        if settings.num_samples is not None:
            log_theta = log_theta.expand(settings.num_samples, -1)
        batch = torch.broadcast_shapes(log_theta.shape[:-1], data.X.shape[:-2])
        log_theta = log_theta.expand(*batch, -1).to(like).clone()
        self.log_theta = Parameter(log_theta, requires_grad=not self.theta_is_fixed)
        known_noise = data.y_variance is not None
        log_variance = (2 * data.y_scale.squeeze(-1).log() + math.log(0.1)).expand(batch)
        self.log_variance = Parameter(log_variance.to(like).clone(), requires_grad=known_noise)
        self.register_buffer("variance_is_held", like.new_tensor(known_noise, dtype=torch.bool))
        if settings.fixed_nugget is None:
            self.log_nugget = Parameter(like.new_full(batch, math.log(1e-2)))
        if settings.prior and not self.theta_is_fixed:
            self.register_buffer("prior_median", median.to(like), persistent=False)
            normal = NormalPrior(like.new_zeros(()), like.new_tensor(PRIOR_DEVIATION))
            self.register_prior("theta_prior", normal, _log_theta_from_median)

    @property
    def nugget(self) -> Tensor:
        if (fixed := self.settings.fixed_nugget) is None:
            return self.log_nugget.detach().exp()
        return torch.full_like(self.log_variance, fixed)

    def tensors(self) -> list[Tensor]:
        """Return all that a factorisation depends on."""
        return [*self._parameters.values(), self.variance_is_held]

    def factorise(self, observations: Observations, *, detach: bool = True) -> Predictor:
        def value(logarithm: Tensor) -> Tensor:
            return precise(logarithm.detach() if detach else logarithm).exp()

        data, fixed = self.settings.scale(observations), self.settings.fixed_nugget
        return Predictor(
            self.settings,
            data,
            theta=value(self.log_theta),
            nugget=value(self.log_nugget) if fixed is None else data.X.new_tensor(fixed),
            variance=value(self.log_variance) if self.variance_is_held else None,
        )

    def hold_variance(self, variance: Tensor) -> None:
        """Keep σ² at this value until the next `fit`."""
        self.log_variance.data = variance.detach().log().to(self.log_variance)
        self.variance_is_held.fill_(True)

    def fit(self, observations: Observations, rng: np.random.Generator) -> None:
        """Estimate or sample all that is not fixed, for each data set in turn."""
        batch = torch.broadcast_shapes(observations.y.shape[:-1], self.log_theta.shape[:-1])
        log_theta = self.log_theta.expand(*batch, -1)
        if self.settings.num_samples is None:
            members = [(observations.member(batch, i), log_theta[i]) for i in np.ndindex(batch)]
        else:
            _check_unbatched(observations.y)
            members = [(observations, log_theta[0])]
        rows = torch.cat([self._fitted(*member, rng) for member in members])
        rows = rows.reshape(*batch, -1).to(self.log_theta)
        thetas = log_theta.shape[-1]
        # Conditioning can enlarge the batch, so the values are replaced rather than overwritten.
        if not self.theta_is_fixed:
            self.log_theta.data = rows[..., :thetas].clone()
        if self.settings.fixed_nugget is None:
            self.log_nugget.data = rows[..., thetas].clone()
        if observations.noise is not None:
            self.log_variance.data = rows[..., -1].clone()
        self.variance_is_held.fill_(observations.noise is not None)

    def _fitted(self, member: Observations, log_theta: Tensor, rng: np.random.Generator) -> Tensor:
        data = self.settings.scale(member)
        shift = data.log_theta_shift[: len(log_theta)]
        fixed = log_theta + shift if self.theta_is_fixed else None
        with torch.inference_mode():
            parameters = self.settings.fit(data, fixed, rng)
        rows = to_tensor(parameters, data.X)
        rows[:, : len(shift)] -= shift
        if member.noise is not None:
            rows[:, -1] += 2 * data.y_scale.log()
        return rows


def _log_theta_from_median(module: Hyperparameters) -> Tensor:
    return module.log_theta - module.prior_median


def _check_unbatched(y: Tensor) -> None:
    if y.dim() > 1:
        raise ValueError(
            f"An ensemble needs unbatched data, but these have batch shape {tuple(y.shape[:-1])}. "
            "Build one model for each data set, or give a single θ and no num_samples."
        )
