"""Which variables matter."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.loop.result import Result
from kgdet.plots.canvas import BLUE, Canvas, wrapped
from kgdet.plots.runs import check_result


def importance(result: Result) -> Figure:
    """Show `result.importance()` as bars, with the variable that matters most on top.

    Args:
        result: The `Result` of a run with at least one success.

    Example:
        >>> plots.importance(result).savefig("importance.png")
    """
    check_result(result)
    indices = result.importance()
    figure = Canvas(7, 1.2 + 0.4 * len(indices))
    draw_importance(figure.subplots(), indices, result.history.space.constrained)
    return figure


def draw_importance(axes: Axes, indices: Mapping[str, float], constrained: bool) -> None:
    names = sorted(indices, key=lambda name: -indices[name])
    places = range(len(names))
    bars = axes.barh(places, [indices[name] for name in names], height=0.6, color=BLUE)
    axes.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    labels = [wrapped(name, 32) for name in names]
    axes.set_yticks(places, labels, parse_math=False, fontsize="small")
    where = "\nover the whole box, ignoring the input constraints" if constrained else ""
    axes.set(xlabel=f"total Sobol index{where}", xlim=(0, 1.12), ylim=(len(names) - 0.3, -0.7))
    axes.set_xticks(np.linspace(0, 1, 6))
