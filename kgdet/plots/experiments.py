"""The policies of an experiment, side by side."""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.experiments.results import Experiment
from kgdet.experiments.statistics import Interval, median_interval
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
_LINE_HEIGHT = 0.15  # inches, of a small text
_FAINT: Style = {"linewidth": 0.7, "alpha": 0.55}


def experiment(
    e: Experiment,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    means: bool = True,
    pairs: bool = True,
) -> Figure:
    """Show each policy's median over the replicates, step by step, in a band of its 95% interval.

    On the left is the best value so far. On the right is the true value at the model's optimum,
    which without `track_model` is known at the last step alone. If the optimum is known, they are
    the regret and the opportunity cost, on a log scale.

    Args:
        e: What `experiment` returned.
        ax: Your own axes, to draw the left panel in; or two, for both. Their figure is returned.
        means: Whether to draw the means too, as thin lines.
        pairs: Whether to list under each panel the wins, losses and signed-rank p of each pair.

    Example:
        >>> plots.experiment(e).savefig("policies.png")
        >>> plots.experiment(e, ax=plt.gca(), means=False, pairs=False)
    """
    if not isinstance(e, Experiment):
        raise TypeError(f"e is a {type(e).__name__}: give what kgdet.experiment returned.")
    measures, verdicts = e.measures(), _verdicts(e) if pairs else {}
    if ax is None:
        below = _LINE_HEIGHT * max(map(len, verdicts.values()), default=0)
        figure = Canvas(2.5 + 4 * max(len(measures), 1), 4.2 + below)
        figure.suptitle(e.heading())
        panels = list(figure.subplots(1, max(len(measures), 1), squeeze=False)[0])
    else:
        panels = _given_panels(ax)
    root: Any = panels[0].figure.figure  # the axes may be in a subfigure
    if not measures:
        note(panels[0], "No step has finished.")
        return root

    lines = cycle(product(["-", "--", ":", "-."], COLORS))
    styles = [dict(zip(("linestyle", "color"), next(lines), strict=True)) for _ in e.y]
    first = len(panels[0].lines)
    for axes, (measure, curves) in zip(panels, measures.items(), strict=False):
        # The policies share their start, so they differ only from its end on.
        steps = max(e.evaluations - e.start_size, 0) + 1
        shown = [curve[:, -steps:] for curve in curves.values()]
        bands = [median_interval(values) for values in shown]
        averages = [values.mean(axis=0) for values in shown] if means else []
        draw = _draw_curves if shown[0].shape[1] > 1 else _draw_last_step
        draw(axes, bands, averages, styles, e.evaluations)
        axes.set_ylabel(f"median {measure}" + " (faint: mean)" * means)
        if e.optimum is not None:
            _scale_shortfalls(axes, bands, averages)
        if measure in verdicts:
            _write_below(axes, "\n".join(verdicts[measure]))
    handles = panels[0].lines[first : first + len(styles)]
    for handle, label in zip(handles, e.y, strict=True):
        handle.set_label(wrapped(label, 30))
    holder, place = (root, "outside right center") if ax is None else (panels[0], "best")
    add_legend(holder, handles, loc=place)
    return root


def _given_panels(ax: Any) -> list[Axes]:
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if len(panels) not in (1, 2) or not all(isinstance(axes, Axes) for axes in panels):
        raise TypeError(f"ax is {quoted(ax)}: give one matplotlib Axes, or two.")
    return panels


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
    if ends.any():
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
