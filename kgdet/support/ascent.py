"""Projected BFGS from many starts at once, within a fixed number of calls.

At our sizes a call costs much the same for one point as for ten. SciPy's L-BFGS-B takes one start
at a time, and opens with a step of unit length that overshoots the narrow peaks beside good points.
"""

from collections.abc import Callable

import numpy as np

from kgdet.support.arrays import Array

Differentiable = Callable[[Array], tuple[Array, Array]]


def ascend(
    f: Differentiable,
    starts: Array,
    lower: Array,
    upper: Array,
    *,
    first_step: Array | float,
    calls: int,
    tolerance: float,
    longest_step: float = np.inf,
) -> tuple[Array, Array]:
    """Climb from each row of `starts`, and return the points reached and their values.

    Args:
        f: Maps `s × d` points to `s` values and `s × d` gradients.
        starts: The `s × d` starting points.
        lower: The lower bound of each coordinate.
        upper: The upper bound of each coordinate. Equal bounds hold it fixed.
        first_step: The length of the first step; it may differ by start and by coordinate.
        calls: The most calls of `f`.
        tolerance: A start stops once its next step promises less gain than this.
        longest_step: No coordinate moves further in one step.
    """
    x = np.clip(starts, lower, upper)
    value, slope = f(x)
    value = np.where(np.isnan(value), -np.inf, value)
    ends, heights = x.copy(), value.copy()
    rows, damping = np.arange(len(x)), np.ones(len(x))
    # Infinite values and gradients only ever fail the comparisons that guard each update.
    with np.errstate(all="ignore"):
        scale = np.broadcast_to(first_step, x.shape)
        steepness = np.linalg.norm(scale * slope * _free(x, slope, lower, upper), axis=1)
        inverse = np.eye(x.shape[1]) * (scale**2 / steepness[:, None])[:, None]
        for _ in range(calls - 1):
            free = _free(x, slope, lower, upper)
            step = (inverse @ (slope * free)[..., None])[..., 0] * free
            step *= np.minimum(damping, longest_step / np.abs(step).max(axis=1))[:, None]
            going = np.vecdot(step, slope) > tolerance
            if not going.all():
                if not going.any():
                    break
                rows, x, value, slope, inverse, damping, free, step = (
                    part[going] for part in (rows, x, value, slope, inverse, damping, free, step)
                )
            trial = np.minimum(np.maximum(x + step, lower), upper)
            trial_value, trial_slope = f(trial)
            step, better = trial - x, trial_value > value
            inverse = _updated(inverse, step, (slope - trial_slope) * free, better)
            # After an overshoot, go to the top of the parabola through what is known.
            promised = np.vecdot(step, slope)
            retreat = 0.5 * promised / (promised + value - trial_value)
            damping = np.where(better, 1.0, damping * np.fmin(np.fmax(retreat, 0.1), 0.5))
            x = np.where(better[:, None], trial, x)
            slope = np.where(better[:, None], trial_slope, slope)
            value = np.where(better, trial_value, value)
            ends[rows], heights[rows] = x, value
    return ends, heights


def _free(x: Array, slope: Array, lower: Array, upper: Array) -> np.ndarray:
    return np.where(slope > 0, x < upper, x > lower)


def _updated(inverse: Array, step: Array, change: Array, moved: np.ndarray) -> Array:
    """Apply the BFGS update to each start that moved, growing an estimate that was too timid."""
    curvature = np.vecdot(step, change)
    image = (inverse @ change[..., None])[..., 0]
    expected = np.vecdot(change, image)
    concave = moved & (curvature > 0) & (expected > 0)
    growth = np.where(concave, np.fmin(np.fmax(curvature / expected, 1.0), 4.0), 1.0 + 3.0 * moved)
    rho = (1 / curvature)[:, None]
    half = rho * (0.5 * (1 + rho * (growth * expected)[:, None]) * step - growth[:, None] * image)
    outer = step[:, :, None] * np.where(concave[:, None], half, 0.0)[:, None]
    return growth[:, None, None] * inverse + outer + outer.transpose(0, 2, 1)
