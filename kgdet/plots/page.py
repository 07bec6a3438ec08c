"""A run on one page."""

import numpy as np
from matplotlib.figure import Figure, SubFigure

from kgdet.loop.result import Result
from kgdet.plots.canvas import RED, Canvas, Style, wrapped
from kgdet.plots.runs import check_result, draw_progress
from kgdet.plots.sensitivity import draw_importance
from kgdet.plots.slicing import draw_slices, grid_for
from kgdet.plots.validation import Predictions, draw_predictions, verdict

_WIDTH, _HEADING = 12, 1.3  # inches
_MOST_VARIABLES = 20  # that one page has room for


def report(result: Result) -> Figure:
    """Show a run on one page: its progress, importance, slices, and the model's accuracy.

    The heading says in red when the model is too poor to trust. A run with no success gets its
    progress alone. Of more than 20 variables, the page shows the 20 that matter most.

    Args:
        result: What `minimize`, `maximize`, `Optimizer.result` or `load` returned.

    Example:
        >>> plots.report(result).savefig("report.pdf")
    """
    check_result(result)
    if result.final_model is None:
        return _without_model(result)

    space, indices = result.history.space, result.importance()
    kept = sorted(indices, key=lambda name: -indices[name])[:_MOST_VARIABLES]
    predictions = Predictions.of_result(result)
    heights = [_HEADING, max(3.4, 0.8 + 0.33 * len(kept)), 1 + 2.3 * grid_for(len(kept))[0], 3.4]
    figure, (top, overview, middle, bottom) = _page(heights)
    _draw_heading(top, result, *verdict(predictions, result))

    left, right = overview.subplots(1, 2, width_ratios=[3, 2])
    draw_progress(left, result, "value")
    draw_importance(right, {name: indices[name] for name in kept}, space.constrained)
    some = f": the first {len(kept)} of {len(indices)}" if len(kept) < len(indices) else ""
    right.set_title(f"Importance{some}", fontsize="medium")
    draw_slices(middle, result, [name for name in space.names if name in kept])
    draw_predictions(bottom, predictions)
    return figure


def _page(heights: list[float]) -> tuple[Figure, list[SubFigure]]:
    figure = Canvas(_WIDTH, sum(heights))
    return figure, list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)


def _without_model(result: Result) -> Figure:
    figure, (top, rest) = _page([_HEADING, 4])
    last = f" The last failure: {result.errors[-1]}" if result.errors else ""
    _draw_heading(top, result, f"There is no model to show.{last}", trusted=False)
    draw_progress(rest.subplots(), result, "value")
    return figure


def _draw_heading(figure: SubFigure, result: Result, finding: str, trusted: bool) -> None:
    best = f"{'Largest' if result.maximize else 'Smallest'} value {result.fun:.8g}"
    counts = {"Points": len(result.y), "Given": len(result.y) - result.nfev}
    counts["Failed"] = np.isnan(result.y).sum()
    tally = "".join(f"{kind}: {count}. " for kind, count in counts.items() if count)
    place: Style = {"x": 0.01, "va": "top", "parse_math": False}
    figure.text(y=0.92, s=best if result.success else "No answer", size=16, weight="bold", **place)
    figure.text(y=0.68, s=wrapped(f"{tally}{result.message}", 150), **place)
    style: Style = {} if trusted else {"color": RED, "weight": "bold"}
    figure.text(y=0.36, s=wrapped(finding, 130), **place, **style)
