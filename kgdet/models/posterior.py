"""The BoTorch posteriors of our models, in any units and through a warp."""

import torch
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from torch import Tensor

from kgdet.gp.warp import Warp
from kgdet.models.distributions import KrigingNormal
from kgdet.support.hardware import precise

# BoTorch's posteriors have a mean and a variance, which their base class does not declare.
WithMoments = GPyTorchPosterior | TransformedPosterior | EnsemblePosterior | PosteriorList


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
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        return self._moments()[1]

    @property
    def mixture_mean(self) -> Tensor:
        """The mean over an ensemble's members too."""
        return self.mean.mean(MCMC_DIM)

    @property
    def mixture_variance(self) -> Tensor:
        return _mixture_variance(*self._moments())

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
