"""The truss and its vibration."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from kgdet.loop.result import Result
from kgdet.plots.canvas import BLUE, GREEN, GREY, RED, Canvas, legend_above
from kgdet.plots.runs import draw_progress
from kgdet.problems.truss import CAVEAT, Truss

_PLAIN = np.zeros(len(Truss.bounds))


def truss(design: ArrayLike | Result) -> Figure:
    """Show a design of `kgdet.problems.Truss` and its tip's response, beside the plain truss.

    The truss is a reconstruction, so its decibels cannot be compared with the paper's.

    Args:
        design: The ten shifts; or the `Result` of a run, to show its best design and its progress.
    """
    if isinstance(design, Result) and not design.success:
        raise ValueError(f"The run has no design to show. {design.message}")
    x = design.x if isinstance(design, Result) else design
    figure = Canvas(9, 5.6)
    corner = "run" if isinstance(design, Result) else "response"
    panels = figure.subplot_mosaic([["structure"] * 2, ["response", corner]], height_ratios=[2, 3])
    _draw_structure(panels["structure"], x)
    _draw_response(panels["response"], x)
    if isinstance(design, Result):
        draw_progress(panels["run"], design, "gain (dB)")
    figure.suptitle(f"A gain of {Truss()(x):.2f} dB at the tip, between 100 and 200 Hz")
    figure.supxlabel(CAVEAT, fontsize="small", color="0.3")
    return figure


def _draw_structure(axes: Axes, x: ArrayLike) -> None:
    plain, joints = Truss().joints(_PLAIN), Truss().joints(x)
    for shape, color, width, label in ((plain, GREY, 0.7, "plain"), (joints, BLUE, 1.8, "design")):
        beams = list(shape[Truss.beams])
        axes.add_collection(LineCollection(beams, color=color, linewidth=width, label=label))
    axes.plot(*joints[:2].T, "s", color="black", label="clamps")
    axes.plot(*joints[-1], "o", color=GREEN, label="tip")
    arrow = {"arrowstyle": "-|>", "color": RED, "linewidth": 1.5}
    axes.annotate("force", joints[2], (1, -0.62), color=RED, ha="center", arrowprops=arrow)
    axes.set(xlabel="x (m)", ylabel="y (m)", xlim=(-0.3, 11.3), ylim=(-0.7, 1.55), aspect="equal")
    legend_above(axes)


def _draw_response(axes: Axes, x: ArrayLike) -> None:
    frequencies = np.linspace(50, 250, 801)
    for shape, color, label in ((_PLAIN, GREY, "plain"), (x, BLUE, "design")):
        level = 10 * np.log10(Truss().response(shape, frequencies))
        axes.plot(frequencies, level, color=color, label=label)
    axes.axvspan(*Truss.frequencies[[0, -1]], color=GREEN, alpha=0.1, linewidth=0, label="band")
    axes.set(xlabel="frequency (Hz)", ylabel="tip response (dB re 1 m/N)", xlim=(50, 250))
    legend_above(axes)
