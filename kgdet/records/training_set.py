"""The history as the models take it: ranked, with each point once, and penalties as failures."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kgdet.records import fronts
from kgdet.records.columns import output_names
from kgdet.records.history import History
from kgdet.records.outcome import LOWEST
from kgdet.records.penalties import blown_up, penalised
from kgdet.records.responses import Responses
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array


@dataclass(frozen=True)
class TrainingSet:
    """What there is to learn from. It does not depend on the order of the records.

    Attributes:
        points: The successful points in the unit cube: the feasible by value, then the others.
        cost: Their objective, signed so that less is better; of several, the front's number.
        limits: Their constraints, one to a column.
        feasible: Whether the first point could be the answer.
        failed: The points that failed, or that returned a penalty.
        records: For each point, the place of its record in the history.
        responses: The rest, unless there is one objective and models of the values suffice.
    """

    points: Array
    cost: Array
    limits: Array
    feasible: bool
    failed: Array
    records: np.ndarray
    responses: Responses | None = None

    @classmethod
    def of(cls, history: History) -> "TrainingSet":
        """Sort a history that has at least one success."""
        cube, values, m = history.cube(), history.values(), history.n_objectives
        eligible, works = history.eligible(), ~np.isnan(values[:, 0])
        costs, limits = values[:, :m] * (-1 if history.maximize else 1), values[:, m:]
        cost = costs[:, 0].copy()
        for group in (eligible, works & ~eligible) if m > 1 else ():
            cost[group] = fronts.levels(costs[group]) if group.any() else 0
        order = np.lexsort((*cube.T, cost, np.maximum(limits, 0).sum(axis=1), ~eligible))
        rows, responses = order[works[order]], None
        modelled, limits = costs[rows], limits[rows]
        if history.has_outputs:
            responses = Responses.of(history, rows)
            modelled = modelled[:, [each is None for each in responses.objectives]]
            limits = responses.limits
        # A constraint of −inf is met with room to spare, which no model can take as a number.
        # A trip through a file may change the last digits of what stands for it.
        boundless = limits <= LOWEST / 2
        limits[boundless] = np.nan
        aside = _penalties(history, modelled, limits, cube[rows])
        for outputs in responses.varying.values() if responses else ():
            aside |= blown_up(outputs, cube[rows])
        aside &= not aside.all()
        for g, met in zip(limits.T, boundless.T, strict=True):
            g[met] = -np.abs(g[~met & ~aside]).max(initial=0) or -1
        works[rows[aside]] = False
        # Old data may hold a point twice, and its best result then stands for it.
        firsts: dict[bytes, int] = {}
        rounded = cube[rows].round(9)
        for place in np.flatnonzero(~aside).tolist():
            firsts.setdefault(rounded[place].tobytes(), place)
        kept = np.array(list(firsts.values()))
        rows, failures = rows[kept], cube[order[~works[order]]]
        rest = None if responses is None or responses.has_closed_form else responses.subset(kept)
        feasible = bool(eligible[rows[0]])
        return cls(cube[rows], cost[rows], limits[kept], feasible, failures, rows, rest)

    def subset(self, rows: np.ndarray) -> Self:
        """Return these of the points, with all the failures."""
        return replace(
            self,
            points=self.points[rows],
            cost=self.cost[rows],
            limits=self.limits[rows],
            records=self.records[rows],
            responses=self.responses and self.responses.subset(rows),
        )


def _penalties(history: History, costs: Array, limits: Array, cube: Array) -> np.ndarray:
    """Mark the successes to set aside as penalties, and say so."""
    values, m = np.hstack([costs, limits]), costs.shape[1]
    marks = np.zeros(values.shape, dtype=bool)
    for column, each in enumerate(values.T):
        marks[:, column] = penalised(each, cube) & ((each > 0) | (column < m))
    rows = np.asarray(marks.any(axis=1))
    if not rows.any() or rows.all():
        return np.zeros_like(rows)
    column = int(marks.any(axis=0).argmax())
    sign = -1 if history.maximize and column < m else 1
    examples = sorted({*(sign * values[marks[:, column], column]).tolist()})
    names = ["an objective"] * m + ["a constraint"] * limits.shape[1]
    names = names if history.has_outputs else output_names(history.n_constraints)
    history.warn_once(
        "penalty",
        f"{rows.sum()} of {len(history.records)} results look like a penalty: their values of "
        f"{names[column]}, {quoted(examples)}, are far worse than "
        "all others. The model sets them aside as failures, and any more like them; the result "
        "keeps them. Return None for a failure or, if they are true values, their logarithm.",
    )
    return rows
