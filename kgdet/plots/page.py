"""A run on one page."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from matplotlib.figure import Figure, SubFigure

from kgdet.loop.result import Result, final_model_of, history_of
from kgdet.plots.canvas import RED, Canvas, Style, wrapped
from kgdet.plots.robustness import MOST_LIMITS, draw_cases, draw_scatter, limit_names
from kgdet.plots.runs import (
    check_result,
    draw_front,
    draw_progress,
    draw_response,
    pairs_grid,
    used_arrays,
)
from kgdet.plots.validation import Predictions, draw_predictions, verdict
from kgdet.plots.variables import by_importance, draw_importance, draw_slices, grid_for
from kgdet.support.progress import progress_bar

_WIDTH, _HEADING = 12, 1.3  # inches
_MOST_VARIABLES, _MOST_ARRAYS = 20, 3  # that one page has room for
_STAGES = ("fitting the model", "importance", "leave-one-out", "slices")
_FEW_RESULTS = 500  # take seconds, and need no progress bar


def report(result: Result, *, progress: bool | None = None) -> Figure:
    """Show a run on one page: its progress, importance, slices, and the model's accuracy.

    The heading says in red when the model is too poor to trust. A run with no success gets its
    progress alone. Of more than 20 variables, the page shows the 20 that matter most. It also
    shows the front of several objectives, and the first three arrays that the formulas use.
    With cases it shows each at the answer, and with scatter how the parts lie against the limits.

    Args:
        result: What `minimize`, `maximize`, `Optimizer.result` or `load` returned.
        progress: Whether to show a progress bar. By default, a run of over 500 results has one
            on a terminal and in a notebook.

    Example:
        >>> plots.report(result).savefig("report.pdf")
    """
    check_result(result)
    if progress is None and len(result.y) <= _FEW_RESULTS:
        progress = False
    with _stages(progress) as advance:
        if final_model_of(result) is None:
            return _without_model(result)
        return _with_model(result, advance)


@contextmanager
def _stages(progress: bool | None) -> Iterator[Callable[[], None]]:
    """Yield what ends a stage. The bar's clock ticks meanwhile, since one may take minutes."""
    layout = "{desc}: {n}/{total} |{bar}| {elapsed}"
    with progress_bar(progress, total=len(_STAGES), desc=_STAGES[0], bar_format=layout) as bar:
        if bar is None:
            yield lambda: None
            return
        done = threading.Event()

        def tick() -> None:
            while not done.wait(1):
                bar.refresh()

        def advance() -> None:
            bar.update()
            bar.set_description_str((*_STAGES, "report")[bar.n])

        threading.Thread(target=tick, daemon=True).start()
        try:
            yield advance
        finally:
            done.set()


def _with_model(result: Result, advance: Callable[[], None]) -> Figure:
    advance()
    space, indices = history_of(result).space.designs, result.importance()
    kept = by_importance(indices)[:_MOST_VARIABLES]
    advance()
    predictions, arrays = Predictions.of_result(result), used_arrays(result)[:_MOST_ARRAYS]
    advance()
    m = len(predictions)
    heights = {"top": _HEADING, "overview": max(3.4, 0.8 + 0.33 * len(kept) * (1 + m) / 2)}
    heights |= {"front": 0.6 + 3.3 * pairs_grid(result)[0]} if m > 1 else {}
    heights |= {"cases": 1.3 + 0.2 * len(result.cases)} if result.cases else {}
    limits = len(limit_names(result)[:MOST_LIMITS]) if result.reliability else 0
    heights |= {"scatter": 0.4 + 2.4 * grid_for(limits)[0]} if limits else {}
    heights |= {"arrays": 3.4} if arrays else {}
    heights |= {"slices": m * (1 + 2.3 * grid_for(len(kept))[0]), "accuracy": m * 3.4}
    figure, parts = _page([*heights.values()])
    part = dict(zip(heights, parts, strict=True))
    _draw_heading(part["top"], result, *verdict(result))

    if m > 1:
        draw_front(part["front"], result)
    if result.cases:
        draw_cases(part["cases"], result)
    if limits:
        draw_scatter(part["scatter"], result)
    for place, name in enumerate(arrays, 1):
        draw_response(part["arrays"].add_subplot(1, len(arrays), place), result, name)
    left, right = part["overview"].subplots(1, 2, width_ratios=[3, 2])
    draw_progress(left, result)
    draw_importance(right, {name: indices[name] for name in kept}, result)
    some = f": the first {len(kept)} of {len(indices)}" if len(kept) < len(indices) else ""
    right.set_title(f"Importance{some}", fontsize="medium")
    draw_slices(part["slices"], result, [name for name in space.names if name in kept])
    draw_predictions(part["accuracy"], predictions)
    advance()
    return figure


def _page(heights: list[float]) -> tuple[Figure, list[SubFigure]]:
    figure = Canvas(_WIDTH, sum(heights))
    return figure, list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)


def _without_model(result: Result) -> Figure:
    figure, (top, rest) = _page([_HEADING, 4])
    last = f" The last failure: {result.errors[-1]}" if result.errors else ""
    _draw_heading(top, result, f"There is no model to show.{last}", trusted=False)
    draw_progress(rest.subplots(), result)
    return figure


def _draw_heading(figure: SubFigure, result: Result, finding: str, trusted: bool) -> None:
    history = history_of(result)
    best = history.problem.goal.headline(history) if result.x is not None else "No answer"
    counts = {"Points": len(result.y), "Given": len(result.y) - result.nfev}
    counts["Failed"] = sum(error is not None for error in result.errors)
    tally = "".join(f"{kind}: {count}. " for kind, count in counts.items() if count)
    place: Style = {"x": 0.01, "va": "top", "parse_math": False}
    figure.text(y=0.92, s=best, size=16, weight="bold", **place)
    figure.text(y=0.68, s=wrapped(f"{tally}{result.message}", 150), **place)
    style: Style = {} if trusted else {"color": RED, "weight": "bold"}
    figure.text(y=0.36, s=wrapped(finding, 130), **place, **style)
