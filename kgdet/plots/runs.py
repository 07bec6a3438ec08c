"""A run's results: its progress, its front, and the arrays that its simulator returns."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from kgdet.goals.front import hypervolumes
from kgdet.loop.result import Result, history_of
from kgdet.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    STAR,
    Canvas,
    Style,
    clearest,
    count_along,
    keep_in_view,
    legend_above,
    wrapped,
)
from kgdet.records.record import Record
from kgdet.records.training_set import on_borders
from kgdet.space.criteria import TextCriterion
from kgdet.space.formula import Comparison
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.penalties import penalised

# How far an axis stretches for other points: in spans of the front, and of the best curve.
_FRONT_REACH, _CURVE_REACH = 2.0, 1.5
_FEW_ELEMENTS = 30  # each of which gets a dot


def progress(result: Result) -> Figure:
    """Show every value of a run in order, and the best feasible one so far.

    The scale is the one that shows the improvements best, which is logarithmic if they span
    decades. Failures, penalties and values that would flatten the rest are marked along the edges.
    With cases or scatter, a dot is one run and the line is the best design.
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
    penalty, borders = np.zeros(len(y), dtype=bool), on_borders(history.problem, cube, values)
    cases = np.array(history.cases_of(records))
    for own in (cases == case for case in np.unique(cases)):
        penalty[own] = penalised(history.problem.sign * y[own], cube[own], borders[own])
    return np.where(penalty & (y != np.atleast_1d(result.fun)[objective]), np.nan, y)


def modelled(result: Result) -> tuple[Array, Array]:
    """Return the points and true values, less the results that are set aside."""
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
    costs, known = history.problem.goal.progress(history, records)
    best = sign * np.fmin.accumulate(np.where(known & ~penalty, costs[:, 0], np.nan))

    shown, beyond = ~failed & ~penalty & ~aside, np.zeros(len(y), dtype=bool)
    if shown.any():
        # An infeasible point is no measure of the gain, so only one near the others is in view.
        wanted = shown & feasible
        if wanted.sum() > 1 and (span := np.ptp(y[wanted])):
            wanted = shown & (y > y[wanted].min() - span / 2) & (y < y[wanted].max() + span / 2)
        else:
            wanted = shown
        window = clearest(y[wanted], sign * np.unique(sign * best[~np.isnan(best)])[::-1])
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
    if known.any():
        # One point makes no line.
        last: Style = {"marker": "_"} if known.argmax() == len(known) - 1 else {}
        axes.step(number, best, where="post", color=BLUE, label="best so far", **last)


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
        keep_in_view(axis, values, _FRONT_REACH)


def response(result: Result, name: str) -> Figure:
    """Show an array output at the best point, over those of the other points.

    A limit that a text puts on it is drawn, and so is a fixed curve that a text compares it with.
    An array of several dimensions is shown row after row.

    Args:
        result: The `Result` of a run with `objective`.
        name: The output.

    Example:
        >>> plots.response(result, "stress").savefig("stress.png")
    """
    check_result(result)
    if name not in (arrays := _arrays(result)):
        have = f"give one of {quoted([*arrays])}" if arrays else "return one from f, with objective"
        raise ValueError(f"name is {quoted(name)}, which is no array among the outputs: {have}.")
    figure = Canvas(7, 4)
    draw_response(figure.subplots(), result, name)
    return figure


def used_arrays(result: Result) -> list[str]:
    """Name the arrays that the formulas read, and that vary from point to point."""
    read = {name for record in history_of(result).rows for name in record.read}
    read -= history_of(result).fixed
    return [name for name, rows in _arrays(result).items() if name in read and not _is_fixed(rows)]


def draw_response(axes: Axes, result: Result, name: str) -> None:
    arrays, history = _arrays(result), history_of(result)
    rows, best = arrays[name], {*map(id, history.problem.goal.runs_at_the_answer(history))}
    is_best = np.array([id(record) in best for record in history.rows])
    others = rows[~is_best & ~set_aside(history.rows) & np.isfinite(rows).any(axis=1)]
    if len(others):
        axes.plot(others.T, color=GREY, alpha=0.35, linewidth=0.7)[0].set_label("other points")
    in_view = [*rows[is_best]]
    dots = "." if rows.shape[1] <= _FEW_ELEMENTS else ""
    if best:
        lines = axes.plot(rows[is_best].T, color=BLUE, linewidth=2, marker=dots)
        lines[0].set_label("best point" if len(best) == 1 else "best design's cases")
    texts = [each.formula for each in history.problem.criteria if isinstance(each, TextCriterion)]
    texts = [text for text in texts if name in text.names]
    limits = [limit for text in texts if isinstance(text, Comparison) for limit in text.limits]
    for i, level in enumerate({level for output, _, level in limits if output == name}):
        axes.axhline(level, color=RED, linestyle="--", label="_" * i + "limit")
        in_view.append(np.array([level]))
    curves = []
    for other in dict.fromkeys(other for text in texts for other in text.names if other != name):
        if other in arrays and arrays[other].shape == rows.shape and _is_fixed(arrays[other]):
            in_view.append(np.fmax.reduce(arrays[other]))
            label = wrapped(other, 20, 1)
            curves += axes.plot(in_view[-1], color="black", linestyle=":", marker=dots, label=label)
        elif own := _of_each_case(result, other, name):
            in_view += own
            drawn = [axes.plot(each, color="black", linestyle=":", marker=dots)[0] for each in own]
            drawn[0].set_label(wrapped(other, 20, 1))
            curves.append(drawn[0])
    keep_in_view(axes.yaxis, np.concatenate([[], *in_view]), _CURVE_REACH)
    axes.set_ylabel(wrapped(name, 32), parse_math=False)
    count_along(axes, "element")
    if axes.lines:
        legend_above(axes, curves)


def _of_each_case(result: Result, name: str, like: str) -> list[Array]:
    """Return a curve that each case has its own of, if it is as long as another at the answer."""
    history, curves = history_of(result), []
    for run in history.problem.goal.runs_at_the_answer(history):
        outputs = run.outputs or {}
        fixed = {n: outputs[n] for n in history.fixed & outputs.keys()}
        value: Any = (fixed | history.space.constants(history.space.case_of(run.point))).get(name)
        if np.ndim(value) and np.shape(value) == np.shape(outputs.get(like, 0)):
            curves.append(np.ravel(value))
    return curves


def _arrays(result: Result) -> dict[str, Array]:
    return {
        name: stack.reshape(len(stack), -1)
        for name, stack in result.outputs.items()
        if stack.dtype != object and stack.ndim > 1 and stack.size
    }


def _is_fixed(rows: Array) -> bool:
    known = rows[np.isfinite(rows).all(axis=1)]
    return len(known) > 1 and not np.ptp(known, axis=0).any()
