"""A model of one or two variables, with its policies beneath it."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.loop.result import Result
from kgdet.plots import views
from kgdet.plots.canvas import BLUE, GREEN, ORANGE, PURPLE, RED, STAR, Canvas, Style, legend_above
from kgdet.plots.scales import around_model
from kgdet.support.arrays import Array


def model(source: Any, bounds: Any = None, policies: Any = None) -> Figure:
    """Show a model of one or two variables, and beneath it each policy with a star at its peak.

    A variable whose bounds are equal is held there, which gives a slice of a larger model. An
    `AdaptiveKriging` with a warp is shown by its median and quantiles.

    Args:
        source: A single-output BoTorch model; or a `Result`, which brings its own bounds and
            policy and is shown in the units of `f`.
        bounds: A `2 × d` tensor as `optimize_acqf` takes it, or bounds as `minimize` takes them.
        policies: An acquisition function, a list of them, or a dict from names to them. By default
            `KGCP(source)`, which maximises unless the model is an `AdaptiveKriging` that minimises.
            A logarithmic one is shown by its exponential.
    """
    if not isinstance(source, Result):
        view = views.of_model(source, bounds, policies)
    elif bounds is None and policies is None:
        view = views.of_result(source)
    else:
        raise ValueError("A Result brings its own bounds and policy: leave both out.")
    return _curves(view) if len(view.axes) == 1 else _maps(view)


def _curves(view: views.View) -> Figure:
    x, X, count = view.axes[0].ticks, view.X[:, 0], len(view.policies)
    figure = Canvas(7, 3.2 + 1.4 * count)
    grid = figure.subplots(1 + count, sharex=True, squeeze=False, height_ratios=[2.2] + [1] * count)
    top, *below = grid[:, 0]
    top.plot(x, view.centre, color=BLUE, label=view.centre_name)
    interval = "95% interval" if view.warped else "± 2 deviations"
    top.fill_between(x, *view.band, color=BLUE, alpha=0.18, linewidth=0, label=interval)
    if view.warped:
        around_model(view.centre, *view.band).apply(top)
    failed = np.isnan(view.y)
    top.plot(X[~failed], view.y[~failed], "o", color="black", markersize=4, label="data")
    if failed.any():
        edge = top.get_xaxis_transform()
        top.plot(X[failed], np.full(failed.sum(), 0.03), "x", c=RED, transform=edge, label="failed")
    top.set_ylabel("value")
    legend_above(top)
    colors = cycle([RED, GREEN, PURPLE, ORANGE])
    for axes, (name, values), color in zip(below, view.policies.items(), colors, strict=False):
        axes.plot(x, values, color=color)
        axes.plot(x[values.argmax()], values.max(), color=color, **STAR)
        axes.set_ylabel(name, parse_math=False)
        axes.margins(y=0.12)
    _label(grid[-1, 0], view.axes)
    return figure


def _maps(view: views.View) -> Figure:
    rows = 1 + (len(view.policies) + 1) // 2
    figure = Canvas(9, 3.6 * rows)
    _map(figure.add_subplot(rows, 2, 1), view, view.centre_name, view.centre, "viridis")
    _map(figure.add_subplot(rows, 2, 2), view, "deviation", view.deviation, "Blues")
    for place, (name, values) in enumerate(view.policies.items(), 3):
        axes = figure.add_subplot(rows, 2, place)
        _map(axes, view, name, values, "Oranges")
        peak = np.unravel_index(values.argmax(), [len(axis.ticks) for axis in view.axes])
        x, y = (axis.ticks[i] for axis, i in zip(view.axes, peak, strict=True))
        axes.plot(x, y, color="black", markerfacecolor="white", label="peak", **STAR)
    marks = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    figure.legend(handles=marks.values(), loc="outside upper left", ncols=3, frameon=False)
    return figure


def _map(axes: Axes, view: views.View, title: str, values: Array, colormap: str) -> None:
    x, y = (axis.ticks for axis in view.axes)
    filled = axes.contourf(x, y, values.reshape(len(x), len(y)).T, levels=16, cmap=colormap)
    axes.figure.colorbar(filled, ax=axes)
    failed = np.isnan(view.y)
    dot: Style = {"color": "black", "markeredgecolor": "white", "markersize": 5}
    axes.plot(*view.X[~failed].T, "o", label="data", **dot)
    if failed.any():
        dot.update(color=RED, markersize=9)
        axes.plot(*view.X[failed].T, "X", label="failed", **dot)
    axes.set_title(title, parse_math=False)
    _label(axes, view.axes)


def _label(axes: Axes, variables: list[views.Axis]) -> None:
    for letter, variable in zip("xy", variables, strict=False):
        scale, limits = "log" if variable.log else "linear", variable.ticks[[0, -1]]
        axes.set(**{f"{letter}scale": scale, f"{letter}lim": limits})
        getattr(axes, f"{letter}axis").set_label_text(variable.name, parse_math=False)
