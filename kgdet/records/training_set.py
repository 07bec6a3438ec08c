"""The history as the models take it: ranked, with each point once, and penalties as failures."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kgdet.goals.problem import Problem
from kgdet.records.history import History
from kgdet.records.modelling import Modelling
from kgdet.records.outputs import LOWEST
from kgdet.space.criteria import Constants, Criterion
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.penalties import penalised

POOL = "the limits"  # as one array
_MOST_OWN_LIMITS = 20  # each of which costs a fit, and a prediction at every point
_ON_BORDER = 1e-4
# A solver has blown up where its outputs lie this many times further from the best result's than
# is typical. So many points, spread over the box, show what is typical.
_BLOWN_UP, _SPREAD = 6.0, 10
# A case has only its share of the start, so its points count only if they lie this far apart.
_APART_IN_A_CASE = 0.2


@dataclass(frozen=True)
class TrainingSet:
    """What there is to learn from. It does not depend on the order of the records.

    Attributes:
        points: The successful points in the unit cube: the feasible by rank, then the others.
        records: For each, the place of its record in the history.
        costs: Their objectives as columns, signed so that less is better.
        rank: What the goal makes of those.
        eligible: Marks the points that could be the answer.
        failed: The points that failed, or that returned a penalty.
        objectives: For each, its criterion; None where its values are modelled.
        limits: The values of the constraints that are modelled so, a column for each piece.
        constraints: The others.
        pieces: For each of all the constraints, how many columns of `limits` it has.
        varying: The outputs that those criteria read.
        fixed: The outputs that are not modelled, in each case.
    """

    problem: Problem
    points: Array
    records: np.ndarray
    costs: Array
    rank: Array
    eligible: np.ndarray
    failed: Array
    objectives: tuple[Criterion | None, ...]
    limits: Array
    constraints: tuple[Criterion, ...]
    pieces: tuple[int, ...]
    varying: dict[str, Array]
    fixed: dict[int, Constants]

    @classmethod
    def of(cls, history: History) -> "TrainingSet":
        """Sort a history that has at least one success."""
        problem, cube, values = history.problem, history.cube(), history.values()
        eligible, works, m = history.eligible(), ~np.isnan(values[:, 0]), problem.n_objectives
        costs, rank = problem.sign * values[:, :m], np.zeros(len(values))
        for group in (eligible, works & ~eligible):
            rank[group] = problem.goal.rank(costs[group])
        order = np.lexsort((*cube.T, rank, np.maximum(values[:, m:], 0).sum(axis=1), ~eligible))
        rows = order[works[order]]
        how = Modelling(history, [history.records[row] for row in rows], values[rows])
        columns = cube[rows], rows, costs[rows], rank[rows], eligible[rows], cube[:0]
        data = cls(problem, *columns, *how.parts())

        # A constraint of −inf is met with room to spare, which no model can take as a number.
        # A trip through a file may change the last digits of its placeholder.
        boundless = data.limits <= LOWEST / 2
        data.limits[boundless] = np.nan
        # What is far out in one case may be usual in another.
        cases = history.space.cases_of([history.records[row].point for row in rows])
        outliers = np.zeros(len(rows), dtype=bool)
        for own in (cases == case for case in np.unique(cases)):
            outliers[own] = _outliers(history, data.subset(own), values[rows][own])
        for g, met in zip(data.limits.T, boundless.T, strict=True):
            g[met] = -np.abs(g[~met & ~outliers]).max(initial=0) or -1
        works[rows[outliers]] = False
        # Old data may hold a point twice, and only its best result is then kept.
        firsts: dict[bytes, int] = {}
        rounded = data.points.round(9)
        for place in np.flatnonzero(~outliers).tolist():
            firsts.setdefault(rounded[place].tobytes(), place)
        return replace(data.subset(np.array([*firsts.values()])), failed=cube[order[~works[order]]])

    @property
    def feasible(self) -> bool:
        """Whether the first point could be the answer."""
        return bool(self.eligible[0])

    @property
    def unbeaten(self) -> np.ndarray:
        """Marks the eligible points that no other is better than."""
        return np.asarray(self.eligible & (self.rank == self.rank[0]))

    @property
    def pool(self) -> Array | None:
        """Each column's range, if the limits are so many that they share one model."""
        if self.limits.shape[1] <= _MOST_OWN_LIMITS:
            return None
        spans, sizes = np.ptp(self.limits, axis=0), np.abs(self.limits[0])
        return np.where(spans > 0, spans, np.where(sizes > 0, sizes, 1.0))

    @property
    def has_closed_form(self) -> bool:
        """Whether the goal has one, and every criterion is modelled by its own values."""
        has_formulas = any(self.objectives) or self.constraints or self.pool is not None
        return self.problem.goal.has_closed_form and not has_formulas

    def subset(self, rows: np.ndarray) -> Self:
        """Return these of the points, with all the failures."""
        columns = "points", "records", "costs", "rank", "eligible", "limits"
        varying = {name: stack[rows] for name, stack in self.varying.items()}
        return replace(self, varying=varying, **{c: getattr(self, c)[rows] for c in columns})


