"""What one call of the user's function gave: its named outputs, or why it failed.

An output is an array of numbers, with no dimensions for one number. Anything else is only kept: a
text as it is, and the rest as what JSON can hold of it.
"""

import json
import math
import subprocess
import sys
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from kgdet.records.columns import find_columns
from kgdet.space.criteria import output_names
from kgdet.support.arguments import quoted, shortened

Outputs = dict[str, Any]

MAX_NUMBERS = 100_000
_LONGEST_TEXT = 1_000_000

# A constraint of −inf, as the log of no violation gives, is met. JSON has no infinity.
LOWEST = -sys.float_info.max
# The characters that are kept of an error's text, and of each stream of a program.
_LONGEST_ERROR, _LONGEST_OUTPUT = 3000, 1000
_NAMED_OUTPUTS = ' A dict of outputs needs an objective, as in objective="mass".'


@dataclass(frozen=True)
class Unread:
    """Takes the place of an output that a run's files lack. It fails the run only if it is used."""

    reason: str


class TooLarge(Unread):
    """Takes the place of an output that is past the limit, and so is never copied."""


def refuse_unread(outputs: Mapping[str, Any]) -> None:
    for value in outputs.values():
        if isinstance(value, Unread):
            raise ValueError(value.reason)


def read_outputs(returned: Any) -> Outputs:
    """Return a copy of what `f` returned. A bare number or array is named y."""
    keys = returned.keys() if hasattr(returned, "keys") else ()
    if isinstance(returned, Mapping) or (len(keys) and all(isinstance(k, str) for k in keys)):
        return {str(name): _output(returned[name]) for name in keys}
    if not isinstance(y := _output(returned), np.ndarray | TooLarge):
        raise ValueError(
            f"The result is {quoted(returned)}, but it must be a dict of outputs, a number, an "
            "array, or None for a failure."
        )
    return {"y": y}


def bare_outputs(values: Sequence[float]) -> Outputs:
    """Return a value and its constraints as the outputs y, g1, …."""
    return dict(zip(output_names(len(values) - 1), map(np.array, values), strict=True))


def agree(one: Outputs, other: Outputs, tolerance: float = 0.0) -> bool:
    """Tell whether the outputs that both have are the same, to this share of their size."""

    def same(a: Any, b: Any) -> bool:
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            return a.shape == b.shape and np.allclose(a, b, tolerance, 0, equal_nan=True)
        return type(a) is type(b) and a == b

    return all(same(one[name], other[name]) for name in one.keys() & other.keys())


def is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


def is_finite(value: Any) -> bool:
    return is_real(value) and bool(np.isfinite(value).all())


def count_of(outputs: Outputs) -> int:
    return sum(value.size for value in outputs.values() if isinstance(value, np.ndarray))


def too_large(count: int) -> str:
    return (
        f"The result holds {count:,} numbers or more, past the limit of {MAX_NUMBERS:,}, so a "
        "journal lacks its largest outputs. Return fewer."
    )


def usual_shape(counts: Mapping[tuple[int, ...], int]) -> tuple[int, ...]:
    """Return the largest that two results share, or else of all: a run that ends early is short."""
    return max([shape for shape in counts if counts[shape] > 1] or counts, key=math.prod)


def has_numbers(value: Any) -> bool:
    return is_real(value) and bool(np.isfinite(value).any())


def described(outputs: Outputs) -> str:
    """List the names and the shapes."""

    def form(value: Any) -> str:
        if not isinstance(value, np.ndarray):
            return "no number"
        return f"shape {value.shape}" if value.ndim else "a number"

    return shortened(", ".join(f"{n!r} ({form(v)})" for n, v in outputs.items()) or "nothing", 2000)


def to_json(outputs: Outputs) -> dict[str, Any]:
    """Return the outputs to the last bit. Past the limit, the largest are left out."""
    kept, room = set(), MAX_NUMBERS
    for name in sorted(outputs, key=lambda name: count_of({name: outputs[name]})):
        if (room := room - count_of({name: outputs[name]})) >= 0:
            kept.add(name)
    return {name: encoded(value) for name, value in outputs.items() if name in kept}


def from_json(stored: Any) -> Outputs:
    if not isinstance(stored, dict):
        raise ValueError(f"outputs is {quoted(stored)}, and no object. Mend the line.")
    return {name: _decoded(value) for name, value in stored.items()}


def _output(value: Any, most: float = MAX_NUMBERS) -> Any:
    if isinstance(value, Unread):
        return value
    if isinstance(value, str):
        return shortened(str(value), _LONGEST_TEXT)
    try:
        size = (
            len(value)
            if isinstance(value, list | tuple)
            else math.prod(getattr(value, "shape", ()))
        )
        if size > most:
            return TooLarge(too_large(size))
        return _array(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    try:
        text = json.dumps(value, allow_nan=False, default=lambda each: each.tolist())
        return json.loads(text) if len(text) <= _LONGEST_TEXT else quoted(value)
    except Exception:  # an output that nothing uses must never cost a result
        return quoted(value)


def _array(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(np.result_type(value, float)), math.nan)
    array = np.asarray(_untensored(value))
    if array.dtype.kind == "O":
        if not all(_is_missing(each) or isinstance(each, Number) for each in array.flat):
            raise TypeError
        numbers = [math.nan if _is_missing(each) else float(each) for each in array.flat]
        array = np.reshape(numbers, array.shape)
    if array.dtype.kind not in "biufc":
        raise TypeError
    return np.array(array, dtype=complex if array.dtype.kind == "c" else float)


def _untensored(value: Any) -> Any:
    if hasattr(value, "detach"):
        return value.tolist()
    has_tensors = isinstance(value, list | tuple) and value and hasattr(value[0], "detach")
    return [*map(_untensored, value)] if has_tensors else value


def _is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType"


def encoded(value: Any) -> Any:
    if isinstance(value, Unread):
        return {"unread": value.reason}
    if not isinstance(value, np.ndarray):
        return value if isinstance(value, str) else {"value": value}
    if value.dtype.kind == "c":
        return {"real": encoded(value.real), "imag": encoded(value.imag)}
    if np.isfinite(value).all():
        return value.tolist()
    return {
        "numbers": np.where(np.isfinite(value), value.astype(object), value.astype(str)).tolist()
    }


def _decoded(stored: Any) -> Any:
    match stored:
        case {"value": value}:
            return value
        case {"unread": reason}:
            return Unread(str(reason))
        case {"numbers": numbers}:
            return np.array(numbers, dtype=object).astype(float)
        case {"real": real, "imag": imag}:
            value = _decoded(real).astype(complex)
            value.imag = _decoded(imag)
            return value
    return _output(stored, math.inf)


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
            if (
                is_bare
                and is_real(outputs["y"])
                and outputs["y"].size
                and not np.isfinite(outputs["y"]).any()
            ):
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
