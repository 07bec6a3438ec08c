"""Ways to see the history, each a pure function of it. A model is fitted to a view."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.planning import constants as c
from kgdet.records.history import History
from kgdet.records.training_set import TrainingSet
from kgdet.space.space import Space
from kgdet.space.variables import Real
from kgdet.support.arrays import Array


@dataclass(frozen=True)
class Frame:
    """Maps rows of the space's cube to the box's and back.

    Attributes:
        centre: The best point.
        columns: Marks the columns that the box spans. The others keep the centre's values.
        edges: The box's edges, one to a row.
    """

    centre: Array
    columns: np.ndarray
    edges: Array

    @classmethod
    def round(cls, points: Array, columns: np.ndarray) -> Self:
        """Return the frame of points that are ranked best first."""
        offsets = (points - points[0])[:, columns] / math.sqrt(len(points))
        _, spreads, axes = np.linalg.svd(offsets, full_matrices=False)
        lengths = 2 * c.FRAME_RADIUS * np.maximum(spreads, c.THINNEST_EDGE * spreads[0])
        return cls(points[0], columns, lengths[:, None] * axes)

    def inward(self, cube: Array) -> Array:
        """Map those rows that lie in the box's own slice of the space."""
        offsets = (cube - self.centre)[same_slice(cube, self.centre, self.columns)]
        return offsets[:, self.columns] @ self.edges.T / np.square(self.edges).sum(axis=1) + 0.5

    def outward(self, local: Array) -> Array:
        cube = np.tile(self.centre, (len(local), 1))
        cube[:, self.columns] += (local - 0.5) @ self.edges
        return cube

    def training_set(self, data: TrainingSet, rows: np.ndarray) -> TrainingSet:
        """Return these rows of the data in the box's coordinates, with the failures near it."""
        failed = self.inward(data.failed)
        return replace(
            data.subset(rows),
            points=self.inward(data.points[rows]),
            failed=failed[(np.abs(failed - 0.5) < 1).all(axis=1)],
        )


def same_slice(cube: Array, centre: Array, columns: np.ndarray) -> np.ndarray:
    """Mark the rows that agree with the centre in all but these columns."""
    return (cube == centre)[:, ~columns].all(axis=1)


@dataclass(frozen=True)
class HistoryView:
    """The results that a model sees, and the coordinates that it sees them in.

    Attributes:
        history: Its space turns candidates into points.
        data: The results.
        name: The key of the model's warm starts: a word for each function that made the view.
        settings: Changes to the model's settings.
        frame: The model's coordinates, if they are not the space's unit cube.
        spacing: The least distance between the points, if they were thinned.
    """

    history: History
    data: TrainingSet
    name: str = ""
    settings: Mapping[str, Any] = field(default_factory=dict)
    frame: Frame | None = None
    spacing: float = 0.0

    @property
    def space(self) -> Space:
        """The model's."""
        return self.history.space if self.frame is None else _cube(len(self.frame.edges))

    @cached_property
    def pending(self) -> Array:
        cube = self.history.space.encode(self.history.pending)
        return cube if self.frame is None else self.frame.inward(cube)

    @property
    def dimension(self) -> int:
        return max(sum(variable.levels > 1 for variable in self.space.variables), 1)

    @property
    def block(self) -> int:
        return self.dimension + 1

    def points_of(self, records: list[int]) -> Array:
        return self.data.points[np.isin(self.data.records, records)]

    def clearance(self, rows: Array) -> Array:
        """Return each row's distance to the nearest successful, failed or pending point."""
        known = np.vstack([self.data.points, self.data.failed, self.pending])
        return np.asarray(cdist(rows, known).min(axis=1))

    def outward(self, rows: Array) -> Array:
        """Map rows of the model's cube to the history's."""
        return rows if self.frame is None else self.history.space.snap(self.frame.outward(rows))


def whole(history: History, name: str = "") -> HistoryView:
    """Return all the results of a history that has a success."""
    return HistoryView(history, TrainingSet.of(history), name)


def holding(view: HistoryView, names: list[str]) -> HistoryView:
    """Hold these variables at the best point's values, as if they had always had them."""
    best = view.history.records[view.data.records[0]].point
    return whole(view.history.holding(names, best), _named(view, "held"))


def log_scaled(view: HistoryView) -> HistoryView | None:
    """Put the wide, positive variables on a log scale; return None if there are none.

    Physical responses often follow power laws, which are nearly flat in logarithms.
    """
    history = view.history
    wide = {
        i: replace(v, log=True)
        for i, v in enumerate(history.space.designs.variables)
        if isinstance(v, Real)
        and not v.log
        and v.step is None
        and v.of_parts().low > 0
        and 0 < c.WIDE_RATIO * v.low <= v.high
    }
    # The user's rules are simplest, and often linear, on the scale that they were written in.
    if not wide or history.space.designs.constrained:
        return None
    space = history.space.changed(wide)
    points = [*(record.point for record in history.records), *history.pending]
    if (space.features(points)[:, space.scales()[0]] <= 0).any():  # given, and out of bounds
        return None
    return whole(history.seen_in(space), _named(view, "log"))


def excluding(view: HistoryView, records: list[int]) -> HistoryView:
    """Leave out these records, unless there are no others."""
    kept = ~np.isin(view.data.records, records)
    data = view.data.subset(kept) if kept.any() else view.data
    return HistoryView(view.history, data, _named(view, "excluding"))


def thinned(view: HistoryView, share: float) -> HistoryView:
    """Keep points this share of the diagonal apart, and take the detail between them for noise.

    An exact model of crowded points learns the nearest dent. This coarse one sees the large shape.
    """
    ranked, spacing = view.data.points, share * math.sqrt(view.dimension)
    kept = np.ones(len(ranked), dtype=bool)
    for row, far in enumerate(cdist(ranked, ranked) >= spacing):
        if kept[row]:
            kept[row + 1 :] &= far[row + 1 :]
    settings = {
        "nugget": "mle",
        "largest_nugget": c.COARSE_NUGGET,
        "shortest_lengthscale": c.COARSE_LENGTHSCALE,
        "shear": False,
    }
    return HistoryView(view.history, view.data.subset(kept), "thinned", settings, spacing=spacing)


def local(view: HistoryView) -> HistoryView | None:
    """Keep the best points, in their own principal axes; return None if they are too few.

    One model cannot resolve both the whole box and a narrow, bent valley.
    """
    data, ordered = view.data, view.space.ordered
    size = min(local_size(view), int(c.LARGEST_LOCAL_PART * len(data.points)))
    rows = np.flatnonzero(same_slice(data.points, data.points[0], ordered))[:size]
    if not data.feasible or len(rows) < c.FEWEST_LOCAL_POINTS * ordered.sum():
        return None
    frame = Frame.round(data.points[rows], ordered)
    # The frame has turned the axes already, so there is no shear. This model is to resolve the
    # detail that the global one may take for noise, so there is no nugget either.
    data = frame.training_set(data, rows)
    return HistoryView(view.history, data, "local", {"shear": False, "nugget": 0}, frame)


def local_size(view: HistoryView) -> int:
    return c.LOCAL_POINTS * max(int(view.space.ordered.sum()), c.LEAST_DIMENSION)


def _named(view: HistoryView, word: str) -> str:
    return f"{view.name} {word}".strip()


@cache
def _cube(d: int) -> Space:
    return Space([(0, 1)] * d)
