"""Which variables matter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.loop.result import Result, history_of
from kgdet.plots.canvas import COLORS, Canvas, add_legend, wrapped
from kgdet.plots.runs import check_result, objective_names


def importance(result: Result) -> Figure:
    """Show `result.importance()` as bars, with the variable that matters most on top.

    Args:
        result: The `Result` of a run with at least one success.

    Example:
        >>> plots.importance(result).savefig("importance.png")
    """
    check_result(result)
    indices = result.importance()
    figure = Canvas(7, 1.2 + 0.2 * len(indices) * (1 + history_of(result).problem.n_objectives))
    draw_importance(figure.subplots(), indices, result)
    return figure


def by_importance(indices: Mapping[str, Any]) -> list[str]:
    return sorted(indices, key=lambda name: -np.max(indices[name]))


def draw_importance(axes: Axes, indices: Mapping[str, Any], result: Result) -> None:
    names, objectives = by_importance(indices), objective_names(result)
    places, height = np.arange(len(names)), 0.6 / len(objectives) ** 0.7
    for i, shares in enumerate(np.reshape([indices[name] for name in names], (len(names), -1)).T):
        offset = height * (i - (len(objectives) - 1) / 2)
        bars = axes.barh(places + offset, shares, height=height, color=COLORS[i])
        bars.set_label(objectives[i])
        axes.bar_label(bars, fmt="%.2f", padding=3, fontsize="small")
    if len(objectives) > 1:
        add_legend(axes, axes.containers, loc="lower right", fontsize="small")
    constrained = history_of(result).space.constrained
    labels = [wrapped(name, 32) for name in names]
    axes.set_yticks(places, labels, parse_math=False, fontsize="small")
    where = "\nover the whole box, ignoring the input constraints" if constrained else ""
    axes.set(xlabel=f"total Sobol index{where}", xlim=(0, 1.12), ylim=(len(names) - 0.3, -0.7))
    axes.set_xticks(np.linspace(0, 1, 6))
