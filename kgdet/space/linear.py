"""What a parsed formula shows without any values: where it is linear, and its plain limits."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kgdet.space.syntax import OPERATORS, Node, checked
from kgdet.support.arrays import Array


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
