"""Fitting: the parameters by likelihood, and the family by model selection.

An incumbent family meets one challenger at a time. A warm fit tries one now and then, so that a
step costs little, and a cold fit tries them all.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kgdet.gp import mle
from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.likelihood import Family, Likelihood
from kgdet.gp.parts import Nugget
from kgdet.support.ascent import Effort, best_rows
from kgdet.support.hardware import constants
from kgdet.support.streams import Random

# The data must have grown by the first share before the next challenge. Past the second, the last
# fit is too old for a short climb and one challenger.
_CHALLENGE_GROWTH, _SMALL_GROWTH = 0.08, 0.25
# So few points cannot tell families apart.
_TOO_FEW = 10
_REFIT, _WARM_NUGGET, _CHALLENGE = Effort(6, 0.02), Effort(9, 0.02), Effort(16, 0.02)
# The log-likelihood that a family must gain: for leaving the default smoothness, and for each
# element of a shear, as Akaike's criterion has it. A nugget gives up interpolation, and needs more.
_SMOOTHNESS_PENALTY, _SHEAR_PENALTY, _NUGGET_PENALTY = 1.0, 1.0, 3.0
# Starts for a nugget, with shifts of ln θ. Noise shortens an exact fit's lengthscales, and much
# noise scrambles them, so the second lot begins at equal ones.
_FROM_EXACT = {1e-6: -1.5, 1e-4: -1.5, 1e-3: -3.0, 3e-2: -5.0}
_FROM_CENTRE = {1e-5: -2.0, 1e-3: 0.0, 1e-2: 2.5, 1e-1: 1.0}
_WITHOUT_NUGGET = 0.0, 1.5, 3.0, 5.0
# A start that lies so far below the incumbent, and further for each point, is not worth a climb. A
# warm fit soon has another chance, and climbs to a nugget only from a likelier start.
_HOPELESS, _HOPELESS_PER_POINT = 10.0, 0.3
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
    """

    family: Family
    mode: Tensor
    fitted: int
    challenged: int
    turn: int = 0
    chains: Tensor | None = None

    @property
    def counts(self) -> tuple[int, int, int]:
        return self.fitted, self.challenged, self.turn


class _Contender(NamedTuple):
    """A family's likelihood, its peak, and the log density there."""

    likelihood: Likelihood
    mode: Tensor
    value: Tensor

    @property
    def family(self) -> Family:
        return self.likelihood.family

    def as_row_of(self, other: Likelihood) -> Tensor:
        return other.row_of(self.likelihood.values(self.mode))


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
        if selects or likelihood.settings.chooses_nugget:
            winner = _challenged_by_all(_Contender(likelihood, mode, likelihood.value(mode)), rng)
            best = replace(best, family=winner.family, mode=winner.mode)
    if not silent.dim():
        return best
    centre = likelihood.like(family=best.family).centre
    return replace(best, mode=centre.where(silent.unsqueeze(-1), best.mode))


def _refitted(likelihood: Likelihood, last: Estimate, rng: Random, tolerance: float) -> Estimate:
    """Climb a little from the last fit, and now and then let it be challenged."""
    n, selects = likelihood.n, likelihood.settings.selects
    due = abs(n - last.challenged) >= _CHALLENGE_GROWTH * n
    if due and not selects:
        mode = mle.reestimate(likelihood, last.mode, rng, tolerance)
        if not likelihood.settings.chooses_nugget:
            return Estimate(last.family, mode, n, n)
        best = _warm_nugget_contest(_Contender(likelihood, mode, likelihood.value(mode)))
        return Estimate(best.family, best.mode, n, n)
    effort = _REFIT if selects else Effort(3 + mle.directions(likelihood), tolerance)
    best = _Contender(likelihood, *mle.climb(likelihood, last.mode, effort, first_step=0.3))
    if not due:
        return replace(last, mode=best.mode, fitted=n)
    # The last challenger is the incumbent's own family, from a fresh start.
    challengers = [*_challengers(likelihood, best.family), best.family]
    best = _contest(best, challengers[last.turn % len(challengers)], _CHALLENGE, rng)
    best = _warm_nugget_contest(best, roughen=last.turn % 2 == 0)
    return Estimate(best.family, best.mode, n, n, last.turn + 1)


def _challenged_by_all(best: _Contender, rng: Random) -> _Contender:
    """Choose the correlation, then the nugget, and then the correlation that suits a nugget."""
    best = _nugget_contest(_best_correlation(best, rng))
    if _any(best.likelihood, noisy := best.family.noisy):
        again = _nugget_contest(_best_correlation(best, rng), roughen=False)
        best = _chosen(noisy, again, best)
    return best


def _best_correlation(best: _Contender, rng: Random) -> _Contender:
    likelihood = best.likelihood
    if likelihood.n <= _TOO_FEW:
        return best
    for other in _other_smoothnesses(likelihood, best.family):
        best = _contest(best, other, _CHALLENGE, rng)
    if shears := _shears(likelihood):
        effort = _CHALLENGE._replace(calls=30 + 2 * shears)
        best = _contest(best, best.family._replace(sheared=best.family.sheared ^ True), effort, rng)
    return best


def _challengers(likelihood: Likelihood, incumbent: Family) -> list[Family]:
    challengers = _other_smoothnesses(likelihood, incumbent)
    if _shears(likelihood):
        challengers.insert(1, incumbent._replace(sheared=incumbent.sheared ^ True))
    return challengers


