"""The history as the models take it: ranked, with each point once, and penalties as failures."""

from dataclasses import dataclass

import numpy as np

from kgdet.records.history import History
from kgdet.records.penalties import penalised
from kgdet.support.arrays import Array


@dataclass(frozen=True)
class TrainingSet:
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
    def of(cls, history: History) -> "TrainingSet":
        """Sort a history that has at least one success."""
        cube, values, eligible = history.cube(), history.values(), history.eligible()
        values[:, 0] *= -1 if history.maximize else 1
        failed = np.isnan(values[:, 0])
        penalty = np.any([penalised(column, cube) for column in values.T], axis=0)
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
