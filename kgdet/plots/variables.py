"""Which variables matter, and how the model's value moves with each near the best point."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from kgdet.loop.result import Result, final_model_of, history_of
from kgdet.plots.canvas import (
    BLUE,
    COLORS,
    GREY,
    ORANGE,
    RED,
    STAR,
    Canvas,
    Style,
    add_legend,
    around_model,
    stacked,
    wrapped,
)
from kgdet.plots.runs import check_result, modelled, objective_names
from kgdet.space.space import Point
from kgdet.space.variables import Choice, Variable
from kgdet.support.arrays import Array

_TICKS = 101  # along a range
_UNKNOWN = 0.15  # an index that is not known is ranked as this
_FEW_LEVELS = 25  # up to this many, each level is drawn on its own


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
    return sorted(indices, key=lambda name: -np.nan_to_num(indices[name], nan=_UNKNOWN).max())


def draw_importance(axes: Axes, indices: Mapping[str, Any], result: Result) -> None:
    names, objectives = by_importance(indices), objective_names(result)
    places, height = np.arange(len(names)), 0.6 / len(objectives) ** 0.7
    for i, shares in enumerate(np.reshape([indices[name] for name in names], (len(names), -1)).T):
        offset = height * (i - (len(objectives) - 1) / 2)
        bars = axes.barh(places + offset, np.nan_to_num(shares), height=height, color=COLORS[i])
        bars.set_label(objectives[i])
        labels = ["the runs cannot tell" if np.isnan(s) else f"{s:.2f}" for s in shares]
        axes.bar_label(bars, labels, padding=3, fontsize="small")
    if len(objectives) > 1:
        add_legend(axes, axes.containers, loc="lower right", fontsize="small")
    constrained = history_of(result).space.designs.constrained
    labels = [wrapped(name, 32) for name in names]
    axes.set_yticks(places, labels, parse_math=False, fontsize="small")
    where = "\nover the points that the input constraints allow" if constrained else ""
    axes.set(xlabel=f"total Sobol index{where}", xlim=(0, 1.12), ylim=(len(names) - 0.3, -0.7))
    axes.set_xticks(np.linspace(0, 1, 6))


class _Slice(NamedTuple):
    """The model at the values `x` of one variable, with a column for each objective."""

    column: int
    held: float
    x: Array
    mean: Array
    deviation: Array
    forbidden: np.ndarray
    is_idle: bool

    @classmethod
    def through(cls, centre: Point, column: int, result: Result) -> "_Slice":
        space = history_of(result).space.designs
        x = np.union1d(_levels(space.variables[column]), centre[column])
        points = [(*centre[:column], level, *centre[column + 1 :]) for level in x.tolist()]
        model = final_model_of(result)
        assert model is not None
        predicted = model.predict_designs(space.encode(points))
        mean, deviation = (part.reshape(len(x), -1) for part in predicted)
        forbidden = np.array([not space.allows(point) for point in points])
        is_idle = bool(space.conditions.idle(np.array([centre]))[0, column])
        return cls(column, centre[column], x, mean, deviation, forbidden, is_idle)


def slices(result: Result) -> Figure:
    """Show the model along each variable, with all the others held at the best point.

    Ticks along the foot show where the variable was evaluated, and hatching shows what
    `input_constraints` forbid. If no point is feasible, the slices go through `result.x_model`.

    Args:
        result: The `Result` of a run with at least one success.

    Example:
        >>> plots.slices(result).savefig("slices.png")
    """
    check_result(result)
    names = history_of(result).space.designs.names
    rows, columns = grid_for(len(names))
    figure = Canvas(
        max(7, 0.6 + 2.7 * columns), (1 + 2.4 * rows) * history_of(result).problem.n_objectives
    )
    draw_slices(figure, result, names)
    return figure


def grid_for(panels: int) -> tuple[int, int]:
    """Return the rows and the columns that hold this many slices."""
    rows = math.ceil(panels / (4 if panels <= 16 else 5))
    return rows, math.ceil(panels / rows)


def draw_slices(
    figure: FigureBase, result: Result, names: Sequence[str], undetermined: Collection[str] = ()
) -> None:
    if (model := final_model_of(result)) is None:
        raise ValueError("There is no model to slice, since no evaluation has succeeded yet.")
    best = history_of(result).answer()
    centre = best.point if best else model.optimum()
    columns = map(history_of(result).space.names.index, names)
    along = [_Slice.through(centre, column, result) for column in columns]
    for objective, part in enumerate(stacked(figure, history_of(result).problem.n_objectives)):
        _draw_objective(part, result, along, objective, undetermined)


def _draw_objective(
    figure: FigureBase,
    result: Result,
    along: list[_Slice],
    objective: int,
    undetermined: Collection[str],
) -> None:
    space, quantity = history_of(result).space, objective_names(result)[objective]
    rows, columns = grid_for(len(along))
    panels: list[Axes] = []
    curves = []
    for place, each in enumerate(along):
        axes = figure.add_subplot(rows, columns, place + 1, sharey=panels[0] if panels else None)
        curves.append(_draw_slice(axes, result, each, objective))
        _draw_evaluations(axes, result, each.column)
        if each.is_idle:
            axes.set_title("idle at this design", fontsize="small")
        if space.names[each.column] in undetermined:  # the others can make up for it
            axes.text(0.5, 0.9, "undetermined", color=RED, ha="center", transform=axes.transAxes)
        axes.set_xlabel(wrapped(space.names[each.column], 32), fontsize="small", parse_math=False)
        axes.set_ylabel("" if place % columns else quantity, parse_math=False)
        axes.tick_params(labelleft=not place % columns, labelsize="small")
        panels.append(axes)
    # The ticks of the evaluations go beneath the curves.
    around_model(*np.hstack(curves)).apply(panels[0], foot=0.18)

    title = "The model along each variable, through "
    title += "the best point" if result.x is not None else "its optimum, since no point is feasible"
    if history_of(result).problem.n_constraints:
        title += "\nIt shows the value alone: a better value may break a constraint."
    figure.suptitle(title, fontsize="medium")
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    marks = {label: handle for pair in pairs for handle, label in pair}
    options = {"frameon": False, "fontsize": "small", "columnspacing": 1, "handletextpad": 0.4}
    ncols = len(marks) if columns > 2 else 4
    figure.legend(marks.values(), marks, loc="outside lower center", ncols=ncols, **options)


def _draw_slice(axes: Axes, result: Result, along: _Slice, objective: int) -> Array:
    """Draw the model along one variable, and return the mean, low and high to keep in view."""
    variable, held, x = (
        history_of(result).space.designs.variables[along.column],
        along.held,
        along.x,
    )
    mean, deviation = along.mean[:, objective], along.deviation[:, objective]
    low, high = mean - 2 * deviation, mean + 2 * deviation
    band: Style = {"color": BLUE, "alpha": 0.2, "label": "± 2 deviations"}
    if _is_discrete(variable):
        dots = "o-" if variable.ordered else "o"
        axes.plot(x, mean, dots, color=BLUE, markersize=4, label="mean")
        axes.vlines(x, low, high, linewidth=5, **band)
    else:
        axes.plot(x, mean, color=BLUE, label="mean")
        axes.fill_between(x, low, high, linewidth=0, **band)
    label = "model's optimum" if result.x is None else "best point"
    is_run = result.x is not None and result.reliability is None  # and no mean over parts
    value = np.atleast_1d(result.fun)[objective] if is_run else mean[x == held].item()
    axes.plot(held, value, color="black", markerfacecolor="white", label=label, **STAR)
    axes.set_title(f"at {_text(variable, held, 24)}", fontsize="small", parse_math=False)
    _mark_variable(axes, variable, x)
    _hatch(axes, x, along.forbidden)
    return np.column_stack([[mean, low, high], [value] * 3])


def _is_discrete(variable: Variable) -> bool:
    return isinstance(variable, Choice) or variable.levels <= _FEW_LEVELS


def _levels(variable: Variable) -> Array:
    if _is_discrete(variable):
        return np.array([variable.value(level) for level in range(int(variable.levels))])
    return variable.spread(np.linspace(0, 1, _TICKS))


def _text(variable: Variable, value: float, width: int) -> str:
    label = variable.label(value)
    if isinstance(label, float):
        # A narrow range far from 0 needs more digits.
        _, start, span = variable.scale
        label = f"{label:.{5 + int(math.log10(max(abs(start) / span, 1)))}g}"
    return wrapped(label, width, 1)


def _mark_variable(axes: Axes, variable: Variable, x: Array) -> None:
    if isinstance(variable, Choice) or len(x) == 1:
        ticks = x[:: math.ceil(len(x) / _FEW_LEVELS * 2)]
        labels = [_text(variable, value, 20) for value in ticks.tolist()]
        crowded = max(map(len, labels)) * len(labels) > 24
        slant: Style = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        axes.set_xticks(ticks, labels, parse_math=False, **(slant if crowded else {}))
        room = 0.5 if isinstance(variable, Choice) else abs(x[0]) or 1
        axes.set_xlim(x[0] - room, x[-1] + room)
        return
    if variable.log:
        axes.set_xscale("log")
    if not variable.log or x[-1] < 100 * x[0]:
        # Within two decades, round numbers label a log axis better than powers of ten.
        whole = isinstance(variable.label(x[0]), int)
        even = MaxNLocator(4, integer=whole, steps=[1, 2, 5, 10])
        wide = variable.log and x[-1] >= 10 * x[0]
        axes.xaxis.set_major_locator(LogLocator(subs=[1, 3]) if wide else even)
        axes.xaxis.set_major_formatter("{x:.10g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    # Old data outside the bounds must not widen the axis.
    axes.set_xlim(axes.get_xlim())


def _hatch(axes: Axes, x: Array, forbidden: np.ndarray) -> None:
    """Cover each forbidden value, halfway to its neighbours."""
    if forbidden.any():
        left, right = axes.get_xlim()
        edges = np.repeat([left, *(x[1:] + x[:-1]) / 2, right], 2)[1:-1]
        style: Style = {"facecolor": "none", "edgecolor": "0.75", "hatch": "///", "linewidth": 0}
        style |= {"transform": axes.get_xaxis_transform(), "zorder": 0, "label": "not allowed"}
        axes.fill_between(edges, 0, 1, where=np.repeat(forbidden, 2), **style)


def _draw_evaluations(axes: Axes, result: Result, column: int) -> None:
    X, y = modelled(result)
    x, failed = X[:, column], np.isnan(y)
    infeasible = ~failed & ~history_of(result).feasible()
    kinds = (
        (~failed & ~infeasible, "evaluated", "|", GREY),
        (infeasible, "infeasible", "|", ORANGE),
        (failed, "failed", "x", RED),
    )
    for lane, (rows, label, marker, color) in enumerate(k for k in kinds if k[0].any()):
        style: Style = {"color": color, "markersize": 4, "transform": axes.get_xaxis_transform()}
        axes.plot(x[rows], np.full(rows.sum(), 0.025 + 0.045 * lane), marker, label=label, **style)
