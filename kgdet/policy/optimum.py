"""The optimum of a model's mean: when to evaluate it, and finding it near a start.

KGCP never samples a gain that it is sure of. The loop and the BoTorch classes share this.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from kgdet.gp.data import typical_gap
from kgdet.policy.score import Output
from kgdet.support.arguments import check_count
from kgdet.support.arrays import Array
from kgdet.support.sqp import TrustRegion, differenced

EVERY, LAST_STEPS = 2, 3
# Gains as shares of the typical gap: one that is worth a step, and one that is above rounding.
WORTHWHILE_GAIN, ANY_GAIN = 1e-4, 1e-10

# Steps and tolerances. Where limits or pieces meet, SQP converges as Newton's method does.
# Elsewhere it must learn the curvature, and a calibration needs the digits.
_CORNER, _SMOOTH = (15, 1e-8), (50, 1e-14)
_INSET = 1e-9  # of the cube: so far inside, a limit that is known exactly survives rounding
_MOST_PIECES = 64  # of a maximum or a limit in one SQP, whose work grows faster than their number


def least_gain(
    count: int, every: int | None, remaining: int | None, last_steps: float = LAST_STEPS, q: int = 1
) -> float | None:
    """Return the gain that earns the optimum a step after `count` points; None if not now.

    A batch of q points gives it one of them if any would have been its turn.
    """
    if remaining is not None and remaining - q + 1 <= last_steps:
        return ANY_GAIN
    return WORTHWHILE_GAIN if every is not None and -count % every < q else None


def check_schedule(every: int | None, remaining: int | None) -> None:
    for name, count, least in (("every", every, 1), ("remaining", remaining, 0)):
        if count is not None:
            check_count(name, count, least=least)


def gain_unit(objective: Output, values: Tensor) -> Tensor:
    """Return the median distance of the objective's training values from the best."""
    values = values.mean(-2) if objective.ensemble and values.dim() > 1 else values
    return typical_gap(values, values.amax(-1, keepdim=True))


class Pieces(NamedTuple):
    """Smooth functions, with a row for each point.

    Attributes:
        gains: The least of them is to be maximised.
        equalities: They must be 0.
        margins: They must be at least 0.
    """

    gains: Array
    equalities: Array
    margins: Array


def local_optimum(region: TrustRegion, f: Callable[[Array], Pieces], *, limited: bool) -> Array:
    """Return the best row in the region. `limited` is whether a limit is likely to govern."""
    counts: list[int] = []

    def columns(cube: Array) -> Array:
        gains, equalities, margins = f(cube)
        parts = _binned(gains), equalities, _binned(margins)
        counts[:] = (part.shape[1] for part in parts)
        return np.hstack(parts)

    linearised = differenced(columns, region.movable)
    first, slopes = linearised(region.start)
    gains, equalities, _ = counts
    # In units of its gradient at the start, each is roughly a distance.
    units = np.nan_to_num(np.linalg.norm(slopes, axis=1))
    units[:gains] = np.linalg.norm(np.nan_to_num(slopes[first[:gains].argmin()]))
    units[units == 0] = 1.0
    offsets = np.repeat([np.nan_to_num(first[:gains].min()), 0.0, _INSET], counts)
    offsets[gains + equalities :] *= units[gains + equalities :]

    def scaled(row: Array) -> tuple[Array, Array]:
        values, gradients = linearised(row)
        if len(values) != len(units):  # a function has failed, and so lost its shape
            return np.full(len(units), np.nan), np.zeros((len(units), len(row)))
        return (values - offsets) / units, gradients / units[:, None]

    return region.maximize(scaled, *_CORNER if gains > 1 or limited else _SMOOTH, gains, equalities)


def _binned(pieces: Array) -> Array:
    """Of each run of neighbouring columns, keep the one that is least in the first row."""
    if pieces.shape[1] <= _MOST_PIECES:
        return pieces
    edges = np.linspace(0, pieces.shape[1], _MOST_PIECES + 1).astype(int)
    least = [low + pieces[0, low:high].argmin() for low, high in pairwise(edges)]
    return pieces[:, least]
