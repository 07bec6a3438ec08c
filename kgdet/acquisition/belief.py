"""What any BoTorch model believes about one output, with no absolute floor under the variance."""

from typing import cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from kgdet.kriging.distributions import WithMoments
from kgdet.kriging.linalg import append_rows, cholesky, whiten
from kgdet.kriging.model import Kriging
from kgdet.kriging.predictor import Predictor
from kgdet.support.hardware import precise


def moments(
    model: Model, X: Tensor, transform: PosteriorTransform | None, pending: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Map `batch × 1 × d` points to their mean and deviation: `batch`, or `batch × h`.

    Pending points count as observed exactly, at the model's own mean. That leaves every mean as it
    was, and takes from the variance what those points would explain.
    """
    if pending is not None:
        mean, variance = _given_pending(model, X, transform, pending)
    elif transform is None and isinstance(model, Kriging):
        mean, variance = model._precise_marginals(X)
    else:
        mean, variance = _marginals(_posterior(model, X, transform))
    return mean.squeeze(-1), deviation(variance.squeeze(-1))


def deviation(variance: Tensor) -> Tensor:
    # Rounding can leave no variance, or less than none. The floor is too small to mask any units.
    return variance.clamp_min(torch.finfo(variance.dtype).tiny ** 0.25).sqrt()


def with_gradients(model: Model) -> Predictor | None:
    """Return a predictor that has analytic gradients, if that is all there is to the model."""
    if type(model) is not Kriging or model.training or model._data_need_gradients:
        return None
    predictor = model._predictor()
    plain = predictor.has_gradients and not hasattr(model, "outcome_transform")
    return predictor if plain else None


def means(model: Model, X: Tensor, transform: PosteriorTransform | None) -> Tensor:
    """Return the mean at each of `n × d` points, along the last dimension."""
    with torch.no_grad():
        if transform is None and isinstance(model, Kriging):
            return model._precise_marginals(X)[0]
        return precise(_posterior(model, X, transform).mean.squeeze(-1))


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
    size = covariance.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1)[..., None, None]
    size = size.clamp_min(torch.finfo(size.dtype).tiny)
    factor, _ = cholesky(covariance / size, jitter=torch.finfo(size.dtype).eps ** 0.75)
    return whiten(factor, cross) / size.sqrt()


def members(model: ModelList) -> list[Model]:
    return cast(list[Model], list(model.models))


def training_inputs(model: Model, remedy: str) -> Tensor:
    """Return the model's training points as `posterior` takes them: before any input transform."""
    if isinstance(model, ModelList):
        inputs = [training_inputs(member, remedy) for member in members(model)]
        distinct = [X for i, X in enumerate(inputs) if not any(map(X.equal, inputs[:i]))]
        return torch.cat(distinct, dim=-2)
    if not (train_inputs := getattr(model, "train_inputs", None)):
        raise ValueError(f"A {type(model).__name__} shows no training inputs: pass {remedy}.")
    # In eval mode `train_inputs` are already transformed, and BoTorch sets the originals aside.
    original = model._original_train_inputs if model._has_transformed_inputs else None
    X = train_inputs[0] if original is None else original
    if X.dim() > 2 and (model.num_outputs > 1 or is_ensemble(model)):
        X = X[..., 0, :, :]  # one copy for each output or member
    return X.detach()


def _posterior(model: Model, X: Tensor, transform: PosteriorTransform | None) -> WithMoments:
    return cast(WithMoments, model.posterior(X, posterior_transform=transform))


def _marginals(posterior: WithMoments) -> tuple[Tensor, Tensor]:
    if isinstance(posterior, GPyTorchPosterior):
        variance = posterior.distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    else:
        variance = posterior.variance.squeeze(-1)
    mean = posterior.mean.squeeze(-1)
    return precise(mean), precise(variance).expand(mean.shape)


def _given_pending(
    model: Model, X: Tensor, transform: PosteriorTransform | None, pending: Tensor
) -> tuple[Tensor, Tensor]:
    posterior = _posterior(model, beside(X, pending), transform)
    if not isinstance(posterior, GPyTorchPosterior):
        believed = posterior.mean.detach().flatten(0, -3)[0, 1:]
        conditioned = model.condition_on_observations(pending.to(X), believed)
        return _marginals(_posterior(conditioned, X, transform))
    mean, covariance = joint(posterior)
    variance = covariance[..., 0, :1]
    known = explained(covariance[..., 1:, 1:], covariance[..., :1, 1:]).square().sum(-1)
    return mean[..., :1], torch.maximum(variance - known, variance * torch.finfo(known.dtype).eps)
