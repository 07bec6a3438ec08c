"""What an experiment found, and the statistics that compare its policies."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit
from torch import Tensor

from kgdet.support.arrays import Array
from kgdet.support.extras import needs_extra
from kgdet.support.hardware import to_numpy
from kgdet.support.storage import public, version_of

if TYPE_CHECKING:
    import pandas

_VERSION = 1
_TENSORS = ("X", "y", "model_y")
_SETTINGS = ("maximize", "optimum", "start_size", "budget")


class Interval(NamedTuple):
    mean: Array
    low: Array
    high: Array


class _Row(NamedTuple):
    measure: str
    policy: Hashable
    minus: Hashable | None
    mean: float
    low: float
    high: float
    median: float


@public
class Experiment:
    """Every replicate of every policy, as `experiment` returns them.

    Printing it gives each policy's mean, the mean's 95% interval by Student's t, and the median.
    It gives the same for the difference of each two policies, paired by replicate. There are two
    measures: the best value evaluated, and the true value at the model's optimum. If `optimum` is
    known they become their shortfalls from it, the regret and the opportunity cost.

    Attributes:
        X: For each label, the `replicates × budget × d` points.
        y: For each label, the `replicates × budget` values.
        model_y: For each label, the true value at the model's optimum: `replicates × 1`, or with
            `track_model` a column for each count of evaluations from `start_size` on. It is NaN
            where an error or a second Ctrl-C came before the evaluation.
        maximize: Whether larger values are better.
        optimum: The best value that `f` can take, or None.
        start_size: The points in each replicate's start.
        budget: The evaluations asked for. After Ctrl-C, `X` and `y` hold fewer.

    Example:
        >>> e = kgdet.experiment(kgdet.problems.Branin(), [(-5, 10), (0, 15)], 20)
        >>> print(e)
        >>> e.y["kgcp"].amin(dim=1)  # each replicate's best value
    """

    def __init__(
        self,
        X: Mapping[Any, Tensor],
        y: Mapping[Any, Tensor],
        model_y: Mapping[Any, Tensor],
        *,
        maximize: bool,
        optimum: float | None,
        start_size: int,
        budget: int,
    ) -> None:
        self.X, self.y, self.model_y = dict(X), dict(y), dict(model_y)
        self.maximize, self.optimum = bool(maximize), None if optimum is None else float(optimum)
        self.start_size, self.budget = int(start_size), int(budget)

    def to_frame(self) -> "pandas.DataFrame":
        """Return what printing shows, in the columns measure, policy, minus, mean, low, high and
        median. A row with a label under `minus` is a paired difference.
        """
        with needs_extra("notebooks"):
            import pandas
        return pandas.DataFrame(self._rows(), columns=list(_Row._fields))

    # The plot and the benchmarks read the next five. They are not public.

    @property
    def evaluations(self) -> int:
        return next(iter(self.y.values())).shape[1]

    def heading(self) -> str:
        replicates, done = len(next(iter(self.y.values()))), self.evaluations
        length = f"{done}" if done == self.budget else f"{done} of {self.budget}"
        return (
            f"{replicates} replicate{'s' * (replicates != 1)}, "
            f"{'interrupted after ' * (done < self.budget)}{length} evaluations, "
            f"{'maximising' if self.maximize else 'minimising'}"
        )

    def measures(self) -> dict[str, dict[Any, Array]]:
        """Return each measure's `replicates × steps` curves by label. All end at the last step."""
        running_best = (np.maximum if self.maximize else np.minimum).accumulate
        best = {label: running_best(to_numpy(y), axis=1) for label, y in self.y.items()}
        model = {label: to_numpy(y) for label, y in self.model_y.items()}
        measures = {"best value": best, "value at the model's optimum": model}
        if (optimum := self.optimum) is not None:
            measures = {
                name: {k: optimum - v if self.maximize else v - optimum for k, v in curves.items()}
                for name, curves in (("regret", best), ("opportunity cost", model))
            }
        return {
            name: curves
            for name, curves in measures.items()
            if all(curve.size and not np.isnan(curve).any() for curve in curves.values())
        }

    @staticmethod
    def interval(values: ArrayLike) -> Interval:
        """Return the mean over the first axis and its 95% interval, which is NaN for one row."""
        values = np.asarray(values, dtype=float)
        n, mean = len(values), values.mean(axis=0)
        if n == 1:
            return Interval(mean, mean * np.nan, mean * np.nan)
        # Unlike a sum of squares, hypot neither overflows nor underflows.
        error = np.hypot.reduce(values - mean, axis=0) / np.sqrt(n * (n - 1))
        half = stdtrit(n - 1, 0.975) * error
        return Interval(mean, mean - half, mean + half)

    @staticmethod
    def paired(first: ArrayLike, second: ArrayLike) -> Interval:
        """Return the mean of `first − second` and its 95% interval, for rows that share a start."""
        return Experiment.interval(np.subtract(first, second))

    def _rows(self) -> Iterator[_Row]:
        for measure, curves in self.measures().items():
            last = {label: curve[:, -1] for label, curve in curves.items()}
            samples = [(label, None, values) for label, values in last.items()]
            samples += [(a, b, last[a] - last[b]) for a, b in combinations(last, 2)]
            for policy, minus, values in samples:
                numbers = (*self.interval(values), np.median(values))
                yield _Row(measure, policy, minus, *map(float, numbers))

    def __repr__(self) -> str:
        rows, table = list(self._rows()), []
        for measure in dict.fromkeys(row.measure for row in rows):
            table += [("",) * 4, (measure, "mean", "95% interval", "median")]
            table += [_cells(row) for row in rows if row.measure == measure]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]).rstrip()
            for name, *numbers in table
        ]
        if any(row.minus is not None for row in rows):
            side = "above" if self.maximize and self.optimum is None else "below"
            lines += ["", f"Differences are paired. An interval {side} 0 favours the first policy."]
        return "\n".join([f"Experiment: {self.heading()}", *lines])

    def __getstate__(self) -> dict[str, Any]:
        # On the CPU, so that a machine with no GPU can open it.
        tensors = {n: {k: v.cpu() for k, v in getattr(self, n).items()} for n in _TENSORS}
        return {"version": _VERSION, **tensors, **{n: getattr(self, n) for n in _SETTINGS}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state, self, _VERSION)
        vars(self).update({name: state[name] for name in _TENSORS + _SETTINGS})


def _cells(row: _Row) -> tuple[str, str, str, str]:
    labels = [str(row.policy)] + ([] if row.minus is None else [str(row.minus)])
    name = " - ".join(text if text.isprintable() else repr(text) for text in labels)
    # Values far from 0 need more digits, or the interval's two ends would read the same.
    width = row.high - row.low
    extra = np.log10(max(abs(row.mean) / width, 1)) if width > 0 else 3
    mean, low, high, median = (f"{number:.{3 + min(int(extra), 9)}g}" for number in row[3:])
    return f"  {name}", mean, "none" if np.isnan(width) else f"{low} to {high}", median
