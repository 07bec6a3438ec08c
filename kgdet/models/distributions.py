"""GPyTorch's distributions and likelihoods, freed of absolute floors and jitters."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from linear_operator import to_dense
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from kgdet.gp.linalg import add_diagonal
from kgdet.gp.process import GaussianProcess
from kgdet.models.covariance import Covariance, Deferred
from kgdet.support.hardware import precise

# With more points than this, a posterior's covariance waits until something asks for it.
_MANY_POINTS = 256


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
        if not isinstance(
            covariance_matrix, Deferred
        ):  # a plain tensor would be factorised at once
            covariance_matrix = Covariance(to_dense(covariance_matrix))
        super().__init__(mean, covariance_matrix, validate_args)

    @classmethod
    def posterior(cls, process: GaussianProcess, X: Tensor) -> "KrigingNormal":
        if process.points(X).shape[-2] > _MANY_POINTS:
            (mean, s), X = process.moments(X), X.clone()
            variance = s.square().expand_as(mean).to(X.dtype)
            normal = cls(mean.to(X.dtype), Deferred(variance, make=lambda: process.joint(X)[1]))
        else:
            mean, covariance = process.joint(X)
            normal = cls(mean.to(X.dtype), covariance.to(X.dtype))
        normal.noise = _usual(process.noise).to(X.dtype)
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
        covariance = self.lazy_covariance_matrix.changed(
            lambda matrix: add_diagonal(matrix, noise), lambda diagonal: diagonal + noise
        )
        observed = KrigingNormal(self.loc.expand(covariance.shape[:-1]), covariance)
        observed._log_prob = self.observed_log_prob
        return observed

    def affine(self, offset: Tensor, gain: Tensor) -> "KrigingNormal":
        """Return the distribution of offset + gain · y, given one of each for each batch."""
        covariance = self.lazy_covariance_matrix.changed(
            lambda matrix: matrix * gain.square().unsqueeze(-1),
            lambda diagonal: diagonal * gain.square(),
        )
        return KrigingNormal((offset + gain * self.loc).to(self.loc.dtype), covariance)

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
        covariance = normal.lazy_covariance_matrix.changed(
            lambda matrix: matrix.movedim(dim - 1, -3), lambda diagonal: diagonal.movedim(dim, -2)
        )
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

    shown: Tensor | None = None  # the model keeps this up to date
    known_noise = None

    def __init__(self) -> None:
        # GaussianLikelihood's own constructor would add a noise parameter that nothing uses.
        super(GaussianLikelihood, self).__init__(noise_covar=None)

    @property
    def noise(self) -> Tensor | None:
        return self.shown

    @noise.setter
    def noise(self, _: Any) -> None:
        raise UnsupportedError(
            'The noise follows from the nugget: build the model with nugget=…, with nugget="mle", '
            "or with the variances as train_Yvar."
        )


class KnownNoiseLikelihood(_NoiseFromModel, FixedNoiseGaussianLikelihood):
    """Known noise variances, kept as given however small they are."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__(torch.ones_like(noise))
        self.noise_covar.noise = noise

    @property
    def known_noise(self) -> Tensor:
        """The tensor that was given, where `noise` makes a new one each time."""
        return self.noise_covar.noise


def _usual(noise: Tensor) -> Tensor:
    """BoTorch's convention is the mean. But its entropy search adds a noisy point to exact data."""
    if noise.shape[-1] == 1:
        return noise
    return noise.mean(-1, keepdim=True) * (2 * (noise > 0).sum(-1, keepdim=True) >= noise.shape[-1])
