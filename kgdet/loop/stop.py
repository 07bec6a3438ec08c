"""The rules that end a run before its budget."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np

from kgdet.records.history import History
from kgdet.support.arguments import check_count, quoted
from kgdet.support.storage import opened, public, stamped

# One fit can be overconfident, so the expected gain must stay low for this many steps in a row.
LOW_GAIN_STEPS = 5


@public
@dataclass(frozen=True, kw_only=True)
class Stop:
    """Ends a run at the first of these rules to hold. `Result.message` then names the rule.

    No more points are asked for, and the evaluations in flight finish.

    Attributes:
        target: A value of `f` that is good enough, at a feasible point.
        patience: How many evaluations in a row, after the start, may go without a gain.
            Failures count. While no point is feasible, a new low of the largest violation or of
            their sum is a gain. With several objectives, any change of the front is. With cases or
            scatter it is at least the number of runs from one complete design to the next.
        tolerance: What a gain in `f` must exceed to count for `patience`. Small gains add up.
        seconds: The time since the call began, or since the `Optimizer` was made.
        expected_gain: Stops once `Result.expected_gain` has been below this for five steps.

    Example:
        ```python
        kgdet.minimize(f, bounds, 200, stop=kgdet.Stop(patience=25, seconds=8 * 3600))
        ```
    """

    target: float | None = None
    patience: int | None = None
    tolerance: float = 0.0
    seconds: float | None = None
    expected_gain: float | None = None

    def __post_init__(self) -> None:
        if self.patience is not None:
            check_count("patience", self.patience, least=1)
        _check_number("tolerance", self.tolerance, least=0)
        for name, least in (("target", -math.inf), ("seconds", 0), ("expected_gain", 0)):
            if getattr(self, name) is not None:
                _check_number(name, getattr(self, name), least)
        if self.tolerance and self.patience is None:
            raise ValueError(
                "tolerance is given without patience, the only rule that it serves: give the "
                "number of evaluations that may go without such a gain."
            )

    def __getstate__(self) -> dict[str, Any]:
        return stamped(asdict(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state, self))


def reason_to_stop(
    stop: Stop, history: History, start_size: int, seconds: float, gains: Sequence[float]
) -> str | None:
    """Return the message of the first rule that holds. `gains` has each step's expected gain."""
    goal, sign = history.problem.goal, history.problem.sign
    if stop.target is not None and goal.reaches(history, sign * stop.target):
        return f"Stopped by target: a value of {stop.target} or better is reached."
    patience = stop.patience and max(stop.patience, goal.least_patience(history))
    if patience and _stalled(history, start_size, stop.tolerance) >= patience:
        return (
            f"Stopped by patience: {patience} evaluations in a row brought no gain above "
            f"{stop.tolerance}."
        )
    if stop.seconds is not None and seconds >= stop.seconds:
        return f"Stopped by seconds: {stop.seconds} seconds have passed."
    latest = gains[-LOW_GAIN_STEPS:]
    if stop.expected_gain and sum(gain < stop.expected_gain for gain in latest) == LOW_GAIN_STEPS:
        return (
            f"Stopped by expected_gain: the model expected less than {stop.expected_gain} for "
            f"{LOW_GAIN_STEPS} steps in a row."
        )
    return None


def _stalled(history: History, start_size: int, tolerance: float) -> int:
    """Return how many evaluations have come after both the start and the last gain."""
    goal, m, count, seen = history.problem.goal, history.problem.n_objectives, 0, 0
    progress, gains = goal.progress(history, history.records), np.empty((0, m))
    least = (math.inf, math.inf)  # the largest violation, and their sum
    for record, cost, eligible in zip(history.records, *progress, strict=True):
        closer = False
        if not len(gains) and record.values and history.admits(record.point):
            excesses = [0.0, *(g for g in record.values[m:] if g > 0)]
            before, least = least, (min(least[0], max(excesses)), min(least[1], sum(excesses)))
            closer = least != before
        if eligible and goal.is_gain(cost, gains, tolerance):
            gains, count = np.vstack([gains, cost]), 0
        elif closer:
            count = 0
        elif seen >= start_size and not record.given:
            count += 1
        seen += history.admits(record.point)
    return count


def _check_number(name: str, value: Any, least: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} is {quoted(value)}: give a finite number.")
    if float(value) < least:
        raise ValueError(f"{name} is {value}: give a number of {least} or more.")
