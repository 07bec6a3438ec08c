"""Axes on which values of very different sizes can all be told apart."""

import numpy as np
from matplotlib.scale import LogScale, ScaleBase, SymmetricalLogScale

from kgdet.support.arrays import Array


def logarithmic(values: Array) -> ScaleBase:
    """Return a log scale that has room for all the values, of which some must differ from 0."""
    if values.min() > 0:
        return LogScale(None)
    sizes = np.abs(values[values != 0])
    least = max(sizes.min(), sizes.max() * 1e-16)
    return SymmetricalLogScale(None, linthresh=10 ** np.floor(np.log10(least)))
