"""Telling a simulator's penalty value from a merely poor result."""

import numpy as np

from kgdet.loop.variables import Array

# The jump in size that marks one repeated penalty, and the jump that marks varying ones.
_REPEATED, _VARYING = 1e3, 1e6


def penalised(values: Array) -> np.ndarray:
    """Mark the values that stand far above all the rest. Larger is worse, and NaN is unmarked."""
    known = values[~np.isnan(values)]
    ordered = np.sort(known)
    size = np.maximum.accumulate(np.abs(ordered))[:-1]
    for cut in np.flatnonzero((size > 0) & (ordered[1:] / _REPEATED > size)):
        least = ordered[cut + 1]
        repeated = cut + 2 < len(ordered) and ordered[-1] / 1.01 <= least
        # A cluster converging on zero leaves jumps too, but holds none of the early points.
        early = (known[:10] < least).sum() >= 2
        if repeated or (early and least / _VARYING > size[cut]):
            return values >= least
    return np.zeros(len(values), dtype=bool)
