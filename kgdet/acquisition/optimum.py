"""Leading a search to the model's optimum.

Random starts seldom fall where the mean promises a gain, and in a joint batch that region is too
small to be met by chance. So it is found first, and the score then slopes towards it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from kgdet.gp.correlation import is_near
from kgdet.gp.data import Data
from kgdet.support.ascent import Effort, ascend, best_rows

_STARTS, _CALLS = 3, 25
# The cone's slope, and the radius of its rounded tip, for distances in shares of the points' range.
_SLOPE, _TIP = 30.0, 0.01
# A spread this many times below that at the optimum marks a point as all but known.
_KNOWN = 10.0

# Maps `s × d` points and a softness to the logarithms of the gains that they promise.
Promise = Callable[[Tensor, float], Tensor]


class Optimum(NamedTuple):
    """Where the mean promises a real gain: a point, and all beyond it if it is on an edge."""

    lower: Tensor
    upper: Tensor
    span: Tensor
    log_spread: Tensor

    @classmethod
    def at(cls, x: Tensor, X: Tensor, known: Data, log_spread: Tensor) -> "Optimum":
        low, high = X.aminmax(dim=0)
        lower, upper = x.masked_fill(x <= low, -math.inf), x.masked_fill(x >= high, math.inf)
        return cls(lower, upper, known.x_scale.to(x), log_spread)

    def lead(self, x: Tensor, log_spread: Tensor) -> Tensor:
        """Score `… × 1 × d` points by a cone with its tip here, less a penalty near known points.

        The penalty is for a search that may not come here, and would end where it did last time.
        """
        offset = (x - x.clamp(self.lower, self.upper)) / self.span
        known = (self.log_spread - math.log(_KNOWN) - log_spread).relu().square()
        return -_SLOPE * (offset.square().sum((-2, -1)) + _TIP**2).sqrt() - known


def climb(
    promise: Promise, X: Tensor, known: Data, least: float, *, constrained: bool
) -> Tensor | None:
    """Return a new `1 × d` point that promises more than `least`, in the box that X spans."""
    # Without constraints any softness has the same optimum, and a large one is easy to climb.
    softness, tolerance = (least / 10, 1e-2) if constrained else (1.0, least / 10)

    def with_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            value = promise(leaf := x.clone().requires_grad_(), softness)
            if not value.requires_grad:
                return value, torch.zeros_like(x)
            return value.detach(), torch.autograd.grad(value.sum(), leaf)[0]

    X = X.unique(dim=0)
    starts = best_rows(X, promise(X, softness), _STARTS)
    # A variable that has only taken a few values may be a category, and keeps the best point's.
    held = X.sort(0).values.diff(dim=0).count_nonzero(0) < len(X) // 3
    low, high = (starts[0].where(held, end) for end in X.aminmax(dim=0))
    effort, step = Effort(_CALLS, tolerance), 0.02 * known.x_scale[0].to(X)
    ends = ascend(with_gradient, starts, low, high, effort, first_step=step)[0]
    gains = promise(ends, least / 10).masked_fill(is_near(known.scale(ends), known.X), -math.inf)
    return best_rows(ends, gains) if gains.max() > math.log(least) else None
