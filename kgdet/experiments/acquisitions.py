"""An arm's policy as a BoTorch acquisition function, for one replicate or for a batch of them.

Points are in the unit cube. Values are `… × n × (1 + k)`: one to maximise, and k to keep at most 0.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch import acquisition
from botorch.acquisition import AcquisitionFunction, GenericMCObjective, analytic
from botorch.acquisition.acquisition import MCSamplerMixin
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models.model import Model
from botorch.utils.transforms import (
    average_over_ensemble_models,
    is_ensemble,
    t_batch_mode_transform,
)
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from kgdet.acquisition.analytic import AlternatingKGCP, LogKGCP
from kgdet.acquisition.base import PendingAware
from kgdet.acquisition.batch import qAlternatingKGCP
from kgdet.acquisition.constrained import LogConstrainedKGCP
from kgdet.experiments.arm import (
    ALTERNATING,
    THOMPSON,
    OwnPolicy,
    at_step,
    class_of,
    parameters_of,
    taken_by,
)
from kgdet.experiments.objective import feasible_values
from kgdet.models.draws import centre_of
from kgdet.policy.policies import UCB_WEIGHT
from kgdet.support.arguments import quoted
from kgdet.support.hardware import threads_for

_NAMED: dict[str, Any] = {
    "kgcp": LogKGCP,
    "ei": acquisition.LogExpectedImprovement,
    "ucb": partial(acquisition.UpperConfidenceBound, beta=UCB_WEIGHT**2),
    ALTERNATING: AlternatingKGCP,
    THOMPSON: PathwiseThompsonSampling,
}
_CONSTRAINED: dict[str, Any] = {
    "kgcp": LogConstrainedKGCP,
    "ei": analytic.LogConstrainedExpectedImprovement,
    ALTERNATING: qAlternatingKGCP,
}


@dataclass(frozen=True)
class Builder:
    """Builds each step's acquisition function.

    Attributes:
        policy: A name, an `OwnPolicy`, a class or a function `(model, best_f)`.
        budget: The evaluations in all.
        as_column: Whether `best_f` has a last dimension of 1.
    """

    policy: Any
    budget: int
    as_column: bool = False

    def __call__(self, model: Model, X: Tensor, Y: Tensor, pending: Tensor) -> AcquisitionFunction:
        """Return the function that scores one point more than the `… × j × d` pending ones."""
        built = self._built(model, X, Y, pending.shape[-2])
        if not pending.numel() or isinstance(built, PathwiseThompsonSampling):
            return built
        if issubclass(type(built), MCSamplerMixin | PendingAware):
            built.set_X_pending(pending)
            return built
        model, believed = _believing(model, pending)
        return self._built(model, torch.cat([X, pending], -2), torch.cat([Y, believed], -2), 0)

    def _built(self, model: Model, X: Tensor, Y: Tensor, pending: int) -> Any:
        policy, n, k = self.policy, X.shape[-2], Y.shape[-1] - 1
        # While nothing is feasible, any feasible value is a gain over the worst.
        best_f = feasible_values(Y).amax(-1).maximum(Y[..., 0].amin(-1))
        best_f = best_f.unsqueeze(-1) if self.as_column else best_f
        if isinstance(policy, OwnPolicy):
            return _Scored(model, best_f, at_step(policy.function, n))
        if isinstance(policy, str):
            schedule = {"remaining": self.budget - n - pending} if policy == ALTERNATING else {}
            policy = partial((_CONSTRAINED if k else _NAMED)[policy], **schedule)
        if (kind := class_of(policy)) is None:
            built = at_step(policy, n)(model, best_f)
            if not isinstance(built, AcquisitionFunction):
                raise TypeError(f"it maps a model to {quoted(built)}")
            return built
        needed = {name for name, p in parameters_of(kind).items() if p.default is p.empty}
        options: dict[str, Any] = {
            name: X for name in ("X_baseline", "X_observed") if name in needed
        }
        options |= taken_by(kind, {"best_f": best_f} | limits_for(kind, k))
        return kind(model, **options | getattr(policy, "keywords", {}))


def limits_for(kind: type, k: int) -> dict[str, Any]:
    """Return the arguments that state k constraints, in the form that this class takes."""
    if not k:
        return {}
    columns = range(1, 1 + k)
    if issubclass(kind, analytic.AnalyticAcquisitionFunction):
        return {"objective_index": 0, "constraints": dict.fromkeys(columns, (None, 0.0))}
    return {
        "objective": GenericMCObjective(_first),
        "constraints": [partial(torch.select, dim=-1, index=column) for column in columns],
    }


def _first(Y: Tensor, X: Tensor | None = None) -> Tensor:
    return Y[..., 0]


def _believing(model: Any, pending: Tensor) -> tuple[Model, Tensor]:
    """Kriging believer (Ginsbourger et al. 2010): condition on the model's own mean here."""
    believed, options = centre_of(model.posterior(pending)).detach(), {}
    believed = believed.mean(-3) if is_ensemble(model) else believed
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        options["noise"] = model.likelihood.noise.mean().expand_as(believed)
    return model.condition_on_observations(pending, believed, **options), believed


class _Scored(analytic.AnalyticAcquisitionFunction):
    """A score of (gap, s) on any model's posterior."""

    def __init__(self, model: Model, best_f: Tensor, score: Callable[[Any, Any], Any]) -> None:
        super().__init__(model)
        self._best_f, self._score = best_f, score

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        posterior: Any = self.model.posterior(X)
        mean, variance = posterior.mean[..., 0, 0], posterior.variance[..., 0, 0]
        s = variance.clamp_min(torch.finfo(X.dtype).tiny ** 0.5).sqrt()
        # NaN ranks last. The zeros give BoTorch the gradient that a score may lack.
        score = self._score(mean - self._best_f, s.clone()).to(X.dtype) + 0 * mean
        return score.nan_to_num(-(torch.finfo(X.dtype).max ** 0.25))


def made_up_values(X: Tensor, k: int) -> Tensor:
    """Return values on which to try an arm out, before `f` is called."""
    total = X.sum(-1)
    return torch.stack(
        [(total + column * math.pi / 3).sin() - column / 2 for column in range(1 + k)], -1
    )


@contextmanager
def working(points: int, said: set[str]) -> Iterator[None]:
    """Give BoTorch autograd, and pass on each warning once. Its own kinds are of jitter here."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        threads_for(points),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        yield
    for warning in caught:
        if warning.category is UserWarning and (text := str(warning.message)) not in said:
            said.add(text)
            warnings.warn(text, stacklevel=2)
