"""Axes on which values of very different sizes can all be told apart."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.scale import FuncScale, LinearScale, LogScale, ScaleBase, SymmetricalLogScale
from matplotlib.ticker import MaxNLocator

from kgdet.plots.canvas import GREY, clipped
from kgdet.support.arrays import Array

_MARGIN = 0.06  # of the height, at each end
_EARLY = 10  # the first values of a run fill the space, so they show what is ordinary
# How far an axis stretches for other values, in spans of the ordinary ones and the best.
_REACH, _LOG_REACH = 30, 3
_SQUEEZED = 0.2  # the height that a far best value takes, in spans of the others
_PREFERENCE = 1.25  # how much clearer a log scale must be, since it is harder to read


@dataclass(frozen=True)
class Window:
    """A scale for a vertical axis, and the values from `low` to `high` that are in view on it."""

    scale: ScaleBase
    low: float
    high: float
    unbroken: "Window | None" = None  # where the axis has a break, its linear part

    def heights(self, values: Any) -> Array:
        return self.scale.get_transform().transform(np.asarray(values, dtype=float))

    def holds(self, values: Array) -> np.ndarray:
        return (self.low <= values) & (values <= self.high)

    def apply(self, axes: Axes, foot: float = _MARGIN) -> None:
        set_scale(axes, self.scale)
        if (part := self.unbroken) is not None:
            ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(part.low, part.high))
            end, far = (part.low, self.low) if self.low < part.low else (part.high, self.high)
            axes.set_yticks([*ticks[part.holds(ticks)], far])
            axes.axhline((end + far) / 2, color=GREY, linestyle=(0, (8, 4)), linewidth=0.8)
        low, high = self.heights([self.low, self.high])
        with np.errstate(over="ignore"):
            padded = np.array([low, high]) + (high - low) * np.array([-foot, _MARGIN])
            limits = self.scale.get_transform().inverted().transform(padded)
        limits = np.where(np.isfinite(limits), limits, [self.low, self.high])
        axes.set_ylim(axes.yaxis.get_major_locator().nonsingular(*limits))


def set_scale(axes: Axes, scale: ScaleBase) -> None:
    """Give the vertical axis this scale, with ticks that can be read."""
    axes.set_yscale(scale)
    if isinstance(scale, SymmetricalLogScale):
        axes.locator_params("y", numticks=8)
    elif not isinstance(scale, LogScale):
        # matplotlib would write a common factor or offset in the corner, where the legend is.
        axes.yaxis.set_major_formatter("{x:.9g}")


def logarithmic(values: Array) -> ScaleBase:
    """Return a log scale that has room for all the values, of which some must differ from 0."""
    if values.min() > np.abs(values).max() * 1e-100:  # wider, and matplotlib's ticks overflow
        return LogScale(None)
    sizes = np.abs(values[values != 0])
    least = max(sizes.min(), sizes.max() * 1e-16)
    return SymmetricalLogScale(None, linthresh=10 ** np.floor(np.log10(least)))


def is_steep(values: Array) -> bool:
    """Say whether values are positive, and half of them would lie flat on a linear axis."""
    return bool(values.min() > 0 and values.max() / 100 > np.median(values))


def around_model(centre: Array, low: Array, high: Array) -> Window:
    """Return a window on a model's curve. A very wide band runs off it, and does not flatten it."""
    known = np.isfinite(centre) & np.isfinite(low) & np.isfinite(high)
    centre, low, high = centre[known], low[known], high[known]
    if is_steep(centre):
        return Window(logarithmic(centre), centre.min(), centre.max())
    return Window(LinearScale(None), *clipped(low.min(), high.max(), centre, 0.5))


@np.errstate(over="ignore")  # a reach beyond the largest float holds every value
def clearest(values: Array, steps: Array) -> Window:
    """Choose the window that shows a run's improvements best.

    Args:
        values: The run's values, in order.
        steps: Those of them that were the best so far. The last is always in view.
    """
    ordinary = _ordinary(values)
    core = np.concatenate([ordinary, steps[-1:]])
    linear = _around(core, values, LinearScale(None), _REACH)
    if not np.ptp(core):
        return linear
    scores = {linear: _clarity(linear, values, steps)}
    sizes = np.abs(values[values != 0])
    if sizes.max() / 100 > sizes.min():
        scale = logarithmic(core if core.min() > 0 else values)
        log = _around(core, values, scale, _LOG_REACH)
        scores[log] = _clarity(log, values, steps) / _PREFERENCE
    near = _around(ordinary, values, LinearScale(None), _REACH)
    if 0 < near.high - near.low < np.ptp(core) / _REACH:
        broken = _broken(near, steps[-1])
        scores[broken] = _clarity(broken, values, steps)
    return max(scores, key=scores.__getitem__)


def _ordinary(values: Array) -> Array:
    """Return the ends of the shortest range that holds two in five of the early values."""
    early = np.sort(list(dict.fromkeys(values.tolist()))[:_EARLY])
    count = min(max(2, round(0.4 * len(early))), len(early))
    lows, highs = early[: len(early) - count + 1], early[count - 1 :]
    shortest = (highs - lows).argmin()
    return np.array([lows[shortest], highs[shortest]])


def _around(core: Array, values: Array, scale: ScaleBase, reach: float) -> Window:
    """Return the window that holds the core, and the values within `reach` of its spans."""
    window = Window(scale, core.min(), core.max())
    heights, (low, high) = window.heights(values), window.heights([core.min(), core.max()])
    room = reach * (high - low)
    near = np.append(core, values[(low - room <= heights) & (heights <= high + room)])
    return replace(window, low=near.min(), high=near.max())


def _broken(near: Window, far: float) -> Window:
    """Keep a linear window as it is, and squeeze in one far value beyond an end."""
    end, side = np.clip(far, near.low, near.high), np.sign(far - near.low)
    slope = _SQUEEZED * (near.high - near.low) / abs(far - end)

    def stretched(offsets: Array, factor: float) -> Array:
        return offsets * np.where(side * offsets > 0, factor, 1)

    maps = (lambda y: stretched(y - end, slope), lambda h: end + stretched(h, 1 / slope))
    return Window(FuncScale(None, maps), min(far, near.low), max(far, near.high), near)


def _clarity(window: Window, values: Array, steps: Array) -> float:
    """Score how evenly the improvements, and less so all the values, fill the window's height."""
    height = np.ptp(window.heights([window.low, window.high]))

    def evenness(marks: Array) -> float:
        gaps = np.diff(window.heights(np.unique(marks[window.holds(marks)]))) / height
        return np.sqrt(gaps / max(len(np.unique(marks)) - 1, 1)).sum()

    return evenness(steps) + evenness(values) / 2
