"""What a calibration's measurements determine, and what they leave over."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from kgdet.loop.result import Result, history_of
from kgdet.loop.uncertainty import Uncertainty, correlation_matrix
from kgdet.plots.canvas import BLUE, COLORS, GREY, RED, Canvas, add_legend, count_along, wrapped
from kgdet.plots.runs import check_result
from kgdet.space.space import Space
from kgdet.support.arrays import Array

_MOST_PAIRED, MOST_BARS = 8, 20  # variables
_BINS = 30


def uncertainty(result: Result, sigma: float | None = None) -> Figure:
    """Show the samples of `result.uncertainty()`, for each variable and for each pair.

    Dashes mark the 95% intervals, and black the answer. Of more than eight variables it shows the
    eight that are least determined.

    Args:
        result: The `Result` of a calibration.
        sigma: The deviation of the noise, as for `Result.uncertainty`.

    Example:
        >>> plots.uncertainty(result).savefig("intervals.png")
    """
    check_result(result)
    found, history = result.uncertainty(sigma, seed=0), history_of(result)
    space, answer = history.space.designs, history.answer()
    assert answer is not None
    names = _least_determined(space, found, _MOST_PAIRED)
    places, count = [*map(space.names.index, names)], len(names)
    figure = Canvas(max(5, 1 + 1.7 * count), max(4, 1.2 + 1.6 * count))
    grid = figure.subplots(count, count, sharex="col", squeeze=False)
    for (row, column), axes in np.ndenumerate(grid):
        i, j = places[row], places[column]
        if column > row:
            axes.remove()
            continue
        if space.variables[j].log:
            axes.set_xscale("log")
        if row == column:
            _draw_marginal(axes, found, names[row], found.samples[:, j], space.variables[j].log)
            axes.axvline(answer.point[j], color="black", linewidth=1)
        else:
            axes.plot(*found.samples[:, [j, i]].T, ".", color=BLUE, alpha=0.2, markersize=2)
            axes.plot(answer.point[j], answer.point[i], "+", color="black")
            axes.set_yscale("log" if space.variables[i].log else "linear")
            axes.set_ylabel("" if column else wrapped(names[row], 18), parse_math=False)
            axes.tick_params(labelleft=not column, which="both")
        if row == count - 1:
            axes.set_xlabel(wrapped(names[column], 18), parse_math=False)
        axes.tick_params(labelsize="x-small", which="both")
        axes.tick_params("x", rotation=45, which="both")
    _entitle(figure, found)
    return figure


def _draw_marginal(axes: Axes, found: Uncertainty, name: str, values: Array, log: bool) -> None:
    edges = (np.geomspace if log else np.linspace)(values.min(), values.max(), _BINS)
    is_open = name in found.undetermined
    axes.hist(values, [*edges], color=GREY if is_open else BLUE)
    for end in found.intervals[name]:
        axes.axvline(end, color=RED, linestyle="--", linewidth=1)
    axes.set_yticks([])
    axes.set_title("undetermined" * is_open, fontsize="small")


def _entitle(figure: FigureBase, found: Uncertainty) -> None:
    title = "What the measurements determine"
    if found.trusted:
        figure.suptitle(title, fontsize="medium")
    else:
        title += "\nNot trusted: the model's own error makes up much of this"
        figure.suptitle(title, fontsize="medium", color=RED)


def _in_the_cube(space: Space, found: Uncertainty) -> Array:
    """Return the samples of the variables that are not held."""
    places = [*map(space.names.index, found.sampled)]
    log, start, span = (each[np.isin(space.groups, places)] for each in space.scales())
    values = found.samples[:, places]
    return np.asarray((np.log(values, out=values.copy(), where=log.astype(bool)) - start) / span)


def _least_determined(space: Space, found: Uncertainty, count: int) -> list[str]:
    widest = np.argsort(-_in_the_cube(space, found).std(axis=0), kind="stable")[:count]
    return [name for index, name in enumerate(found.sampled) if index in widest]


def draw_calibration(figure: FigureBase, result: Result, found: Uncertainty | str) -> None:
    """Show the intervals, the correlations and the residuals. A text says why there are none."""
    if isinstance(found, str):
        _draw_residuals(figure.subplots(), result, None)
        figure.suptitle(wrapped(found, 130), fontsize="medium", parse_math=False)
        return
    space = history_of(result).space.designs
    names = _least_determined(space, found, MOST_BARS)
    cube = _in_the_cube(space, found)[:, [*map(found.sampled.index, names)]]
    left, middle, right = figure.subplots(1, 3, width_ratios=[4, 3, 4])
    (low, high), places = np.quantile(cube, [0.025, 0.975], axis=0), np.arange(len(names))
    colors = [GREY if name in found.undetermined else BLUE for name in names]
    left.barh(places, high - low, 0.4, left=low, color=colors, edgecolor=colors)
    rows = {name: rest for name, *rest in found.rows()}
    labels = ["{}\n{} to {}".format(wrapped(name, 24, 1), *rows[name]) for name in names]
    left.set_yticks(places, labels, parse_math=False, fontsize="x-small")
    for place in (place for place, name in enumerate(names) if name in found.undetermined):
        left.text(0.5, place, "undetermined", ha="center", va="center", size="small")
    left.set(xlim=(0, 1), ylim=(len(names) - 0.5, -0.5), xlabel="95% interval, within the bounds")
    left.set_xticks([0, 1], ["low", "high"])

    matrix = correlation_matrix(cube)
    middle.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1)
    for (i, j), value in np.ndenumerate(matrix) if len(names) <= _MOST_PAIRED else ():
        color = "white" if abs(value) > 0.6 else "black"
        middle.text(j, i, f"{value:.2f}", ha="center", va="center", size="x-small", color=color)
    short = [wrapped(name, 12, 1) for name in names]
    middle.set_xticks(places, short, parse_math=False, fontsize="x-small", rotation=90)
    middle.set_yticks(places, short, parse_math=False, fontsize="x-small")
    middle.set_title("Correlations", fontsize="medium")
    _draw_residuals(right, result, found.sigma)
    _entitle(figure, found)


def _draw_residuals(axes: Axes, result: Result, sigma: float | None) -> None:
    history = history_of(result)
    runs, first, lines = history.problem.goal.runs_at_the_answer(history), 0, []
    each = [history.problem.residuals(run.outputs, run.point) for run in runs]
    for case, ((residuals, _), weight) in enumerate(
        zip(each, history.problem.weights(each), strict=True)
    ):
        places, first = first + np.arange(len(residuals)), first + len(residuals)
        color = COLORS[case % len(COLORS)]
        lines += axes.plot(places, weight * residuals, ".", color=color, markersize=4)
    if sigma is not None:
        axes.axhspan(-2 * sigma, 2 * sigma, color="0.93", zorder=0)
    axes.axhline(0, color=GREY, linewidth=1)
    count_along(axes, "measurement")
    band = ", with ±2 deviations of the noise" * (sigma is not None)
    axes.set_title(f"Residuals{band}", fontsize="medium")
    if 1 < len(lines) <= len(COLORS):
        for line, name in zip(lines, result.cases, strict=True):
            line.set_label(wrapped(name, 16, 1))
        add_legend(axes, lines, fontsize="x-small", ncols=2)
