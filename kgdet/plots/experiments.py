"""The policies of an experiment, side by side."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.experiments.results import Experiment
from kgdet.experiments.statistics import Interval, mean_ranks, median_interval
from kgdet.plots.canvas import (
    COLORS,
    Canvas,
    Style,
    add_legend,
    count_along,
    logarithmic,
    note,
    set_scale,
    wrapped,
)
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

# Beyond this many pairs, only those of the first policy are listed.
_MOST_PAIRS = 10
_GRID_COLUMNS = 3
_LINE_HEIGHT = 0.15  # inches, of a small text
_FAINT: Style = {"linewidth": 0.7, "alpha": 0.55}


def experiment(
    e: Experiment | Mapping[Any, Experiment],
    ax: Axes | Sequence[Axes] | None = None,
    *,
    means: bool = True,
    pairs: bool = True,
) -> Figure:
    """Show each policy's median over the replicates, step by step, in a band of its 95% interval.

    On the left is the best value so far. On the right is the true value at the model's optimum,
    which without `track_model` is known at the last step alone. If the optimum is known, they are
    the regret and the opportunity cost, on a log scale.

    Several problems make a grid of their left panels. Its one legend gives each policy's mean rank:
    among the policies of a replicate at the last step, with equal weight for each problem.

    Args:
        e: What `experiment` returned, or a dict of those by the names of their problems.
        ax: Your own axes, to draw the left panel in; or two, for both; or one for each problem.
            Their figure is returned.
        means: Whether to draw the means too, as thin lines.
        pairs: Whether to list under each panel the wins, losses and signed-rank p of each pair.
            A grid lists none.

    Example:
        >>> plots.experiment(e).savefig("policies.png")
        >>> plots.experiment(e, ax=plt.gca(), means=False, pairs=False)
    """
    if isinstance(e, Mapping) and e and all(isinstance(each, Experiment) for each in e.values()):
        return _grid(e, ax, means)
    if not isinstance(e, Experiment):
        raise TypeError(f"e is a {type(e).__name__}: give what kgdet.experiment returned.")
    measures, verdicts = e.measures(), _verdicts(e) if pairs else {}
    if ax is None:
        below = _LINE_HEIGHT * max(map(len, verdicts.values()), default=0)
        figure = Canvas(2.5 + 4 * max(len(measures), 1), 4.2 + below)
        figure.suptitle(e.heading())
        panels = list(figure.subplots(1, max(len(measures), 1), squeeze=False)[0])
    else:
        panels = _given_panels(ax, (1, 2), "one matplotlib Axes, or two")
    root: Any = panels[0].figure.figure  # the axes may be in a subfigure
    if not measures:
        note(panels[0], "No step has finished.")
        return root

    styles, handles = _styles(e.y), []
    for axes, (measure, curves) in zip(panels, measures.items(), strict=False):
        handles.append(_draw_measure(axes, e, measure, curves, styles, means))
        if measure in verdicts:
            _write_below(axes, "\n".join(verdicts[measure]))
    _label(root if ax is None else panels[0], handles[0], [wrapped(label, 30) for label in e.y])
    return root


def _grid(experiments: Mapping[Any, Experiment], ax: Any, means: bool) -> Figure:
    count, labels = len(experiments), [*next(iter(experiments.values())).y]
    for name, e in experiments.items():
        if set(own := [*e.y] if e.evaluations else []) != set(labels):
            raise ValueError(
                f"The experiment {quoted(name)} has values of {quoted(own)}, but ranks need the "
                f"same labels in all: give it {quoted(labels)}."
            )
    if ax is None:
        rows = math.ceil(count / _GRID_COLUMNS)
        columns = math.ceil(count / rows)
        figure = Canvas(2.8 + 3.4 * columns, 3 * rows)
        panels = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    else:
        panels = _given_panels(ax, (count,), f"a matplotlib Axes for each of the {count} problems")
    root: Any = panels[0].figure.figure
    styles, ranks = _styles(labels), []
    for axes, (name, e) in zip(panels, experiments.items(), strict=True):
        measure, curves = next(iter(e.measures().items()))
        curves = {label: curves[label] for label in labels}
        handles = _draw_measure(axes, e, measure, curves, styles, means)
        axes.set_title(wrapped(name, 30), parse_math=False)
        ranks.append(mean_ranks({label: curve[:, -1] for label, curve in curves.items()}, e.sign))
    ranked = zip(labels, np.mean(ranks, axis=0), strict=True)
    texts = [f"{wrapped(label, 30)} (mean rank {rank:.2f})" for label, rank in ranked]
    _label(root if ax is None else panels[-1], handles, texts)
    return root


def _given_panels(ax: Any, counts: Sequence[int], wanted: str) -> list[Axes]:
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) not in counts or not all(isinstance(axes, Axes) for axes in panels):
        raise TypeError(f"ax is {quoted(ax)}: give {wanted}.")
    return panels


def _styles(labels: Any) -> list[Style]:
    lines = cycle(product(["-", "--", ":", "-."], COLORS))
    return [dict(zip(("linestyle", "color"), next(lines), strict=True)) for _ in labels]


def _label(holder: Any, handles: Sequence[Any], texts: list[str]) -> None:
    for handle, text in zip(handles, texts, strict=True):
        handle.set_label(text)
    add_legend(holder, handles, loc="best" if isinstance(holder, Axes) else "outside right center")


def _draw_measure(
    axes: Axes, e: Experiment, name: str, curves: dict[Any, Array], styles: list[Style], means: bool
) -> Sequence[Any]:
    """Return each policy's line."""
    # The policies share their start, so they differ only from its end on.
    steps, first = max(e.evaluations - e.start_size, 0) + 1, len(axes.lines)
    shown = [curve[:, -steps:] for curve in curves.values()]
    bands = [median_interval(values) for values in shown]
    averages = [values.mean(axis=0) for values in shown] if means else []
    draw = _draw_curves if shown[0].shape[1] > 1 else _draw_last_step
    draw(axes, bands, averages, styles, e.evaluations)
    if e.interrupted:
        axes.set_xlabel(f"{axes.get_xlabel()} (interrupted, of {e.budget})")
    axes.set_ylabel(f"median {name}" + " (faint: mean)" * means)
    if e.optimum is not None:
        _scale_shortfalls(axes, bands, averages)
    return axes.lines[first : first + len(styles)]


