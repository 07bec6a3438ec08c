"""What a parsed formula is: linear, a plain limit, the largest of pieces, or a sum of squares.

Pieces and residuals lie along one more dimension, between the batch's and the node's own.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from kgdet.space.arithmetic import Arithmetic, aligned, flattened, indexed, joined
from kgdet.space.syntax import OPERATORS, Node, checked
from kgdet.support.arrays import Array

# A sum of two maxima has a piece for each pair. Past this many, the second keeps its corners.
_MOST_PAIRS = 256


class Limit(NamedTuple):
    """Says that sign × (value − constant) ≤ 0 in every element: +1 is an upper limit."""

    name: str
    sign: int
    constant: float


def coefficients(node: Node, names: list[str]) -> Array | None:
    """Return the coefficient of each name and then the constant; None if it is not linear."""
    if node.kind == "number":
        return np.append(np.zeros(len(names)), node.detail)
    if node.kind == "name":
        return np.eye(1, len(names) + 1, names.index(node.detail))[0]
    rows = [coefficients(part, names) for part in node.parts]
    total = rows[0]
    if node.kind == "negative":
        return None if total is None else 0 - total
    if node.kind not in ("terms", "factors", "power"):
        return None
    for operator, row in zip((node.detail or ("", "**"))[1:], rows[1:], strict=True):
        if operator == "/" and row is not None and not row.any():
            raise ValueError("divides by zero: correct it.")
        with np.errstate(all="ignore"):
            total = None if total is None or row is None else _combined(total, operator, row)
        if total is not None:
            checked(np.abs(total).max())
    return total


def _combined(left: Array, operator: str, right: Array) -> Array | None:
    if operator in ("+", "-"):
        return OPERATORS[operator](left, right)
    if operator == "*" and not left[:-1].any():
        return left[-1] * right
    if right[:-1].any():
        return None
    if operator != "**" or right[-1] == 1:
        return OPERATORS[operator](left, right[-1])
    return None if left[:-1].any() else np.append(left[:-1], np.power(left[-1], right[-1]))


def affine(node: Node) -> tuple[str, float, float] | None:
    """Return the name, the scale and the offset, if the node is scale × one name + offset."""
    row = coefficients(node, [*node.names]) if len(node.names) == 1 else None
    return None if row is None or not row[0] else (node.names[0], float(row[0]), float(row[1]))


def peeled(node: Node) -> tuple[Node, float, float]:
    """Return the innermost part of which the node is scale × part + offset, and those two."""
    varying = [place for place, part in enumerate(node.parts) if part.number is None]
    if node.kind not in ("negative", "terms", "factors") or len(varying) != 1:
        return node, 1.0, 0.0
    operators = node.detail or ("-",)
    if operators[varying[0]] == "/":
        return node, 1.0, 0.0
    core, scale, offset = peeled(node.parts[varying[0]])
    if operators[varying[0]] == "-":
        scale, offset = -scale, -offset
    for operator, part in zip(operators, node.parts, strict=True):
        if part.number is not None:
            offset = OPERATORS[operator](offset, part.number)
            scale = OPERATORS[operator](scale, part.number) if operator in "*/" else scale
    return core, float(scale), float(offset)


def is_maximum(node: Node, sign: float) -> bool:
    """Say whether sign × node is the largest of several things."""
    return node.kind in ("max", "abs") if sign > 0 else node.kind == "min"


def limits(node: Node, scale: float = 1.0, offset: float = 0.0) -> Iterator[Limit | None]:
    """Yield what scale × node + offset ≤ 0 comes to, with None for a part that is no limit."""
    core, factor, shift = peeled(node)
    scale, offset = scale * factor, scale * shift + offset
    if scale and (line := affine(core)):
        slope = scale * line[1]
        yield Limit(line[0], 1 if slope > 0 else -1, 0.0 - (scale * line[2] + offset) / slope)
    elif scale and is_maximum(core, scale):
        for part in core.parts:
            for sign in (1, -1) if core.kind == "abs" else (1,):
                yield from limits(part, sign * scale, offset)
    else:
        yield None


def is_whole(node: Node, names: Collection[str]) -> bool:
    """Say whether it is made of these names and whole numbers, by sums, products and extremes."""
    if node.kind == "name":
        return node.detail in names
    if node.kind == "number":  # as it was written, since 2.0 asks for a real
        return node.detail % 1 == 0 and not set(node.text) & set("./eE")
    if node.kind == "power":
        return (node.parts[1].number or 0) > 0 and all(is_whole(p, names) for p in node.parts)
    keeps = node.kind in ("terms", "factors", "negative", "abs", "max", "min")
    return keeps and "/" not in (node.detail or ()) and all(is_whole(p, names) for p in node.parts)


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


def squares(node: Node, value_of: Arithmetic) -> tuple[Array, int] | None:
    """Return the residuals of a sum of terms that each rise with a sum of squares.

    With them comes the number of terms if all are means, and else 0. A term that is a root, such
    as rms, has its weight on each residual.
    """
    core, scale, _ = peeled(node)
    if scale > 0 and core.kind in ("log", "log10", "exp"):
        return squares(core.parts[0], value_of)
    signs = [1 if each == "+" else -1 for each in core.detail] if core.kind == "terms" else [1]
    parts, found, are_means = core.parts if core.kind == "terms" else [core], [], []
    for sign, part in zip(signs, parts, strict=True):
        if part.number is None:
            inner, weight, _ = peeled(part)
            weight *= sign * scale
            if (roots := _roots(inner, value_of, True, weight)) is None:
                if weight <= 0 or (roots := residuals(inner, value_of)) is None:
                    return None
                roots = weight * roots
            found.append(flattened(roots, value_of.batch_dims))
            are_means.append(_is_mean(inner))
    return joined(found, value_of.batch_dims), len(found) * all(are_means)


def _is_mean(node: Node) -> bool:
    core = peeled(node)[0]
    is_wrapper = core.kind in ("sqrt", "power", "terms")
    inner = [part for part in core.parts if part.number is None]
    return core.kind in ("mean", "rms") or (is_wrapper and all(map(_is_mean, inner)))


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
