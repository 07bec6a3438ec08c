"""The progress of a run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.goals.front import hypervolumes
from kgdet.loop.result import Result, history_of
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
    wrapped,
)
from kgdet.plots.scales import clearest
from kgdet.records.penalties import on_borders, penalised
from kgdet.records.record import Record
from kgdet.support.arrays import Array


def progress(result: Result) -> Figure:
    """Show every value of a run in order, and the best feasible one so far.

    The scale is the one that shows the improvements best, which is logarithmic if they span
    decades. Failures, penalties and values that would flatten the rest are marked along the edges.
    Rows given with `y0` lie to the left of evaluation 1. With several objectives it shows the
    hypervolume that the results so far dominate, as a share of the final one.

    Args:
        result: What `minimize`, `maximize`, `Optimizer.result` or `load` returned.

    Example:
        >>> plots.progress(result).savefig("progress.png")
    """
    check_result(result)
    figure = Canvas(7, 4)
    draw_progress(figure.subplots(), result)
    return figure


def check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result is a {type(result).__name__}: give the Result of a run.")


def objective_names(result: Result) -> list[str]:
    """Return a label for each objective. Draw it with `parse_math=False`."""
    problem = history_of(result).problem
    count = problem.n_objectives
    sources = [None] * count if problem.sources is None else problem.sources[0]
    others = ["value"] if count == 1 else [f"objective {i + 1}" for i in range(count)]
    pairs = zip(sources, others, strict=True)
    return [wrapped(text, 30) if isinstance(text, str) else other for text, other in pairs]


def set_aside(records: list[Record]) -> np.ndarray:
    return np.array([record.aside is not None for record in records], dtype=bool)


def true_values(result: Result, records: list[Record], objective: int = 0) -> Array:
    """Return the records' values, with NaN for a penalty or one that is set aside."""
    history = history_of(result)
    cube, values = history.space.encode([r.point for r in records]), history.values(records)
    y = np.where(set_aside(records), np.nan, values[:, objective])
    penalty = penalised(history.problem.sign * y, cube, on_borders(history.problem, cube, values))
    return np.where(penalty & (y != np.atleast_1d(result.fun)[objective]), np.nan, y)


def modelled(result: Result) -> tuple[Array, Array]:
    """Return the points and true values, less the failures that say nothing of their points."""
    records = history_of(result).records
    return np.array([record.point for record in records]), true_values(result, records)


def draw_progress(axes: Axes, result: Result, quantity: str | None = None) -> None:
    given = len(result.y) - result.nfev
    number = np.arange(len(result.y)) + 1 - given
    if given:
        axes.axvspan(0.5 - given, 0.5, color="0.93", label="given")
    if result.y.ndim > 1:
        _draw_hypervolume(axes, result, number)
    else:
        _draw_values(axes, result, number)
        axes.set_ylabel(quantity or objective_names(result)[0], parse_math=False)
    count_along(axes, "evaluation")
    if len(number):
        legend_above(axes, ncols=4)


def _draw_hypervolume(axes: Axes, result: Result, number: np.ndarray) -> None:
    history, failed = history_of(result), np.isnan(result.y[:, 0])
    shares = hypervolumes(history.costs(history.rows), history.eligible(history.rows))
    axes.step(number, shares, where="post", color=BLUE, label="hypervolume")
    axes.plot(number[result.pareto], shares[result.pareto], ".", color=BLUE, label="on the front")
    if failed.any():
        along_edge: Style = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(number[failed], 0 * shares[failed], "x", color=RED, label="failed", **along_edge)
    axes.set_ylabel("share of the final hypervolume")


def _draw_values(axes: Axes, result: Result, number: np.ndarray) -> None:
    history, y, failed = history_of(result), result.y, np.isnan(result.y)
    sign, records = history.problem.sign, history.rows
    aside = set_aside(records) & ~failed
    penalty = np.isnan(true_values(result, records)) & ~failed & ~aside
    feasible, eligible = history.feasible(records), history.eligible(records)
    inside = np.array([history.space.contains(record.point) for record in records], dtype=bool)
    best = sign * np.fmin.accumulate(np.where(eligible & ~penalty, sign * y, np.nan))

    shown, beyond = ~failed & ~penalty & ~aside, np.zeros(len(y), dtype=bool)
    if shown.any():
        window = clearest(y[shown], sign * np.unique(sign * best[~np.isnan(best)])[::-1])
        window.apply(axes)
        beyond = shown & ~window.holds(y)
        shown &= ~beyond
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
        (aside, "set aside", "|", GREY, worse),
        (beyond & above, "above the scale", "^", GREY, 1.0),
        (beyond & ~above, "below the scale", "v", GREY, 0.0),
    ):
        if rows.any():
            along_edge: Style = {"transform": axes.get_xaxis_transform(), "clip_on": False}
            heights = np.full(rows.sum(), edge)
            axes.plot(number[rows], heights, marker, color=color, label=label, **along_edge)
    if eligible.any():
        axes.step(number, best, where="post", color=BLUE, label="best so far")
