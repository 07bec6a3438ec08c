"""What all the pictures share: colours, legends, texts and scales."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.scale import FuncScale, LinearScale, LogScale, ScaleBase, SymmetricalLogScale
from matplotlib.ticker import MaxNLocator

from kgdet.support.arrays import Array

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
COLORS = (BLUE, RED, GREEN, ORANGE, PURPLE)
GREY = "0.55"
Style = dict[str, Any]
STAR: Style = {"marker": "*", "markersize": 14, "linestyle": "", "clip_on": False}

_MARGIN = 0.06  # of the height, at each end
_EARLY = 10  # the first values of a run fill the space, so they show what is ordinary
# How far an axis stretches for other values, in spans of the ordinary ones and the best.
_REACH, _LOG_REACH = 30, 3
_SQUEEZED = 0.2  # the height that a far best value takes, in spans of the others
_PREFERENCE = 1.25  # how much clearer a log scale must be, since it is harder to read


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot was never started."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        self.savefig(picture := BytesIO(), format="png")
        return picture.getvalue()


def stacked(figure: FigureBase, count: int) -> list[FigureBase]:
    """Split a figure into so many parts, one above the other."""
    return [figure] if count == 1 else [*figure.subfigures(count, squeeze=False).flat]


def add_legend(holder: Any, handles: Sequence[Any], **options: Any) -> None:
    """Label these with their own texts: matplotlib would hide a leading _, and take $ for maths."""
    legend = holder.legend(handles, ["-"] * len(handles), frameon=False, **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)


def legend_above(axes: Axes, more: Sequence[Any] = (), **options: Any) -> None:
    """Put the legend where it hides no data. `more` are handles that bear a user's text."""
    options = {"ncols": 5, "columnspacing": 1.2, "handletextpad": 0.5} | options
    handles = [each for each in axes.get_legend_handles_labels()[0] if each not in more]
    place: Style = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
    add_legend(axes, [*handles, *more], **place, **options)


def clipped(low: float, high: float, values: Array, reach: float) -> tuple[float, float]:
    """Cut a range off `reach` spans beyond these values, so that far ones do not flatten them."""
    values = values[np.isfinite(values)]
    if not (len(values) and (room := reach * np.ptp(values))):
        return low, high
    return max(low, values.min() - room), min(high, values.max() + room)


def keep_in_view(axis: Axis, values: Array, reach: float) -> None:
    set_limits = axis.axes.set_xlim if axis is axis.axes.xaxis else axis.axes.set_ylim
    set_limits(clipped(*axis.get_view_interval(), values, reach))


def count_along(axes: Axes, label: str) -> None:
    """Label the horizontal axis, and keep its ticks to whole numbers."""
    axes.set_xlabel(label)
    whole = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    axes.xaxis.set_major_locator(whole)


def note(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.set_axis_off()
    axes.text(0.5, 0.5, wrapped(text, 45, 4), ha="center", va="center", parse_math=False)


def wrapped(text: object, width: int, lines: int = 2) -> str:
    """Fit a user's text into a few lines. Draw it with `parse_math=False`.

    What is too long loses its middle, since names that are alike often differ at their ends.
    """
    text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    if len(words := textwrap.wrap(text, width)) <= lines:
        return "\n".join(words)
    if len(text) > (room := width * lines):
        text = f"{text[: room // 2]}…{text[-((room - 1) // 2) :]}"
    return "\n".join(text[start : start + width] for start in range(0, len(text), width))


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
