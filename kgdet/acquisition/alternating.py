"""KGCP in turn with the model's optimum, as a BoTorch acquisition function."""

from dataclasses import replace

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from kgdet.acquisition import exploitation, posteriors
from kgdet.acquisition.analytic import LogKGCP
from kgdet.acquisition.policies import MEAN
from kgdet.acquisition.score import Score
from kgdet.kriging.data import Data, Observations
from kgdet.kriging.process import is_near
from kgdet.support.arguments import check_count
from kgdet.support.storage import public

# Added to the logarithm of a gain, this lifts it above any knowledge gradient.
_PRECEDENCE = 40.0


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
        for name, count, least in (("every", every, 1), ("remaining", remaining, 0)):
            if count is not None:
                check_count(name, count, least=least)
        super().__init__(model, best_f, posterior_transform, maximize, X_pending=X_pending)
        self.every, self.remaining = every, remaining

    def _scores(self, X: Tensor) -> Tensor:
        values, score = super()._scores(X), self._score()
        key = score, self.every, self.remaining
        turn = self._cached("_turn", [], lambda: self._exploitation(score), key)
        if turn is None:
            return values
        least, known = turn
        gain = replace(score, policy=MEAN)(X)
        promising = gain > least
        if known is not None:
            promising &= ~is_near(known.scale(X), known.X)
        return torch.where(promising, gain.where(promising, 1.0).log() + _PRECEDENCE, values)

    def _exploitation(self, score: Score) -> tuple[Tensor, Data | None] | None:
        """Return the least real gain and the points that are not new; None on a step of KGCP's."""
        model = self._objective().model
        X, pending = posteriors.shown_inputs(model), self.X_pending
        count = sum(points.shape[-2] for points in (X, pending) if points is not None)
        if (share := exploitation.least_gain(count, self.every, self.remaining)) is None:
            return None
        if X is None or posteriors.has_tasks(model):
            X = None  # nothing shows the scale of the values, so any gain is real
            least = score.incumbent.new_zeros(())
        else:
            least = share * exploitation.gain_unit(score.objective, score.objective.mean(X))
        points = [each for each in (X, pending) if each is not None]
        if not points:
            return least, None
        X = points[0] if len(points) == 1 else posteriors.beside(*points)
        return least, Data.scaled(Observations(X, X[..., 0]))
