"""The BoTorch posteriors of our models, in any units and through a warp."""

import warnings
from typing import NoReturn

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from kgdet.gp.warp import Warp
from kgdet.models.distributions import KrigingNormal
from kgdet.models.transforms import is_wrapped
from kgdet.support.hardware import precise

# BoTorch's posteriors have a mean and a variance, which their base class does not declare.
WithMoments = GPyTorchPosterior | TransformedPosterior | EnsemblePosterior | PosteriorList

_REMEDY = (
    "Give such a tool model.latent, the Gaussian model of the warped values, or build the model "
    "with warp=False. For an interval, use posterior.quantile(torch.tensor([0.025, 0.975]))."
)


class MixturePosterior(GaussianMixturePosterior):
    """The posterior of an ensemble, with a variance that survives a large offset in y."""

    @property
    def mixture_variance(self) -> Tensor:
        return _mixture_variance(self.mean, self.variance)


class WarpedPosterior(TransformedPosterior):
    """The posterior of values whose warp is Gaussian. Its mean and variance are exact.

    The warp's long tail can make them huge, so take the median and intervals from `quantile`.
    """

    def __init__(self, latent: GPyTorchPosterior, warp: Warp) -> None:
        super().__init__(latent, lambda samples: warp.inverse(samples).to(samples.dtype))
        self._latent, self._warp = latent, warp

    @property
    def latent(self) -> GPyTorchPosterior:
        """The Gaussian posterior of the warped values."""
        return self._latent

    @property
    def distribution(self) -> NoReturn:
        raise AttributeError(
            f"This posterior is not Gaussian, since the model warps its values. {_REMEDY}"
        )

    mvn = distribution

    @property
    def median(self) -> Tensor:
        """That of each member, if the model is an ensemble."""
        return self._warp.inverse(self._latent.mean).to(self.dtype)

    @property
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        return self._checked_moments()[1]

    @property
    def mixture_mean(self) -> Tensor:
        """The mean over an ensemble's members too."""
        return self.mean.mean(MCMC_DIM)

    @property
    def mixture_variance(self) -> Tensor:
        return _mixture_variance(*self._checked_moments())

    def quantile(self, value: Tensor) -> Tensor:
        latent = self._latent.quantile(value)
        if not isinstance(self._latent, MixturePosterior):
            return self._warp.inverse(latent).to(self.dtype)
        return self._warp.inverse(latent.unsqueeze(MCMC_DIM)).squeeze(MCMC_DIM).to(self.dtype)

    def density(self, value: Tensor) -> Tensor:
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        normal = torch.distributions.Normal(self._latent.mean, self._latent.variance.sqrt())
        density = normal.log_prob(self._warp.forward(value)).exp() * self._warp.slope(value)
        return density.to(self.dtype)

    def _checked_moments(self) -> tuple[Tensor, Tensor]:
        """Warn if the deviation misleads: a Gaussian's reaches to its 16% and 84% quantiles."""
        mean, variance = self._moments()
        if not is_wrapped(variance):  # `torch.func` lets no value be read
            s = precise(self._latent.variance).sqrt()
            spread = self._warp.median_and_spread(precise(self._latent.mean), s)[1]
            # Where the warp is all but linear, a difference would only be rounding.
            if (
                (variance.sqrt() > 2 * spread)
                & (s > 0.01 * self._warp.width.abs())
                & self._warp.best.isfinite()
            ).any():
                warnings.warn(
                    "The warp's long tail dominates this posterior's mean and variance, so a tool "
                    f"that takes it for a Gaussian will be misled. {_REMEDY}",
                    stacklevel=3,
                )
        return mean, variance

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._warp.moments(
            precise(self._latent.mean), precise(self._latent.variance)
        )
        return mean.to(self.dtype), variance.to(self.dtype)


def _mixture_variance(means: Tensor, variances: Tensor) -> Tensor:
    return variances.mean(MCMC_DIM) + means.var(MCMC_DIM, correction=0)


def unfloored(posterior: Posterior, ensemble: bool) -> Posterior:
    """Take back a normal that a transform has put in GPyTorch's class, which has a floor."""
    if type(posterior) is not GPyTorchPosterior:
        return posterior
    normal = posterior.distribution
    if not isinstance(normal, KrigingNormal | MultitaskMultivariateNormal):
        normal = KrigingNormal(normal.loc, normal.lazy_covariance_matrix)
    return MixturePosterior(normal) if ensemble else GPyTorchPosterior(normal)
