"""KGCP in turn with the model's optimum, as a BoTorch acquisition function."""

from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from kgdet.acquisition.analytic import LogKGCP
from kgdet.acquisition.scorer import Scorer
from kgdet.gp.correlation import is_near
from kgdet.gp.data import Data, Observations
from kgdet.models import reading
from kgdet.models.memo import Memo
from kgdet.models.outputs import model_of
from kgdet.policy import exploitation
from kgdet.policy.policies import MEAN
from kgdet.policy.score import Score
from kgdet.support.storage import public

# Added to the logarithm of a gain, this lifts it above any knowledge gradient.
_PRECEDENCE = 40.0


class _Exploitation(NamedTuple):
    """The gain of the mean, the least that is real, and the points that are not new."""

    gain: Scorer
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
        every: int | None = exploitation.EVERY,
        remaining: int | None = None,
    ) -> None:
        exploitation.check_schedule(every, remaining)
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
        X = reading.shown_inputs(model)
        points = [each for each in (X, self.X_pending) if each is not None]
        count = sum(each.shape[-2] for each in points)
        if (share := exploitation.least_gain(count, self.every, self.remaining)) is None:
            return None
        least: Tensor | float = 0.0  # where nothing shows the scale of the values, any gain is real
        if X is None or reading.has_tasks(model):
            points = [] if self.X_pending is None else [self.X_pending]
        else:
            unit = exploitation.gain_unit(score.objective, score.objective.mean(X))
            least = share * unit.squeeze(-1)
        known = reduce(reading.beside, points) if points else None
        scaled = None if known is None else Data.scaled(Observations(known, known[..., 0]))
        return _Exploitation(Scorer(replace(score, policy=MEAN)), least, scaled)