def _outliers(history: History, data: TrainingSet, scores: Array) -> np.ndarray:
    outliers, apart = (
        _penalties(history, data, scores),
        _APART_IN_A_CASE * bool(history.space.cases),
    )
    for stack in data.varying.values():
        outliers |= blown_up(stack, data.points, apart) & ~data.unbeaten
    return outliers & (not outliers.all())


def _penalties(history: History, data: TrainingSet, scores: Array) -> np.ndarray:
    """Mark the successes to take as penalties, and say so."""
    problem, own = data.problem, [each is None for each in data.objectives]
    values, m = np.hstack([data.costs[:, own], data.limits]), sum(own)
    marks, bordering = np.zeros(values.shape, dtype=bool), on_borders(problem, data.points, scores)
    for column, each in enumerate(values.T):
        marks[:, column] = penalised(each, data.points, bordering) & ((each > 0) | (column < m))
    rows = np.asarray(marks.any(axis=1))
    if not rows.any() or rows.all():
        return np.zeros_like(rows)
    column = int(marks.any(axis=0).argmax())
    sign = problem.sign if column < m else 1
    examples = sorted({*(sign * values[marks[:, column], column]).tolist()})
    kind = "an objective" if column < m else "a constraint"
    history.warn_once(
        "penalty",
        f"{rows.sum()} of {len(history.records)} results look like a penalty: their values of "
        f"{kind if problem.has_formulas else problem.value_names[column]}, {quoted(examples)}, are "
        "far worse than all others. The model sets them aside as failures, and any more like "
        "them; the result keeps them. Return None for a failure or, if they are true values, "
        "their logarithm.",
    )
    return rows


def blown_up(outputs: Array, cube: Array, apart: float = 0.0) -> np.ndarray:
    """Mark the rows, ranked best first, whose outputs would flatten a model of the others."""
    flat = outputs.reshape(len(outputs), -1)
    with np.errstate(over="ignore"):
        distances = np.linalg.norm(flat - flat[0], axis=1)
    # A run crowds its best point, so the typical distance is that of the points furthest apart.
    chosen: list[int] = []
    room = np.linalg.norm(cube - cube[0], axis=1)
    while len(chosen) < _SPREAD and room.max() > apart:
        chosen.append(room.argmax())
        room = np.minimum(room, np.linalg.norm(cube - cube[chosen[-1]], axis=1))
    moved = np.sort(distances[chosen][distances[chosen] > 0])
    return distances > _BLOWN_UP * (moved[(len(moved) - 1) // 2] if len(moved) > 2 else np.inf)


def on_borders(problem: Problem, cube: Array, values: Array) -> np.ndarray:
    """Mark the points at which a bound, a rule or a constraint is active."""
    space, real = problem.space, cube[:, problem.space.real & (problem.space.upper > 0)]
    excesses = values[:, problem.n_objectives :]
    if (region := space.designs.region) is not None:
        excesses = np.hstack([excesses, region.border.margins(space.design_rows(cube))[1]])
    sizes = np.abs(np.nan_to_num(excesses, nan=np.inf))
    # Those that are active may be most, and a penalty may be the largest.
    typical = np.quantile(sizes, 0.8, axis=0, method="lower") if len(cube) else 0.0
    is_active = np.hstack([np.minimum(real, 1 - real) < _ON_BORDER, sizes < _ON_BORDER * typical])
    return np.asarray(is_active.any(axis=1))
