"""What needs only NumPy, so that workers and test problems can use it without loading torch."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# As good as infinite, in units of what is typical. Its square is finite, even in float32.
FAR = 1e12

# A run evaluates no point this near to one that it has.
SAME_POINT = 1e-6
# Ψ cannot tell nearer rows apart, so a model merges them. It never merges the points of a run.
MERGE_RADIUS = SAME_POINT / 10
# A score shuns a wider ring, because a climb that rounding lures to a known point ends on its edge.
SHUN_RADIUS = SAME_POINT * 10


def distinct(rows: Array) -> Array:
    """Return the first of each lot of equal rows, in order."""
    return rows[np.sort(np.unique(rows.round(9), axis=0, return_index=True)[1])]


def mixture(means: Array, variances: Array) -> tuple[Array, Array]:
    """Pool an ensemble's `h × n` moments, counting its members' disagreement as variance."""
    means, variances = np.atleast_2d(means, variances)
    return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0)
