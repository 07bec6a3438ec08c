"""The core as a GPyTorch model: its data, its two modes, its cached factor and its pickles."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from kgdet.gp.data import Observations
from kgdet.gp.linalg import append_rows
from kgdet.gp.process import GaussianProcess
from kgdet.gp.settings import Settings
from kgdet.gp.warp import Warp
from kgdet.models.distributions import KnownNoiseLikelihood, KrigingNormal, NuggetLikelihood
from kgdet.models.hyperparameters import Hyperparameters
from kgdet.models.kernels import check_kernel
from kgdet.models.memo import Memo, without_memos
from kgdet.models.training_data import Columns, check_tensors, take
from kgdet.models.transforms import Transformed, check_shared, is_wrapped, standardization_of
from kgdet.support.arguments import check_size
from kgdet.support.hardware import threads_for
from kgdet.support.storage import opened, stamped


class KrigingGP(ExactGP, GPyTorchModel):
    """Does what GPyTorch asks of an exact GP, for any parts, on values after `outcome_transform`.

    Several columns are a last batch dimension, as in `SingleTaskGP`. A batch of ensembles keeps
    its data as `batch × 1 × n × d`, so that the members broadcast.
    """

    train_inputs: tuple[Tensor]
    train_targets: Tensor
    input_transform: InputTransform  # like the next
    outcome_transform: OutcomeTransform  # only if one was given

    _num_outputs = 1

    def __init__(
        self,
        settings: Settings,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None,
        input_transform: InputTransform | None,
        outcome_transform: OutcomeTransform | None,
        theta: Any = None,
        kernel: Kernel | None = None,
    ) -> None:
        # What is made in inference mode could never be trained, fitted again or loaded into.
        with torch.inference_mode(False):
            train_X, train_Y, train_Yvar = map(_copied, (train_X, train_Y, train_Yvar))
            with torch.no_grad():
                X = self.transform_inputs(train_X, input_transform)
            if outcome_transform is not None:
                train_Y, train_Yvar = outcome_transform.train()(train_Y, train_Yvar, X=X)
                check_tensors(X, train_Y, train_Yvar)
        if settings.chooses_nugget and not (theta is None and train_Yvar is None):
            settings = replace(settings, nugget=0.0)
        members = settings.members(theta, X)
        if members and theta is not None and train_X.dim() > 2:
            raise ValueError(
                "An ensemble needs unbatched data, but these have batch shape "
                f"{tuple(train_X.shape[:-2])}. Build one model for each, or give a single θ."
            )
        columns = Columns(train_Y.shape[-1], bool(members))
        if columns.several:
            check_shared(input_transform)
        if X.shape[:-2] != train_X.shape[:-2]:
            raise ValueError(
                f"input_transform has batch shape {tuple(X.shape[:-2])}, but train_X has "
                f"{tuple(train_X.shape[:-2])}: give it that. The columns share one transform."
            )
        settings = settings.for_inputs(X.shape[-1])
        if members and train_X.dim() > 2:
            check_shared(input_transform, outcome_transform)
            train_X, X, train_Y = (tensor.unsqueeze(-3) for tensor in (train_X, X, train_Y))
            train_Yvar = None if train_Yvar is None else train_Yvar.unsqueeze(-3)
        y = columns.values(train_Y)
        noise = None if train_Yvar is None else columns.values(train_Yvar)
        if columns.several:
            train_X, X = (columns.points(t).expand(*y.shape[:-1], -1, -1) for t in (train_X, X))
        likelihood = NuggetLikelihood() if noise is None else KnownNoiseLikelihood(noise)
        ExactGP.__init__(self, train_X, y, likelihood)
        self._num_outputs = columns.number
        if input_transform is not None:
            self.input_transform = input_transform
        if outcome_transform is not None:
            self.outcome_transform = outcome_transform

        with torch.inference_mode(False), torch.no_grad(), threads_for(X.shape[-2]):
            if kernel is not None:
                check_kernel(kernel, X)
            data = settings.scale(Observations(X, self.train_targets, noise))
            data.check_trend(settings.trend)
            is_exact = settings.is_exact(data) and not settings.chooses_nugget
            data.warn_of_conflicts(is_exact, stacklevel=3)
            self._hyperparameters = Hyperparameters.initial(settings, data, theta, kernel, train_X)
        self._is_ensemble = self._hyperparameters.is_ensemble

    @property
    def hyperparameters(self) -> Hyperparameters:
        """The module keeps a name with an underscore, since users' state dicts have that."""
        return self._hyperparameters

    @property
    def columns(self) -> Columns:
        return Columns(self._num_outputs, self._is_ensemble)

    @property
    def batch_shape(self) -> torch.Size:
        shape = list(self.sets_shape)
        if self.columns.several:
            del shape[self.columns.dim + 1]
        return torch.Size(shape)

    @property
    def sets_shape(self) -> torch.Size:
        """The batch shape of the core, which counts the columns too."""
        members = self._hyperparameters.log_theta.shape[:-1]
        return torch.broadcast_shapes(self.train_targets.shape[:-1], members)

    @property
    def warp(self) -> Warp | None:
        """The warp of the values in the units of `train_Y`, if the model has one."""
        return None

    @property
    def latent(self) -> Self:
        """The Gaussian model of the warped values. With no warp, that is the model itself."""
        return self

    def reinterpolated(self) -> Self:
        """Return the exact model of the values that a chosen nugget smooths; or else this one."""
        if self._hyperparameters.reinterpolates or not self._hyperparameters.has_chosen_nugget:
            return self
        process = (self.eval() if self.training else self).process()
        if process.in_graph:
            return self._smoothed()
        return self._smoothed_memo.get([], self._smoothed, key=process)

    def _smoothed(self) -> Self:
        model = self.duplicate()
        model._hyperparameters.reinterpolates = True
        return model

    def observations(self, *, transformed_again: bool = False) -> Observations:
        """Return the data after both transforms, in either mode."""
        X = self.train_inputs[0]
        if hasattr(self, "input_transform") and (
            transformed_again or not self._has_transformed_inputs
        ):
            original = self._original_train_inputs if self._has_transformed_inputs else X
            assert original is not None
            X = self.input_transform.preprocess_transform(original)
        return Observations(X, self.train_targets, self.likelihood.known_noise)

    def transform_again(self) -> None:
        """Bring the points of eval mode in step with the input transform's parameters."""
        if self._has_transformed_inputs and [*self.input_transform.parameters()]:
            self._revert_to_original_inputs()
            self._set_transformed_inputs()
        self._clear_cache()

    def load_state_dict(self, *arguments: Any, **options: Any) -> None:
        super().load_state_dict(*arguments, **options)
        self.transform_again()

    def set_train_data(
        self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the data, after both transforms. `strict=False` lets their shapes change."""
        inputs = inputs[0] if isinstance(inputs, tuple | list) else inputs
        check_size(0 if inputs is None else inputs.shape[-min(inputs.dim(), 2)], 0)
        super().set_train_data(_copied(inputs), _copied(targets), strict)

    def standardization(self) -> tuple[Tensor, Tensor] | None:
        """Return the mean and deviation of each data set, if the transform is `Standardize`."""
        if (parts := standardization_of(getattr(self, "outcome_transform", None))) is None:
            return None
        return self.columns.values(parts[0]), self.columns.values(parts[1])

    def subset_output(self, idcs: list[int]) -> Self:
        """Return the model of these columns alone, with their estimates."""
        count, dim = self.columns.number, self.columns.dim
        if not len(idcs) or not all(-count <= index < count for index in idcs):
            raise ValueError(f"The outputs are {idcs}, but the model has 0 to {count - 1}.")
        model, idcs = self.duplicate(), [index % count for index in idcs]
        if idcs == list(range(count)):
            return model
        with torch.inference_mode(False):
            model._num_outputs = len(idcs)
            model._hyperparameters.keep_columns(idcs)
            model.train_inputs = (take(self.train_inputs[0], dim - 1, idcs),)
            model.train_targets = take(self.train_targets, dim, idcs)
            if self._original_train_inputs is not None:
                model._original_train_inputs = take(self._original_train_inputs, dim - 1, idcs)
            if (noise := self.likelihood.known_noise) is not None:
                model.likelihood = KnownNoiseLikelihood(take(noise, dim, idcs)).train(self.training)
            if hasattr(self, "outcome_transform"):
                model.outcome_transform = self.outcome_transform.subset_output(idcs)
            if self.hyperparameters.settings.warp and not model.hyperparameters.settings.warp:
                model.drop_warp_marker()
        return model

    def column(self, index: int) -> Self:
        """Return the model of one column, which lasts as long as this one's factor."""
        if not self.columns.several:
            return self
        process = (self.eval() if self.training else self).process()
        made = {} if process.in_graph else self._column_memo.get([], dict, key=process)
        if index not in made:
            made[index] = self.subset_output([index])
        return made[index]

    def drop_warp_marker(self) -> None:
        """Leave the user's own outcome transform, if any, in the place of `BeforeWarp`."""
        transforms = list(self.get_submodule("outcome_transform").children())
        del self.outcome_transform
        if transforms:
            self.add_module("outcome_transform", *transforms)

    def transform_inputs(self, X: Tensor, input_transform: Module | None = None) -> Tensor:
        if input_transform is None and hasattr(self, "input_transform"):
            return Transformed(self.input_transform)(X)
        return super().transform_inputs(X, input_transform)

    def process(self) -> GaussianProcess:
        """Return the factorised model, which lasts until a tensor that it came from changes."""
        X, y, module = self.train_inputs[0], self.train_targets, self._hyperparameters
        # Fantasies carry gradients in their data, and each backward pass needs a graph of its own.
        if (X.requires_grad or y.requires_grad) and torch.is_grad_enabled():
            return module.process(self.observations())
        sources = [X, y, self.likelihood.known_noise, *module.tensors()]
        return self._memo.get(sources, self._factorise, key=module.kernel_values())

    def forward(self, X: Tensor) -> KrigingNormal:
        """Return the prior at X, given the estimates of the trend and of σ²."""
        if self.training:
            X = self.transform_inputs(X)
        return KrigingNormal.prior(self.process(), X)

    def __call__(self, X: Tensor) -> KrigingNormal:
        X = X.unsqueeze(-1) if X.dim() == 1 else X
        if not self.training:
            return KrigingNormal.posterior(self.process(), X)
        if not torch.equal(X, self.train_inputs[0]):
            raise RuntimeError("In training mode X must be train_X. To predict, call model.eval().")
        X = self.transform_inputs(X)
        observations = Observations(X, self.train_targets, self.likelihood.known_noise)
        process = self._hyperparameters.process(observations, detach=False)
        return KrigingNormal.prior(process, X, at_data=True)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None, **_: Any
    ) -> Self:
        """Condition as GPyTorch does: on `batch × q` targets, after `outcome_transform`."""
        return self.extended(inputs, targets, noise)

    def extended(self, inputs: Tensor, targets: Tensor, noise: Tensor | None) -> Self:
        """Return a copy with more observations, which holds σ² as it is."""
        check_size(self.train_targets.shape[-1] + targets.shape[-1], 0)
        process, X = self.eval().process(), self.transform_inputs(inputs)
        process.points(X)
        if targets.shape[-1] != X.shape[-2] or not all(t.isfinite().all() for t in (X, targets)):
            raise ValueError(
                f"Cannot condition on {X.shape[-2]} points and {targets.shape[-1]} values: "
                "give one value for each point, with no NaN or inf."
            )
        model, more = self.duplicate(), _appended(self.observations(), X, targets, noise)
        model._hyperparameters.hold_variance(process)
        model.train_inputs, model.train_targets = (more.X,), more.y
        if self._has_transformed_inputs and self._original_train_inputs is not None:
            model._original_train_inputs = append_rows(self._original_train_inputs, inputs)
        if more.noise is not None:
            model.likelihood = KnownNoiseLikelihood(more.noise).eval()
        if more.y.shape[:-1].numel() == self._num_outputs:  # one data set, and no fantasies
            settings, noisy = self._hyperparameters.settings, process.likelihood.family.noisy
            data = settings.scale(more, noisy=noisy)
            data.warn_of_conflicts(settings.is_exact(data) and noisy is False, stacklevel=3)
        return model

    def widen(self, factors: Tensor) -> None:
        """Hold σ² where each column's deviations are so many times as large, until the next fit."""
        factors = (
            factors.reshape(-1, *[1] * self._is_ensemble) if self.columns.several else factors[0]
        )
        self._hyperparameters.hold_variance(self.eval().process(), factors**2)

    def duplicate(self) -> Self:
        """Copy all but the data, which may be part of a graph and so cannot be copied."""
        data = (*self.observations(), *self.train_inputs, self._original_train_inputs)
        with torch.inference_mode(False):
            return copy.deepcopy(self, {id(tensor): tensor for tensor in data})

    @cached_property
    def _memo(self) -> Memo[GaussianProcess]:
        return Memo()

    @cached_property
    def _smoothed_memo(self) -> Memo[Self]:
        return Memo()

    @cached_property
    def _column_memo(self) -> Memo[dict[int, Self]]:
        return Memo()

    # With these two, BoTorch's `load_state_dict` takes the values through a new outcome transform.
    def _extract_targets_and_noise(self) -> tuple[Tensor, Tensor | None]:
        noise, outputs = self.likelihood.known_noise, self.columns.outputs
        return outputs(self.train_targets), None if noise is None else outputs(noise)

    def _restore_targets_and_noise(self, Y: Tensor, Yvar: Tensor | None, strict: bool) -> None:
        if Yvar is not None:
            self.likelihood.noise_covar.noise = self.columns.values(Yvar)
        ExactGP.set_train_data(self, targets=self.columns.values(Y), strict=strict)

    def _factorise(self) -> GaussianProcess:
        with threads_for(self.train_targets.shape[-1]):
            process = self._hyperparameters.process(self.observations())
        if self.likelihood.known_noise is None:
            self.likelihood.shown = process.noise.mean(-1, keepdim=True).to(self.train_targets)
        return process

    def _clear_cache(self) -> None:
        # GPyTorch calls this on a change of mode, which also catches writes through `.data`.
        self._memo = Memo()

    # `ExactGP` drops torch's `recurse` argument.
    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:  # type: ignore[override]
        if is_wrapped(fn(self.train_targets)):
            return self  # BoTorch's analytic classes move the model to X's device at every call
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        return super()._apply(fn)

    def __getstate__(self) -> dict[str, Any]:
        """Keep GPyTorch's own attributes as they are, and ours as plain data."""
        modules = dict(self._modules) | {"_hyperparameters": self._hyperparameters.plain()}
        return stamped(without_memos(self) | {"_modules": modules})

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = opened(state, self)
        modules = dict(state["_modules"])
        modules["_hyperparameters"] = Hyperparameters.restored(modules["_hyperparameters"])
        super().__setstate__(state | {"_modules": modules})
        self._hyperparameters.train(self.training)


def _copied(data: Any) -> Any:
    """A caller may go on to change its tensor in place."""
    with torch.inference_mode(False):
        return None if data is None else data.clone()


def _appended(old: Observations, X: Tensor, y: Tensor, noise: Tensor | None) -> Observations:
    """Add rows, whose batch may be larger. With no noise of their own they take the mean."""

    def join(column: Tensor, more: Tensor) -> Tensor:
        return append_rows(column.unsqueeze(-1), more.unsqueeze(-1)).squeeze(-1)

    y = y.expand(torch.broadcast_shapes(y.shape, X.shape[:-1]))
    if old.noise is not None or noise is not None:
        known = y.new_zeros(old.y.shape[-1]) if old.noise is None else old.noise
        noise = known.mean(-1, keepdim=True) if noise is None else noise
        noise = join(known, noise.expand(*noise.shape[:-1], y.shape[-1]))
    return Observations(append_rows(old.X, X), join(old.y, y), noise)
