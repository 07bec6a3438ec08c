"""A run on one page."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure, FigureBase

from kgdet.loop.result import Result, final_model_of, history_of, with_quick_model
from kgdet.loop.uncertainty import Uncertainty
from kgdet.plots.calibration import MOST_BARS, draw_calibration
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


class Section(NamedTuple):
    """One picture, as wide as the page and so many inches high."""

    title: str
    height: float
    draw: Callable[[FigureBase], None]


@dataclass
class Review:
    """What a report says of a run's model, and its pictures.

    Attributes:
        result: The run, with the model that they are from.
        finding: Whether to trust that, in a sentence or two.
        intervals: A calibration's, or why it has none.
    """

    result: Result
    finding: str
    trusted: bool
    intervals: Uncertainty | str | None = None
    sections: list[Section] = field(default_factory=list)

    @property
    def headline(self) -> str:
        history = history_of(self.result)
        return "No answer" if self.result.x is None else history.problem.goal.headline(history)


def report(result: Result, *, progress: bool | None = None) -> Figure:
    """Show a run on one page: its progress, importance, slices, and the model's accuracy.

    The heading says in red when the model is too poor to trust. A run with no success gets its
    progress alone. Of more than 20 variables, the page shows the 20 that matter most. It also
    shows the front of several objectives, the first three arrays that the formulas use, each case
    at the answer, the parts against their limits, and a calibration's intervals and residuals.
    Of more than 600 results, the model takes the best 300 and 300 that lie apart.

    Args:
        result: What `minimize`, `maximize`, `Optimizer.result` or `load` returned.
        progress: Whether to show a progress bar. By default, a run of over 500 results has one
            on a terminal and in a notebook.

    Example:
        >>> plots.report(result).savefig("report.pdf")
    """
    with reviewed(result, progress) as review:
        heights = [_HEADING, *(section.height for section in review.sections)]
        figure = Canvas(_WIDTH, sum(heights))
        top, *parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
        _draw_heading(top, review)
        for section, part in zip(review.sections, parts, strict=True):
            section.draw(part)
    return figure


@contextmanager
def reviewed(result: Result, progress: bool | None) -> Iterator[Review]:
    """Yield the review, whose drawing is the last stage of the progress bar."""
    check_result(result)
    if progress is None and len(result.y) <= _FEW_RESULTS:
        progress = False
    with _stages(progress) as advance:
        quick = with_quick_model(result)
        yield (
            _without_model(result) if final_model_of(quick) is None else _with_model(quick, advance)
        )
        advance()


@contextmanager
def _stages(progress: bool | None) -> Iterator[Callable[[], None]]:
    """Yield what ends a stage. The bar's clock ticks meanwhile, since one may take seconds."""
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


def _with_model(result: Result, advance: Callable[[], None]) -> Review:
    advance()
    space, indices, intervals = (
        history_of(result).space.designs,
        result.importance(),
        _intervals(result),
    )
    kept = by_importance(indices)[:_MOST_VARIABLES]
    advance()
    predictions, arrays = Predictions.of_result(result), used_arrays(result)[:_MOST_ARRAYS]
    advance()
    review, m = Review(result, *verdict(result), intervals), len(predictions)
    undetermined = intervals.undetermined if isinstance(intervals, Uncertainty) else []
    if undetermined:
        review.finding += f" The measurements leave undetermined: {', '.join(undetermined)}."

    def add(title: str, height: float, draw: Callable[..., None], **arguments: object) -> None:
        review.sections.append(Section(title, height, partial(draw, **arguments)))

    def overview(figure: FigureBase) -> None:
        left, right = figure.subplots(1, 2, width_ratios=[3, 2])
        draw_progress(left, result)
        draw_importance(right, {name: indices[name] for name in kept}, result)
        some = f": the first {len(kept)} of {len(indices)}" if len(kept) < len(indices) else ""
        right.set_title(f"Importance{some}", fontsize="medium")

    def responses(figure: FigureBase) -> None:
        for place, name in enumerate(arrays, 1):
            draw_response(figure.add_subplot(1, len(arrays), place), result, name)

    add("Progress and importance", max(3.4, 0.8 + 0.33 * len(kept) * (1 + m) / 2), overview)
    if m > 1:
        add("The front", 0.6 + 3.3 * pairs_grid(result)[0], draw_front, result=result)
    if result.cases:
        add("Each case", 1.3 + 0.2 * len(result.cases), draw_cases, result=result)
    if result.reliability and (limits := len(limit_names(result)[:MOST_LIMITS])):
        add("The parts", 0.4 + 2.4 * grid_for(limits)[0], draw_scatter, result=result)
    if arrays:
        add("Responses", 3.4, responses)
    if intervals is not None:
        height = max(3.4, 1 + 0.36 * min(space.real.sum(), MOST_BARS))
        add("The calibration", height, draw_calibration, result=result, found=intervals)
    slices = {"names": [name for name in space.names if name in kept], "undetermined": undetermined}
    add("Slices", m * (1 + 2.3 * grid_for(len(kept))[0]), draw_slices, result=result, **slices)
    add("The model's accuracy", m * 3.4, draw_predictions, each=predictions)
    return review


def _intervals(result: Result) -> Uncertainty | str | None:
    if result.x is None or history_of(result).problem.why_no_calibration():
        return None
    try:
        return result.uncertainty(seed=0)
    except ValueError as error:
        return str(error)


def _without_model(result: Result) -> Review:
    last = f" The last failure: {result.errors[-1]}" if result.errors else ""
    only = Section("Progress", 4, lambda figure: draw_progress(figure.subplots(), result))
    return Review(result, f"There is no model to show.{last}", trusted=False, sections=[only])


def _draw_heading(figure: FigureBase, review: Review) -> None:
    result = review.result
    counts = {"Points": len(result.y), "Given": len(result.y) - result.nfev}
    counts["Failed"] = sum(error is not None for error in result.errors)
    tally = "".join(f"{kind}: {count}. " for kind, count in counts.items() if count)
    place: Style = {"x": 0.01, "va": "top", "parse_math": False}
    figure.text(y=0.92, s=review.headline, size=16, weight="bold", **place)
    figure.text(y=0.68, s=wrapped(f"{tally}{result.message}", 150), **place)
    style: Style = {} if review.trusted else {"color": RED, "weight": "bold"}
    figure.text(y=0.36, s=wrapped(review.finding, 130 + 20 * review.trusted), **place, **style)
