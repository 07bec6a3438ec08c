"""What all the pictures share."""

import textwrap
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


def legend_above(axes: Axes, **options: Any) -> None:
    """Put the legend where it hides no data."""
    options = {"ncols": 5, "columnspacing": 1.2, "handletextpad": 0.5} | options
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, frameon=False, **options)


def legend_label(text: str) -> str:
    """Keep a user's text as it is: in a legend a leading _ would hide it, and $ would be maths."""
    return " " + text.replace("$", r"\$")


def keep_in_view(axis: Axis, values: Array, reach: float) -> None:
    """Cut an axis off `reach` spans beyond these values, so that far ones do not flatten them."""
    values = values[np.isfinite(values)]
    if len(values) and (room := reach * np.ptp(values)):
        (low, high), axes = axis.get_view_interval(), axis.axes
        ends = max(low, values.min() - room), min(high, values.max() + room)
        (axes.set_xlim if axis is axes.xaxis else axes.set_ylim)(ends)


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
