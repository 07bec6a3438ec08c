"""What all the pictures share."""

from io import BytesIO
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
GREY = "0.55"


class Canvas(Figure):
    """A figure that a notebook shows even if pyplot was never started."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(figsize=(width, height), layout="constrained")

    def _repr_png_(self) -> bytes:
        self.savefig(picture := BytesIO(), format="png")
        return picture.getvalue()


def legend_above(axes: Axes, **options: Any) -> None:
    """Put the legend where it hides no data."""
    options = {"ncols": 5, "columnspacing": 1.2, "handletextpad": 0.5} | options
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0, frameon=False, **options)
