"""Kriging as a BoTorch model."""

from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling import MCSampler
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.kernels import Kernel
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from kgdet.gp.correlation import Given
from kgdet.gp.settings import Settings
from kgdet.gp.trend import Basis
from kgdet.gp.warp import Warp
from kgdet.models import learning
from kgdet.models.distributions import (
    IndependentNormals,
    KnownNoiseLikelihood,
    NuggetLikelihood,
)
from kgdet.models.exact_gp import KrigingGP
from kgdet.models.kernels import KrigingKernel, ScaledKernel
from kgdet.models.paths import KrigingPaths, draw_paths
from kgdet.models.posterior import WarpedPosterior, WithMoments, unfloored
from kgdet.models.training_data import check_tensors, refuse_options
from kgdet.models.transforms import is_one_to_many
from kgdet.support.hardware import threads_for
from kgdet.support.storage import public, public_within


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


@public
class Kriging(KrigingGP, FantasizeMixin):
    """Exact Kriging with a Matérn correlation, a GLS trend and a closed-form process variance.

    Without noise it interpolates. It scales its own data, and follows their device and dtype
    while it factorises in float64. With basis row m and correlation row r, its mean is
    m α + r Ψ⁻¹ (y − F α), and its variance includes the uncertainty of α.

        model = Kriging(X, Y).fit()
        posterior = model.posterior(new_X)

    Args:
        train_X: The `batch × n × d` points, in any units.
        train_Y: Their `batch × n × m` values. Each column has parameters of its own.
        train_Yvar: Known noise variances, shaped like `train_Y`.
        input_transform: A BoTorch input transform. `fit` learns its parameters, if it has any.
        outcome_transform: A BoTorch outcome transform.
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a callable from `… × d` to `… × p`.
        nu: The Matérn smoothness: 1.5, 2.5, or `math.inf` for the Gaussian correlation.
        isotropic: Whether all inputs share one θ.
        nugget: A constant on the correlation matrix's diagonal, or `"mle"` to estimate it. With
            None, the fit takes one if the likelihood clearly asks for it and `theta` is not given.
        theta: 1 / lengthscale², held fixed. An `h × d` tensor gives an ensemble. Like `isotropic`
            and `trend`, it refers to the units of `train_X` after `input_transform`.
        prior: Whether θ has a weak log-normal prior. `False` is the plain likelihood.
        num_samples: Makes `fit` slice-sample this many θ, as a BoTorch ensemble.
        covar_module: A GPyTorch kernel in place of the Matérn one, which `fit` fits with its priors
            and constraints. `nugget` is then a share of its mean variance at the points.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        trend: str | Basis = "constant",
        nu: float = 2.5,
        isotropic: bool = False,
        nugget: float | str | None = 0.0,
        theta: Any = None,
        prior: bool = True,
        num_samples: int | None = None,
        covar_module: Kernel | None = None,
        **refused: Any,
    ) -> None:
        refuse_options(self, refused)
        has_kernel = covar_module is not None
        settings = Settings(trend, nu, isotropic, nugget, prior, num_samples, has_kernel=has_kernel)
        if has_kernel:
            _refuse_beside_kernel(settings, theta)
        check_tensors(train_X, train_Y, train_Yvar)
        super().__init__(
            settings,
            train_X,
            train_Y,
            train_Yvar,
            input_transform,
            outcome_transform,
            theta,
            covar_module,
        )

    @property
    def theta(self) -> Tensor:
        """1 / lengthscale² of each input: `batch × d`. Columns, then members, end the batch."""
        if self.hyperparameters.kernel is not None:
            raise UnsupportedError("A given kernel has no theta: read model.covar_module instead.")
        theta = self.hyperparameters.log_theta.detach().exp()
        return theta.expand(*theta.shape[:-1], self.observations().X.shape[-1])

    @property
    def process_variance(self) -> Tensor:
        """σ², in the squared units of `train_Y` after `outcome_transform`."""
        process = self.process()
        size = given.size if isinstance(given := process.solver.correlation, Given) else 1
        return (process.variance / size).to(self.train_targets)

    @property
    def trend_coefficients(self) -> Tensor:
        """The `batch × p` weights of 1, of each xᵢ, and of each xᵢxⱼ with i ≤ j, in that order."""
        return self.process().trend_coefficients().to(self.train_targets)

    @property
    def nugget(self) -> Tensor:
        """The constant on the correlation matrix's diagonal, given or estimated."""
        return self.hyperparameters.nugget

    @property
    def covar_module(self) -> KrigingKernel:
        """The covariance σ² ψ as a GPyTorch kernel, whose `lengthscale` is along each input."""
        if (given := self.hyperparameters.kernel) is not None:
            return ScaledKernel(self.process(), given, self.process_variance)
        return KrigingKernel(self.process(), like=self.train_targets)

    def fit(self, seed: int | None = None, *, start: "Kriging | None" = None) -> Self:
        """Estimate or sample the hyperparameters, and return the model in eval mode.

        A batch of data sets is fitted all at once.

            model = Kriging(more_X, more_Y).fit(start=model)

        Args:
            seed: Seeds the starts and the sampler. Without one, a fit is still repeatable.
            start: An earlier model of fewer points, whose estimates are the warm start.
        """
        if not isinstance(start, Kriging | None):
            raise TypeError(f"start is a {type(start).__name__}: give an earlier Kriging, or None.")
        with torch.inference_mode(False), torch.no_grad(), threads_for(self.train_targets.size(-1)):
            module, rng = self.eval().hyperparameters, np.random.default_rng(seed or 0)
            if module.kernel is None:
                module.fit(self.observations(), rng, start and start.hyperparameters)
                if learning.learns_transform(self):
                    learning.climb(self, start)
                    module.fit(self.observations(), rng, module)
            else:
                module.variance_is_held.fill_(self.likelihood.known_noise is not None)
                learning.climb(self, start)
                if self.process().is_exact:
                    learning.interpolate(self, module.kernel)
            self.process()
        return self

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        """Make `fit_gpytorch_mll` do what `fit` does."""
        self.fit()
        return mll.eval()

    # This is the signature of BoTorch's `Model`, from which its own subclasses depart.
    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the joint posterior of `batch × q × d` points, with the trend's uncertainty.

        An ensemble's members lie along dimension −3 of the mean. Noise is left out unless
        `observation_noise` is true, or is a tensor of variances.
        """
        if self.training:
            self.eval()
        columns = self.columns
        if output_indices and list(output_indices) != list(range(columns.number)):
            if isinstance(noise := observation_noise, Tensor) and noise.shape[-1] == columns.number:
                observation_noise = noise[..., output_indices]
            first, *others = output_indices
            model = self.subset_output(list(output_indices)) if others else self.column(first)
            return model.posterior(X, None, observation_noise, posterior_transform)
        X = self.transform_inputs(X)
        normal = self(self._for_columns(X))
        if isinstance(observation_noise, Tensor):
            normal = normal.observed(columns.values(self._for_members(observation_noise, X)))
        elif observation_noise:
            normal = self.likelihood(normal)
        if (scaling := self.standardization()) is not None:
            normal = normal.affine(*scaling)
        joined = IndependentNormals.of(normal, columns.dim) if columns.several else normal
        posterior: Posterior = GPyTorchPosterior(joined)
        if scaling is None and hasattr(self, "outcome_transform"):
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        posterior = unfloored(posterior, self._is_ensemble)
        if isinstance(posterior, GPyTorchPosterior) and (warp := self.warp) is not None:
            posterior = WarpedPosterior(posterior, Warp(*map(columns.outputs, warp)))
        if posterior_transform is None:
            return posterior
        return unfloored(posterior_transform(posterior=posterior, X=X), self._is_ensemble)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at each of `batch × q × d` points.

        This builds no covariance and works in blocks, so it suits many points. Both results are
        `batch × q`, or `batch × h × q` for an ensemble. Several columns add a last dimension.
        """
        if self.training:
            self.eval()
        if hasattr(self, "outcome_transform"):
            return self._transformed_marginals(X)
        mean, s = self.process().moments(self._for_columns(self.transform_inputs(X)))
        return self.columns.last(mean).to(X.dtype), self.columns.last(s).square().to(X.dtype)

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each training value from all the others, in closed form.

        The trend is estimated again for each, and θ and σ² are held. The results are `batch × n`,
        in the units of `train_Y` after `outcome_transform`, and the variance includes the noise.
        Several columns add a last dimension.
        """
        parts = map(self.columns.last, self.process().leave_one_out())
        return LeaveOneOut(*(part.to(self.train_targets) for part in parts))

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a copy that has also seen `batch × q × d` points and `batch × q × m` values.

        The trend is estimated again. θ, the nugget and σ² are held until the copy's next `fit`.
        `noise` holds variances, in the units after `outcome_transform`.
        """
        columns = self.eval().columns
        if Y.dim() < 2 or Y.shape[-1] != columns.number:
            raise ValueError(
                f"Y has shape {tuple(Y.shape)}: give … × q × {columns.number}, with one column for "
                "each of the model's outputs."
            )
        # An ensemble's members lie along dimension −3, which only fantasies have from the start.
        own_dims = 2 + columns.several
        batch_dims = self.hyperparameters.log_theta.dim() - own_dims if self._is_ensemble else 0
        if batch_dims and Y.dim() <= max(X.dim(), batch_dims + 2):
            Y = Y.unsqueeze(-3)
        if self._is_ensemble and Y.dim() > X.dim() + (0 if batch_dims else 1):
            noise = None if noise is None else self._for_members(noise, X)
            X = X.unsqueeze(-3)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, X=self.transform_inputs(X))[0]
        if noise is not None:
            noise = columns.values(noise.expand(*noise.shape[:-1], columns.number))
        return self.extended(columns.points(X), columns.values(Y), noise)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **more: Any
    ) -> Self:
        """Condition on draws at X. Known noise is by default the mean of each column's."""
        if observation_noise is None and (known := self.likelihood.known_noise) is not None:
            observation_noise = self.columns.outputs(known).mean(-2, keepdim=True)
        return super().fantasize(X, sampler, observation_noise, **more)

    @property
    def _supports_cache_root(self) -> bool:
        # BoTorch's update of a cached root adds an absolute jitter, which exact data would always
        # need. But without that cache it cannot take several points for each one.
        return is_one_to_many(getattr(self, "input_transform", None))

    def _transformed_marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        # Each point becomes a batch of its own, in front of the model's batch dimensions.
        padding = max(len(self.batch_shape) - self._is_ensemble - (X.dim() - 2), 0)
        points = X[(None,) * padding].movedim(-2, 0).unsqueeze(-2)
        posterior = cast(WithMoments, self.posterior(points))
        mean, variance = (
            part[..., 0, :].movedim(0, -2).squeeze(-1)
            for part in (posterior.mean, posterior.variance)
        )
        return mean, variance

    def _for_columns(self, X: Tensor) -> Tensor:
        return self.process().points(X).unsqueeze(-3) if self.columns.several else X

    def _for_members(self, noise: Tensor, X: Tensor) -> Tensor:
        """Let the members of an ensemble share `batch × q × m` noise variances."""
        return noise.unsqueeze(-3) if self._is_ensemble and 2 < noise.dim() <= X.dim() else noise


def _refuse_beside_kernel(settings: Settings, theta: Any) -> None:
    conflicts = {
        "theta: set the kernel's lengthscale, and hold it with requires_grad_(False)": theta
        is not None,
        "nu: give that to a MaternKernel": settings.nu != Settings.nu,
        "isotropic: leave out the kernel's ard_num_dims": settings.isotropic,
        "prior: the kernel has only the priors that you give it": not settings.prior,
        "num_samples: only the built-in correlation is sampled": settings.num_samples is not None,
        'nugget=None: choose 0 or "mle"': settings.chooses_nugget,
    }
    if conflict := next(filter(conflicts.get, conflicts), None):
        raise ValueError(f"covar_module cannot go with {conflict}.")


public_within(Kriging, LeaveOneOut, NuggetLikelihood, KnownNoiseLikelihood, KrigingPaths)
DrawMatheronPaths.register(Kriging)(draw_paths)
