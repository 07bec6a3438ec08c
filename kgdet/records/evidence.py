"""The history as the models take it: ranked, with each point once, and penalties as failures."""

from dataclasses import dataclass

import numpy as np

from kgdet.records.history import History
from kgdet.support.arrays import Array

# The jump in size that marks one repeated penalty, and the jump that marks varying ones.
_REPEATED, _VARYING = 1e3, 1e6


@dataclass(frozen=True)
class Evidence:
    """What there is to learn from.

    Attributes:
        points: The successful points in the unit cube: the feasible by value, then the others.
        cost: Their objective, signed so that less is better.
        limits: Their constraints, one to a column.
        feasible: Whether the first point could be the answer.
        failed: The points that failed, or that returned a penalty.
    """

    points: Array
    cost: Array
    limits: Array
    feasible: bool
    failed: Array

    @classmethod
    def of(cls, history: History) -> "Evidence":
        """Sort a history that has at least one success."""
        cube, values, eligible = history.cube(), history.values(), history.eligible()
        values[:, 0] *= -1 if history.maximize else 1
        failed = np.isnan(values[:, 0])
        penalty = np.any([penalised(column) for column in values.T], axis=0)
        if not (failed | penalty).all():
            failed |= penalty
        violation = np.maximum(values[:, 1:], 0).sum(axis=1)
        order = np.lexsort((values[:, 0], violation, ~eligible))
        # Old data may hold a point twice, and its best result then stands for it.
        firsts: dict[bytes, int] = {}
        rounded = cube.round(9)
        for row in order[~failed[order]]:
            firsts.setdefault(rounded[row].tobytes(), row)
        rows = list(firsts.values())
        feasible = bool(eligible[rows[0]])
        return cls(cube[rows], values[rows, 0], values[rows, 1:], feasible, cube[failed])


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
