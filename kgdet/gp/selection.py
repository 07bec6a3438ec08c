"""Fitting: the parameters by likelihood, and the family by model selection.

An incumbent family meets one challenger at a time. A warm fit tries one now and then, so that a
step costs little, and a cold fit tries them all.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from kgdet.gp import mle
from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.likelihood import Family, Likelihood
from kgdet.support.ascent import Effort, best_rows
from kgdet.support.streams import Random

# The data must have grown by the first share before the next challenge. Past the second, the last
# fit is too old for a short climb and one challenger.
_CHALLENGE_GROWTH, _SMALL_GROWTH = 0.08, 0.25
# So few points cannot tell families apart.
_TOO_FEW = 10
_REFIT, _CHALLENGE = Effort(6, 0.02), Effort(16, 0.02)
# The log-likelihood that a family must gain: for leaving the default smoothness, and for each
# element of a shear, as Akaike's criterion has it.
_SMOOTHNESS_PENALTY, _SHEAR_PENALTY = 1.0, 1.0
_MOST_SHEARED = 20


@dataclass(frozen=True)
class Estimate:
    """The likeliest parameters of scaled data, which are also the warm start of the next fit.

    Attributes:
        family: The kind of model.
        mode: The `… × 1 × P` peak of that family's `Likelihood`.
        fitted: How many points there were; 0 if they were uninformative.
        challenged: How many there were when a challenger was last tried.
        turn: How many challengers have been tried.
        chains: Where the slice sampler left ln θ, if the next step is to go on from there.
        noisy: Whether the data looked noisy, if that was checked.
    """

    family: Family
    mode: Tensor
    fitted: int
    challenged: int
    turn: int = 0
    chains: Tensor | None = None
    noisy: bool = False

    @property
    def counts(self) -> tuple[int, int, int]:
        return self.fitted, self.challenged, self.turn


def select(
    likelihood: Likelihood, last: Estimate | None, rng: Random, tolerance: float
) -> Estimate:
    """Fit one data set or a batch, from the last fit if there is one.

    Args:
        likelihood: Of the last fit's family, or of the default one.
        last: A fit of fewer points, in the same units.
        rng: Draws fresh starts.
        tolerance: The log-likelihood that is not worth another step.
    """
    n, silent = likelihood.n, likelihood.uninformative
    if not silent.dim() and silent:
        return Estimate(likelihood.family, likelihood.centre, 0, 0)
    if last is not None and not (last.fitted and last.mode.shape == likelihood.centre.shape):
        last = None
    selects = likelihood.settings.selects
    if last is not None and (selects or silent.dim()) and abs(n - last.fitted) <= _SMALL_GROWTH * n:
        best = _refitted(likelihood, last, rng, tolerance)
    else:
        if last is None:
            mode = mle.estimate(likelihood, rng, tolerance)
        else:
            mode = mle.reestimate(likelihood, last.mode, rng, tolerance)
        best = Estimate(likelihood.family, mode, n, n)
        if selects and n > _TOO_FEW:
            best = _challenged_by_all(likelihood, best, rng)
    if not silent.dim():
        return best
    centre = _padded(likelihood.centre, best.mode.shape[-1])
    return replace(best, mode=centre.where(silent.unsqueeze(-1), best.mode))


def _refitted(likelihood: Likelihood, last: Estimate, rng: Random, tolerance: float) -> Estimate:
    """Climb a little from the last fit, and now and then let it be challenged."""
    n, selects = likelihood.n, likelihood.settings.selects
    due = abs(n - last.challenged) >= _CHALLENGE_GROWTH * n
    if due and not selects:
        return Estimate(last.family, mle.reestimate(likelihood, last.mode, rng, tolerance), n, n)
    effort = _REFIT if selects else Effort(3 + likelihood.size, tolerance)
    mode, value = mle.climb(likelihood, last.mode, effort, first_step=0.3)
    best = replace(last, mode=mode, fitted=n)
    if not due:
        return best
    # The last challenger is the incumbent's own family, from a fresh start.
    challengers = [*_challengers(likelihood, best.family), best.family]
    challenger = challengers[last.turn % len(challengers)]
    best = _contest(likelihood, best, value, challenger, _CHALLENGE, rng)[0]
    return replace(best, challenged=n, turn=last.turn + 1)


def _challenged_by_all(likelihood: Likelihood, best: Estimate, rng: Random) -> Estimate:
    value, others = likelihood.value(best.mode), _other_smoothnesses(likelihood, best.family)
    for challenger in others:
        best, value = _contest(likelihood, best, value, challenger, _CHALLENGE, rng)
    if shears := _shears(likelihood):
        effort = _CHALLENGE._replace(calls=30 + 2 * shears)
        challenger = Family(best.family.nu, best.family.sheared ^ True)
        best = _contest(likelihood, best, value, challenger, effort, rng)[0]
    return best


def _challengers(likelihood: Likelihood, incumbent: Family) -> list[Family]:
    challengers = _other_smoothnesses(likelihood, incumbent)
    if _shears(likelihood):
        challengers.insert(1, Family(incumbent.nu, incumbent.sheared ^ True))
    return challengers


def _other_smoothnesses(likelihood: Likelihood, incumbent: Family) -> list[Family]:
    """Return the families that follow the incumbent's smoothness in the table, in a circle."""
    table, nu = list(CORRELATIONS), incumbent.nu
    others = []
    for offset in range(1, len(table) if likelihood.settings.choose_smoothness else 0):
        other = nu
        for smoothness, follower in zip(table, table[offset:] + table[:offset], strict=True):
            other = _where(nu == smoothness, follower, other)
        others.append(Family(other, incumbent.sheared))
    return others


