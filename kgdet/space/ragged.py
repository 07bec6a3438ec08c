"""Outputs that have another length in each case, brought to one.

A model takes them stretched, so that the same share of the way along each curve lies side by side.
A table takes them padded.
"""

import math
from collections.abc import Sequence

import numpy as np

from kgdet.support.arrays import Array


def stretched(values: Sequence[np.ndarray]) -> Array:
    """Stack arrays. If their shapes differ they are flattened, and the shorter repeat elements."""
    if len({value.shape for value in values}) == 1:
        return np.stack(values)
    size = max(value.size for value in values)
    return np.stack([value.ravel()[np.arange(size) * value.size // size] for value in values])


def unstretched(stack: Array, shape: tuple[int, ...]) -> Array:
    """Undo that along the last axis, for an array of this shape."""
    count = math.prod(shape)
    places = -(-np.arange(count) * stack.shape[-1] // count)
    return stack[..., places].reshape(*stack.shape[:-1], *shape)


def padded(values: Sequence[np.ndarray]) -> Array:
    """Stack arrays, with NaN past the end of the shorter."""
    if len({value.shape for value in values}) == 1:
        return np.stack(values)
    ndim = max(value.ndim for value in values)
    values = [value.reshape(value.shape + (1,) * (ndim - value.ndim)) for value in values]
    stack = np.full((len(values), *np.max([value.shape for value in values], axis=0)), math.nan)
    for row, value in zip(stack, values, strict=True):
        row[*map(slice, value.shape)] = value
    return stack


def unpadded(values: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Cut off the ends that are NaN in all of these arrays, which have one shape."""
    if not (known := np.argwhere(~np.isnan(values).all(axis=0))).size:
        return [*values]
    return [value[*map(slice, known.max(axis=0) + 1)] for value in values]
