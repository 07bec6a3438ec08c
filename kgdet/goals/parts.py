"""What a model says of the parts that are made to a design.

One model of the simulator serves all parts, so their mean and their reliability are sums over
fixed quasi-random deviates.
"""

import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kgdet.support.arrays import FAR, Array

if TYPE_CHECKING:
    from kgdet.planning.surrogate import Surrogate

# Maps parts to a row of values for each.
OfParts = Callable[[Array], Array]

_FAILING, _FEWEST = 64, 1024  # of the parts, and in all: their share then errs by under a tenth
_AXIS = math.sqrt(3)  # deviations out, three points match a normal's first four moments
_MOST_COLUMNS = 64  # the tightest limits, which are enough to find the worst parts
_FLAT = 1e-6  # of its margin: a limit that varies less does not scatter


@cache
def deviates(count: int, size: int) -> Array:
    """Return standard normals in antithetic pairs, of which any first 2ⁿ are evenly spread."""
    from scipy.special import ndtri  # slow to import, and reading a journal needs none
    from scipy.stats import qmc

    half = ndtri(qmc.Sobol(size, rng=0).random(count // 2))
    return np.stack([half, -half], axis=1).reshape(count, size)


def population(model: "Surrogate", reliability: float) -> Array:
    """Return enough deviates to resolve the share that may fail."""
    count = 2 ** math.ceil(math.log2(max(_FAILING / (1 - reliability), _FEWEST)))
    return deviates(count, len(model.space.scattered))


def at_parts(f: OfParts, model: "Surrogate", cube: Array, normals: Array) -> Array:
    """Return `m × p × columns` values at p parts of each of m designs."""
    parts = model.space.parts(cube, normals)
    values = np.vstack([*map(f, model.blocks(parts.reshape(-1, parts.shape[-1])))])
    return values.reshape(*parts.shape[:2], values.shape[-1])


class Expansion(NamedTuple):
    """Values of each design's parts, to second order along each axis: the unscented transform.

    Attributes:
        centre: The `m × columns` values with no scatter.
        slopes: `m × scattered × columns`, for each deviation.
        bends: The same for its square.
    """

    centre: Array
    slopes: Array
    bends: Array

    @classmethod
    def of(cls, f: OfParts, model: "Surrogate", cube: Array) -> "Expansion":
        axes = _AXIS * np.eye(len(model.space.scattered))
        values = at_parts(f, model, cube, np.vstack([0 * axes[:1], axes, -axes]))
        values = np.nan_to_num(values, nan=-FAR).clip(-(FAR**8), FAR**8)
        centre, (up, down) = values[:, :1], np.split(values[:, 1:], 2, axis=1)
        return cls(
            centre[:, 0], (up - down) / (2 * _AXIS), (up + down - 2 * centre) / (2 * _AXIS**2)
        )

    @property
    def mean(self) -> Array:
        return np.asarray(self.centre + self.bends.sum(axis=1))

    @property
    def deviation(self) -> Array:
        return np.asarray(np.sqrt((self.slopes**2 + 2 * self.bends**2).sum(axis=1)))

    def quantile(self, share: float) -> Array:
        """Return the value that this share of the parts exceeds, were they normal."""
        return self.mean - NormalDist().inv_cdf(share) * self.deviation

    @property
    def units(self) -> Array:
        """For the first design, what makes the columns comparable."""
        return np.maximum(self.deviation[0], _FLAT * np.abs(self.centre[0]) + np.finfo(float).tiny)

    def lowest(self, normals: Array, count: int) -> Array:
        """Return those deviates at which the first design's least column is likely to be least."""
        if count >= len(normals):
            return normals
        near = np.argsort(self.mean[0] / self.units)[:_MOST_COLUMNS]
        centre, slopes, bends = (each[0][..., near] / self.units[near] for each in self)
        least = (centre + normals @ slopes + np.square(normals) @ bends).min(axis=1)
        return normals[np.argsort(least, kind="stable")[:count]]