def _shears(likelihood: Likelihood) -> int:
    """Return how many elements a shear has, or 0 if the data cannot carry them."""
    d = len(likelihood.shearable)
    count = math.comb(d, 2)
    allowed = likelihood.settings.shear and d <= _MOST_SHEARED and likelihood.n >= count + d + 5
    return count if allowed else 0


def _contest(
    likelihood: Likelihood,
    best: Estimate,
    value: Tensor,
    family: Family,
    effort: Effort,
    rng: Random,
) -> tuple[Estimate, Tensor]:
    """Fit a challenger, and return for each data set the winner and its log density."""
    challenger = likelihood.like(family=family)
    if family is best.family:
        start = mle.screened_starts(challenger, rng, 1)
    else:  # another family's best lengthscales are longer or shorter
        starts = mle.shifted(challenger, _padded(best.mode, challenger.size), (-1.5, 0, 1.5, 3))
        start = best_rows(starts, challenger.value(starts))
    found, found_value = mle.climb(challenger, start, effort, first_step=0.5)
    wins = found_value - _penalty(likelihood, family) > value - _penalty(likelihood, best.family)
    if wins.dim() == 1:
        return (replace(best, family=family, mode=found), found_value) if wins else (best, value)
    size = max(found.shape[-1], best.mode.shape[-1])
    mode = _padded(found, size).where(wins.unsqueeze(-1), _padded(best.mode, size))
    family = Family(*(_where(wins, *pair) for pair in zip(family, best.family, strict=True)))
    return replace(best, family=family, mode=mode), found_value.where(wins, value)


def _penalty(likelihood: Likelihood, family: Family) -> float | Tensor:
    shears = math.comb(len(likelihood.shearable), 2)
    unusual = family.nu != likelihood.settings.nu
    return _SMOOTHNESS_PENALTY * unusual + _SHEAR_PENALTY * shears * family.sheared


def _padded(row: Tensor, size: int) -> Tensor:
    """Drop the row's shear, or give it one of zero."""
    return torch.nn.functional.pad(row, (0, size - row.shape[-1]))


def _where(condition: bool | Tensor, chosen: Any, other: Any) -> Any:
    """Choose for one data set, or for each of a batch. What all share stays a plain number."""
    if not isinstance(condition, Tensor) or chosen is other:
        return chosen if chosen is other or condition else other
    if not isinstance(chosen, Tensor):
        chosen = torch.full(condition.shape, chosen, device=condition.device)
    return torch.where(condition, chosen, other)
