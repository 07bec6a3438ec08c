"""Scores of a batch from draws of its objective and its constraints, in any units.

Every width here follows the spread of the draws at the point. Where no draw gains, or none is
feasible, faint tails still rank the points. They fade as a point nears another of its batch.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from kgdet.gp.data import typical_gap
from kgdet.policy import normal
from kgdet.policy.monte_carlo import log_knowledge_gradient, positive_part, smooth_max, soft_step
from kgdet.policy.policies import CERTAINTY, SMOOTHING, smoothed_log_kgcp
from kgdet.support.arrays import FAR

# The width over which a gain fades in, as a share of the spread. Its square weighs the tails.
_SOFTNESS = 1e-6
_LEAST_SPREAD = 1e-15  # of the typical gap
# A share need not be exact, so its kink is rounded widely and its normal tail flattened far out.
_ROUGH, _FAR_TAIL = 0.2, 10.0
_SHARE = smoothed_log_kgcp(_ROUGH)


@dataclass(frozen=True, eq=False)
class JointDraws:
    """What q points may give. A level, such as the incumbent, has the shape `…` or fewer.

    Attributes:
        values: The objective, to maximise, on each draw: `s × … × q`. NaN is as bad as can be.
        centre: The objective at the model's mean: `… × q`.
        excesses: The constraints, which are met at or below zero, on each draw: `s × … × q × k`.
        central_excesses: The constraints at the model's mean: `… × q × k`.
        unit: The typical gap between a value and the best.
        sizes: The typical size of each constraint: `… × k`.
    """

    values: Tensor
    centre: Tensor
    excesses: Tensor
    central_excesses: Tensor
    unit: Tensor
    sizes: Tensor

    def as_one_batch(self) -> Self:
        """Make one batch of the single points that lie along the first dimension of `…`."""
        return replace(
            self,
            values=self.values.squeeze(-1).movedim(1, -1),
            centre=self.centre.squeeze(-1).movedim(0, -1),
            excesses=self.excesses.squeeze(-2).movedim(1, -2),
            central_excesses=self.central_excesses.squeeze(-2).movedim(0, -2),
        )

    def after_first(self) -> Self:
        return replace(
            self,
            values=self.values[..., 1:],
            centre=self.centre[..., 1:],
            excesses=self.excesses[..., 1:, :],
            central_excesses=self.central_excesses[..., 1:, :],
        )

    def margins(self, incumbent: Tensor, deviations: float) -> Tensor:
        """Return the first point's gain at the mean, and then how far within each limit it is."""
        room = -self._tamed(self.central_excesses) - deviations * self._excess_spreads
        return torch.cat([self._gaps(self.centre, incumbent)[..., :1], room[..., 0, :]], -1)

    def best_feasible(self) -> Tensor:
        """Return the best value at the mean among the points feasible there, or −inf."""
        feasible = (self.central_excesses <= 0).all(-1) & self.centre.isfinite()
        return self.centre.where(feasible, -math.inf).amax(-1)

    def extent(self) -> Tensor:
        """Return the range of the objective over the points, or 1 if it has none."""
        low, high = self._finite_centre.aminmax(dim=-1)
        return (high - low).masked_fill(high == low, 1.0)

    def scales(self) -> tuple[Tensor, Tensor]:
        """Return the `unit` and the `sizes` that these points show."""
        values, excesses = self._finite_centre, self.central_excesses.mT.nan_to_num(0.0, 0.0, 0.0)
        unit = typical_gap(values, values.amax(-1, keepdim=True))
        return unit[..., 0], typical_gap(excesses, torch.zeros_like(excesses[..., :1]))[..., 0]

    def log_score(self, incumbent: Tensor, penalty: Tensor) -> Tensor:
        """Return ln KG. Where the incumbent is −inf, it is ln P(a point is feasible)."""
        found = incumbent.isfinite()
        if not found.any():
            return self._log_feasibility()
        gaps = self._gaps(self.values, incumbent)
        spread, novelty = _spread_and_novelty(gaps.asinh().unsqueeze(-1))
        feasible = self._feasible if self._constrained else None
        softness, loss = _SOFTNESS * spread * novelty, (penalty / self.unit).unsqueeze(-1)
        score = log_knowledge_gradient(gaps, softness, feasible, loss, rounding=SMOOTHING)
        score = score + self.unit.log()
        return score if found.all() else score.where(found, self._log_feasibility())

    def log_shares(self, incumbent: Tensor, penalty: Tensor) -> Tensor:
        """Return ln KG of each point alone, less what it repeats of the others.

        The joint score hardly feels a point that gains on no draw, and leaves it where it began.
        All tails have the first point's width. With their own, they would lead to wherever the
        spread is widest, and away from the narrow region in which draws do gain.
        """
        gaps = self._gaps(self.values, incumbent).unsqueeze(-1)
        spread, novelty = _spread_and_novelty(gaps.asinh())
        feasible = None
        if self._constrained:
            feasible, novelty = self._feasible.unsqueeze(-1), self._joint_novelty
        softness = _SOFTNESS * spread[..., :1, None].detach()
        loss = (penalty / self.unit)[..., None, None]
        alone = log_knowledge_gradient(gaps, softness, feasible, loss, rounding=_ROUGH)
        return alone + novelty.log()

    def log_promise(self, incumbent: Tensor, softness: float) -> Tensor:
        """Return ln of the first point's gain at the mean, discounted unless surely feasible."""
        gain = positive_part(self._gaps(self.centre, incumbent)[..., 0], softness).log()
        if not self._constrained:
            return gain
        margins = -self._tamed(self.central_excesses) / self._excess_spreads
        log_p = normal.log_below(margins[..., 0, :].clamp(-1e6, 1e6)).sum(-1)
        return gain.masked_fill(incumbent.isinf(), -FAR) + CERTAINTY * log_p

    def log_spread(self) -> Tensor:
        """Return ln of how much the first point's draws vary, in typical gaps and sizes."""
        own = self._gaps(self.values[..., :1], self.centre.detach()[..., 0]).asinh()
        variances = torch.cat([own.var(0, correction=0), self._excess_spreads[..., 0, :] ** 2], -1)
        return (variances.sum(-1) + _LEAST_SPREAD**2).log() / 2

    def _log_feasibility(self) -> Tensor:
        if not self._constrained:
            raise ValueError(
                "There is no finite best value, and no constraint to meet: give best_f, or an "
                "objective that is finite at the training points."
            )
        return smooth_max(self._feasible, _SOFTNESS**2).mean((0, -1)).log()

    @property
    def _constrained(self) -> bool:
        return self.excesses.shape[-1] > 0

    @cached_property
    def _feasible(self) -> Tensor:
        """How far each draw meets the constraints. More draws can carry a sharper step."""
        margins = -self._tamed_excesses / self._excess_spreads
        met = (margins * math.sqrt(len(margins))).sigmoid().prod(-1)
        faint = soft_step(margins.mean(0), 1.0).prod(-1) * self._joint_novelty
        return torch.lerp(met, faint.clamp_min(1e-200), _SOFTNESS**2)

    @cached_property
    def _joint_novelty(self) -> Tensor:
        """The novelty of the objective and the constraints together."""
        own = self._gaps(self.values, self.centre.detach()[..., 0]).asinh().unsqueeze(-1)
        return _spread_and_novelty(torch.cat([own, self._tamed_excesses], -1))[1]

    @cached_property
    def _tamed_excesses(self) -> Tensor:
        return self._tamed(self.excesses)

    @cached_property
    def _excess_spreads(self) -> Tensor:
        return (
            (self._tamed_excesses - self._tamed_excesses.mean(0))
            .square()
            .mean(0)
            .add(_LEAST_SPREAD**2)
            .sqrt()
        )

    @cached_property
    def _finite_centre(self) -> Tensor:
        finite = self.centre.isfinite()
        best = self.centre.where(finite, -math.inf).amax(-1, keepdim=True)
        return self.centre.where(finite, best.nan_to_num(neginf=0.0))

    def _gaps(self, values: Tensor, level: Tensor) -> Tensor:
        gaps = (values - level.nan_to_num(0.0, 0.0, 0.0).unsqueeze(-1)) / self.unit.unsqueeze(-1)
        return gaps.nan_to_num(-FAR).clamp(-FAR, FAR)

    def _tamed(self, excesses: Tensor) -> Tensor:
        """Keep the sign, and shorten the long tail of a warped output."""
        return (excesses / self.sizes.unsqueeze(-2)).nan_to_num(FAR).clamp(-FAR, FAR).asinh()


