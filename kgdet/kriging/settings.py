"""The options of a Kriging model, checked, and what they mean for a fit."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.kriging import mle, slice_sampling
from kgdet.kriging.correlation import SMOOTHNESSES
from kgdet.kriging.data import Data, Observations
from kgdet.kriging.likelihood import Likelihood
from kgdet.kriging.trend import POLYNOMIALS, Basis
from kgdet.support.arrays import Array
from kgdet.support.hardware import precise_dtype, to_numpy


@dataclass(frozen=True)
class Settings:
    """The keyword arguments of `Kriging`."""

    trend: str | Basis
    nu: float
    isotropic: bool
    nugget: float | str
    prior: bool
    num_samples: int | None

    def __post_init__(self) -> None:
        if not callable(self.trend) and self.trend not in list(POLYNOMIALS):
            raise ValueError(f"trend is {self.trend!r}: use one of {[*POLYNOMIALS]} or a callable.")
        if self.nu not in SMOOTHNESSES:
            raise ValueError(f"nu is {self.nu!r}: use 1.5, 2.5 or math.inf.")
        if self.nugget != "mle" and not (
            isinstance(self.nugget, Real) and 0 <= float(self.nugget) < math.inf
        ):
            raise ValueError(f'nugget is {self.nugget!r}: use a number of 0 or more, or "mle".')
        if self.num_samples is not None and not (
            isinstance(self.num_samples, Integral) and self.num_samples >= 1
        ):
            raise ValueError(f"num_samples is {self.num_samples!r}: use 1 or more, or None.")

    @property
    def fixed_nugget(self) -> float | None:
        return None if self.nugget == "mle" else float(self.nugget)

    def scale(self, observations: Observations) -> Data:
        exact, centred = self.nugget == 0, isinstance(self.trend, str)
        return Data.scaled(observations, isotropic=self.isotropic, exact=exact, centred=centred)

    def checked_theta(self, theta: Any, X: Tensor) -> Tensor:
        """Return a given θ as a `d` or `h × d` tensor, with one column if it is isotropic."""
        d = X.shape[-1]
        theta = torch.as_tensor(theta, dtype=precise_dtype(X.device), device=X.device)
        theta = torch.atleast_1d(theta.detach())
        if theta.dim() > 2 or theta.shape[-1] not in (1, d) or not theta.numel():
            raise ValueError(
                f"theta has shape {tuple(theta.shape)}: give one number, {d} of them, "
                f"or h × {d} for an ensemble."
            )
        if not (theta.isfinite() & (theta > 0)).all():
            raise ValueError(f"theta is {theta.tolist()}: give positive, finite numbers.")
        if self.num_samples is not None:
            raise ValueError("theta holds θ fixed, and num_samples samples it: give only one.")
        if self.isotropic and (theta != theta[..., :1]).any():
            raise ValueError(f"theta is {theta.tolist()}, but isotropic=True: give one number.")
        return theta[..., :1] if self.isotropic else theta.expand(*theta.shape[:-1], d)

    def fit(self, data: Data, log_theta: Tensor | None, rng: np.random.Generator) -> Array:
        """Return rows of `Likelihood` parameters for one data set: the mode, or the samples."""
        basis = data.basis(self.trend)
        likelihood = Likelihood(
            data.X,
            data.y,
            self.nu,
            basis,
            groups=np.zeros(data.X.shape[-1], dtype=int) if self.isotropic else None,
            prior=self.prior,
            nugget=self.fixed_nugget,
            y_variance=data.y_variance,
            ignored=data.ignored,
        )
        if log_theta is not None:
            for vector in (likelihood.lower, likelihood.centre, likelihood.upper):
                vector[: likelihood.thetas] = to_numpy(log_theta)
        size = len(likelihood.centre)
        fixed = (likelihood.lower == likelihood.upper).all()
        if fixed or data.says_nothing(basis(data.X).shape[-1]):
            return np.tile(likelihood.centre, (self.num_samples or 1, 1))
        rows = mle.estimate(likelihood, rng)[None]
        if self.num_samples is not None:
            rows = slice_sampling.sample(
                likelihood, rows[0], self.num_samples, rng, burn_in=10 + 3 * size, thinning=1 + size
            )
        return mle.interpolating(likelihood, rows) if data.noise_free else rows
