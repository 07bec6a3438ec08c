"""The history as the models take it: ranked, with each point once, and penalties as failures."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kgdet.records.columns import output_names
from kgdet.records.history import History
from kgdet.records.outcome import LOWEST
from kgdet.records.penalties import penalised
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array


@dataclass(frozen=True)
class TrainingSet:
    """What there is to learn from. It does not depend on the order of the records.

    Attributes:
        points: The successful points in the unit cube: the feasible by value, then the others.
        cost: Their objective, signed so that less is better.
        limits: Their constraints, one to a column.
        feasible: Whether the first point could be the answer.
        failed: The points that failed, or that returned a penalty.
        records: For each point, the place of its record in the history.
    """

    points: Array
    cost: Array
    limits: Array
    feasible: bool
    failed: Array
    records: np.ndarray

    @classmethod
    def of(cls, history: History) -> "TrainingSet":
        """Sort a history that has at least one success."""
        cube, values, eligible = history.cube(), history.values(), history.eligible()
        values[:, 0] *= -1 if history.maximize else 1
        limits = values[:, 1:]
        # A constraint of −inf is met with room to spare, which no model can take as a number.
        # A trip through a file may change the last digits of what stands for it.
        boundless = limits <= LOWEST / 2
        limits[boundless] = np.nan
        failed = np.isnan(values[:, 0]) | _penalties(history, values, cube)
        for g, met in zip(limits.T, boundless.T, strict=True):
            g[met] = -np.abs(g[~met & ~failed]).max(initial=0) or -1
        violation = np.maximum(limits, 0).sum(axis=1)
        order = np.lexsort((*cube.T, values[:, 0], violation, ~eligible))
        # Old data may hold a point twice, and its best result then stands for it.
        firsts: dict[bytes, int] = {}
        rounded = cube.round(9)
        for row in order[~failed[order]]:
            firsts.setdefault(rounded[row].tobytes(), row)
        rows = np.array(list(firsts.values()))
        failures = cube[order[failed[order]]]
        feasible = bool(eligible[rows[0]])
        return cls(cube[rows], values[rows, 0], limits[rows], feasible, failures, rows)

    def subset(self, rows: np.ndarray) -> Self:
        """Return these of the points, with all the failures."""
        return replace(
            self,
            points=self.points[rows],
            cost=self.cost[rows],
            limits=self.limits[rows],
            records=self.records[rows],
        )


def _penalties(history: History, values: Array, cube: Array) -> np.ndarray:
    """Mark the rows to set aside as penalties, and say so."""
    marks = np.column_stack([penalised(column, cube) for column in values.T])
    marks[:, 1:] &= values[:, 1:] > 0
    rows = np.asarray(marks.any(axis=1))
    if not rows.any() or (rows | np.isnan(values[:, 0])).all():
        return np.zeros_like(rows)
    column = int(marks.any(axis=0).argmax())
    examples = sorted({*history.values()[marks[:, column], column].tolist()})
    history.warn_once(
        "penalty",
        f"{rows.sum()} of {len(rows)} results look like a penalty: their values of "
        f"{output_names(history.n_constraints)[column]}, {quoted(examples)}, are far worse than "
        "all others. The model sets them aside as failures, and any more like them; the result "
        "keeps them. Return None for a failure or, if they are true values, their logarithm.",
    )
    return rows
