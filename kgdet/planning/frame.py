"""A box round the best point, along the principal axes of the best few, as a unit cube."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kgdet.planning import constants as c
from kgdet.records.training_set import TrainingSet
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
