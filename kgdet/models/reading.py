"""Reading any BoTorch model and its posterior, with no absolute floor under the variance."""

from typing import cast

import torch
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from kgdet.gp.linalg import append_rows, whiten
from kgdet.models.distributions import root_of
from kgdet.models.posterior import WithMoments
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
    return torch.as_tensor(number, dtype=precise_dtype(device), device=device)


def members(model: Model) -> list[Model]:
    return cast(list[Model], list(model.models)) if isinstance(model, ModelList) else [model]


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


def has_tasks(model: Model) -> bool:
    return any(isinstance(member, MultiTaskGPyTorchModel) for member in members(model))


def training_inputs(model: Model, remedy: str) -> Tensor:
    """Return the points at which the output was observed, or say what to pass in their place."""
    if has_tasks(model):
        raise ValueError(f"This model's training inputs belong to several tasks: pass {remedy}.")
    if (X := shown_inputs(model)) is None:
        raise ValueError(f"A {type(model).__name__} shows no training inputs: pass {remedy}.")
    return X
