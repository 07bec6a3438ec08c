"""The progress of a run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.loop.result import Result
from kgdet.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Canvas,
    Style,
    count_along,
    legend_above,
)
from kgdet.plots.scales import clearest
from kgdet.records.history import Record
from kgdet.records.penalties import penalised
from kgdet.support.arrays import Array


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


def true_values(result: Result, records: list[Record]) -> Array:
    """Return the records' values, with NaN for a penalty as for a failure."""
    history = result.history
    y, cube = history.values(records)[:, 0], history.space.encode([r.point for r in records])
    penalty = penalised(-y if result.maximize else y, cube)
    return np.where(penalty & (y != result.fun), np.nan, y)


def modelled(result: Result) -> tuple[Array, Array]:
    """Return the points and true values, less the failures that say nothing of their points."""
    records = result.history.records
    return np.array([record.point for record in records]), true_values(result, records)


def draw_progress(axes: Axes, result: Result, quantity: str) -> None:
    y, sign = result.y, -1 if result.maximize else 1
    given = len(y) - result.nfev
    number = np.arange(len(y)) + 1 - given
    failed = np.isnan(y)
    penalty = np.isnan(true_values(result, result.records)) & ~failed
    feasible = ~failed & (result.constraint_values <= 0).all(axis=1)
    space, points = result.history.space, [record.point for record in result.records]
    inside = np.array([space.contains(point) for point in points], dtype=bool)
    eligible = feasible & np.array([result.history.admits(point) for point in points], dtype=bool)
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
        (shown & feasible & ~inside, "out of bounds", {**hollow, "color": GREY}),
        (shown & feasible & inside & ~eligible, "not allowed", {**hollow, "color": PURPLE}),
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
            along_edge: Style = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            heights = np.full(rows.sum(), edge)
            axes.plot(number[rows], heights, marker, color=color, label=label, **along_edge)
    if eligible.any():
        axes.step(number, best, where="post", color=BLUE, label="best so far")
    axes.set_ylabel(quantity)
    count_along(axes, "evaluation")
    if len(y):
        legend_above(axes, ncols=4)
