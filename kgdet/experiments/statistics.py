"""95% intervals over the first axis, and the comparison of two policies that share their starts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from kgdet.support.arrays import Array


class Interval(NamedTuple):
    centre: Array
    low: Array
    high: Array


class Contest(NamedTuple):
    """In how many replicates the first was better and worse, and the signed-rank p."""

    wins: int
    losses: int
    p: float


def mean_interval(values: ArrayLike) -> Interval:
    """Return the mean and Student's interval, which is NaN for one row."""
    values = np.asarray(values, dtype=float)
    mean = values.mean(axis=0)
    if len(values) == 1:
        return Interval(mean, mean * np.nan, mean * np.nan)
    # SciPy's sum of squares would overflow or underflow in the values' own units.
    unit = np.abs(values - mean).max(axis=0)
    error = stats.sem((values - mean) / np.where(unit > 0, unit, 1), axis=0) * unit
    low, high = stats.t.interval(0.95, len(values) - 1)
    return Interval(mean, mean + low * error, mean + high * error)


def median_interval(values: ArrayLike) -> Interval:
    """Return the median between the two values that hold it at least 95% of the time.

    That is so for any distribution. Fewer than 6 rows have no such pair, and get NaN.
    """
    values = np.asarray(values, dtype=float)
    ends = np.apply_along_axis(lambda x: stats.quantile_test(x).confidence_interval(), 0, values)
    return Interval(np.median(values, axis=0), *ends)


def contest(gains: Array) -> Contest:
    """Judge the first policy's gains by Wilcoxon's two-sided test. Ties are out."""
    gains = gains[gains != 0]
    p = float(stats.wilcoxon(gains).pvalue) if len(gains) > 1 else 1.0
    return Contest(int((gains > 0).sum()), int((gains < 0).sum()), p)
