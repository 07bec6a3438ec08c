"""The GPyTorch and BoTorch face of the solver."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from gpytorch.priors import NormalPrior
from torch import Tensor
from torch.nn import Parameter

from kgdet.kriging.data import Data, check_tensors
from kgdet.kriging.distributions import (
    KnownNoiseLikelihood,
    KrigingNormal,
    MixturePosterior,
    NuggetLikelihood,
)
from kgdet.kriging.likelihood import PRIOR_DEVIATION, prior_log_theta
from kgdet.kriging.predictor import LeaveOneOut, Predictor
from kgdet.kriging.settings import Settings
from kgdet.kriging.trend import Basis
from kgdet.support.hardware import precise, threads_for, to_tensor


class Kriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """Exact Kriging with a Matérn correlation, a GLS trend and a closed-form process variance.

    Without noise it interpolates. It scales its own data, and follows their device and dtype
    while it factorises in float64.

    Args:
        train_X: The `batch × n × d` points, in any units.
        train_Y: Their `batch × n × 1` values. Join several outputs with `ModelListGP`.
        train_Yvar: Known noise variances, shaped like `train_Y`.
        input_transform: A BoTorch input transform. `fit` leaves its parameters as they are.
        outcome_transform: A BoTorch outcome transform.
        trend: `"constant"`, `"linear"`, `"quadratic"`, or a callable from `… × d` to `… × p`.
        nu: The Matérn smoothness: 1.5, 2.5, or `math.inf` for the Gaussian correlation.
        isotropic: Whether all inputs share one θ.
        nugget: A constant on the correlation matrix's diagonal, or `"mle"` to estimate it.
        theta: 1 / lengthscale², held fixed. An `h × d` tensor gives an ensemble. Like `isotropic`
            and `trend`, it refers to the units of `train_X` after `input_transform`.
        prior: Whether θ has a weak log-normal prior. `False` is the plain likelihood.
        num_samples: Makes `fit` slice-sample this many θ, as a BoTorch ensemble.
    """

    _num_outputs = 1
    # BoTorch's cached root of the baseline's covariance needs that to be positive definite.
    _supports_cache_root = False
    _cache: "_Cache | None" = None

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
        nugget: float | str = 0.0,
        theta: Any = None,
        prior: bool = True,
        num_samples: int | None = None,
    ) -> None:
        settings = Settings(trend, nu, isotropic, nugget, prior, num_samples)
        check_tensors(train_X, train_Y, train_Yvar)
        with torch.no_grad():
            X = self.transform_inputs(train_X, input_transform)
        if outcome_transform is not None:
            train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=X)
            check_tensors(X, train_Y, train_Yvar)
        noise = None if train_Yvar is None else train_Yvar.squeeze(-1)
        likelihood = NuggetLikelihood() if noise is None else KnownNoiseLikelihood(noise)
        ExactGP.__init__(self, train_X, train_Y.squeeze(-1), likelihood)
        self._settings = settings
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform

        with torch.no_grad(), threads_for(X.shape[-2]):
            data = settings.scale(X, self.train_targets, noise)
            data.check_trend(trend)
        data.warn_of_conflicts()
        self._register_hyperparameters(data, theta)

    def _register_hyperparameters(self, data: Data, theta: Any) -> None:
        """Register ln θ, ln σ² and ln nugget. They are in the data's own units, not scaled ones."""
        settings, like = self._settings, self.train_targets
        median = prior_log_theta(data.X.shape[-1]) - data.log_theta_shift
        median = median[..., :1] if settings.isotropic else median
        log_theta = median if theta is None else settings.checked_theta(theta, data.X).log()
        self._theta_is_fixed = theta is not None
        self._is_ensemble = settings.num_samples is not None or (
            self._theta_is_fixed and log_theta.dim() == 2
        )
        if self._is_ensemble and data.X.dim() > 2:
            raise ValueError(
                f"An ensemble needs unbatched data, but train_X has shape {tuple(data.X.shape)}. "
                "Build one model for each data set, or give a single θ and no num_samples."
            )
        if settings.num_samples is not None:
            log_theta = log_theta.expand(settings.num_samples, -1)
        batch = torch.broadcast_shapes(log_theta.shape[:-1], data.X.shape[:-2])
        log_theta = log_theta.expand(*batch, -1).to(like).clone()
        self.log_theta = Parameter(log_theta, requires_grad=not self._theta_is_fixed)
        known_noise = data.y_variance is not None
        log_variance = (2 * data.y_scale.squeeze(-1).log() + math.log(0.1)).expand(batch)
        self.log_variance = Parameter(log_variance.to(like).clone(), requires_grad=known_noise)
        self.register_buffer("variance_is_held", like.new_tensor(known_noise, dtype=torch.bool))
        if settings.fixed_nugget is None:
            self.log_nugget = Parameter(like.new_full(batch, math.log(1e-2)))
        if settings.prior and not self._theta_is_fixed:
            self.register_buffer("_prior_median", median.to(like), persistent=False)
            normal = NormalPrior(like.new_zeros(()), like.new_tensor(PRIOR_DEVIATION))
            self.register_prior("theta_prior", normal, _log_theta_from_median)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.train_targets.shape[:-1], self.log_theta.shape[:-1])

    @property
    def theta(self) -> Tensor:
        """1 / lengthscale² of each input: `batch × d`, or `h × d` for an ensemble."""
        d = self._predictor().data.X.shape[-1] if self._settings.isotropic else -1
        return self.log_theta.detach().exp().expand(*self.log_theta.shape[:-1], d)

    @property
    def process_variance(self) -> Tensor:
        """σ², in the squared units of `train_Y` after `outcome_transform`."""
        return self._predictor().variance.to(self.train_targets)

    @property
    def trend_coefficients(self) -> Tensor:
        """The `batch × p` weights of 1, of each xᵢ, and of each xᵢxⱼ with i ≤ j, in that order."""
        return self._predictor().coefficients().to(self.train_targets)

    @property
    def nugget(self) -> Tensor:
        """The constant on the correlation matrix's diagonal, given or estimated."""
        if (fixed := self._settings.fixed_nugget) is None:
            return self.log_nugget.detach().exp()
        return torch.full_like(self.log_variance, fixed)

    def fit(self, seed: int | None = None) -> Self:
        """Estimate or sample the hyperparameters, and return the model in eval mode.

        Args:
            seed: Seeds the starts and the sampler. Without one, a fit is still repeatable.
        """
        self.eval()
        with torch.no_grad(), threads_for(self.train_targets.shape[-1]):
            rng = np.random.default_rng(seed or 0)
            sampled = self._settings.num_samples is not None
            members = [(0,) * len(self.batch_shape)] if sampled else np.ndindex(self.batch_shape)
            rows = torch.cat([self._fit_member(member, rng) for member in members])
            rows = rows.reshape(*self.batch_shape, -1).to(self.train_targets)
            thetas = self.log_theta.shape[-1]
            if not self._theta_is_fixed:
                self.log_theta.data = rows[..., :thetas].clone()
            if self._settings.fixed_nugget is None:
                self.log_nugget.data = rows[..., thetas].clone()
            if self._known_noise is not None:
                self.log_variance.data = rows[..., -1].clone()
            self.variance_is_held.fill_(self._known_noise is not None)
            self._cache = None
            self._predictor()
        return self

    def _fit_member(self, member: tuple[int, ...], rng: np.random.Generator) -> Tensor:
        def part(tensor: Tensor, event: int) -> Tensor:
            return tensor.expand(*self.batch_shape, *tensor.shape[-event:])[member]

        noise = None if self._known_noise is None else part(self._known_noise, 1)
        data = self._settings.scale(part(self._inputs(), 2), part(self.train_targets, 1), noise)
        shift = data.log_theta_shift[: self.log_theta.shape[-1]]
        fixed = part(self.log_theta, 1) + shift if self._theta_is_fixed else None
        with torch.inference_mode():
            parameters = self._settings.fit(data, fixed, rng)
        rows = to_tensor(parameters, data.X)
        rows[:, : len(shift)] -= shift
        if noise is not None:
            rows[:, -1] += 2 * data.y_scale.log()
        return rows

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        """Make `fit_gpytorch_mll` do what `fit` does."""
        self.fit()
        return mll.eval()

    def posterior(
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
        X = self.transform_inputs(X)
        normal = self(X)
        if isinstance(observation_noise, Tensor):
            normal = normal.observed(observation_noise.squeeze(-1))
        elif observation_noise:
            normal = self.likelihood(normal)
        posterior = GPyTorchPosterior(normal)
        if hasattr(self, "outcome_transform"):
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        if type(posterior) is GPyTorchPosterior:
            normal = posterior.distribution
            kind = MixturePosterior if self._is_ensemble else GPyTorchPosterior
            posterior = kind(KrigingNormal(normal.loc, normal.lazy_covariance_matrix))
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at each of `batch × m × d` points.

        This builds no covariance and works in blocks, so it suits many points. Both results are
        `batch × m`, or `batch × h × m` for an ensemble.
        """
        mean, variance = self.precise_marginals(X)
        return mean.to(X.dtype), variance.to(X.dtype)

    def precise_marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return `marginals` in the precision of the factorisation."""
        if self.training:
            self.eval()
        if hasattr(self, "outcome_transform"):
            return self._transformed_marginals(X)
        X = self.transform_inputs(X)
        return self._predictor().marginals(X, self._is_ensemble)

    def _transformed_marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        # Each point becomes a batch of its own, in front of the model's batch dimensions.
        padding = max(len(self.batch_shape) - self._is_ensemble - (X.dim() - 2), 0)
        posterior = self.posterior(X[(None,) * padding].movedim(-2, 0).unsqueeze(-2))
        mean, variance = posterior.mean[..., 0, 0], posterior.variance[..., 0, 0]
        return precise(mean.movedim(0, -1)), precise(variance.movedim(0, -1))

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each training value from all the others, in closed form.

        The trend is estimated again for each, and θ and σ² are held. The results are `batch × n`,
        in the units of `train_Y` after `outcome_transform`, and the variance includes the noise.
        """
        parts = self._predictor().leave_one_out()
        return LeaveOneOut(*(part.to(self.train_targets) for part in parts))

    def forward(self, X: Tensor) -> KrigingNormal:
        """Return the prior at X, given the estimates of the trend and of σ²."""
        if self.training:
            X = self.transform_inputs(X)
        return self._predictor().prior(X)

    def __call__(self, X: Tensor) -> KrigingNormal:
        X = X.unsqueeze(-1) if X.dim() == 1 else X
        if not self.training:
            return self._predictor().posterior(X.unsqueeze(-3) if self._is_ensemble else X)
        if not torch.equal(X, self.train_inputs[0]):
            raise RuntimeError("In training mode X must be train_X. To predict, call model.eval().")
        X = self.transform_inputs(X)
        return self._factorise(X, detach=False).training_prior(X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a copy that has also seen `batch × q × d` points and `batch × q × 1` values.

        The trend is estimated again. θ, the nugget and σ² are held until the copy's next `fit`.
        `noise` holds variances, in the units after `outcome_transform`.
        """
        self.eval()
        if self._is_ensemble and Y.dim() >= X.dim() + 2:
            X = X.unsqueeze(-3)
        transformed = self.transform_inputs(X)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, X=transformed)[0]
        noise = None if noise is None else noise.squeeze(-1)
        return self._extended(transformed, X, Y.squeeze(-1), noise)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Condition as GPyTorch does: on `batch × q` targets, after `outcome_transform`."""
        self.eval()
        return self._extended(self.transform_inputs(inputs), inputs, targets, noise)

    def _extended(self, X: Tensor, original_X: Tensor, y: Tensor, noise: Tensor | None) -> Self:
        if y.shape[-1] != X.shape[-2] or not (y.isfinite().all() and X.isfinite().all()):
            raise ValueError(
                f"Cannot condition on {X.shape[-2]} points and {y.shape[-1]} values: "
                "give one value for each point, with no NaN or inf."
            )
        known = self._known_noise
        # The data may be part of a graph, which cannot be copied, and is about to be replaced.
        shared = (*self.train_inputs, self.train_targets, self._original_train_inputs, known)
        model = copy.deepcopy(self, {id(tensor): tensor for tensor in shared})
        model.log_variance.data = self._predictor().variance.detach().log().to(y)
        model.variance_is_held.fill_(True)
        model.train_inputs = (_appended(self.train_inputs[0], X),)
        y = y.expand(torch.broadcast_shapes(y.shape, X.shape[:-1]))
        model.train_targets = _appended(self.train_targets[..., None], y[..., None])[..., 0]
        if self._has_transformed_inputs:
            model._original_train_inputs = _appended(self._original_train_inputs, original_X)
        if known is not None or noise is not None:
            known = y.new_zeros(self.train_targets.shape[-1]) if known is None else known
            noise = known.mean(-1, keepdim=True) if noise is None else noise
            noise = noise.expand(*noise.shape[:-1], y.shape[-1])
            all_noise = _appended(known[..., None], noise[..., None])[..., 0]
            model.likelihood = KnownNoiseLikelihood(all_noise).eval()
        return model

    @property
    def _known_noise(self) -> Tensor | None:
        return self.likelihood.noise if isinstance(self.likelihood, KnownNoiseLikelihood) else None

    def _inputs(self) -> Tensor:
        if hasattr(self, "input_transform") and not self._has_transformed_inputs:
            return self.input_transform.preprocess_transform(self.train_inputs[0])
        return self.train_inputs[0]

    def _factorise(self, X: Tensor, *, detach: bool) -> Predictor:
        def value(logarithm: Tensor) -> Tensor:
            return precise(logarithm.detach() if detach else logarithm).exp()

        fixed = self._settings.fixed_nugget
        return Predictor(
            self._settings,
            self._settings.scale(X, self.train_targets, self._known_noise),
            theta=value(self.log_theta),
            nugget=value(self.log_nugget) if fixed is None else precise(X).new_tensor(fixed),
            variance=value(self.log_variance) if self.variance_is_held else None,
        )

    def _predictor(self) -> Predictor:
        """Return the factorised model, which lasts until a tensor that it came from changes."""
        sources = [self.train_inputs[0], self.train_targets, self.variance_is_held]
        sources += self._parameters.values()
        if (noise := self._known_noise) is not None:
            sources.append(noise)
        stamp = [(t.data_ptr(), 0 if t.is_inference() else t._version) for t in sources]
        # Fantasies carry gradients in their data, and each backward pass needs a graph of its own.
        live = torch.is_grad_enabled() and (sources[0].requires_grad or sources[1].requires_grad)
        if live:
            return self._factorise(self._inputs(), detach=True)
        if self._cache is None or self._cache.stamp != stamp:
            with torch.inference_mode(False), torch.no_grad():
                predictor = self._factorise(self._inputs(), detach=True)
                self._cache = _Cache(stamp, [t.detach() for t in sources], predictor)
                if noise is None:
                    self.likelihood.noise = predictor.noise.to(self.train_targets)
        return self._cache.predictor

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        return super()._apply(fn)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}


class _Cache(NamedTuple):
    stamp: list[tuple[int, int]]
    sources: list[Tensor]  # kept alive, so that no new tensor can take an address in the stamp
    predictor: Predictor


def _log_theta_from_median(model: Kriging) -> Tensor:
    return model.log_theta - model._prior_median


def _appended(rows: Tensor, more: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(rows.shape[:-2], more.shape[:-2])
    return torch.cat([rows.expand(*batch, -1, -1), more.expand(*batch, -1, -1)], dim=-2)
