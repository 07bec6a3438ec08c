"""KGCP and its smooth forms, as BoTorch acquisition functions."""

import math
from abc import abstractmethod
from functools import partial

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from kgdet.acquisition import belief, policies
from kgdet.acquisition.base import PendingAware
from kgdet.acquisition.slopes import differentiable
from kgdet.kriging.predictor import Predictor

# The default k of `SoftKGCP`, times the scale of the values.
_SHARPNESS = 1e4


class ImprovementPolicy(PendingAware):
    """Maps `batch × 1 × d` points to `batch` scores, averaged over an ensemble's members.

    Args:
        model: Any single-output BoTorch model.
        best_f: The best value so far. By default, the best mean over the training inputs.
        posterior_transform: Makes one output of several.
        maximize: Whether larger values are better.
        X_pending: `m × d` points that are being evaluated.
    """

    best_f: Tensor
    _best_pending: Tensor | None

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        *,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, posterior_transform)
        self.maximize = maximize
        if best_f is None:
            best_f = self._best_mean(belief.training_inputs(model, "best_f"))
        self._register_number("best_f", best_f)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Treat these `m × d` points as observed at the model's own mean."""
        super().set_X_pending(X_pending)
        best = None if self.X_pending is None else self._best_mean(self.X_pending)
        self.register_buffer("_best_pending", best, persistent=False)

    def _scores(self, X: Tensor) -> Tensor:
        mean, s = belief.moments(self.model, X, self.posterior_transform, self.X_pending)
        return self._score(self._gap(mean), s)

    def _gap(self, mean: Tensor) -> Tensor:
        best = self.best_f
        if self._best_pending is not None:
            best = (torch.maximum if self.maximize else torch.minimum)(best, self._best_pending)
        return mean - best if self.maximize else best - mean

    @abstractmethod
    def _score(self, gap: Tensor, s: Tensor) -> Tensor: ...

    def _best_mean(self, X: Tensor) -> Tensor:
        means = belief.means(self.model, X, self.posterior_transform)
        return means.amax(-1) if self.maximize else means.amin(-1)


class SlopedPolicy(ImprovementPolicy):
    """A policy that knows its own slopes, and chains them to Kriging's analytic gradients."""

    @abstractmethod
    def _with_slopes(self, gap: Tensor, s: Tensor) -> policies.WithSlopes: ...

    def _score(self, gap: Tensor, s: Tensor) -> Tensor:
        return differentiable(self._with_slopes, gap, s)

    def _scores(self, X: Tensor) -> Tensor:
        plain = self.posterior_transform is None and self.X_pending is None
        if plain and X.requires_grad and X.dim() == 3 and not self.best_f.requires_grad:
            predictor = belief.with_gradients(self.model)
            if predictor is not None and self.best_f.dim() < predictor.solver.factor.dim():
                points = self.model.transform_inputs(X)
                return differentiable(partial(self._with_gradient, predictor), points)
        return super()._scores(X)

    def _with_gradient(self, predictor: Predictor, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, s, d_mean, d_s = predictor.with_gradients(X.squeeze(-2))
        value, by_gap, by_s = self._with_slopes(self._gap(mean), s)
        sign = 1 if self.maximize else -1
        gradient = torch.addcmul(by_s.unsqueeze(-1) * d_s, by_gap.unsqueeze(-1), d_mean, value=sign)
        return value, gradient if gradient.dim() == 3 else gradient.unsqueeze(-2)


class KGCP(SlopedPolicy):
    """The knowledge gradient of an exact observation: min(EI, ED).

    It underflows to zero far from the best value, so prefer `LogKGCP` for a gradient search.
    """

    def _with_slopes(self, gap: Tensor, s: Tensor) -> policies.WithSlopes:
        return policies.kgcp_with_slopes(gap, s)


class ExpectedDecrement(ImprovementPolicy):
    """ED, the expected amount by which a point falls short of `best_f`."""

    def _score(self, gap: Tensor, s: Tensor) -> Tensor:
        return policies.expected_decrement(gap, s)


class LogKGCP(SlopedPolicy):
    """The logarithm of `KGCP`, which never underflows. This is the form to use.

    Args:
        smoothing: The kink at z = 0 is rounded where |z| is less than this. Elsewhere the value
            is exact.
    """

    _log = True

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        *,
        smoothing: float = policies.SMOOTHING,
        X_pending: Tensor | None = None,
    ) -> None:
        if not 0 <= smoothing < math.inf:
            raise ValueError(f"smoothing is {smoothing!r}: use 0 or a small positive number.")
        super().__init__(model, best_f, posterior_transform, maximize, X_pending=X_pending)
        self.smoothing = smoothing

    def _with_slopes(self, gap: Tensor, s: Tensor) -> policies.WithSlopes:
        return policies.log_kgcp_with_slopes(gap, s, self.smoothing)


class SoftKGCP(ImprovementPolicy):
    """The log-sum-exp soft minimum of EI and ED, at most ln 2 / k below `KGCP`.

    Args:
        k: The sharpness, in units of 1 / y. By default 10,000 over the range of the training
            values, or over the posterior deviation if the model shows no such range.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        *,
        k: float | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        if k is not None and not 0 < k < math.inf:
            raise ValueError(f"k is {k!r}: use a positive, finite number, or None.")
        super().__init__(model, best_f, posterior_transform, maximize, X_pending=X_pending)
        if k is None and getattr(model, "train_inputs", None):
            means = belief.means(model, belief.training_inputs(model, "k"), posterior_transform)
            spread = float((means.amax(-1) - means.amin(-1)).mean())
            k = _SHARPNESS / spread if spread > 0 else None
        self.k = k

    def _score(self, gap: Tensor, s: Tensor) -> Tensor:
        return policies.soft_kgcp(gap, s, _SHARPNESS / s if self.k is None else self.k)


class NormKGCP(ImprovementPolicy):
    """The smooth minimum (EIᵃ + EDᵃ)^(1/a), at least 2^(1/a) times `KGCP`.

    Args:
        a: The negative order of the norm. The lower it is, the sharper the minimum.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        *,
        a: float = -20,
        X_pending: Tensor | None = None,
    ) -> None:
        if not -math.inf < a < 0:
            raise ValueError(f"a is {a!r}: use a negative, finite number such as -20.")
        super().__init__(model, best_f, posterior_transform, maximize, X_pending=X_pending)
        self.a = a

    def _score(self, gap: Tensor, s: Tensor) -> Tensor:
        return policies.norm_kgcp(gap, s, self.a)
