"""Projected BFGS from many starts at once, within a fixed number of calls.

At our sizes a call costs much the same for one point as for ten. SciPy's L-BFGS-B takes one start
at a time, and opens with a step of unit length that overshoots the narrow peaks beside good points.

The code is written once for two kinds of array. The `s × d` starts of one problem are kept in
NumPy, whose small calls are quicker, and a start that has converged is dropped. The `… × s × d`
starts of a batch of problems stay on their device and move in lock step: the host reads nothing,
and no problem can change the course of another.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgdet.support.hardware import to_numpy, to_tensor

Differentiable = Callable[[Tensor], tuple[Tensor, Tensor]]


class Effort(NamedTuple):
    """How long to climb.

    Attributes:
        calls: The most calls of the function.
        tolerance: A start stops once its next step promises less gain than this. A batch may
            have one for each problem, as `… × 1`.
        race: After this many calls only the leader of each problem goes on. None lets all go on.
    """

    calls: int
    tolerance: float | Tensor
    race: int | None = None


def ascend(
    f: Differentiable,
    starts: Tensor,
    lower: Tensor,
    upper: Tensor,
    effort: Effort,
    *,
    first_step: Tensor | float,
    longest_step: float = math.inf,
) -> tuple[Tensor, Tensor]:
    """Climb from each start, and return the points reached and their values, with NaN as −inf.

    Args:
        f: Maps `… × s × d` points to `… × s` values and their gradients.
        starts: The `… × s × d` starting points.
        lower: The lower bound of each coordinate.
        upper: The upper bound of each coordinate. Equal bounds hold it fixed.
        effort: When to stop.
        first_step: The length of the first step; it may differ by start and by coordinate.
        longest_step: No coordinate moves further in one step.
    """
    if not isinstance(first_step, Tensor):
        first_step = starts.new_full(starts.shape[-1:], first_step)
    arrays = starts, lower, upper, first_step
    if starts.dim() > 2:
        return _ascend(torch, f, effort, longest_step, *arrays)

    def on_host(x: Any) -> tuple[Any, Any]:
        value, gradient = f(to_tensor(x, starts))
        return to_numpy(value), to_numpy(gradient)

    # Infinite values and gradients only ever fail the comparisons that guard each update.
    with np.errstate(all="ignore"):
        ends, values = _ascend(np, on_host, effort, longest_step, *map(to_numpy, arrays))
    return to_tensor(ends, starts), to_tensor(values, starts)


def best_rows(rows: Tensor, values: Tensor, count: int = 1) -> Tensor:
    """Return those `count` of `… × s × d` rows whose values are highest, best first."""
    order = values.nan_to_num(-math.inf).topk(min(count, values.shape[-1])).indices
    return rows.take_along_dim(order.unsqueeze(-1), -2)


def _ascend(
    xp: Any, f: Any, effort: Effort, longest: float, x: Any, lower: Any, upper: Any, scale: Any
) -> tuple[Any, Any]:
    dot = xp.linalg.vecdot if xp is torch else np.vecdot
    x = _clipped(xp, x, lower, upper)
    value, gradient = f(x)
    value = xp.where(xp.isnan(value), -math.inf, value)
    scaled = scale * gradient * _free(xp, x, gradient, lower, upper)
    identity = xp.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    inverse = identity * (scale**2 / xp.sqrt(dot(scaled, scaled))[..., None])[..., None, :]
    damping = xp.ones_like(value)
    if xp is np:
        rows, ends, heights = np.arange(len(x)), x.copy(), value.copy()

    for call in range(1, effort.calls):
        free = _free(xp, x, gradient, lower, upper)
        step = (inverse @ (gradient * free)[..., None])[..., 0] * free
        step *= xp.minimum(damping, longest / _largest(xp, step))[..., None]
        going = dot(step, gradient) > effort.tolerance
        state: tuple[Any, ...] = x, value, gradient, inverse, damping, free, step
        if xp is np:
            if call == effort.race:
                going &= rows == heights.argmax()
            if (left := np.count_nonzero(going)) < len(going):
                if not left:
                    break
                rows, state = rows[going], tuple(part[going] for part in state)
        else:
            state = *state[:-1], xp.where(going[..., None], step, 0.0)
            if call == effort.race:
                state = tuple(_of_leader(part, value) for part in state)
        x, value, gradient, inverse, damping, free, step = state

        trial = _clipped(xp, x + step, lower, upper)
        trial_value, trial_gradient = f(trial)
        step, better = trial - x, trial_value > value
        # The host can count the starts that rose, and skip the work that would change nothing.
        risen = np.count_nonzero(better) if xp is np else None
        if risen != 0 and call < effort.calls - 1:
            inverse = _updated(xp, dot, inverse, step, (gradient - trial_gradient) * free, better)
        if risen == len(x):
            x, value, gradient, damping = trial, trial_value, trial_gradient, np.ones(len(x))
        else:
            # After an overshoot, go to the top of the parabola through what is known.
            promised = dot(step, gradient)
            retreat = _within(xp, 0.5 * promised / (promised + value - trial_value), 0.1, 0.5)
            damping = xp.where(better, 1.0, damping * retreat)
            x = xp.where(better[..., None], trial, x)
            gradient = xp.where(better[..., None], trial_gradient, gradient)
            value = xp.where(better, trial_value, value)
        if xp is np:
            ends[rows], heights[rows] = x, value
    return (ends, heights) if xp is np else (x, value)


def _free(xp: Any, x: Any, gradient: Any, lower: Any, upper: Any) -> Any:
    return xp.where(gradient > 0, x < upper, x > lower)


# Each of the next two is one launch in torch, and the quickest form in NumPy.


def _largest(xp: Any, x: Any) -> Any:
    return np.maximum.reduce(abs(x), -1) if xp is np else torch.linalg.vector_norm(x, math.inf, -1)


def _clipped(xp: Any, x: Any, lower: Any, upper: Any) -> Any:
    return np.minimum(np.maximum(x, lower), upper) if xp is np else x.clamp(lower, upper)


def _within(xp: Any, x: Any, low: float, high: float) -> Any:
    """Clip, and take NaN as low."""
    return np.fmin(np.fmax(x, low), high) if xp is np else x.nan_to_num(low).clamp(low, high)


def _of_leader(part: Tensor, value: Tensor) -> Tensor:
    leader = value.argmax(-1, keepdim=True)
    leader = leader.reshape(leader.shape + (1,) * (part.dim() - value.dim()))
    return part.take_along_dim(leader, value.dim() - 1)


def _updated(xp: Any, dot: Any, inverse: Any, step: Any, change: Any, moved: Any) -> Any:
    """Apply the BFGS update to each start that moved, growing an estimate that was too timid."""
    curvature = dot(step, change)
    image = (inverse @ change[..., None])[..., 0]
    expected = dot(change, image)
    concave = moved & (xp.minimum(curvature, expected) > 0)
    growth = xp.where(
        concave, _within(xp, curvature / expected, 1.0, 4.0), xp.where(moved, 4.0, 1.0)
    )
    rho, growth = xp.reciprocal(curvature)[..., None], growth[..., None]
    half = rho * (0.5 * (1 + rho * growth * expected[..., None]) * step - growth * image)
    outer = step[..., None] * xp.where(concave[..., None], half, 0.0)[..., None, :]
    return growth[..., None] * inverse + outer + outer.mT
