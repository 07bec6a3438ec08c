"""Choosing and refitting the model of one output, step after step, at a small cost a step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kgdet.kriging import mle
from kgdet.planning.shaping import ShapedLikelihood
from kgdet.planning.strategy import Levers
from kgdet.support.arrays import Array

# The data must have grown by these shares before the next refit, and before the next challenge.
_REFIT, _CHALLENGE = 0.03, 0.08
_REFIT_CALLS, _CHALLENGE_CALLS = 6, 16
_TOLERANCE = 0.02
# The log-likelihood that a family must gain: for leaving Matérn 5/2, and for each shear.
_SMOOTHNESS_PRICE, _SHEAR_PRICE = 1.0, 1.0
_MOST_SHEARED = 20


class Family(NamedTuple):
    nu: float = 2.5
    sheared: bool = False


@dataclass(frozen=True)
class Fit:
    """The warm start for the next step.

    Attributes:
        family: The kind of model.
        parameters: A row for that family's `ShapedLikelihood`.
        fitted: How many points there were at the last refit.
        challenged: How many there were when a rival was last tried.
        turn: How many rivals have been tried.
    """

    family: Family
    parameters: Array
    fitted: int
    challenged: int
    turn: int = 0

    def __post_init__(self) -> None:
        # Short numbers keep the journal readable; rounding them here keeps resuming exact.
        object.__setattr__(self, "parameters", self.parameters.round(6))

    def to_json(self) -> dict[str, Any]:
        nu, sheared = self.family
        counts = [self.fitted, self.challenged, self.turn]
        return {"nu": str(nu), "sheared": sheared, "p": self.parameters.tolist(), "counts": counts}

    @classmethod
    def from_json(cls, stored: Any) -> "Fit | None":
        """Read a warm start. It is only a hint, so any other form gives None and a cold fit."""
        try:
            family = Family(float(stored["nu"]), bool(stored["sheared"]))
            return cls(family, np.array(stored["p"], dtype=float), *map(int, stored["counts"]))
        except (KeyError, TypeError, ValueError):
            return None


def select(
    build: Callable[[Family], ShapedLikelihood],
    last: Fit | None,
    levers: Levers,
    shearable: int,
    rng: np.random.Generator,
) -> tuple[ShapedLikelihood, Fit]:
    """Refit the last step's model, and now and then let one rival try to beat it.

    Args:
        build: Makes a family's likelihood of today's data.
        last: The last step's fit.
        levers: Which families may compete.
        shearable: How many columns a shear would act on.
        rng: Draws fresh starts.
    """
    if last is not None and last.family.nu not in levers.smoothnesses:
        last = None
    family = (
        Family() if last is None else Family(last.family.nu, last.family.sheared & levers.shear)
    )
    likelihood = build(family)
    n = len(likelihood.y)
    if (likelihood.y == likelihood.y[0]).all():
        return likelihood, Fit(family, likelihood.centre, 0, 0)
    if last is None or not last.fitted or last.parameters.shape != likelihood.centre.shape:
        return likelihood, Fit(family, mle.estimate(likelihood, rng, _TOLERANCE), n, n)
    if not levers.warm:
        starts = np.vstack([last.parameters, mle.screened_starts(likelihood, rng, 2)])
        return likelihood, Fit(family, mle.climb(likelihood, starts, 30, _TOLERANCE / 4)[0], n, n)
    if abs(n - last.fitted) < _REFIT * n:
        return likelihood, last

    parameters, value = mle.climb(likelihood, last.parameters[None], _REFIT_CALLS, _TOLERANCE, 0.3)
    if n - last.challenged < _CHALLENGE * n:
        return likelihood, Fit(family, parameters, n, last.challenged, last.turn)
    shears = shearable * (shearable - 1) // 2
    rivals = [Family(nu, family.sheared) for nu in levers.smoothnesses if nu != family.nu]
    if levers.shear and 2 <= shearable <= _MOST_SHEARED and n >= shears + shearable + 5:
        rivals.insert(1, Family(family.nu, not family.sheared))
    rival = [*rivals, family][last.turn % (len(rivals) + 1)]
    challenger = build(rival)
    start = (
        mle.screened_starts(challenger, rng, 1)
        if rival == family
        else _adapted(parameters, challenger)
    )
    found, found_value = mle.climb(challenger, start, _CHALLENGE_CALLS, _TOLERANCE, 0.5)
    if found_value - _price(rival, shears) > value - _price(family, shears):
        family, likelihood, parameters = rival, challenger, found
    return likelihood, Fit(family, parameters, n, n, last.turn + 1)


def _price(family: Family, shears: int) -> float:
    return _SMOOTHNESS_PRICE * (family.nu != 2.5) + _SHEAR_PRICE * shears * family.sheared


def _adapted(parameters: Array, likelihood: ShapedLikelihood) -> Array:
    """Carry a fit over to another family, whose best lengthscales are longer or shorter."""
    starts = np.tile(likelihood.centre, (4, 1))
    shared = min(len(parameters), starts.shape[1])
    starts[:, :shared] = parameters[:shared]
    starts[:, : likelihood.thetas] += np.array([[-1.5], [0.0], [1.5], [3.0]])
    starts = np.clip(starts, likelihood.lower, likelihood.upper)
    return starts[[likelihood.value(starts).argmax()]]
