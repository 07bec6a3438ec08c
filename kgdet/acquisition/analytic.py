"""KGCP, its smooth forms and its turns with the optimum, as BoTorch acquisition functions."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from kgdet.acquisition.base import BotorchScore, ScoreFunction, as_column, without_luck
from kgdet.gp.correlation import is_near
from kgdet.gp.data import Data, Observations
from kgdet.models import any_model
from kgdet.models.any_model import ModelOutput, model_of, output_of, reinterpolated
from kgdet.models.memo import Memo
from kgdet.policy import policies
from kgdet.policy.optimum import EVERY, check_schedule, gain_unit, least_gain
from kgdet.policy.policies import MEAN, Policy
from kgdet.policy.score import Score
from kgdet.support.storage import public

# The default k of `SoftKGCP`, times the scale of the values.
_SHARPNESS = 1e4

# Added to the logarithm of a gain, this lifts it above any knowledge gradient.
_PRECEDENCE = 40.0


class ImprovementPolicy(ScoreFunction):
    """Maps `batch × 1 × d` points to `batch` scores, averaged over an ensemble's members.

    Args:
        model: Any single-output BoTorch model.
        best_f: The best value so far. By default, the best mean over the training inputs. Where the
            model has chosen a nugget, a better value is luck, and counts as that mean.
        posterior_transform: Makes one output of several.
        maximize: Whether larger values are better.
        X_pending: `m × d` points that are being evaluated.
    """

    best_f: Tensor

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
        output = self._objective()  # which refuses a direction that contradicts the model's
        if best_f is None or reinterpolated(model) is not model:
            best = output.value(self._training_means("best_f").amax(-1, keepdim=True)).squeeze(-1)
            best_f = (
                best if best_f is None else without_luck(best_f, best, maximize, output.ensemble)
            )
        self._register_number("best_f", best_f)
        self.set_X_pending(X_pending)

    @abstractmethod
    def _policy(self) -> Policy: ...

    def _objective(self) -> ModelOutput:
        return output_of(reinterpolated(self.model), self.posterior_transform, self.maximize)

    def _build(self) -> Score:
        output = self._objective()
        return Score(self._policy(), output, output.latent(as_column(self.best_f, output)))

    def _options(self) -> tuple[Any, ...]:
        return (self.maximize, *map(vars(self).get, ("smoothing", "k", "a")))

    @torch.no_grad()
    def _training_means(self, remedy: str) -> Tensor:
        return self._objective().mean(any_model.training_inputs(self.model, remedy))


@public
class KGCP(ImprovementPolicy):
    """The knowledge gradient of an exact observation: min(EI, ED) = s h(−|z|).

    Here z = (μ − best_f) / s, and h(u) = φ(u) + u Φ(u). It underflows to zero far from the best
    value, so prefer `LogKGCP` for a gradient search.

        scores = KGCP(model)(X.unsqueeze(-2))  # one for each of the n × d points
    """

    def _policy(self) -> Policy:
        return Policy.analytic(policies.kgcp_with_derivatives)


@public
class ExpectedDecrement(ImprovementPolicy):
    """ED, the expected amount by which a point falls short of `best_f`: s h(−z)."""

    def _policy(self) -> Policy:
        return Policy(policies.expected_decrement)


@public
class LogKGCP(ImprovementPolicy):
    """The logarithm of `KGCP`, which never underflows. This is the form to search.

    It chooses points for the model's sake, and leaves a sure gain unevaluated. If the best value
    evaluated is what counts, use `AlternatingKGCP`.

        x, _ = optimize_acqf(LogKGCP(model), bounds, q=1, num_restarts=10, raw_samples=512)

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

    def _policy(self) -> Policy:
        return policies.smoothed_log_kgcp(self.smoothing)


@public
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
        if (
            k is None
            and getattr(model, "train_inputs", None)
            and not any_model.trains_elsewhere(model)
        ):
            means = self._training_means("k")
            spread = float((means.amax(-1) - means.amin(-1)).mean())
            k = _SHARPNESS / spread if spread > 0 else None
        self.k = k

    def _policy(self) -> Policy:
        k = self.k
        return Policy(lambda gap, s: policies.soft_kgcp(gap, s, _SHARPNESS / s if k is None else k))


@public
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

    def _policy(self) -> Policy:
        return Policy(partial(policies.norm_kgcp, a=self.a))


class _Exploitation(NamedTuple):
    """The gain of the mean, the least that is real, and the points that are not new."""

    gain: BotorchScore
    least: Tensor | float
    known: Data | None


@public
class AlternatingKGCP(LogKGCP):
    """`LogKGCP`, but at some steps it leads to the model's optimum.

    KGCP never samples an improvement that it is sure of, so a loop that is judged by the best
    value evaluated must also evaluate the optimum of the mean. On such a step, a new point whose
    mean promises a real gain scores by that gain, above all others. Every other point scores as
    `LogKGCP`, so a step is not wasted when the optimum has been evaluated already.

        acquisition = AlternatingKGCP(model, best_f=Y.max(), remaining=budget - len(X))

    Args:
        every: It leads to the optimum when the number of training and pending points is a multiple
            of this. None means never.
        remaining: The evaluations left, this one included. The last 3 all lead to the optimum.
    """

    def __init__(
        self,
        model: Model,
        best_f: float | Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        maximize: bool = True,
        *,
        X_pending: Tensor | None = None,
        every: int | None = EVERY,
        remaining: int | None = None,
    ) -> None:
        check_schedule(every, remaining)
        super().__init__(model, best_f, posterior_transform, maximize, X_pending=X_pending)
        self.every, self.remaining = every, remaining

    def _scores(self, X: Tensor) -> Tensor:
        kgcp = self._scorer()
        key = kgcp, self.every, self.remaining
        step = self._step_memo.get([], partial(self._exploitation, kgcp.score), key)
        if step is None:
            return kgcp(X)
        gain = step.gain(X)
        promising = gain > step.least
        if step.known is not None:
            promising = promising & ~is_near(step.known.scale(X), step.known.X).squeeze(-1)
        return torch.where(promising, gain.where(promising, 1.0).log() + _PRECEDENCE, kgcp(X))

    @cached_property
    def _step_memo(self) -> Memo[_Exploitation | None]:
        return Memo()

    def _exploitation(self, score: Score) -> _Exploitation | None:
        """Return what leads to the model's optimum; None on a step of KGCP's."""
        model = model_of(self.model, self.posterior_transform)
        X = any_model.shown_inputs(model)
        points = [each for each in (X, self.X_pending) if each is not None]
        count = sum(each.shape[-2] for each in points)
        if (share := least_gain(count, self.every, self.remaining)) is None:
            return None
        least: Tensor | float = 0.0  # where nothing shows the scale of the values, any gain is real
        if X is None or any_model.trains_elsewhere(model):
            points = [] if self.X_pending is None else [self.X_pending]
        else:
            unit = gain_unit(score.objective, score.objective.mean(X))
            least = share * unit.squeeze(-1)
        known = reduce(any_model.beside, points) if points else None
        scaled = None if known is None else Data.scaled(Observations(known, known[..., 0]))
        return _Exploitation(BotorchScore(replace(score, policy=MEAN)), least, scaled)
