"""One output of any BoTorch model, as a score takes it: signed so that larger is better.

Our own models hand over their `Process`. Any other is read through its `posterior`. Neither way
puts an absolute floor under the variance.
"""

from dataclasses import dataclass, replace
from typing import cast

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from kgdet.acquisition import posteriors
from kgdet.acquisition.slopes import Known, with_known_slopes
from kgdet.kriging.distributions import WithMoments
from kgdet.kriging.model import Kriging
from kgdet.kriging.process import Process
from kgdet.kriging.warp import Warp
from kgdet.support.hardware import precise


@dataclass(frozen=True, eq=False)
class KrigingOutput:
    """The latent values of one of our models: `shift + gain ·` those of its process."""

    model: Kriging
    process: Process
    shift: Tensor
    gain: Tensor
    sign: int
    warp: Warp | None

    @classmethod
    def of(cls, model: Kriging, weight: float, offset: float, sign: int) -> "KrigingOutput":
        process = model.predictor().process
        shift, gain = process.data.y_centre, process.data.y_scale
        if (scaling := model.standardization()) is not None:
            shift, gain = scaling[0] + scaling[1] * shift, scaling[1] * gain
        return cls(
            model, process, sign * (weight * shift + offset), sign * weight * gain, sign, model.warp
        )

    @property
    def ensemble(self) -> bool:
        return self.process.ensemble

    def latent(self, value: Tensor) -> Tensor:
        return self.sign * (value if self.warp is None else self.warp.forward(value))

    def value(self, latent: Tensor) -> Tensor:
        return self.sign * latent if self.warp is None else self.warp.inverse(self.sign * latent)

    def mean(self, X: Tensor) -> Tensor:
        (mean,) = self.process.pointwise(lambda X: (self.process.mean(X),), self._points(X))
        return torch.addcmul(self.shift, mean, self.gain)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X, process = self._points(X), self.process
        if X.requires_grad and process.has_gradients and not process.solver.weights.requires_grad:
            return cast(
                tuple[Tensor, Tensor], with_known_slopes(self._with_gradients, self._moments, X)
            )
        return self._moments(X)

    def fantasized(self, X: Tensor) -> "KrigingOutput":
        return replace(self, process=self.process.fantasized(self._points(X)))

    def is_known(self, X: Tensor) -> Tensor | None:
        """Mark the points whose values the model has exactly, if it has any."""
        process = self.process
        if not process.likelihood.settings.is_exact(process.data):
            return None
        (known,) = process.pointwise(lambda X: (process.is_known(X),), self._points(X))
        return known

    def _points(self, X: Tensor) -> Tensor:
        X = self.model.transform_inputs(X)
        self.process.check(X)
        return X

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, s = self.process.pointwise(self.process.moments, X)
        return torch.addcmul(self.shift, mean, self.gain), s * self.gain.abs()

    def _with_gradients(self, X: Tensor) -> Known:
        mean, s, d_mean, d_s = self.process.pointwise(self.process.moments_with_gradients, X)
        size = self.gain.abs()

        def pull_back(by_mean: Tensor, by_s: Tensor) -> tuple[Tensor]:
            by_mean, by_s = (by_mean * self.gain).unsqueeze(-1), (by_s * size).unsqueeze(-1)
            gradient = torch.addcmul(by_mean * d_mean, by_s, d_s)
            return (gradient.sum(-3) if self.ensemble else gradient,)

        return (torch.addcmul(self.shift, mean, self.gain), s * size), pull_back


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

    def latent(self, value: Tensor) -> Tensor:
        return self.sign * value

    value = latent

    def mean(self, X: Tensor) -> Tensor:
        return self.sign * precise(self._posterior(self.model, X).mean.squeeze(-1))

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        if self.pending is None:
            mean, variance = posteriors.marginals(self._posterior(self.model, X))
        else:
            mean, variance = self._given(X, self.pending.to(X))
        return mean if self.sign > 0 else -mean, posteriors.deviation(variance)

    def fantasized(self, X: Tensor) -> "PosteriorOutput":
        return replace(self, pending=X)

    def is_known(self, X: Tensor) -> None:
        return None

    def _posterior(self, model: Model, X: Tensor) -> WithMoments:
        return cast(WithMoments, model.posterior(X, posterior_transform=self.transform))

    def _given(self, X: Tensor, pending: Tensor) -> tuple[Tensor, Tensor]:
        """Take from the variance what the pending points would explain. The mean stays."""
        posterior, q = self._posterior(self.model, posteriors.beside(X, pending)), X.shape[-2]
        if not isinstance(posterior, GPyTorchPosterior):
            fantasies = posterior.mean.detach().flatten(0, -3)[0, q:]
            conditioned = self.model.condition_on_observations(pending, fantasies)
            return posteriors.marginals(self._posterior(conditioned, X))
        mean, covariance = posteriors.joint(posterior)
        variance = covariance.diagonal(dim1=-2, dim2=-1)[..., :q]
        known = (
            posteriors.explained(covariance[..., q:, q:], covariance[..., :q, q:]).square().sum(-1)
        )
        return mean[..., :q], torch.maximum(
            variance - known, variance * torch.finfo(known.dtype).eps
        )


ModelOutput = KrigingOutput | PosteriorOutput


def output_of(
    model: Model, transform: PosteriorTransform | None = None, maximize: bool | None = None
) -> ModelOutput:
    """Return what a transform makes of a model's outputs: an objective, if it has a direction."""
    member, weight, offset = _selected(model, transform)
    sign = -1 if maximize is not None and not maximize else 1
    if isinstance(member, Kriging) and member.training:
        member.eval()
    if isinstance(member, Kriging) and (warp := member.warp) is not None:
        if (weight, offset) != (1, 0):
            raise _more_than_a_selection()
        if maximize is not None and (warp.width.flatten()[0] > 0) != (sign > 0):
            raise ValueError(
                f"maximize is {maximize}, but the model's warp has maximize={not maximize}, and so "
                "compresses the good values. Give both the same direction."
            )
        return KrigingOutput.of(member, 1, 0, sign)
    if isinstance(member, Kriging) and (
        not hasattr(member, "outcome_transform") or member.standardization()
    ):
        return KrigingOutput.of(member, weight, offset, sign)
    if member is None and any(
        isinstance(m, Kriging) and m.warp is not None for m in members(model)
    ):
        raise _more_than_a_selection()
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


def members(model: Model) -> list[Model]:
    return cast(list[Model], list(model.models)) if isinstance(model, ModelList) else [model]


def _holder(model: Model, index: int) -> tuple[Model, int]:
    for member in members(model):
        if index < member.num_outputs:
            break
        index -= member.num_outputs
    return member, index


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


def _more_than_a_selection() -> UnsupportedError:
    return UnsupportedError(
        "The model warps its values, so a posterior_transform may only select an output. To "
        "minimise, give the model and the acquisition function maximize=False. Otherwise pass "
        "warp=False to AdaptiveKriging."
    )
