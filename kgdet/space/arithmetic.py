"""The value of a parsed formula, for a whole batch at once."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kgdet.space.syntax import ELEMENTWISE, EXTREMES, OPERATORS, Node
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

_WITH_POLES = (np.divide, np.power, np.exp, np.log, np.log10)
_SMALL = 20  # elements, which are quicker to allocate than to check for reuse
_SHORT = 12  # NumPy is slow to reduce rows shorter than this


class Arithmetic:
    """Evaluates nodes. Each array has `batch_dims` leading dimensions, and then its own shape.

    The caller silences NumPy's warnings. With `finite`, a pole gives NaN and not infinity.
    """

    def __init__(self, values: Mapping[str, Any], batch_dims: int, *, finite: bool = False) -> None:
        self._values, self.batch_dims, self._finite = values, batch_dims, finite

    def __call__(self, node: Node) -> Array:
        kind, dims = node.kind, self.batch_dims
        if kind == "number":
            return np.array(node.detail, ndmin=dims)
        if kind == "name":
            return self._value_of(node.detail)
        value = self(node.parts[0])
        if kind == "index":
            return indexed(value, node, dims)
        if kind == "kept":
            return _kept(value, node, dims)
        if kind == "negative":
            return np.negative(value)
        if kind in ELEMENTWISE:
            return self._applied(ELEMENTWISE[kind], value)
        if len(node.parts) == 1:
            return _reduced(kind, flattened(value, dims))
        if kind == "power" and node.parts[1].number == 2:
            return self._defined(np.square(value))
        # Once a result is ours to overwrite, that saves most of the time on large arrays.
        spare = len(node.parts[0].parts) > 1
        for place, part in enumerate(node.parts[1:], 1):
            other = self(part)
            if value.ndim > dims or other.ndim > dims:
                value, other = aligned([value, other], node, dims)
            operation = EXTREMES.get(kind) or OPERATORS[node.detail[place] if node.detail else "**"]
            fits = spare and value.size > _SMALL and value.shape == np.broadcast(value, other).shape
            value = self._applied(operation, value, other, out=value if fits else None)
            spare = True
        return value

    def _value_of(self, name: str) -> Array:
        value = np.asarray(self._values[name])
        if value.dtype.kind not in "biuf" or 0 in value.shape[self.batch_dims :]:
            raise ValueError(f"{quoted(name)} is {quoted(value.tolist())}: it must hold numbers.")
        return value.astype(float, copy=False)

    def _applied(self, operation: np.ufunc, *arguments: Array, out: Array | None = None) -> Array:
        value = operation(*arguments, out=out)
        return self._defined(value) if self._finite and operation in _WITH_POLES else value

    def _defined(self, value: Array) -> Array:
        return np.where(np.isinf(value), np.nan, value) if self._finite else value


def aligned(arrays: list[Array], node: Node, dims: int) -> list[Array]:
    """Return the values of a node's parts with room for each number to meet the arrays."""
    shapes = list(dict.fromkeys(array.shape[dims:] for array in arrays if array.ndim > dims))
    if not shapes:
        return arrays
    if len(shapes) > 1:
        parts = " and ".join(quoted(part.text) for part in node.parts)
        raise ValueError(
            f"{parts} have the shapes {shapes[0]} and {shapes[1]}: make them equal, or reduce one "
            "to a number."
        )
    room = (..., *[None] * len(shapes[0]))
    return [array if array.ndim > dims else array[room] for array in arrays]


def indexed(array: Array, node: Node, dims: int) -> Array:
    """Return what an index node takes from the value of its part."""
    index, whole, shape = node.detail, quoted(node.parts[0].text), array.shape[dims:]
    if not shape:
        raise ValueError(f"{whole} is one number, so it has no {node.text:.200}: drop the index.")
    found = range(shape[0])[index] if isinstance(index, slice) else -shape[0] <= index < shape[0]
    if not found:
        raise ValueError(
            f"{node.text:.200} is out of range, since {whole} has the shape {shape}: count from 0 "
            f"to {shape[0] - 1}."
        )
    return array[(*[slice(None)] * dims, index)]


def _kept(array: Array, node: Node, dims: int) -> Array:
    if not (shape := array.shape[dims:]):
        return array
    if shape != (len(node.detail),):
        raise ValueError(
            f"{quoted(node.text)} has the shape {shape}, and a measurement beside it "
            f"{(len(node.detail),)}: make them equal."
        )
    return array[..., np.array(node.detail)]


def flattened(array: Array, dims: int) -> Array:
    """Return the array with all that follows its first `dims` dimensions in one."""
    return array.reshape(*array.shape[:dims], math.prod(array.shape[dims:]))


def joined(arrays: Sequence[Array], axis: int) -> Array:
    """Concatenate along one dimension, and broadcast along the others."""
    if len(arrays) == 1:
        return arrays[0]
    shape = np.broadcast_shapes(*((*a.shape[:axis], 1, *a.shape[axis + 1 :]) for a in arrays))
    before, after = shape[:axis], shape[axis + 1 :]
    whole = [np.broadcast_to(array, (*before, array.shape[axis], *after)) for array in arrays]
    return np.concatenate(whole, axis)


def _reduced(function: str, rows: Array) -> Array:
    count = rows.shape[-1]
    if function in EXTREMES:
        if count < _SHORT:
            return functools.reduce(EXTREMES[function], np.moveaxis(rows, -1, 0))
        return EXTREMES[function].reduce(rows, axis=-1)
    if function == "rms":
        return np.sqrt(np.einsum("...i,...i", rows, rows) / count)
    total = np.einsum("...i->...", rows)
    return total if function == "sum" else total / count
