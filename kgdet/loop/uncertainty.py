"""How well a calibration's measurements determine its variables."""

from dataclasses import dataclass, fields
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.space.variables import Choice
from kgdet.support.arrays import Array
from kgdet.support.storage import opened, stamped

if TYPE_CHECKING:
    from kgdet.planning.posterior import Posterior

_ENDS = 0.025, 0.975
_UNDETERMINED = 0.8  # of a variable's range
_TRUSTED = 0.15  # of an interval's width, by which the model's error may move an end
_STRONG, _MOST_PAIRS = 0.9, 10  # a correlation
_FEWEST = 1000  # samples that are drawn, however few are wanted
# Two modes have at least this share each, and a gap of this share of the interval between them.
_LEAST_MODE, _GAP = 0.02, 0.2


@dataclass(frozen=True, repr=False, eq=False)
class Uncertainty:
    """What `Result.uncertainty` returns. It prints as a table.

    Attributes:
        samples: An `n × d` array, in the order of `bounds`. A text option is its index.
        intervals: For each variable that is a number, the 95% `(low, high)`.
        undetermined: The names whose interval spans over 80% of their range.
        trusted: False where the model's own error makes up much of the intervals.
        sigma: The noise's deviation, as it was given or as the best fit shows it.
        correlations: Those above 0.9 in size, as `(name, name, correlation)`.
        modes: Where the samples fall apart in two, each part's share and its medians.
    """

    samples: Array
    intervals: dict[str, tuple[float, float]]
    undetermined: list[str]
    trusted: bool
    sigma: float
    correlations: list[tuple[str, str, float]]
    modes: list[tuple[float, dict[str, float]]]

    @classmethod
    def of(
        cls, posterior: "Posterior", sigma: float | None, count: int, seed: int | None
    ) -> "Uncertainty":
        space, rng = posterior.history.space.designs, np.random.default_rng(seed)
        cube, exact = posterior.sample(sigma, max(count, _FEWEST), rng)
        ends, others = (
            np.quantile(each[:, posterior.real], _ENDS, axis=0) for each in (cube, exact)
        )
        trusted = (np.abs(ends - others) <= _TRUSTED * np.diff(others, axis=0)).all()
        values = space.values(cube)
        samples = np.column_stack([v.numbers(values[:, i]) for i, v in enumerate(space.variables)])
        intervals = {
            name: tuple(np.quantile(column, _ENDS).tolist())
            for name, variable, column in zip(space.names, space.variables, samples.T, strict=True)
            if not isinstance(variable, Choice) or variable.numeric
        }
        names = [space.names[group] for group in space.groups[posterior.real]]
        wide = [
            n for n, w in zip(names, np.diff(ends, axis=0)[0], strict=True) if w > _UNDETERMINED
        ]
        real, rows = cube[:, posterior.real], samples[:, space.groups[posterior.real]]
        noise = np.sqrt(posterior.least / posterior.freedom) if sigma is None else sigma
        extras = _correlations(real, names), _modes(real, rows, names)
        return cls(samples[:count], intervals, wide, bool(trusted), float(noise), *extras)

    @property
    def sampled(self) -> list[str]:
        """The names of the variables that are not held."""
        return [name for name, (low, high) in self.intervals.items() if low < high]

    def notes(self) -> list[str]:
        """Return what the table says below its rows."""
        found = [f"The noise has a deviation of {self.sigma:.3g}."]
        found += [f"{a} and {b} have a correlation of {r:.2f}." for a, b, r in self.correlations]
        for number, (share, medians) in enumerate(self.modes, 1):
            where = ", ".join(f"{name} = {value:.5g}" for name, value in medians.items())
            found.append(f"Mode {number} of two has {share:.0%} of the samples, near {where}.")
        if not self.trusted:
            found.append(
                "These are not trusted: the model's own error makes up much of them, so they are "
                "likely too wide. Resume with uncertainty=True and a larger budget."
            )
        return found

    def rows(self) -> list[tuple[str, str, str, str]]:
        """Return each variable's name, ends and remark, with digits that tell the ends apart."""
        rows = []
        for name, (low, high) in self.intervals.items():
            size = max(abs(low), abs(high))
            digits = 3 + int(np.log10(size / (high - low))) if size > high - low > 0 else 3
            remark = "held" if low == high else "undetermined" * (name in self.undetermined)
            digits = 8 if low == high else digits
            rows.append((name, f"{low:.{digits}g}", f"{high:.{digits}g}", remark))
        return rows

    def __repr__(self) -> str:
        rows = [("95% intervals", "low", "high", ""), *self.rows()]
        name, low, high = (max(len(row[i]) for row in rows) for i in range(3))
        lines = [f"{n:<{name}}  {a:>{low}}  {b:>{high}}  {r}".rstrip() for n, a, b, r in rows]
        return "\n".join([*lines, *self.notes()])

    def __getstate__(self) -> dict[str, Any]:
        return stamped({each.name: getattr(self, each.name) for each in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state, self))


def correlation_matrix(cube: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.atleast_2d(np.corrcoef(cube.T)))


def _correlations(cube: Array, names: list[str]) -> list[tuple[str, str, float]]:
    matrix = correlation_matrix(cube)
    pairs = [
        (names[i], names[j], float(matrix[i, j])) for i, j in combinations(range(len(names)), 2)
    ]
    strong = sorted((pair for pair in pairs if abs(pair[2]) > _STRONG), key=lambda p: -abs(p[2]))
    return strong[:_MOST_PAIRS]


def _modes(cube: Array, values: Array, names: list[str]) -> list[tuple[float, dict[str, float]]]:
    """Split the samples at the widest stretch of one variable that has next to none of them."""
    ordered, few = np.sort(cube, axis=0), max(len(cube) // 200, 1)
    inner = ordered[int(_LEAST_MODE * len(cube)) : int((1 - _LEAST_MODE) * len(cube))]
    gaps = (inner[few:] - inner[:-few]) / (np.ptp(inner, axis=0) + np.finfo(float).tiny)
    place, column = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[place, column] < _GAP:
        return []
    below = cube[:, column] < (inner[place, column] + inner[place + few, column]) / 2
    return [
        (
            float(side.mean()),
            dict(zip(names, np.median(values[side], axis=0).tolist(), strict=True)),
        )
        for side in sorted((below, ~below), key=lambda side: -side.sum())
    ]
