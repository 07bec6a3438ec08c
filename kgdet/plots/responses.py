"""An array that the simulator returns."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.loop.result import Result, history_of
from kgdet.plots.canvas import (
    BLUE,
    GREY,
    RED,
    Canvas,
    count_along,
    keep_in_view,
    legend_above,
    wrapped,
)
from kgdet.plots.runs import check_result, set_aside
from kgdet.space.criteria import TextCriterion
from kgdet.space.formula import Comparison
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

_REACH = 1.5  # how far the axis stretches for other points, in spans of the best curve and limits
_FEW_ELEMENTS = 30  # each of which gets a dot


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
    return [name for name, rows in _arrays(result).items() if name in read and not _is_fixed(rows)]


def draw_response(axes: Axes, result: Result, name: str) -> None:
    arrays, history = _arrays(result), history_of(result)
    rows, best = arrays[name], history.answer()
    is_best = np.array([record is best for record in history.rows])
    others = rows[~is_best & ~set_aside(history.rows) & np.isfinite(rows).any(axis=1)]
    if len(others):
        axes.plot(others.T, color=GREY, alpha=0.35, linewidth=0.7)[0].set_label("other points")
    in_view = [*rows[is_best]]
    dots = "." if rows.shape[1] <= _FEW_ELEMENTS else ""
    if best is not None:
        axes.plot(rows[is_best][0], color=BLUE, linewidth=2, marker=dots, label="best point")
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
    keep_in_view(axes.yaxis, np.concatenate([[], *in_view]), _REACH)
    axes.set_ylabel(wrapped(name, 32), parse_math=False)
    count_along(axes, "element")
    if axes.lines:
        legend_above(axes, curves)


def _arrays(result: Result) -> dict[str, Array]:
    return {
        name: stack.reshape(len(stack), -1)
        for name, stack in result.outputs.items()
        if stack.dtype != object and stack.ndim > 1 and stack.size
    }


def _is_fixed(rows: Array) -> bool:
    known = rows[np.isfinite(rows).all(axis=1)]
    return len(known) > 1 and not np.ptp(known, axis=0).any()
