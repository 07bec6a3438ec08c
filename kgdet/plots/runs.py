"""The progress of a run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kgdet.loop.result import Result
from kgdet.plots.canvas import BLUE, GREY, ORANGE, RED, Canvas, legend_above
from kgdet.records.penalties import penalised


def progress(result: Result) -> Figure:
    """Show every value of a run in order, and the best feasible one so far.

    Failures, and penalty values that would flatten the rest, are marked along the worse edge. Rows
    given with `y0` lie to the left of evaluation 1.

    Args:
        result: What `minimize`, `maximize` or `Optimizer.result` returned.
    """
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}: give the Result of a run.")
    figure = Canvas(7, 4)
    draw_progress(figure.subplots(), result, "value")
    return figure


def draw_progress(axes: Axes, result: Result, quantity: str) -> None:
    y, sign = result.y, -1 if result.maximize else 1
    given = len(y) - result.nfev
    number = np.arange(len(y)) + 1 - given
    failed, penalty = np.isnan(y), penalised(sign * y)
    shown = ~failed & ~penalty
    feasible = shown & (result.constraint_values <= 0).all(axis=1)
    space = result.history.space
    eligible = feasible & np.array([space.contains(r.point) for r in result.records], dtype=bool)

    if given:
        axes.axvspan(0.5 - given, 0.5, color="0.93", label="given")
    hollow = {"marker": "o", "markersize": 4, "fillstyle": "none"}
    for rows, label, style in (
        (eligible, "evaluated", {"marker": ".", "color": GREY}),
        (shown & ~feasible, "infeasible", {**hollow, "color": ORANGE}),
        (feasible & ~eligible, "out of bounds", {**hollow, "color": GREY}),
    ):
        if rows.any():
            axes.plot(number[rows], y[rows], linestyle="", label=label, **style)
    for rows, label, marker in ((failed, "failed", "x"), (penalty, "penalty", "+")):
        if rows.any():
            edge = np.full(rows.sum(), 0.0 if result.maximize else 1.0)
            along_edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            axes.plot(number[rows], edge, marker, color=RED, label=label, **along_edge)
    if eligible.any():
        best = sign * np.fmin.accumulate(np.where(eligible, sign * y, np.nan))
        axes.step(number, best, where="post", color=BLUE, label="best so far")
    axes.set(xlabel="evaluation", ylabel=quantity)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if len(y):
        legend_above(axes, ncols=4)
