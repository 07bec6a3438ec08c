"""The optimum of a model's mean near a start, for the loop and for the BoTorch classes."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kgdet.support.arrays import Array
from kgdet.support.sqp import TrustRegion, differenced

# Steps and tolerances. Where limits or pieces meet, SQP converges as Newton's method does.
# Elsewhere it must learn the curvature, and a calibration needs the digits.
_CORNER, _SMOOTH = (15, 1e-8), (50, 1e-14)
_INSET = 1e-9  # of the cube: so far inside, a limit that is known exactly survives rounding
_MOST_PIECES = 64  # of a maximum or a limit in one SQP, whose work grows faster than their number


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
