"""What one call of the user's function gave."""

import math
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Outcome:
    """What a call gave: plain data, which survives the trip from any worker.

    Attributes:
        values: The objective, then the constraints; None if the call failed.
        error: Why it failed.
        trace: The traceback, if it failed by raising.
    """

    values: tuple[float, ...] | None
    error: str | None = None
    trace: str | None = None

    @classmethod
    def of(cls, returned: Any, n_constraints: int) -> "Outcome":
        """Read a returned value. NaN, inf and None are failures, and the wrong form is an error."""
        if returned is None:
            return cls(None, "returned None")
        try:
            values = tuple(_numbers(returned))
        except (TypeError, ValueError):
            values = ()
        if len(values) in (1, 1 + n_constraints) and not all(map(math.isfinite, values)):
            return cls(None, f"returned {values[0] if len(values) == 1 else values}")
        if len(values) != 1 + n_constraints:
            form = f"(y, g1, …) with {1 + n_constraints} numbers" if n_constraints else "one number"
            raise ValueError(
                f"The result is {returned!r:.200}, but with n_constraints={n_constraints} it must "
                f"be {form}, or None for a failure."
            )
        return cls(values)

    @classmethod
    def raised(cls, error: BaseException) -> "Outcome":
        reason = "".join(traceback.format_exception_only(error)).strip()
        return cls(None, reason, "".join(traceback.format_exception(error)))


def _numbers(returned: Any) -> list[float]:
    if returned is None or returned is np.ma.masked or type(returned).__name__ == "NAType":
        return [math.nan]
    if hasattr(returned, "to_numpy"):  # iterating over a data frame gives its columns' names
        returned = np.asarray(returned)
    if hasattr(returned, "tolist"):
        returned = returned.tolist()
    if isinstance(returned, str | bytes | Mapping | set):
        raise TypeError
    if np.iterable(returned):
        return [number for item in returned for number in _numbers(item)]
    try:
        return [float(returned)]
    except OverflowError:
        return [math.inf]