def _draw_curves(
    axes: Axes, bands: list[Interval], means: list[Array], styles: list[Style], last: int
) -> None:
    counts = np.arange(last - len(bands[0].centre), last) + 1
    for (median, low, high), style in zip(bands, styles, strict=True):
        axes.plot(counts, median, linewidth=2, **style)
        axes.fill_between(counts, low, high, color=style["color"], alpha=0.18, linewidth=0)
    for mean, style in zip(means, styles, strict=False):
        axes.plot(counts, mean, **style, **_FAINT)
    count_along(axes, "evaluations")


def _draw_last_step(
    axes: Axes, bands: list[Interval], means: list[Array], styles: list[Style], last: int
) -> None:
    for place, ((median, low, high), style) in enumerate(zip(bands, styles, strict=True)):
        axes.plot([place], median, marker="o", **style)
        axes.vlines([place], low, high, **style)
    for place, (mean, style) in enumerate(zip(means, styles, strict=False)):
        axes.plot([place], mean, marker="_", markersize=14, **style, **_FAINT)
    axes.set(xlabel=f"after {last} evaluations", xticks=[], xlim=(-1, len(bands)))


def _scale_shortfalls(axes: Axes, bands: list[Interval], means: list[Array]) -> None:
    medians, lows, highs = np.concatenate(bands, axis=1)
    # A band that reaches 0 runs off the foot of a log axis, and must not drag the axis with it.
    ends = np.concatenate([medians, *means, highs[highs > medians], lows[lows > medians / 100]])
    if (ends := ends[np.isfinite(ends)]).any():
        set_scale(axes, logarithmic(ends))
        axes.dataLim.intervaly = ends.min(), ends.max()
        axes.autoscale_view()


def _verdicts(e: Experiment) -> dict[str, list[str]]:
    """Return for each measure a line about each pair."""
    count, first = len(e.y), next(iter(e.y))
    verdicts: dict[str, list[str]] = {}
    for row in e.rows():
        if row.p is not None and (count * (count - 1) <= 2 * _MOST_PAIRS or row.policy == first):
            names = " against ".join(wrapped(label, 16, 1) for label in (row.policy, row.minus))
            text = f"{names}: won {row.wins}, lost {row.losses}, p = {row.p:.2g}"
            verdicts.setdefault(row.measure, []).append(text)
    return verdicts


def _write_below(axes: Axes, text: str) -> None:
    place: Style = {"xycoords": ("axes fraction", axes.xaxis.label), "textcoords": "offset points"}
    axes.annotate(text, (0, 0), (0, -4), va="top", fontsize="small", parse_math=False, **place)
