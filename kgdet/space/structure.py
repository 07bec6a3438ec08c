"""A formula as the largest of smooth pieces, or as a sum of squares.

Pieces and residuals lie along one more dimension, between the batch's and the node's own.
"""

import math

import numpy as np

from kgdet.space.arithmetic import Arithmetic, aligned, flattened, indexed, joined
from kgdet.space.linear import is_maximum, peeled
from kgdet.space.syntax import OPERATORS, Node
from kgdet.support.arrays import Array

# A sum of two maxima has a piece for each pair. Past this many, the second keeps its corners.
_MOST_PAIRS = 256


def has_corners(node: Node) -> bool:
    return node.kind in ("abs", "max", "min") or any(map(has_corners, node.parts))


def pieces(node: Node, sign: int, value_of: Arithmetic) -> Array:
    """Return the pieces whose largest is sign × node, to the last bit."""
    axis = value_of.batch_dims
    if is_maximum(node, sign):
        signs = (1, -1) if node.kind == "abs" else (sign,)
        parts = [pieces(part, each, value_of) for part in node.parts for each in signs]
        if len(parts) == 1:
            return flattened(parts[0], axis)
        return joined(aligned(parts, node, axis + 1), axis)
    if has_corners(node):
        if node.kind == "negative":
            return pieces(node.parts[0], -sign, value_of)
        if node.kind == "index":
            return indexed(pieces(node.parts[0], sign, value_of), node, axis + 1)
        if node.kind == "terms":
            return _pieces_of_sum(node, sign, value_of)
        if node.kind == "factors" and peeled(node)[0] is not node:
            return _pieces_of_multiple(node, sign, value_of)
    value = np.expand_dims(value_of(node), axis)
    return value if sign > 0 else -value


def _pieces_of_sum(node: Node, sign: int, value_of: Arithmetic) -> Array:
    axis = value_of.batch_dims
    total = pieces(node.parts[0], sign, value_of)
    for operator, part in zip(node.detail[1:], node.parts[1:], strict=True):
        term = pieces(part, sign if operator == "+" else -sign, value_of)
        total, term = aligned([total, term], node, axis + 1)
        ours, theirs = total.shape[axis], term.shape[axis]
        if min(ours, theirs) > 1 and ours * theirs > _MOST_PAIRS:
            term = term.max(axis, keepdims=True)
        elif min(ours, theirs) > 1:
            total, term = total.repeat(theirs, axis), joined([term] * ours, axis)
        total = total + term
    return total


def _pieces_of_multiple(node: Node, sign: int, value_of: Arithmetic) -> Array:
    sign *= math.prod(-1 for part in node.parts if (part.number or 0) < 0)
    product: Array = np.ones(())
    for operator, part in zip(node.detail, node.parts, strict=True):
        factor = pieces(part, sign, value_of) if part.number is None else abs(part.number)
        product = OPERATORS[operator](product, factor)
    return product


def residuals(node: Node, value_of: Arithmetic, signed: bool = True) -> Array | None:
    """Return r if the node rises with sum(r**2). Unless `signed`, it must never be negative."""
    core, scale, offset = peeled(node)
    if scale <= 0 or (offset < 0 and not signed):
        return None
    if core.kind in ("sqrt", "exp") or (signed and core.kind in ("log", "log10")):
        return residuals(core.parts[0], value_of)
    if core.kind == "rms":
        return _means(np.expand_dims(value_of(core.parts[0]), value_of.batch_dims), value_of)
    rises = core.kind == "power" and (core.parts[1].number or 0) > 0
    if rises and (inner := residuals(core.parts[0], value_of, signed=False)) is not None:
        return inner
    return _roots(core, value_of, signed)


def _roots(node: Node, value_of: Arithmetic, signed: bool, weight: float = 1.0) -> Array | None:
    """Return what has weight × node as the sum of its squares, but for a constant."""
    core, scale, offset = peeled(node)
    axis, weight = value_of.batch_dims, weight * scale
    if weight <= 0 or (offset < 0 and not signed):
        return None
    if core.kind in ("sum", "mean"):
        if (roots := _roots(core.parts[0], value_of, signed, weight)) is None:
            return None
        return flattened(roots, axis) if core.kind == "sum" else _means(roots, value_of)
    if core.kind == "terms":
        terms = []
        for operator, part in zip(core.detail, core.parts, strict=True):
            sign = 1 if operator == "+" else -1
            if part.number is None or (sign * part.number < 0 and not signed):
                if (roots := _roots(part, value_of, signed, sign * weight)) is None:
                    return None
                terms.append(roots)
        return joined(aligned(terms, core, axis + 1), axis)
    if (base := _base_of_square(core)) is None:
        return None
    roots = np.expand_dims(value_of(base.parts[0] if base.kind in ("abs", "rms") else base), axis)
    roots = _means(roots, value_of) if base.kind == "rms" else roots
    return roots if weight == 1 else math.sqrt(weight) * roots


def _base_of_square(node: Node) -> Node | None:
    squared = node.kind == "power" and node.parts[1].number == 2
    doubled = node.kind == "factors" and node.detail == ("*", "*")
    return node.parts[0] if squared or (doubled and node.parts[0] == node.parts[1]) else None


def _means(roots: Array, value_of: Arithmetic) -> Array:
    """Return the roots of the mean over the node's own dimensions."""
    axis = value_of.batch_dims
    return flattened(roots, axis) / math.sqrt(math.prod(roots.shape[axis + 1 :]))
