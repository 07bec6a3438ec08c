"""The trade-off between several objectives."""

from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from kgdet.loop.result import Result, history_of
from kgdet.plots.canvas import BLUE, GREY, ORANGE, STAR, Canvas, Style, keep_in_view
from kgdet.plots.runs import check_result, objective_names, set_aside

_REACH = 2.0  # how far an axis stretches for other points, in spans of the front


def front(result: Result) -> Figure:
    """Show the front of a run with several objectives, with a panel for each pair of them.

    The star is `result.x`. Points far behind the front are out of view.

    Args:
        result: The `Result` of a run whose `objective` was a list.

    Example:
        >>> plots.front(result).savefig("front.png")
    """
    check_result(result)
    if result.y.ndim == 1:
        raise ValueError(
            "The run has one objective, and so no front: use plots.progress, or resume it with "
            "a list as objective."
        )
    rows, columns = pairs_grid(result)
    figure = Canvas(3 + 3 * columns, 1 + 3.3 * rows)
    draw_front(figure, result)
    return figure


def pairs_grid(result: Result) -> tuple[int, int]:
    return {2: (1, 1), 3: (1, 3), 4: (2, 3)}[result.y.shape[1]]


def draw_front(figure: FigureBase, result: Result) -> None:
    panels = figure.subplots(*pairs_grid(result), squeeze=False).ravel()
    for axes, pair in zip(panels, combinations(range(result.y.shape[1]), 2), strict=True):
        _draw_pair(axes, result, [*pair])
    handles, labels = panels[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside upper left", ncols=4, frameon=False)


def _draw_pair(axes: Axes, result: Result, pair: list[int]) -> None:
    y, on_front = result.y[:, pair], np.isin(np.arange(len(result.y)), result.pareto)
    known = ~np.isnan(y[:, 0]) & ~set_aside(history_of(result).rows)
    eligible = history_of(result).eligible(history_of(result).rows)
    hollow: Style = {"marker": "o", "markersize": 4, "fillstyle": "none", "color": ORANGE}
    for points, label, style in (
        (y[known & ~eligible], "infeasible", hollow),
        (y[eligible & ~on_front], "dominated", {"marker": ".", "color": GREY}),
        (y[result.pareto], "front", {"marker": "o", "color": BLUE}),
    ):
        if len(points):
            axes.plot(*points.T, linestyle="", label=label, **style)
    if result.success:
        axes.plot(*result.fun[pair], color="black", markerfacecolor="white", label="x", **STAR)
    names = objective_names(result)
    for axis, objective, values in zip((axes.xaxis, axes.yaxis), pair, y[on_front].T, strict=True):
        axis.set_label_text(names[objective], parse_math=False)
        keep_in_view(axis, values, _REACH)
