"""Any BoTorch model as a score takes it, with no absolute floor under its variance.

Our own models hand over their process. Any other is read through its `posterior`. An output is
signed so that larger is better.
"""

import operator
from dataclasses import dataclass, replace
from typing import cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from botorch.models.model import Model, ModelList
from botorch.models.transforms.input import AppendFeatures
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from kgdet.gp.linalg import append_rows, whiten
from kgdet.gp.process import GaussianProcess
from kgdet.models.covariance import root_of
from kgdet.models.kriging import Kriging
from kgdet.models.posterior import WithMoments
from kgdet.models.transforms import Transformed
from kgdet.support.hardware import precise, precise_dtype


def marginals(posterior: WithMoments) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance at each point of a single-output posterior."""
    if isinstance(posterior, GPyTorchPosterior):
        variance = posterior.distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    else:
        variance = posterior.variance.squeeze(-1)
    mean = posterior.mean.squeeze(-1)
    return precise(mean), precise(variance).expand(mean.shape)


def deviation(variance: Tensor) -> Tensor:
    # Rounding can leave no variance, or less than none. The floor is too small to mask any units.
    return variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.25).sqrt()


def joint(posterior: Posterior) -> tuple[Tensor, Tensor]:
    """Return the mean and covariance of a single-output Gaussian posterior."""
    if not isinstance(posterior, GPyTorchPosterior):
        raise TypeError(
            f"This needs a Gaussian posterior, but the model gives a {type(posterior).__name__}. "
            "Apply any nonlinear outcome transform to train_Y yourself."
        )
    covariance = posterior.distribution.lazy_covariance_matrix.to_dense()
    return precise(posterior.mean.squeeze(-1)), precise(covariance)


def beside(X: Tensor, others: Tensor) -> Tensor:
    """Append `… × m × d` points to every batch of X."""
    return append_rows(X, others.to(X))


def explained(covariance: Tensor, cross: Tensor) -> Tensor:
    """Return rows V such that V Vᵀ = cross · covariance⁻¹ · crossᵀ, even if that is singular."""
    return whiten(root_of(covariance, jitter=torch.finfo(covariance.dtype).eps ** 0.75), cross)


def number_for(model: Model, number: float | list[float] | Tensor) -> Tensor:
    """Put a number on the model's device, without rounding it to the default dtype."""
    tensors = [*model.parameters(), *model.buffers()]
    device = tensors[0].device if tensors else torch.device("cpu")
    with torch.inference_mode(False):
        return torch.as_tensor(number, dtype=precise_dtype(device), device=device).clone()


def members(model: Model) -> list[Model]:
    return cast(list[Model], list(model.models)) if isinstance(model, ModelList) else [model]


def reinterpolated(model: Model) -> Model:
    """Return the model as the policies see it: see `GaussianProcess.reinterpolated`."""
    exact = [m.reinterpolated() if isinstance(m, Kriging) else m for m in members(model)]
    if all(map(operator.is_, exact, members(model))):
        return model
    return type(model)(*exact) if isinstance(model, ModelList) else exact[0]


def shown_inputs(model: Model) -> Tensor | None:
    """Return the model's training points before any input transform, if it shows them."""
    if isinstance(model, ModelList):
        inputs = [X for member in members(model) if (X := shown_inputs(member)) is not None]
        distinct = [X for i, X in enumerate(inputs) if not any(map(X.equal, inputs[:i]))]
        return torch.cat(distinct, dim=-2) if len(inputs) == len(model.models) else None
    if not (train_inputs := getattr(model, "train_inputs", None)):
        return None
    # In eval mode `train_inputs` are already transformed, and BoTorch sets the originals aside.
    original = model._original_train_inputs if model._has_transformed_inputs else None
    X = train_inputs[0] if original is None else original
    for copied in (is_ensemble(model), model.num_outputs > 1):  # once for each member and output
        X = X[..., 0, :, :] if copied and X.dim() > 2 else X
    return X.detach()


def categories(model: Model) -> list[int]:
    """Return the inputs that are known to be categories."""
    ours = (member for member in members(model) if isinstance(member, Kriging))
    return [k for member in ours for k in member.hyperparameters.settings.categories]


def trains_elsewhere(model: Model) -> bool:
    """Tell whether the training inputs are more than candidates: they have a task, or features."""
    appends = any(isinstance(part, AppendFeatures) for part in model.modules())
    return appends or any(isinstance(member, MultiTaskGPyTorchModel) for member in members(model))


def training_inputs(model: Model, remedy: str) -> Tensor:
    """Return the points at which the output was observed, or say what to pass in their place."""
    if trains_elsewhere(model):
        raise ValueError(
            f"This model's training inputs have appended features or several tasks: pass {remedy}."
        )
    if (X := shown_inputs(model)) is None:
        raise ValueError(f"A {type(model).__name__} shows no training inputs: pass {remedy}.")
    return X