def _other_smoothnesses(likelihood: Likelihood, incumbent: Family) -> list[Family]:
    """Return the families that follow the incumbent's smoothness in the table, in a circle."""
    table, nu = list(CORRELATIONS), incumbent.nu
    others = []
    for offset in range(1, len(table) if likelihood.settings.choose_smoothness else 0):
        other = nu
        for smoothness, follower in zip(table, table[offset:] + table[:offset], strict=True):
            other = _where(nu == smoothness, follower, other)
        others.append(incumbent._replace(nu=other))
    return others


def _shears(likelihood: Likelihood) -> int:
    """Return how many elements a shear has, or 0 if the data cannot carry them."""
    d = len(likelihood.shearable)
    count = math.comb(d, 2)
    allowed = likelihood.settings.shear and d <= _MOST_SHEARED and likelihood.n >= count + d + 5
    return count if allowed else 0


def _contest(best: _Contender, family: Family, effort: Effort, rng: Random) -> _Contender:
    """Fit a challenger, and return for each data set the winner."""
    challenger = best.likelihood.like(family=family)
    if family is best.family:
        start = mle.screened_starts(challenger, rng, 1)
    else:  # another family's best lengthscales are longer or shorter
        starts = mle.shifted(challenger, best.as_row_of(challenger), (-1.5, 0, 1.5, 3))
        start = best_rows(starts, challenger.value(starts))
    found = _Contender(challenger, *mle.climb(challenger, start, effort, first_step=0.5))
    return _chosen(_merit(found) > _merit(best), found, best)


def _warm_nugget_contest(best: _Contender, *, roughen: bool = True) -> _Contender:
    """A nugget may win only by having found a better peak, so an exact model gets a reply there.

    Replicates would all pay for that, and wait for their next contest.
    """
    winner = _nugget_contest(best, roughen=roughen, warm=True)
    is_new = winner.family.noisy & (best.family.noisy ^ True)
    if best.likelihood.settings.replicates or not _any(best.likelihood, is_new):
        return winner
    return _chosen(is_new, _nugget_contest(winner, roughen=False), winner)


def _nugget_contest(best: _Contender, *, roughen: bool = True, warm: bool = False) -> _Contender:
    """Try a nugget where there is none, and do without where there is one.

    Noise drives an exact fit to the roughest correlation. With `roughen` that is the one to beat.
    """
    settings, (nu, sheared, noisy) = best.likelihood.settings, best.family
    if not settings.chooses_nugget:
        return best
    if settings.choose_smoothness:
        nu = _where(noisy, min(CORRELATIONS) if roughen else nu, settings.nu)
    challenger = best.likelihood.like(family=Family(nu, sheared, noisy ^ True))
    starts = _starts_across(challenger, best.as_row_of(challenger), noisy)
    values = challenger.value(starts)
    margin = (_HOPELESS + _HOPELESS_PER_POINT * challenger.n) * (noisy if warm else 1)
    hopeful = (values.amax(-1, keepdim=True) > best.value - margin) & ~challenger.uninformative
    if not _any(challenger, hopeful):
        return best
    start, effort = best_rows(starts, values), _WARM_NUGGET if warm else _CHALLENGE
    found = _Contender(challenger, *mle.climb(challenger, start, effort, first_step=0.5))
    return _chosen(hopeful & (_merit(found) > _merit(best)), found, best)


def _starts_across(challenger: Likelihood, row: Tensor, noisy: bool | Tensor) -> Tensor:
    """Return starts with a nugget for an exact incumbent, and without for a noisy one."""
    without = mle.shifted(challenger, row, _WITHOUT_NUGGET)
    if noisy is True:
        return without
    marks = challenger.row(lambda part: float(isinstance(part, Nugget)))
    lots = []
    for origin, starts in ((row, _FROM_EXACT), (challenger.centre, _FROM_CENTRE)):
        nuggets = constants([math.log(nugget) for nugget in starts], row).unsqueeze(-1)
        lots.append(mle.shifted(challenger, origin, (*starts.values(),)).lerp(nuggets, marks))
    rows = torch.cat(lots, -2).clamp(challenger.lower, challenger.upper)
    return rows if noisy is False else torch.cat([without] * 2, -2).where(noisy.unsqueeze(-1), rows)


def _merit(contender: _Contender) -> Tensor:
    likelihood, (nu, sheared, noisy) = contender.likelihood, contender.family
    shears = math.comb(len(likelihood.shearable), 2)
    penalty = (
        _SMOOTHNESS_PENALTY * (nu != likelihood.settings.nu) + _SHEAR_PENALTY * shears * sheared
    )
    return contender.value - (penalty + _NUGGET_PENALTY * noisy)


def _chosen(wins: bool | Tensor, challenger: _Contender, incumbent: _Contender) -> _Contender:
    if isinstance(wins, bool) or wins.dim() == 1:
        return challenger if wins else incumbent
    pairs = zip(challenger.family, incumbent.family, strict=True)
    both = incumbent.likelihood.like(family=Family(*(_where(wins, *pair) for pair in pairs)))
    mode = challenger.as_row_of(both).where(wins.unsqueeze(-1), incumbent.as_row_of(both))
    return _Contender(both, mode, challenger.value.where(wins, incumbent.value))


def _any(likelihood: Likelihood, marks: bool | Tensor) -> bool:
    """Replicates move in lock step, and the host may not read whether they could skip some work."""
    if isinstance(marks, bool):
        return marks
    return likelihood.settings.replicates or bool(marks.any())


def _where(condition: bool | Tensor, chosen: Any, other: Any) -> Any:
    """Choose for one data set, or for each of a batch. What all share stays a plain number."""
    if not isinstance(condition, Tensor) or chosen is other:
        return chosen if chosen is other or condition else other
    if not isinstance(chosen, Tensor):
        chosen = torch.full(condition.shape, chosen, device=condition.device)
    return torch.where(condition, chosen, other)
