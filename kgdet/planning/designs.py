"""Start designs in the unit cube."""

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from kgdet.planning import constants as c
from kgdet.space.space import Space
from kgdet.support.arrays import Array


def maximin_latin_hypercube(n: int, d: int, rng: np.random.Generator) -> Array:
    """Return the one of several Latin hypercubes whose closest two points are furthest apart."""
    engine = qmc.LatinHypercube(d, rng=rng)
    designs = [engine.random(n) for _ in range(c.HYPERCUBES if n <= c.LARGEST_IMPROVED else 1)]
    return max(designs, key=lambda design: pdist(design).min(initial=np.inf))


def support_points(n: int, space: Space, rng: np.random.Generator) -> Array:
    """Return up to n distinct points that represent what the input constraints allow.

    They are chosen from an even sample, to have the least energy distance to it (Mak and Joseph,
    2018): each is drawn to the sample, and repelled by the others. A maximin design would instead
    crowd into the region's corners.
    """
    sample = space.sample(max(c.SUPPORT_SAMPLE, 3 * n), rng)
    points, weights = np.unique(sample, axis=0, return_counts=True)
    if n > c.LARGEST_IMPROVED or n >= len(points):
        return rng.permutation(points)[:n]
    scaled = points / (np.ptp(points, axis=0) + 1e-9)  # the region may be thin in any variable
    distances = cdist(scaled, scaled)
    remoteness = distances @ weights / weights.sum()
    chosen = rng.choice(len(points), n, replace=False)
    for place in np.tile(np.arange(n), c.SUPPORT_SWEEPS):
        others = np.delete(chosen, place)
        energy = remoteness - distances[others].sum(axis=0) / n
        energy[others] = np.inf
        chosen[place] = energy.argmin()
    return points[chosen]


def tplhd(n: int, d: int) -> Array:
    """Return the translational propagation design of Viana, Venter and Balabanov (2010).

    It grows from a one-point seed, and its levels include both ends of each axis.
    """
    if n <= 1:
        return np.full((n, d), 0.5)
    k = next(k for k in range(1, n + 1) if k**d >= n)
    size = k**d
    if size > c.MAX_TPLHD_POINTS:
        raise ValueError(
            f'design="tplhd" would build {k}**{d} points to choose {n} of them: use design="lhs".'
        )
    points = np.ones((1, d), dtype=np.int64)
    for axis in range(d):
        shift = np.array([k ** max(axis - 1, 0)] * axis + [size // k] + [k**axis] * (d - axis - 1))
        points = np.vstack([points + copy * shift for copy in range(k)])
    nearest = np.argsort(((points - size / 2) ** 2).sum(axis=1), kind="stable")[:n]
    return points[nearest].argsort(axis=0, kind="stable").argsort(axis=0) / (n - 1)
