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
    n, mean = len(values), values.mean(axis=0)
    if n == 1:
        return Interval(mean, mean * np.nan, mean * np.nan)
    # Unlike a sum of squares, hypot neither overflows nor underflows.
    error = np.hypot.reduce(values - mean, axis=0) / np.sqrt(n * (n - 1))
    half = stats.t.ppf(0.975, n - 1) * error
    return Interval(mean, mean - half, mean + half)


def median_interval(values: ArrayLike) -> Interval:
    """Return the median between the two values that hold it at least 95% of the time.

    That is so for any distribution. Fewer than 6 rows have no such pair, and get NaN.
    """
    ordered = np.sort(np.asarray(values, dtype=float), axis=0)
    median, rank = np.median(ordered, axis=0), int(stats.binom.ppf(0.025, len(ordered), 0.5))
    if not rank:
        return Interval(median, median * np.nan, median * np.nan)
    return Interval(median, ordered[rank - 1], ordered[-rank])


def contest(gains: Array) -> Contest:
    """Judge the first policy's gains by Wilcoxon's two-sided test. Ties are out."""
    gains = gains[gains != 0]
    p = float(stats.wilcoxon(gains).pvalue) if len(gains) > 1 else 1.0
    return Contest(int((gains > 0).sum()), int((gains < 0).sum()), p)