@dataclass(frozen=True, eq=False)
class JointNormal:
    """The rankings of `JointDraws` in closed form, for a normal objective with no constraints."""

    mean: Tensor
    covariance: Tensor
    unit: Tensor

    def after_first(self) -> Self:
        return replace(self, mean=self.mean[..., 1:], covariance=self.covariance[..., 1:, 1:])

    def margins(self, incumbent: Tensor, deviations: float) -> Tensor:
        return ((self.mean[..., 0] - incumbent) / self.unit).unsqueeze(-1)

    def log_shares(self, incumbent: Tensor, penalty: Tensor) -> Tensor:
        gap = (self.mean - incumbent.unsqueeze(-1)) / self.unit.unsqueeze(-1)
        alone = _SHARE(gap, (self._variance * _novelty(self._scaled, self._variance)).sqrt())
        return _FAR_TAIL * (alone / _FAR_TAIL).asinh()

    def log_promise(self, incumbent: Tensor, softness: float) -> Tensor:
        return positive_part((self.mean[..., 0] - incumbent) / self.unit, softness).log()

    def log_spread(self) -> Tensor:
        return self._variance[..., 0].log() / 2

    @cached_property
    def _scaled(self) -> Tensor:
        return self.covariance / self.unit.square()[..., None, None]

    @cached_property
    def _variance(self) -> Tensor:
        return self._scaled.diagonal(dim1=-2, dim2=-1).clamp_min(_LEAST_SPREAD**2)


def _spread_and_novelty(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Map `s × … × q × k` draws of k quantities to two `… × q` tensors, for all k together."""
    rows = (draws - draws.mean(0)).movedim(0, -1).flatten(-2)
    covariance = rows @ rows.mT / len(draws)
    variance = covariance.diagonal(dim1=-2, dim2=-1) + _LEAST_SPREAD**2
    return variance.sqrt(), _novelty(covariance, variance)


def _novelty(covariance: Tensor, variance: Tensor) -> Tensor:
    """Return roughly the share of each point's variance that the others would leave: 1 − ρ²."""
    if (q := variance.shape[-1]) == 1:
        return torch.ones_like(variance)
    others = 1 - torch.eye(q, dtype=variance.dtype, device=variance.device)
    shared = covariance.square() * others / (variance.unsqueeze(-1) * variance.unsqueeze(-2))
    return (1 + (shared / (1 - shared).clamp_min(1e-12)).sum(-1)).reciprocal()
