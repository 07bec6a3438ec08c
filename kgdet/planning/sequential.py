"""The optimum of the mean within the outcome constraints, by sequential quadratic programming.

Constraints that are well known leave the score a ridge too narrow for a plain climb to follow, and
a design's optimum is usually where several of them meet.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from kgdet.policy.score import Score
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

# Each constraint's mean keeps this many deviations inside its limit.
_DEVIATIONS = 1.0
_OPTIONS = {"maxiter": 15, "ftol": 1e-9}


def constrained_optimum(score: Score, start: Array, movable: np.ndarray, lengths: Tensor) -> Array:
    """Move these columns of a row of the unit cube, each by at most its `1 × d` lengthscale."""
    scale = to_numpy(lengths)[0, movable]
    if not len(scale):
        return start

    def row(step: Array) -> Array:
        moved = start.copy()
        moved[movable] += step * scale
        return moved

    @lru_cache(maxsize=1)  # SLSQP asks for each of the four parts in a call of its own
    def margins(*step: float) -> tuple[Array, Array]:
        point = to_tensor(row(np.array(step))[None], lengths)
        values, gradients = map(to_numpy, score.margins(point, _DEVIATIONS))
        return values[0], gradients[0][:, movable] * scale

    found = minimize(
        lambda step: -margins(*step)[0][0],
        np.zeros(len(scale)),
        jac=lambda step: -margins(*step)[1][0],
        method="SLSQP",
        bounds=(np.column_stack([-start, 1 - start])[movable] / scale[:, None]).clip(-1, 1),
        constraints={
            "type": "ineq",
            "fun": lambda step: margins(*step)[0][1:],
            "jac": lambda step: margins(*step)[1][1:],
        },
        options=_OPTIONS,
    )
    return row(found.x) if np.isfinite(found.x).all() else start
