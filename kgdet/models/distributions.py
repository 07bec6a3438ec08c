"""GPyTorch's distributions, likelihoods and kernel, freed of absolute floors and jitters."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator import to_dense
from linear_operator.operators import (
    BlockDiagLinearOperator,
    DenseLinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from kgdet.gp.correlation import correlate
from kgdet.gp.linalg import add_diagonal, cholesky
from kgdet.gp.process import GaussianProcess
from kgdet.support.hardware import precise

# As a share of the largest variance.
_LARGEST_JITTER = 1e-3


class Covariance(DenseLinearOperator):
    """A covariance that may be singular. Its factor takes the least jitter, in its own units."""

    def cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        root = root_of(self.tensor).to(self.tensor.dtype)
        return TriangularLinearOperator(root.mT if upper else root, upper=upper)


def root_of(covariance: Tensor, jitter: float = 0.0) -> Tensor:
    """Return a lower factor in float64, with at least this share of the largest variance added."""
    covariance = precise(covariance)
    size = covariance.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1)[..., None, None]
    size = size.clamp_min(torch.finfo(size.dtype).tiny)
    covariance = covariance / size
    with suppress(FloatingPointError):
        return cholesky(covariance, jitter, most=_LARGEST_JITTER)[0] * size.sqrt()
    if covariance.isfinite().all():
        # Where a model is all but certain, rounding is as large as the covariance itself. No jitter
        # could then be small, so the negative directions are taken out.
        strengths, axes = torch.linalg.eigh(covariance.detach())
        covariance = covariance - (axes * strengths.clamp_max(0).unsqueeze(-2)) @ axes.mT
    return cholesky(covariance, jitter)[0] * size.sqrt()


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
        super().__init__(mean, Covariance(to_dense(covariance_matrix)), validate_args)

    @classmethod
    def posterior(cls, process: GaussianProcess, X: Tensor) -> "KrigingNormal":
        mean, covariance = process.joint(X)
        normal = cls(mean.to(X.dtype), covariance.to(X.dtype))
        normal.noise = process.noise.mean(-1, keepdim=True).to(X.dtype)
        return normal

    @classmethod
    def prior(
        cls, process: GaussianProcess, X: Tensor, *, at_data: bool = False
    ) -> "KrigingNormal":
        """At the data's own points, it is ready to score values with the process's factor."""
        mean, covariance = process.prior(X)
        normal = cls(mean.to(X.dtype), covariance.to(X.dtype))
        if at_data:
            normal.noise = process.noise.to(X.dtype)
            normal.observed_log_prob = lambda y: process.log_density(precise(y)).to(X.dtype)
        return normal

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1).expand(self.loc.shape)

    def observed(self, noise: Tensor) -> "KrigingNormal":
        """Return the distribution of observations with this noise variance."""
        covariance = add_diagonal(self.lazy_covariance_matrix.to_dense(), noise)
        observed = KrigingNormal(self.loc.expand(covariance.shape[:-1]), covariance)
        observed._log_prob = self.observed_log_prob
        return observed

    def affine(self, offset: Tensor, gain: Tensor) -> "KrigingNormal":
        """Return the distribution of offset + gain · y, given one of each for each batch."""
        mean, covariance = offset + gain * self.loc, self.lazy_covariance_matrix.to_dense()
        covariance = covariance * gain.square().unsqueeze(-1)
        return KrigingNormal(mean.to(self.loc.dtype), covariance.to(self.loc.dtype))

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
        return self.lazy_covariance_matrix.cholesky().to_dense()


class IndependentNormals(MultitaskMultivariateNormal):
    """The `… × q × m` outputs of several columns, each of which is a `KrigingNormal`."""

    # A transform may build this class from any covariance, which GPyTorch must then handle.
    _blocks: KrigingNormal | None = None

    @classmethod
    def of(cls, normal: KrigingNormal, dim: int) -> "IndependentNormals":
        """Join the columns that lie along this dimension of the normal's mean."""
        covariance = normal.lazy_covariance_matrix.to_dense().movedim(dim - 1, -3)
        blocks = KrigingNormal(normal.loc.movedim(dim, -2), covariance)
        diagonal = BlockDiagLinearOperator(blocks.lazy_covariance_matrix)
        joined = cls(blocks.loc.mT, diagonal, interleaved=False)
        joined._blocks = blocks
        return joined

    @property
    def variance(self) -> Tensor:
        return super().variance if self._blocks is None else self._blocks.variance.mT

    def log_prob(self, value: Tensor) -> Tensor:
        if self._blocks is None:
            return super().log_prob(value)
        return self._blocks.log_prob(value.mT).sum(-1)

    def rsample(
        self, sample_shape: tuple[int, ...] = (), base_samples: Tensor | None = None
    ) -> Tensor:
        if self._blocks is None:
            return super().rsample(torch.Size(sample_shape), base_samples)
        if base_samples is not None:  # as GPyTorch reads them: column after column
            base_samples = base_samples.reshape(base_samples.mT.shape)
        return self._blocks.rsample(sample_shape, base_samples).mT.contiguous()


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
    known_noise = None

    def __init__(self) -> None:
        # GaussianLikelihood's own constructor would add a noise parameter that nothing uses.
        super(GaussianLikelihood, self).__init__(noise_covar=None)


class KnownNoiseLikelihood(_NoiseFromModel, FixedNoiseGaussianLikelihood):
    """Known noise variances, kept as given however small they are."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__(torch.ones_like(noise))
        self.noise_covar.noise = noise

    @property
    def known_noise(self) -> Tensor:
        """The tensor that was given, where `noise` makes a new one each time."""
        return self.noise_covar.noise


class KrigingKernel(Kernel):
    """σ² ψ, on inputs after the model's `input_transform`. It is a view, and cannot be trained."""

    def __init__(self, process: GaussianProcess, like: Tensor) -> None:
        super().__init__(batch_shape=process.variance.shape)
        self._process, self._like = process, like

    @property
    def lengthscale(self) -> Tensor:
        """The `batch × 1 × d` distances along each input at which l is 1."""
        return self._process.lengthscales.to(self._like)

    @property
    def outputscale(self) -> Tensor:
        return self._process.variance.to(self._like)

    @property
    def base_kernel(self) -> Self:
        """The kernel itself, for code that expects to find the lengthscales inside a scale."""
        return self

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        process, solver = self._process, self._process.solver
        A, B = process.coordinates(x1), process.coordinates(x2)
        psi = correlate(A, B, solver.theta, solver.correlation)[0]
        covariance = (psi * self._process.variance[..., None, None]).to(x1.dtype)
        return torch.diagonal(covariance, dim1=-2, dim2=-1) if diag else covariance
