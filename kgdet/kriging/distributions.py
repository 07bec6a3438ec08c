"""GPyTorch's and BoTorch's distribution objects, freed of their absolute floors and jitters."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.posteriors import GPyTorchPosterior, PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import MCMC_DIM, GaussianMixturePosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.settings import min_variance
from linear_operator import to_linear_operator
from torch import Tensor

from kgdet.kriging.linalg import add_diagonal, cholesky
from kgdet.kriging.warp import Warp
from kgdet.support.hardware import precise

# BoTorch's posteriors have a mean and a variance, which their base class does not declare.
WithMoments = GPyTorchPosterior | TransformedPosterior | EnsemblePosterior | PosteriorList


class KrigingNormal(MultivariateNormal):
    """A normal that works in any units, and whose covariance may be singular.

    Attributes:
        noise: The variance that observing it adds.
        observed_log_prob: The exact log density of noisy values, if the model has factorised it.
    """

    noise: Tensor | None = None
    observed_log_prob: Callable[[Tensor], Tensor] | None = None
    _log_prob: Callable[[Tensor], Tensor] | None = None

    def __init__(self, mean: Tensor, covariance_matrix: Any, validate_args: bool = False) -> None:
        # A plain tensor would be factorised at once.
        super().__init__(mean, to_linear_operator(covariance_matrix), validate_args)

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(self.loc.shape)

    def observed(self, noise: Tensor) -> "KrigingNormal":
        """Return the distribution of observations with this noise variance."""
        covariance = add_diagonal(self.lazy_covariance_matrix.to_dense(), noise)
        observed = KrigingNormal(self.loc.expand(covariance.shape[:-1]), covariance)
        observed._log_prob = self.observed_log_prob
        return observed

    def log_prob(self, value: Tensor) -> Tensor:
        if self._log_prob is not None:
            return self._log_prob(value)
        return torch.distributions.MultivariateNormal(
            self.loc, scale_tril=self._root(), validate_args=False
        ).log_prob(value)

    def rsample(
        self, sample_shape: tuple[int, ...] = (), base_samples: Tensor | None = None
    ) -> Tensor:
        if base_samples is None:
            shape = (*sample_shape, *self.loc.shape)
            base_samples = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.loc + torch.einsum("...ij,...j->...i", self._root(), base_samples)

    def _root(self) -> Tensor:
        covariance = precise(self.lazy_covariance_matrix.to_dense())
        size = covariance.detach().diagonal(dim1=-2, dim2=-1).amax(-1)[..., None, None]
        size = size.clamp_min(torch.finfo(size.dtype).tiny)
        return (cholesky(covariance / size)[0] * size.sqrt()).to(self.loc.dtype)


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
        return self._warp.inverse(self._latent.quantile(value)).to(self.dtype)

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


def warn_if_a_list_will_floor(variance: Callable[[], Tensor], dtype: torch.dtype) -> None:
    """Call this from `posterior`, with a function that returns σ².

    `ModelListGP` joins its members' normals in one of GPyTorch's. It tells a member nothing of
    that, so the only sign is who has called.
    """
    floor = min_variance.value(dtype)
    frame = inspect.currentframe()
    caller = frame.f_back.f_back if frame and frame.f_back else None
    owner = caller.f_locals.get("self") if caller else None
    if isinstance(owner, ModelListGP) and len(owner.models) > 1 and variance().min() < 1e4 * floor:
        warnings.warn(
            f"ModelListGP raises every variance to GPyTorch's floor of {floor:g}, which hides much "
            "of this output's. Rescale train_Y, or call the member's own posterior. kgdet's "
            "acquisition functions are not affected.",
            stacklevel=5,
        )


class _NoiseFromModel:
    """The nugget's noise is a multiple of σ², so the model sends it along with its output."""

    def marginal(self, distribution: MultivariateNormal, *_: Any, **options: Any) -> KrigingNormal:
        if not isinstance(distribution, KrigingNormal) or distribution.noise is None:
            raise UnsupportedError(
                "Kriging's likelihood takes only what model(X) returns. BoTorch's loo_cv would "
                "ignore the uncertainty of the trend: call model.leave_one_out() instead."
            )
        return distribution.observed(options.get("noise", distribution.noise))


class NuggetLikelihood(_NoiseFromModel, GaussianLikelihood):
    """Noise of variance σ² times the nugget, which is none by default."""

    noise: Tensor | None = None  # the model keeps this up to date

    def __init__(self) -> None:
        # GaussianLikelihood's own constructor would add a noise parameter that nothing uses.
        super(GaussianLikelihood, self).__init__(noise_covar=None)


class KnownNoiseLikelihood(_NoiseFromModel, FixedNoiseGaussianLikelihood):
    """Known noise variances, kept as given however small they are."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__(torch.ones_like(noise))
        self.noise_covar.noise = noise
