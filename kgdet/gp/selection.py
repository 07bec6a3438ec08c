"""Fitting: the parameters by likelihood, and the family by model selection.

An incumbent family meets one challenger at a time. A warm fit tries one now and then, so that a
step costs little, and a cold fit tries them all.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.gp import mle
from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.likelihood import Family, Likelihood
from kgdet.support.ascent import Effort, best_rows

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
class Fit:
    """An estimate, which is also the warm start of the next.

    Attributes:
        family: The kind of model.
        parameters: The `… × 1 × P` mode of that family's `Likelihood`.
        fitted: How many points there were; 0 if they said nothing.
        challenged: How many there were when a challenger was last tried.
        turn: How many challengers have been tried.
    """

    family: Family
    parameters: Tensor
    fitted: int
    challenged: int
    turn: int = 0


def select(
    likelihood: Likelihood, last: Fit | None, rng: np.random.Generator, tolerance: float = 5e-3
) -> Fit:
    """Fit one data set or a batch, from the last fit if there is one.

    Args:
        likelihood: Of the last fit's family, or of the default one.
        last: A fit of fewer points, in the same units.
        rng: Draws fresh starts.
        tolerance: The log-likelihood that is not worth another step.
    """
    n, silent = likelihood.n, likelihood.says_nothing
    if not silent.dim() and silent:
        return Fit(likelihood.family, likelihood.centre, 0, 0)
    if last is not None and not (last.fitted and last.parameters.shape == likelihood.centre.shape):
        last = None
    selects = likelihood.settings.selects
    if last is not None and (selects or silent.dim()) and abs(n - last.fitted) <= _SMALL_GROWTH * n:
        fit = _refitted(likelihood, last, rng, tolerance)
    else:
        if last is None:
            parameters = mle.estimate(likelihood, rng, tolerance)
        else:
            parameters = mle.reestimate(likelihood, last.parameters, rng, tolerance)
        fit = Fit(likelihood.family, parameters, n, n)
        if selects and n > _TOO_FEW:
            fit = _challenged_by_all(likelihood, fit, rng)
    if not silent.dim():
        return fit
    centre = _padded(likelihood.centre, fit.parameters.shape[-1])
    return replace(fit, parameters=centre.where(silent.unsqueeze(-1), fit.parameters))


def _refitted(likelihood: Likelihood, last: Fit, rng: np.random.Generator, tolerance: float) -> Fit:
    """Climb a little from the last fit, and now and then let it be challenged."""
    n, selects = likelihood.n, likelihood.settings.selects
    due = abs(n - last.challenged) >= _CHALLENGE_GROWTH * n
    if due and not selects:
        return Fit(last.family, mle.reestimate(likelihood, last.parameters, rng, tolerance), n, n)
    effort = _REFIT if selects else Effort(3 + likelihood.size, tolerance)
    parameters, value = mle.climb(likelihood, last.parameters, effort, first_step=0.3)
    fit = replace(last, parameters=parameters, fitted=n)
    if not due:
        return fit
    # The last challenger is the incumbent's own family, from a fresh start.
    challengers = [*_challengers(likelihood, fit.family), fit.family]
    challenger = challengers[last.turn % len(challengers)]
    fit = _contest(likelihood, fit, value, challenger, _CHALLENGE, rng)[0]
    return replace(fit, challenged=n, turn=last.turn + 1)


def _challenged_by_all(likelihood: Likelihood, fit: Fit, rng: np.random.Generator) -> Fit:
    value, others = likelihood.value(fit.parameters), _other_smoothnesses(likelihood, fit.family)
    for challenger in others:
        fit, value = _contest(likelihood, fit, value, challenger, _CHALLENGE, rng)
    if shears := _shears(likelihood):
        effort = _CHALLENGE._replace(calls=30 + 2 * shears)
        challenger = Family(fit.family.nu, fit.family.sheared ^ True)
        fit = _contest(likelihood, fit, value, challenger, effort, rng)[0]
    return fit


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
    fit: Fit,
    value: Tensor,
    family: Family,
    effort: Effort,
    rng: np.random.Generator,
) -> tuple[Fit, Tensor]:
    """Fit a challenger, and return for each data set the winner and its log density."""
    challenger = likelihood.like(family=family)
    if family is fit.family:
        start = mle.screened_starts(challenger, rng, 1)
    else:  # another family's best lengthscales are longer or shorter
        starts = mle.shifted(
            challenger, _padded(fit.parameters, challenger.size), (-1.5, 0, 1.5, 3)
        )
        start = best_rows(starts, challenger.value(starts))
    found, found_value = mle.climb(challenger, start, effort, first_step=0.5)
    wins = found_value - _penalty(likelihood, family) > value - _penalty(likelihood, fit.family)
    if wins.dim() == 1:
        return (
            (replace(fit, family=family, parameters=found), found_value) if wins else (fit, value)
        )
    size = max(found.shape[-1], fit.parameters.shape[-1])
    parameters = _padded(found, size).where(wins.unsqueeze(-1), _padded(fit.parameters, size))
    family = Family(*(_where(wins, *pair) for pair in zip(family, fit.family, strict=True)))
    return replace(fit, family=family, parameters=parameters), found_value.where(wins, value)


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
