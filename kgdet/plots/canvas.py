"""What all the pictures share."""

import textwrap
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from kgdet.support.arrays import Array

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
COLORS = (BLUE, RED, GREEN, ORANGE, PURPLE)
GREY = "0.55"
Style = dict[str, Any]
STAR: Style = {"marker": "*", "markersize": 14, "linestyle": "", "clip_on": False}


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
