"""The GPyTorch and BoTorch face of the core."""

import copy
from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, OutcomeTransform, Standardize
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from kgdet.kriging.data import Observations, check_tensors
from kgdet.kriging.distributions import (
    KnownNoiseLikelihood,
    KrigingNormal,
    MixturePosterior,
    NuggetLikelihood,
    WithMoments,
    warn_if_a_list_will_floor,
)
from kgdet.kriging.estimates import Estimates
from kgdet.kriging.hyperparameters import Hyperparameters
from kgdet.kriging.kernel import KrigingKernel
from kgdet.kriging.linalg import append_rows
from kgdet.kriging.memo import Memo
from kgdet.kriging.paths import draw_paths
from kgdet.kriging.predictor import LeaveOneOut, Predictor
from kgdet.kriging.settings import Settings
from kgdet.kriging.trend import Basis
from kgdet.kriging.warp import Warp
from kgdet.support.hardware import precise, threads_for
from kgdet.support.storage import public, public_within, version_of


@public
class Kriging(ExactGP, GPyTorchModel, FantasizeMixin):
    """Exact Kriging with a Matérn correlation, a GLS trend and a closed-form process variance.

    Without noise it interpolates. It scales its own data, and follows their device and dtype
    while it factorises in float64. With basis row m and correlation row r, its mean is
    m α + r Ψ⁻¹ (y − F α), and its variance includes the uncertainty of α.

        model = Kriging(X, Y).fit()
        posterior = model.posterior(new_X)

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

    train_inputs: tuple[Tensor]
    train_targets: Tensor

    _num_outputs = 1
    # BoTorch's cached root of the baseline's covariance needs that to be positive definite.
    _supports_cache_root = False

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
        self._assemble(
            settings, train_X, train_Y, train_Yvar, input_transform, outcome_transform, theta
        )

    def _assemble(
        self,
        settings: Settings,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
        theta: Any = None,
    ) -> None:
        # What is made in inference mode could never be trained, fitted again or loaded into.
        with torch.inference_mode(False):
            with torch.no_grad():
                X = self.transform_inputs(train_X, input_transform)
            if outcome_transform is not None:
                train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=X)
                check_tensors(X, train_Y, train_Yvar)
        if settings.num_samples is not None and train_X.dim() > 2:
            _check_shared(input_transform, outcome_transform)
            # The members of each data set lie along dimension −3.
            train_X, X, train_Y = (tensor.unsqueeze(-3) for tensor in (train_X, X, train_Y))
            train_Yvar = None if train_Yvar is None else train_Yvar.unsqueeze(-3)
        noise = None if train_Yvar is None else train_Yvar.squeeze(-1)
        likelihood = NuggetLikelihood() if noise is None else KnownNoiseLikelihood(noise)
        ExactGP.__init__(self, train_X, train_Y.squeeze(-1), likelihood)
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform

        with torch.inference_mode(False), torch.no_grad(), threads_for(X.shape[-2]):
            data = settings.scale(Observations(X, self.train_targets, noise))
            data.check_trend(settings.trend)
            data.warn_of_conflicts(settings.is_exact(data), stacklevel=3)
            self._hyperparameters = Hyperparameters.initial(settings, data, theta, like=train_X)
        self._is_ensemble = self._hyperparameters.is_ensemble
        self._clear_cache()

    @property
    def batch_shape(self) -> torch.Size:
        members = self._hyperparameters.log_theta.shape[:-1]
        return torch.broadcast_shapes(self.train_targets.shape[:-1], members)

    @property
    def theta(self) -> Tensor:
        """1 / lengthscale² of each input: `batch × d`, or `h × d` for an ensemble."""
        theta = self._hyperparameters.log_theta.detach().exp()
        return theta.expand(*theta.shape[:-1], self._observations().X.shape[-1])

    @property
    def process_variance(self) -> Tensor:
        """σ², in the squared units of `train_Y` after `outcome_transform`."""
        return self.predictor().variance.to(self.train_targets)

    @property
    def trend_coefficients(self) -> Tensor:
        """The `batch × p` weights of 1, of each xᵢ, and of each xᵢxⱼ with i ≤ j, in that order."""
        return self.predictor().coefficients().to(self.train_targets)

    @property
    def nugget(self) -> Tensor:
        """The constant on the correlation matrix's diagonal, given or estimated."""
        return self._hyperparameters.nugget

    @property
    def covar_module(self) -> KrigingKernel:
        """The covariance σ² ψ as a GPyTorch kernel, whose `lengthscale` is along each input."""
        return KrigingKernel(self.predictor(), like=self.train_targets)

    @property
    def warp(self) -> Warp | None:
        """The warp of the values in the units of `train_Y`, if the model has one."""
        return None

    @property
    def latent(self) -> Self:
        """The Gaussian model of the warped values. With no warp, that is the model itself."""
        return self

    def fit(self, seed: int | None = None, *, start: "Kriging | None" = None) -> Self:
        """Estimate or sample the hyperparameters, and return the model in eval mode.

        A batch of data sets is fitted all at once.

        Args:
            seed: Seeds the starts and the sampler. Without one, a fit is still repeatable.
            start: An earlier model of fewer points, whose estimates are the warm start.
        """
        if not isinstance(start, Kriging | None):
            raise TypeError(f"start is a {type(start).__name__}: give an earlier Kriging, or None.")
        with torch.inference_mode(False), torch.no_grad(), threads_for(self.train_targets.size(-1)):
            self.eval()
            earlier = None if start is None else start._hyperparameters
            self._hyperparameters.fit(
                self._observations(), np.random.default_rng(seed or 0), earlier
            )
            self.predictor()
        return self

    def adopt(self, estimates: Estimates, jitter: float) -> Self:
        """Take over the estimates of a run on the same data, in place of a fit. Not public."""
        with torch.inference_mode(False):
            self._hyperparameters.store(estimates, self.eval()._observations(), jitter)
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
        X = self.transform_inputs(X)
        normal = self(X)
        if isinstance(observation_noise, Tensor):
            normal = normal.observed(self._for_members(observation_noise, X).squeeze(-1))
        elif observation_noise:
            normal = self.likelihood(normal)
        posterior: Posterior = GPyTorchPosterior(normal)
        if hasattr(self, "outcome_transform"):
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        posterior = self._from_latent(self._unfloored(posterior))
        if isinstance(posterior, GPyTorchPosterior):
            warn_if_a_list_will_floor(self._outer_variance, X.dtype)
        if posterior_transform is None:
            return posterior
        return self._unfloored(posterior_transform(posterior=posterior, X=X))

    def _unfloored(self, posterior: Posterior) -> Posterior:
        """Take back a normal that a transform has put in GPyTorch's class, which has a floor."""
        if type(posterior) is not GPyTorchPosterior or posterior.mean.shape[-1] > 1:
            return posterior
        normal = posterior.distribution
        kind = MixturePosterior if self._is_ensemble else GPyTorchPosterior
        return kind(KrigingNormal(normal.loc, normal.lazy_covariance_matrix))

    def _outer_variance(self) -> Tensor:
        variance, scaling = self.predictor().variance, self.standardization()
        return variance if scaling is None else variance * scaling[1].squeeze(-1) ** 2

    def standardization(self) -> tuple[Tensor, Tensor] | None:
        """Return the `batch × 1` mean and deviation, if the outcome transform is `Standardize`."""
        transform = getattr(self, "outcome_transform", None)
        if isinstance(transform, ChainedOutcomeTransform) and len(transform) == 1:
            (transform,) = transform.values()
        if type(transform) is not Standardize:
            return None
        return precise(transform.means).squeeze(-1), precise(transform.stdvs).squeeze(-1)

    def _from_latent(self, posterior: Posterior) -> Posterior:
        return posterior

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at each of `batch × m × d` points.

        This builds no covariance and works in blocks, so it suits many points. Both results are
        `batch × m`, or `batch × h × m` for an ensemble.
        """
        if self.training:
            self.eval()
        if hasattr(self, "outcome_transform"):
            return self._transformed_marginals(X)
        mean, variance = self.predictor().marginals(self.transform_inputs(X))
        return mean.to(X.dtype), variance.to(X.dtype)

    def _transformed_marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        # Each point becomes a batch of its own, in front of the model's batch dimensions.
        padding = max(len(self.batch_shape) - self._is_ensemble - (X.dim() - 2), 0)
        points = X[(None,) * padding].movedim(-2, 0).unsqueeze(-2)
        posterior = cast(WithMoments, self.posterior(points))
        mean, variance = posterior.mean[..., 0, 0], posterior.variance[..., 0, 0]
        return mean.movedim(0, -1), variance.movedim(0, -1)

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each training value from all the others, in closed form.

        The trend is estimated again for each, and θ and σ² are held. The results are `batch × n`,
        in the units of `train_Y` after `outcome_transform`, and the variance includes the noise.
        """
        parts = self.predictor().leave_one_out()
        return LeaveOneOut(*(part.to(self.train_targets) for part in parts))

    def forward(self, X: Tensor) -> KrigingNormal:
        """Return the prior at X, given the estimates of the trend and of σ²."""
        if self.training:
            X = self.transform_inputs(X)
        return self.predictor().prior(X)

    def __call__(self, X: Tensor) -> KrigingNormal:
        X = X.unsqueeze(-1) if X.dim() == 1 else X
        if not self.training:
            return self.predictor().posterior(X)
        if not torch.equal(X, self.train_inputs[0]):
            raise RuntimeError("In training mode X must be train_X. To predict, call model.eval().")
        X = self.transform_inputs(X)
        observations = Observations(X, self.train_targets, self._known_noise)
        return self._hyperparameters.factorise(observations, detach=False).training_prior(X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Return a copy that has also seen `batch × q × d` points and `batch × q × 1` values.

        The trend is estimated again. θ, the nugget and σ² are held until the copy's next `fit`.
        `noise` holds variances, in the units after `outcome_transform`.
        """
        self.eval()
        batched = self._is_ensemble and self._hyperparameters.log_theta.dim() > 2
        if batched and Y.dim() == X.dim():
            Y = Y.unsqueeze(-3)
        if self._is_ensemble and Y.dim() >= X.dim() + 2 - batched:
            noise = None if noise is None else self._for_members(noise, X)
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
        predictor = self.predictor()
        predictor.process.check(X)
        if y.shape[-1] != X.shape[-2] or not (y.isfinite().all() and X.isfinite().all()):
            raise ValueError(
                f"Cannot condition on {X.shape[-2]} points and {y.shape[-1]} values: "
                "give one value for each point, with no NaN or inf."
            )
        known = self._known_noise
        model = self._copy()
        model._hyperparameters.hold_variance(predictor.variance)
        model.train_inputs = (append_rows(self.train_inputs[0], X),)
        y = y.expand(torch.broadcast_shapes(y.shape, X.shape[:-1]))
        model.train_targets = append_rows(self.train_targets[..., None], y[..., None])[..., 0]
        if self._has_transformed_inputs and self._original_train_inputs is not None:
            model._original_train_inputs = append_rows(self._original_train_inputs, original_X)
        if known is not None or noise is not None:
            known = y.new_zeros(self.train_targets.shape[-1]) if known is None else known
            noise = known.mean(-1, keepdim=True) if noise is None else noise
            noise = noise.expand(*noise.shape[:-1], y.shape[-1])
            all_noise = append_rows(known[..., None], noise[..., None])[..., 0]
            model.likelihood = KnownNoiseLikelihood(all_noise).eval()
        if model.train_targets.dim() == 1:
            settings = self._hyperparameters.settings
            data = settings.scale(model._observations())
            data.warn_of_conflicts(settings.is_exact(data), stacklevel=3)
        return model

    def _copy(self) -> Self:
        """Copy all but the data, which may be part of a graph and so cannot be copied."""
        data = (
            *self.train_inputs,
            self.train_targets,
            self._original_train_inputs,
            self._known_noise,
        )
        with torch.inference_mode(False):
            return copy.deepcopy(self, {id(tensor): tensor for tensor in data})

    def _for_members(self, noise: Tensor, X: Tensor) -> Tensor:
        """Let the members of an ensemble share `batch × q × 1` noise variances."""
        return noise.unsqueeze(-3) if self._is_ensemble and 2 < noise.dim() <= X.dim() else noise

    @property
    def _known_noise(self) -> Tensor | None:
        return self.likelihood.noise if isinstance(self.likelihood, KnownNoiseLikelihood) else None

    def _observations(self) -> Observations:
        X = self.train_inputs[0]
        if hasattr(self, "input_transform") and not self._has_transformed_inputs:
            X = self.input_transform.preprocess_transform(X)
        return Observations(X, self.train_targets, self._known_noise)

    @property
    def data_need_gradients(self) -> bool:
        data = self.train_inputs[0].requires_grad or self.train_targets.requires_grad
        return data and torch.is_grad_enabled()

    def predictor(self) -> Predictor:
        """Return the factorised model, which lasts until a tensor that it came from changes."""
        # Fantasies carry gradients in their data, and each backward pass needs a graph of its own.
        if self.data_need_gradients:
            return self._hyperparameters.factorise(self._observations())
        sources = [self.train_inputs[0], self.train_targets, *self._hyperparameters.tensors()]
        if (noise := self._known_noise) is not None:
            sources.append(noise)
        return self._memo.get(sources, self._factorise)

    def _factorise(self) -> Predictor:
        with threads_for(self.train_targets.shape[-1]):
            predictor = self._hyperparameters.factorise(self._observations())
        if self._known_noise is None:
            self.likelihood.noise = predictor.noise.to(self.train_targets)
        return predictor

    def __getstate__(self) -> dict[str, Any]:
        """Keep GPyTorch's own attributes as they are, and ours as plain data."""
        state = {name: value for name, value in vars(self).items() if not isinstance(value, Memo)}
        modules = dict(self._modules) | {"_hyperparameters": self._hyperparameters.plain()}
        return state | {"version": 1, "_modules": modules}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, modules = version_of(state, self, newest=1), dict(state["_modules"])
        if version:
            modules["_hyperparameters"] = Hyperparameters.restored(modules["_hyperparameters"])
        state = {name: value for name, value in state.items() if name != "version"}
        super().__setstate__(state | {"_modules": modules})
        self._hyperparameters.train(self.training)
        self._clear_cache()

    def _clear_cache(self) -> None:
        # GPyTorch calls this on a change of mode, which also catches writes through `.data`.
        self._memo: Memo[Predictor] = Memo()

    # `ExactGP` drops torch's `recurse` argument.
    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:  # type: ignore[override]
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        return super()._apply(fn)


def _check_shared(*transforms: InputTransform | OutcomeTransform | None) -> None:
    modules = [each for each in transforms if isinstance(each, torch.nn.Module)]
    if any(buffer.dim() > 2 for module in modules for buffer in module.buffers()):
        raise ValueError(
            "A batch of ensembles cannot have a transform for each data set. Kriging scales its "
            "own data, so leave the transform out."
        )


public_within(Kriging, LeaveOneOut, NuggetLikelihood, KnownNoiseLikelihood)
DrawMatheronPaths.register(Kriging)(draw_paths)