@dataclass(frozen=True, eq=False)
class PosteriorOutput:
    """The single output that a model's posterior has after a transform."""

    model: Model
    transform: PosteriorTransform | None
    sign: int
    pending: Tensor | None = None
    warp = None

    @property
    def ensemble(self) -> bool:
        return is_ensemble(self.model)

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    def latent(self, value: Tensor) -> Tensor:
        return self.sign * value

    value = latent

    def mean(self, X: Tensor) -> Tensor:
        return self.sign * precise(self._posterior(self.model, X).mean.squeeze(-1))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if self.pending is None:
            mean, variance = marginals(self._posterior(self.model, X))
        else:
            mean, variance = self._given(X, self.pending.to(X))
        return mean if self.sign > 0 else -mean, deviation(variance)

    def fantasized(self, X: Tensor) -> "PosteriorOutput":
        return replace(self, pending=X)

    def _posterior(self, model: Model, X: Tensor) -> WithMoments:
        return cast(WithMoments, model.posterior(X, posterior_transform=self.transform))

    def _given(self, X: Tensor, pending: Tensor) -> tuple[Tensor, Tensor]:
        """Take from the variance what the pending points would explain. The mean stays."""
        posterior, q = self._posterior(self.model, beside(X, pending)), X.shape[-2]
        if not isinstance(posterior, GPyTorchPosterior):
            fantasies = posterior.mean.detach().flatten(0, -3)[0, q:]
            conditioned = self.model.condition_on_observations(pending, fantasies)
            return marginals(self._posterior(conditioned, X))
        mean, covariance = joint(posterior)
        variance = covariance.diagonal(dim1=-2, dim2=-1)[..., :q]
        root = explained(covariance[..., q:, q:], covariance[..., :q, q:])
        least = variance * torch.finfo(variance.dtype).eps
        return mean[..., :q], least.maximum(variance - root.square().sum(-1))


ModelOutput = GaussianProcess | PosteriorOutput


def output_of(
    model: Model, transform: PosteriorTransform | None = None, maximize: bool | None = None
) -> ModelOutput:
    """Return what a transform makes of a model's outputs: an objective, if it has a direction."""
    member, weight, offset = _selected(model, transform)
    sign = -1 if maximize is not None and not maximize else 1
    _check_direction(member, weight, maximize)
    if any(map(warps, members(model) if member is None else [member])):
        _check_warped(member, weight, offset, maximize)
    if isinstance(member, Kriging) and _is_affine(member):
        return _process_of(member, weight, offset, sign)
    if member is not None and (weight, offset) == (1, 0):
        return PosteriorOutput(member, None, sign)
    return PosteriorOutput(model, transform, sign)


def output_at(model: Model, index: int, like: Tensor, maximize: bool | None = None) -> ModelOutput:
    """Return one of a model's outputs, from the smallest model that holds it."""
    member, index = _holder(model, index)
    if member.num_outputs == 1:
        return output_of(member, None, maximize)
    weights = like.new_tensor([i == index for i in range(member.num_outputs)])
    return output_of(member, ScalarizedPosteriorTransform(weights), maximize)


def model_of(model: Model, transform: PosteriorTransform | None) -> Model:
    """Return the smallest model that holds what a transform makes of the outputs."""
    return _selected(model, transform)[0] or model


def warped_member(
    model: Model, transform: PosteriorTransform | None, maximize: bool
) -> Kriging | None:
    """Return the model of the output that a transform only selects, if that output is warped."""
    member, weight, offset = _selected(model, transform)
    _check_direction(member, weight, maximize)
    if not (isinstance(member, Kriging) and warps(member) and (weight, offset) == (1, 0)):
        return None
    _check_warped(member, weight, offset, maximize)
    return member


def _process_of(model: Kriging, weight: float, offset: float, sign: int) -> GaussianProcess:
    mean, deviation = model.standardization() or (0.0, 1.0)
    process = (model.eval() if model.training else model).process()
    process = process.in_units(weight * mean + offset, weight * deviation, sign)
    transform = getattr(model, "input_transform", None)
    return process if transform is None else process.behind(Transformed(transform))


def _holder(model: Model, index: int) -> tuple[Model, int]:
    for member in members(model):
        if index < member.num_outputs:
            break
        index -= member.num_outputs
    return (member.column(index), 0) if isinstance(member, Kriging) else (member, index)


def _selected(
    model: Model, transform: PosteriorTransform | None
) -> tuple[Model | None, float, float]:
    """Return the single-output model that the transform picks, if any, with a weight and offset."""
    if transform is None:
        return members(model)[0], 1, 0
    if type(transform) is ScalarizedPosteriorTransform:
        weights = transform.get_buffer("weights").tolist()
        used = [index for index, weight in enumerate(weights) if weight]
        if len(used) == 1 and len(weights) == model.num_outputs:
            member = _holder(model, used[0])[0]
            if member.num_outputs == 1:
                return member, weights[used[0]], float(transform.offset)
    return None, 1, 0


def warps(model: Model) -> bool:
    return isinstance(model, Kriging) and model.hyperparameters.settings.warp


def _is_affine(model: Kriging) -> bool:
    """Tell whether the latent values are those of the model's process, but for their units."""
    return warps(model) or not hasattr(model, "outcome_transform") or bool(model.standardization())


def _check_direction(model: Model | None, weight: float, maximize: bool | None) -> None:
    is_minimised = isinstance(model, Kriging) and model.hyperparameters.settings.maximize is False
    if is_minimised and maximize is not None and bool(maximize) == (weight > 0):
        raise ValueError(
            "The model has maximize=False, but the acquisition function would maximise its values. "
            "Give both the same direction."
        )


def _check_warped(model: Model | None, weight: float, offset: float, maximize: bool | None) -> None:
    if not isinstance(model, Kriging) or (weight, offset) != (1, 0):
        raise UnsupportedError(
            "The model warps its values, so a posterior_transform may only select an output. To "
            "minimise, give the model and the acquisition function maximize=False. Otherwise pass "
            "warp=False to AdaptiveKriging, or use qAlternatingKGCP."
        )
    if maximize is not None and bool(maximize) != model.hyperparameters.settings.maximize:
        raise ValueError(
            f"maximize is {maximize}, but the model's warp has maximize={not maximize}, and so "
            "compresses the good values. Give both the same direction."
        )
