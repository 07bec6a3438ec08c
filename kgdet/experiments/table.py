"""The table of an experiment: its rows, and their text."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from kgdet.experiments.statistics import contest, mean_interval, median_interval
from kgdet.support.arrays import Array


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
        differences = values[first] - values[second]
        yield row(first, second, differences, *contest(sign * differences))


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
    extra = np.log10(max(abs(centre) / width, 1)) if width > 0 else 3
    middle, first, last = (f"{x:.{3 + min(int(extra), 9)}g}" for x in (centre, low, high))
    return middle, "none" if np.isnan(width) else f"{first} to {last}"
