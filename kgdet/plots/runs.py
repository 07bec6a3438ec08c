"""The progress of a run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.loop.result import Result
from kgdet.plots.canvas import BLUE, GREY, ORANGE, RED, Canvas, count_along, legend_above
from kgdet.plots.scales import clearest
from kgdet.records.penalties import penalised


def progress(result: Result) -> Figure:
    """Show every value of a run in order, and the best feasible one so far.

    The scale is the one that shows the improvements best, which is logarithmic if they span
    decades. Failures, penalties and values that would flatten the rest are marked along the edges.
    Rows given with `y0` lie to the left of evaluation 1.

    Args:
        result: What `minimize`, `maximize`, `Optimizer.result` or `load` returned.

    Example:
        >>> plots.progress(result).savefig("progress.png")
    """
    check_result(result)
    figure = Canvas(7, 4)
    draw_progress(figure.subplots(), result, "value")
    return figure


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}: give the Result of a run.")


def draw_progress(axes: Axes, result: Result, quantity: str) -> None:
    y, sign = result.y, -1 if result.maximize else 1
    given = len(y) - result.nfev
    number = np.arange(len(y)) + 1 - given
    failed, penalty = np.isnan(y), penalised(sign * y)
    feasible = ~failed & (result.constraint_values <= 0).all(axis=1)
    space = result.history.space
    eligible = feasible & np.array([space.contains(r.point) for r in result.records], dtype=bool)
    penalty &= y != result.fun
    best = sign * np.fmin.accumulate(np.where(eligible & ~penalty, sign * y, np.nan))

    shown, beyond = ~failed & ~penalty, np.zeros(len(y), dtype=bool)
    if shown.any():
        window = clearest(y[shown], sign * np.unique(sign * best[~np.isnan(best)])[::-1])
        window.apply(axes)
        beyond = shown & ~window.holds(y)
        shown &= ~beyond
    if given:
        axes.axvspan(0.5 - given, 0.5, color="0.93", label="given")
    hollow = {"marker": "o", "markersize": 4, "fillstyle": "none"}
    for rows, label, style in (
        (shown & eligible, "evaluated", {"marker": ".", "color": GREY}),
        (shown & ~feasible, "infeasible", {**hollow, "color": ORANGE}),
        (shown & feasible & ~eligible, "out of bounds", {**hollow, "color": GREY}),
    ):
        if rows.any():
            axes.plot(number[rows], y[rows], linestyle="", label=label, **style)
    worse, above = float(not result.maximize), y > axes.get_ylim()[0]
    for rows, label, marker, color, edge in (
        (failed, "failed", "x", RED, worse),
        (penalty, "penalty", "+", RED, worse),
        (beyond & above, "above the scale", "^", GREY, 1.0),
        (beyond & ~above, "below the scale", "v", GREY, 0.0),
    ):
        if rows.any():
            along_edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            heights = np.full(rows.sum(), edge)
            axes.plot(number[rows], heights, marker, color=color, label=label, **along_edge)
    if eligible.any():
        axes.step(number, best, where="post", color=BLUE, label="best so far")
    axes.set_ylabel(quantity)
    count_along(axes, "evaluation")
    if len(y):
        legend_above(axes, ncols=4)
