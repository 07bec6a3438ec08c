"""The policies of an experiment, side by side."""

from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kgdet.experiments.results import Experiment, Interval
from kgdet.plots.canvas import COLORS, Canvas, Style, count_along, note, wrapped
from kgdet.plots.scales import logarithmic, set_scale


def experiment(e: Experiment) -> Figure:
    """Show each policy's mean over the replicates, step by step, in a band of its 95% interval.

    On the left is the best value so far. On the right is the true value at the model's optimum,
    which without `track_model` is known at the last step alone. If the optimum is known, they are
    the regret and the opportunity cost, on a log scale.

    Args:
        e: What `experiment` returned.

    Example:
        >>> plots.experiment(e).savefig("policies.png")
    """
    if not isinstance(e, Experiment):
        raise TypeError(f"e is a {type(e).__name__}: give what kgdet.experiment returned.")
    measures, labels = e.measures(), [wrapped(label, 30) for label in e.y]
    lines = cycle(product(["-", "--", ":", "-."], COLORS))
    styles = [dict(zip(("linestyle", "color"), next(lines), strict=True)) for _ in labels]
    figure = Canvas(2.5 + 4 * max(len(measures), 1), 4.2)
    figure.suptitle(e.heading())
    if not measures:
        note(figure.subplots(), "No step has finished.")
        return figure

    panels = figure.subplots(1, len(measures), squeeze=False)[0]
    for axes, (measure, curves) in zip(panels, measures.items(), strict=True):
        # The policies share their start, so they differ only from its end on.
        steps = max(e.evaluations - e.start_size, 0) + 1
        bands = [e.interval(curve[:, -steps:]) for curve in curves.values()]
        if len(bands[0].mean) > 1:
            _draw_curves(axes, bands, styles, e.evaluations)
        else:
            _draw_last_step(axes, bands, styles, e.evaluations)
        axes.set_ylabel(f"mean {measure}")
        if e.optimum is not None:
            _scale_shortfalls(axes, bands)
    # matplotlib would drop a label that starts with an underscore, so the texts are set afterwards.
    blanks = ["-"] * len(labels)
    legend = figure.legend(panels[0].lines, blanks, loc="outside right center", frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return figure


def _draw_curves(axes: Axes, bands: list[Interval], styles: list[Style], last: int) -> None:
    for (mean, low, high), style in zip(bands, styles, strict=True):
        counts = np.arange(last - len(mean), last) + 1
        axes.plot(counts, mean, **style)
        axes.fill_between(counts, low, high, color=style["color"], alpha=0.18, linewidth=0)
    count_along(axes, "evaluations")


def _draw_last_step(axes: Axes, bands: list[Interval], styles: list[Style], last: int) -> None:
    for place, ((mean, low, high), style) in enumerate(zip(bands, styles, strict=True)):
        axes.plot([place], mean, marker="o", **style)
        axes.vlines([place], low, high, **style)
    axes.set(xlabel=f"after {last} evaluations", xticks=[], xlim=(-1, len(bands)))


def _scale_shortfalls(axes: Axes, bands: list[Interval]) -> None:
    means, lows, highs = np.concatenate(bands, axis=1)
    # A band that reaches 0 runs off the foot of a log axis, and must not drag the axis with it.
    ends = np.concatenate([means, highs[highs > means], lows[lows > means / 10]])
    if ends.any():
        set_scale(axes, logarithmic(ends))
        axes.dataLim.intervaly = ends.min(), ends.max()
        axes.autoscale_view()
