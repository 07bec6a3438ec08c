"""An experiment's table: 95% intervals, and the comparison of policies that share their starts."""

import warnings
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from kgdet.support.arrays import Array

_RESAMPLES, _BLOCK = 1999, 2**22


class Interval(NamedTuple):
    centre: Array
    low: Array
    high: Array


class Contest(NamedTuple):
    """In how many replicates the first was better and worse, and the signed-rank p."""

    wins: int
    losses: int
    p: float


@np.errstate(invalid="ignore")  # an infinite value leaves no interval
def mean_interval(values: ArrayLike) -> Interval:
    """Return the mean and its interval, which is NaN for one row.

    Each end is the further of Student's and the BCa bootstrap's (Efron 1987). The first allows for
    a small sample, and the second for skew.
    """
    values = np.asarray(values, dtype=float)
    mean = values.mean(axis=0)
    if len(values) == 1:
        return Interval(mean, mean * np.nan, mean * np.nan)
    # SciPy's sum of squares would overflow or underflow in the values' own units.
    unit = np.abs(values - mean).max(axis=0)
    scaled = np.nan_to_num((values - mean) / unit)
    half = stats.t.ppf(0.975, len(values) - 1) * scaled.std(axis=0, ddof=1) / len(values) ** 0.5
    effort = {"n_resamples": _RESAMPLES, "batch": max(_BLOCK // values.size, 1)}
    with warnings.catch_warnings(action="ignore"):  # of equal values, for which it gives NaN
        low, high = stats.bootstrap([scaled], np.mean, **effort, rng=0).confidence_interval
    return Interval(mean, mean + np.fmin(low, -half) * unit, mean + np.fmax(high, half) * unit)


@np.errstate(invalid="ignore")
def differences(first: ArrayLike, second: ArrayLike) -> Array:
    """Two replicates that both have no feasible point are tied."""
    return np.where(np.equal(first, second), 0.0, np.subtract(first, second))


@np.errstate(invalid="ignore")
def median_interval(values: ArrayLike) -> Interval:
    """Return the median between the two values that hold it at least 95% of the time.

    That is so for any distribution. Fewer than 6 rows have no such pair, and get NaN.
    """
    values = np.asarray(values, dtype=float)
    # Which two they are depends on the count alone.
    places = np.array(stats.quantile_test(np.arange(len(values))).confidence_interval())
    ordered, median = np.sort(values, axis=0), np.median(values, axis=0)
    low, high = (median * np.nan if np.isnan(i) else ordered[int(i)] for i in places)
    return Interval(median, low, high)


def contest(gains: Array) -> Contest:
    """Judge the first policy's gains by Wilcoxon's two-sided test. Ties are out."""
    gains = np.nan_to_num(gains[gains != 0])
    p = float(stats.wilcoxon(gains).pvalue) if len(gains) > 1 else 1.0
    return Contest(int((gains > 0).sum()), int((gains < 0).sum()), p)


class Summary(NamedTuple):
    """One policy, or with `minus` the paired differences of two."""

    measure: str
    policy: Hashable
    minus: Hashable | None
    mean: float
    low: float
    high: float
    median: float
    median_low: float
    median_high: float
    wins: int | None = None
    losses: int | None = None
    p: float | None = None


def rows_of(measure: str, values: dict[Any, Array], sign: int) -> Iterator[Summary]:
    """Yield each policy and then each pair. `sign` is 1 if larger values are better, or else −1."""

    def row(policy: Any, minus: Any, sample: Array, *more: Any) -> Summary:
        numbers: Any = map(float, (*mean_interval(sample), *median_interval(sample)))
        return Summary(measure, policy, minus, *numbers, *more)

    for label, sample in values.items():
        yield row(label, None, sample)
    for first, second in combinations(values, 2):
        paired = differences(values[first], values[second])
        yield row(first, second, paired, *contest(sign * paired))


def mean_ranks(values: dict[Any, Array], sign: int) -> Array:
    """Return each policy's rank among those of the same replicate, on average. The best is 1."""
    return stats.rankdata([-sign * sample for sample in values.values()], axis=0).mean(axis=1)


def lines_of(rows: Sequence[Summary]) -> list[str]:
    header = ["median", "95% interval", "mean", "95% interval"]
    pairs = ["wins", "losses", "p"] if any(row.p is not None for row in rows) else [""] * 3
    table: list[list[str]] = []
    for measure in dict.fromkeys(row.measure for row in rows):
        table += [[""] * 8, [measure, *header, *pairs]]
        table += [_cells(row) for row in rows if row.measure == measure]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]).rstrip()
        for name, *numbers in table
    ]


def as_text(label: Any) -> str:
    return text if (text := str(label)).isprintable() else repr(text)


def _cells(row: Summary) -> list[str]:
    labels = [row.policy] if row.p is None else [row.policy, row.minus]
    return [
        "  " + " - ".join(map(as_text, labels)),
        *_with_interval(row.median, row.median_low, row.median_high),
        *_with_interval(row.mean, row.low, row.high),
        *([""] * 3 if row.p is None else [str(row.wins), str(row.losses), f"{row.p:.2g}"]),
    ]


def _with_interval(centre: float, low: float, high: float) -> tuple[str, str]:
    # Values far from 0 need more digits, or the interval's two ends would read the same.
    width = high - low
    extra = np.log10(max(1, abs(centre) / width)) if width > 0 else 3
    middle, first, last = (f"{x:.{3 + min(int(extra), 9)}g}" for x in (centre, low, high))
    return middle, "none" if np.isnan(low) else f"{first} to {last}"
