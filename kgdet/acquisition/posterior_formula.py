"""An objective and constraints on a BoTorch model's draws, signed so that larger is better."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition.multi_objective.multi_output_risk_measures import MARS
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.acquisition.objective import (
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.acquisition.utils import repeat_to_match_aug_dim
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.sampling import MCSampler
from torch import Tensor

from kgdet.gp.warp import Warp
from kgdet.models.any_model import warped_member
from kgdet.models.draws import Belief
from kgdet.models.kriging import Kriging
from kgdet.policy.joint import JointDraws
from kgdet.support.hardware import precise


class PosteriorFormula:
    """Maps points to their `JointDraws`.

    An objective sees the outputs in their own units. With none, a warped output is scored in its
    latent values, as the closed forms score it.
    """

    def __init__(
        self,
        model: Model,
        transform: PosteriorTransform | None,
        objective: MCAcquisitionObjective,
        constraints: Sequence[Callable[[Tensor], Tensor]] | None,
        maximize: bool,
    ) -> None:
        self._model, self._transform, self._objective = model, transform, objective
        self._constraints, self.sign = constraints or (), 1 if maximize else -1
        self._warped: Kriging | None = None
        self.is_plain = type(objective) is IdentityMCObjective and not constraints
        if self.is_plain and (member := warped_member(model, transform, maximize)) is not None:
            self._model, self._transform, self._warped = member.latent, None, member

    @staticmethod
    def check(objective: Any, constraints: Any) -> None:
        if isinstance(objective, MCMultiOutputObjective) and not isinstance(objective, MARS):
            raise UnsupportedError(
                "qAlternatingKGCP serves one objective. For several, give the model to "
                "qLogNoisyExpectedHypervolumeImprovement."
            )
        listed = isinstance(constraints, Sequence) and all(map(callable, constraints))
        if constraints is not None and not listed:
            raise TypeError(
                f"constraints is {constraints!r}: give a list of functions that are at most zero "
                "where they are met, such as [lambda Y: Y[..., 1] - 5]."
            )

    @property
    def _warp(self) -> Warp | None:
        return None if self._warped is None else self._warped.warp

    def latent(self, value: Tensor) -> Tensor:
        """Map a value of the objective, one for each data set or member, to the scale of scores."""
        if (warp := self._warp) is not None:
            value = warp.forward(value.unsqueeze(-1)).squeeze(-1)
        return self.sign * value

    def value(self, latent: Tensor) -> Tensor:
        value, warp = self.sign * latent, self._warp
        return value if warp is None else warp.inverse(value.unsqueeze(-1)).squeeze(-1)

    def belief(self, X: Tensor) -> Belief:
        return Belief(self._model, self._transform, X)

    def outcomes(
        self, belief: Belief, sampler: MCSampler, X: Tensor, unit: Tensor, sizes: Tensor
    ) -> JointDraws:
        draws = belief.draws(sampler)
        if draws.requires_grad:  # a draw on which a formula is undefined must not spoil the rest
            draws.register_hook(_finite)
        centre = belief.centre(draws)
        values, mean = (self.sign * precise(self._objective(Y, X=X)) for Y in (draws, centre))
        if values.shape[1:] != (*draws.shape[1:-2], X.shape[-2]):
            raise ValueError(
                f"The objective maps draws of shape {tuple(draws.shape)} to {tuple(values.shape)}: "
                "it must take away their last dimension, as lambda Y, X=None: Y[..., 0] does."
            )
        excesses = [self._excesses(Y, like) for Y, like in ((draws, values), (centre, mean))]
        return JointDraws(values, mean.mean(0), excesses[0], excesses[1][0], unit, sizes)

    def _excesses(self, Y: Tensor, values: Tensor) -> Tensor:
        """Return each constraint's value on each draw, along a last dimension."""
        excesses = [precise(constraint(Y)) for constraint in self._constraints]
        for i, excess in enumerate(excesses):
            if excess.shape[1:] != values.shape[1:]:
                raise ValueError(
                    f"Constraint {i} maps draws of shape {tuple(Y.shape)} to {tuple(excess.shape)}:"
                    " it must give one number for each point, as lambda Y: Y[..., 1] does."
                )
        if not excesses:
            return values.new_zeros(*values.shape, 0)
        return repeat_to_match_aug_dim(torch.stack(excesses, -1), values)


def _finite(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0)
