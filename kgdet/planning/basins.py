"""Which points lead down to the same optimum, by the hill-valley test on the model's mean."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.planning import constants as c
from kgdet.planning.surrogate import Surrogate
from kgdet.policy.policies import MEAN
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy


def drain_to(bottom: Array, points: Array, surrogate: Surrogate) -> np.ndarray:
    """Mark the points from which the straight way to the bottom is never worse than they are."""
    # Pessimism would put a hill in every gap of the data.
    score = surrogate.score(MEAN, pessimistic=False).rough
    score = replace(score, constraints=(), incumbent=score.incumbent.new_zeros(1))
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
