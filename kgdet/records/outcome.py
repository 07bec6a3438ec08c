"""What one call of the user's function gave."""

import math
import subprocess
import sys
import traceback
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kgdet.records.columns import find_columns
from kgdet.records.outputs import Outputs, bare_outputs, read_outputs
from kgdet.support.arguments import quoted, shortened

# A constraint of −inf, as the log of no violation gives, is met. JSON has no infinity.
LOWEST = -sys.float_info.max
# The characters that are kept of an error's text, and of each stream of a program.
_LONGEST_ERROR, _LONGEST_OUTPUT = 3000, 1000
_NAMED_OUTPUTS = ' A dict of outputs needs an objective, as in objective="mass".'


class TooManyNumbers(ValueError):
    """A result has more numbers than it should, and none of them marks a failure."""


@dataclass(frozen=True)
class Outcome:
    """What a call gave: plain data, which survives the trip from any worker.

    Attributes:
        outputs: What it gave, by name; None if it failed.
        error: Why it failed.
        trace: The traceback, if it failed by raising.
        too_many: Whether it failed only by returning more numbers than `n_constraints` allows.
        folders: Those in which it ran outside programs.
        notices: What the user should hear of those programs, as pairs of a topic and a text.
    """

    outputs: Outputs | None
    error: str | None = None
    trace: str | None = None
    too_many: bool = False
    folders: tuple[str, ...] = ()
    notices: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, returned: Any, n_constraints: int | None) -> "Outcome":
        """Read a returned value. NaN, inf and None are failures, and the wrong form is an error.

        With None for `n_constraints` it is read as outputs, and otherwise as y, g1, ….
        """
        if returned is None:
            return cls(None, "returned None")
        if n_constraints is None:
            outputs = read_outputs(returned)
            is_bare = [*outputs] == ["y"] and not hasattr(returned, "keys")
            if is_bare and outputs["y"].size and not np.isfinite(outputs["y"]).any():
                return cls(None, f"returned {outputs['y'].flat[0]}")
            return cls(outputs)
        try:
            numbers = _numbers(_in_order(returned, n_constraints))
        except (TypeError, ValueError):
            numbers = []
        values = (*numbers[:1], *(LOWEST if g == -math.inf else g for g in numbers[1:]))
        finite = all(map(math.isfinite, values))
        if len(values) in (1, 1 + n_constraints) and not finite:
            return cls(None, f"returned {numbers[0] if len(numbers) == 1 else tuple(numbers)}")
        if len(values) != 1 + n_constraints:
            form = f"(y, g1, …) with {1 + n_constraints} numbers" if n_constraints else "one number"
            too_many = len(values) > 1 + n_constraints and all(map(math.isfinite, numbers))
            raise (TooManyNumbers if too_many else ValueError)(
                f"The result is {quoted(returned)}, but with n_constraints={n_constraints} it must "
                f"be {form}, or None for a failure.{_NAMED_OUTPUTS * isinstance(returned, Mapping)}"
            )
        return cls(bare_outputs(values))

    @classmethod
    def raised(cls, error: BaseException) -> "Outcome":
        too_many = isinstance(error, TooManyNumbers)
        if too_many:
            error = ValueError(*error.args)
        reason = shortened("".join(traceback.format_exception_only(error)).strip(), _LONGEST_ERROR)
        parts = traceback.format_exception(error)
        trace = "".join(shortened(part, _LONGEST_ERROR) for part in parts).strip()
        output = _captured_output(error)
        return cls(None, reason + output, trace + output, too_many)


def _captured_output(error: BaseException) -> str:
    """Return the end of what a failed program printed, which its exception never shows."""
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    streams = (
        (name, stream.decode(errors="replace") if isinstance(stream, bytes) else str(stream or ""))
        for link in chain
        if isinstance(link, subprocess.CalledProcessError | subprocess.TimeoutExpired)
        for name, stream in (("output", link.stdout), ("error", link.stderr))
    )
    ends = {name: text.strip()[-_LONGEST_OUTPUT:] for name, text in streams if text.strip()}
    return "".join(f"\nIts standard {name} ends:\n{end}" for name, end in ends.items())


def _in_order(returned: Any, n_constraints: int) -> Any:
    """Read a row of a data frame as `y0`'s columns are read."""
    if not (n_constraints and hasattr(returned, "to_numpy") and hasattr(returned, "keys")):
        return returned
    labels, cells = list(returned.keys()), returned.to_numpy().ravel()
    if not len(labels) == len(cells) == 1 + n_constraints:
        return returned
    return cells[find_columns(labels, (), n_constraints)[0]]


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
        return [math.inf if returned > 0 else -math.inf]
