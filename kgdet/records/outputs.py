"""The named outputs of one result, and their form in a journal.

An output is an array of numbers, with no dimensions for one number. Anything else is only kept: a
text as it is, and the rest as what JSON can hold of it.
"""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from kgdet.space.criteria import output_names
from kgdet.support.arguments import quoted, shortened

Outputs = dict[str, Any]

MAX_NUMBERS = 100_000
_LONGEST_TEXT = 1_000_000


@dataclass(frozen=True)
class Unread:
    """Takes the place of an output that a run's files lack. It fails the run only if it is used."""

    reason: str


def refuse_unread(outputs: Mapping[str, Any]) -> None:
    for value in outputs.values():
        if isinstance(value, Unread):
            raise ValueError(value.reason)


def read_outputs(returned: Any) -> Outputs:
    """Return a copy of what `f` returned. A bare number or array is named y."""
    keys = returned.keys() if hasattr(returned, "keys") else ()
    if isinstance(returned, Mapping) or (len(keys) and all(isinstance(k, str) for k in keys)):
        return {str(name): _output(returned[name]) for name in keys}
    if not isinstance(y := _output(returned), np.ndarray):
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
    return {name: _encoded(value) for name, value in outputs.items() if name in kept}


def from_json(stored: Any) -> Outputs:
    if not isinstance(stored, dict):
        raise ValueError(f"outputs is {quoted(stored)}, and no object. Mend the line.")
    return {name: _decoded(value) for name, value in stored.items()}


def _output(value: Any) -> Any:
    if isinstance(value, Unread):
        return value
    if isinstance(value, str):
        return shortened(str(value), _LONGEST_TEXT)
    try:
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


def _encoded(value: Any) -> Any:
    if isinstance(value, Unread):
        return {"unread": value.reason}
    if not isinstance(value, np.ndarray):
        return value if isinstance(value, str) else {"value": value}
    if value.dtype.kind == "c":
        return {"real": _encoded(value.real), "imag": _encoded(value.imag)}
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
    return _output(stored)
