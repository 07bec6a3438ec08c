"""How the answer holds up: in each of its cases, and over its parts."""

import numpy as np
from matplotlib.figure import Figure, FigureBase

from kgdet.loop.result import Result, final_model_of, history_of
from kgdet.plots.canvas import BLUE, GREY, RED, Canvas, wrapped
from kgdet.plots.runs import check_result, objective_names
from kgdet.plots.variables import grid_for

_PARTS, _BINS = 4096, 50
MOST_LIMITS, _BESIDE_CASES = 20, 5  # that a page has room for, and one row of panels
_FAR = 3  # times the parts' range: a limit that is further off is out of view


def scatter(result: Result) -> Figure:
    """Show, for each limit, how the parts that are made to the answer lie against it.

    The values are the model's. A part's excess is its largest in any element and any case, so those
    that fail lie to the right of 0. Of more than 20 limits it shows the 20 that are nearest.

    Args:
        result: The `Result` of a run in which a variable has `scatter`.

    Example:
        >>> plots.scatter(result).savefig("scatter.png")
    """
    check_result(result)
    if not history_of(result).space.scattered:
        raise ValueError('Nothing scatters in this run: give a Real a scatter, such as "2%".')
    if not result.constraint_values.shape[1]:
        raise ValueError("The run has no limits for its parts to meet: give it constraints.")
    if result.x is None:
        raise ValueError(f"The run has no design whose parts could be shown. {result.message}")
    rows, columns = grid_for(len(limit_names(result)[:MOST_LIMITS]))
    figure = Canvas(max(7, 0.6 + 2.9 * columns), 0.6 + 2.6 * rows)
    draw_scatter(figure, result)
    return figure


def limit_names(result: Result) -> list[str]:
    return history_of(result).problem.limit_names


def draw_scatter(figure: FigureBase, result: Result) -> None:
    model, answer, share = final_model_of(result), history_of(result).answer(), result.reliability
    assert model is not None and answer is not None and share is not None
    excesses, names = model.excesses_of_parts(answer.point, _PARTS).T, limit_names(result)
    with np.errstate(all="ignore"):
        nearness = np.nan_to_num(excesses.mean(axis=1) / excesses.std(axis=1), nan=np.inf)
    shown = np.sort(np.argsort(-nearness, kind="stable")[:MOST_LIMITS])
    for place, limit in enumerate(shown, 1):
        axes = figure.add_subplot(*grid_for(len(shown)), place)
        values = excesses[limit][np.isfinite(excesses[limit])]
        low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
        width = max(high - low, 1e-6 * max(abs(low), abs(high))) / _BINS or 1.0
        edges = width * np.arange(np.floor(low / width) - 1, np.ceil(high / width) + 2)
        axes.hist(
            [values[values <= 0], values[values > 0]], [*edges], stacked=True, color=[BLUE, RED]
        )
        if -high < _FAR * (high - low) and low < _FAR * (high - low):
            axes.axvline(0, color=RED, linestyle="--", linewidth=1)
        failing = 100 * np.mean(~(excesses[limit] <= 0))
        axes.set_title(
            f"{wrapped(names[limit], 32)}\n{failing:.2g}% fail", size="small", parse_math=False
        )
        axes.set(xlabel="excess over the limit", yticks=[])
        axes.tick_params(labelsize="small")
        axes.locator_params("x", nbins=5)
    title = "Of the parts, {:.2%} meet every limit (95% interval: {:.2%} to {:.2%})"
    figure.suptitle(title.format(*share), fontsize="medium")


def draw_cases(figure: FigureBase, result: Result) -> None:
    """Show the objective and the limits in each case, as they were run at the answer."""
    rows, places = [*result.cases.values()], np.arange(len(result.cases))
    excesses, names = result.constraint_values[rows].T, limit_names(result)
    with np.errstate(all="ignore"):
        room = -excesses.max(axis=1) / np.nanstd(result.constraint_values, axis=0)
    shown = np.sort(np.argsort(room, kind="stable")[:_BESIDE_CASES])
    first, *others = figure.subplots(1, 1 + len(shown), sharey=True, squeeze=False)[0]
    first.plot(result.y[rows], places, "o", color=BLUE)
    first.set_xlabel(objective_names(result)[0], parse_math=False)
    first.set_yticks(places, [wrapped(name, 24, 1) for name in result.cases], parse_math=False)
    first.set_ylim(len(places) - 0.5, -0.5)
    for axes, limit in zip(others, shown, strict=True):
        margins = np.where(excesses[limit] > -1e300, -excesses[limit], np.nan)
        axes.barh(places, margins, 0.6, color=[RED if each < 0 else GREY for each in margins])
        axes.axvline(0, color=RED, linestyle="--", linewidth=1)
        axes.set_xlabel(f"room in {wrapped(names[limit], 26)}", parse_math=False)
    for axes in (first, *others):
        axes.grid(axis="y", color="0.92")
        axes.tick_params(labelsize="small")
        axes.locator_params("x", nbins=4)
        axes.set_axisbelow(True)
    figure.suptitle("Each case at the answer", fontsize="medium")
