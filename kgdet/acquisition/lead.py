"""Leading a search to the model's optimum.

Random starts seldom fall where the mean promises a gain, and in a joint batch that region is too
small to be met by chance. So it is found first, and the score then slopes towards it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.correlation import is_near
from kgdet.gp.data import Data
from kgdet.policy.optimum import Pieces, local_optimum
from kgdet.policy.search import Merit
from kgdet.support.arrays import Array
from kgdet.support.ascent import best_rows
from kgdet.support.hardware import precise, to_numpy, to_tensor
from kgdet.support.sqp import TrustRegion

# How far the optimum may lie from a start, in shares of the points' range.
_REACH = 0.5
# Descents start from the best point, and from so many of the best in a random pool.
_RIVALS, _POOL = 3, 2048
_BLOCK = 256  # points whose draws are held at once
# The depth of the bowl that leads to the optimum, at the nearest known point. In the first a joint
# search ends within about 1% of that step, as a limit or a formula of smooth outputs deserves.
# That costs the batch's other points some of their climb, so a plain objective has the second.
_STEEP, _GENTLE, _PRECISION = 100.0, 5.0, 0.01
_SHORTEST_STEP = 1e-4  # as a share of the points' range
# A spread this many times below that at the optimum marks a point as all but known.
_KNOWN = 10.0


class Optimum(NamedTuple):
    """Where the mean promises a real gain: a point, and all beyond it if it is on an edge."""

    lower: Tensor
    upper: Tensor
    width: Tensor
    log_spread: Tensor

    @classmethod
    def at(
        cls, x: Tensor, X: Tensor, known: Data, log_spread: Tensor, log_gain: Tensor, is_plain: bool
    ) -> "Optimum":
        low, high = X.aminmax(dim=0)
        lower, upper = x.masked_fill(x <= low, -math.inf), x.masked_fill(x >= high, math.inf)
        step = (known.scale(x) - known.X).norm(dim=-1).min()
        if not is_plain:  # a model that is surer of the gain than that deserves a closer search
            step = step * ((log_spread - log_gain).exp() / _PRECISION).clamp_max(1)
        width = step.clamp_min(_SHORTEST_STEP) / math.sqrt(_GENTLE if is_plain else _STEEP)
        return cls(lower, upper, (width * known.x_scale).to(x), log_spread)

    def nearest(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def lead(self, x: Tensor, log_spread: Tensor) -> Tensor:
        """Score `… × 1 × d` points by a bowl with its bottom here, made steeper at known points.

        That is for a search that may not come here, and would end where it did last time.
        """
        offset = (x - self.nearest(x)) / self.width
        known = (self.log_spread - math.log(_KNOWN) - log_spread).relu().square()
        return -offset.square().sum((-2, -1)) * (1 + known)


def climb(
    promise: Merit, margins: Merit, X: Tensor, known: Data, least: float, categories: list[int]
) -> Tensor | None:
    """Return a new `1 × d` point that promises more than `least`, in the box that X spans.

    `promise` maps `s × d` points to the logarithms of their gains. `margins` maps them to
    `s × (1 + k)` values: the gain at the mean, and how far within each limit the point is.
    """

    def in_blocks(rows: Tensor) -> Tensor:
        return torch.cat([promise(block) for block in rows.split(_BLOCK)])

    X = X.unique(dim=0)
    low, high = precise(X).aminmax(dim=0)
    best = to_numpy(known.scale(best_rows(X, in_blocks(X))))[0] + 0.5
    # A variable that has only taken a few values may be a category, and keeps the best point's.
    levels = X.sort(0).values.diff(dim=0).count_nonzero(0)
    movable = to_numpy(levels) >= max(len(X) // 3, 1)
    movable &= ~np.isin(range(len(movable)), categories)

    def points(rows: Array) -> Tensor:
        return torch.lerp(low, high, to_tensor(rows, low)).to(X)

    def pieces(rows: Array) -> Pieces:
        return Pieces(*np.split(to_numpy(margins(points(rows))), [1, 1], axis=1))

    limited, reach = pieces(best[None]).margins.size > 0, np.full(len(best), _REACH)
    # A formula may have far more optima than its outputs, and the best need not be near a point.
    pool = np.where(movable, np.random.default_rng(0).random((_POOL, len(best))), best)
    rivals = pool[to_numpy(in_blocks(points(pool))).argsort()[-_RIVALS:]]
    regions = (TrustRegion(start, movable, reach) for start in (best, *rivals))
    ends = points(np.array([local_optimum(each, pieces, limited=limited) for each in regions]))
    gains = promise(ends).masked_fill(is_near(known.scale(ends), known.X), -math.inf)
    return best_rows(ends, gains) if gains.max() > math.log(least) else None
