"""The landscape's shape: which points lead down to one optimum, and whether it is in a valley."""

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.planning import constants as c
from kgdet.planning.surrogate import Surrogate
from kgdet.planning.views import HistoryView, local_size
from kgdet.policy.policies import MEAN
from kgdet.policy.score import Score
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy


def drain_to(bottom: Array, points: Array, surrogate: Surrogate) -> np.ndarray:
    """Mark the points from which the straight way to the bottom is never worse than they are.

    This is the hill-valley test, on the model's mean.
    """
    # Pessimism would put a hill in every gap of the data.
    assert surrogate.closed_form is not None
    score = Score(MEAN, surrogate.closed_form, surrogate.like.new_zeros(1)).rough
    ways = points + np.linspace(0, 1, c.HILL_STOPS)[:, None, None] * (bottom - points)
    stops = surrogate.tensor(ways.reshape(-1, len(bottom)))
    values = to_numpy(score(stops)).reshape(ways.shape[:2])
    return np.asarray((values >= values[0] - c.HILL_HEIGHT).all(axis=0))


def in_basins(bottoms: Array, points: Array, surrogate: Surrogate) -> np.ndarray:
    """Mark the points that lie in the basin of any of these bottoms."""
    inside = np.asarray((cdist(points, bottoms) < c.BASIN_RADIUS).any(axis=1))
    for bottom in bottoms:
        inside[~inside] = drain_to(bottom, points[~inside], surrogate)
    return inside


def in_valley(view: HistoryView) -> bool:
    """Say whether the best points lie along a floor that is far flatter than the land beyond.

    A descent there moves in fits and starts, and its bends look like hills between basins.
    """
    data = view.data
    count = min(local_size(view), len(data.points) // 2)
    if not count:
        return False
    squares = np.square(data.points[1:] - data.points[0]).sum(axis=1)
    curvatures = np.abs(data.rank[1:] - data.rank[0]) / squares
    best, furthest = curvatures[:count], curvatures[np.argsort(-squares)[:count]]
    return bool(np.median(best) < c.FLAT_FLOOR * np.median(furthest))
