"""Which elements of an array a formula reads, and leaving out the gaps of a measurement."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from kgdet.space.syntax import ELEMENTWISE, FUNCTIONS, Node

Gaps = Mapping[str, np.ndarray]


def elements_read(node: Node, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the elements of an array on which the node's value depends."""
    marks = np.zeros(shape, dtype=bool)

    def places(node: Node) -> list[np.ndarray]:
        """Return arrays in the node's shape, of the places that each of its elements reads."""
        if node.kind == "name":
            return [np.arange(marks.size).reshape(shape)] if node.detail == name else []
        found = [each for part in node.parts for each in places(part)]
        if node.kind in ("index", "kept"):
            index = np.array(node.detail) if node.kind == "kept" else node.detail
            return [each[index] if each.ndim else each for each in found]
        for each in found if _reduces(node) else ():
            marks.flat[each] = True
        return [] if _reduces(node) else found

    try:
        for each in places(node):
            marks.flat[each] = True
    except IndexError:  # which evaluating the formula explains
        marks[...] = True
    return marks


def without_gaps(node: Node, gaps: Gaps) -> Node:
    """Return the node with the gaps left out of each reduction, and of its own elements."""
    node, marks = _rewritten(node, gaps)
    return _kept(node, marks)


def _rewritten(node: Node, gaps: Gaps) -> tuple[Node, np.ndarray | None]:
    if not gaps.keys() & {*node.names}:
        return node, None
    if node.kind == "name":
        return node, gaps[node.detail]
    if _reduces(node):
        return replace(node, parts=(without_gaps(node.parts[0], gaps),)), None
    parts, found = zip(*(_rewritten(part, gaps) for part in node.parts), strict=True)
    node, marks = replace(node, parts=parts), [each for each in found if each is not None]
    if not marks or len({each.shape for each in marks}) > 1:  # unequal shapes are refused later
        return node, None
    union = reduce(np.logical_or, marks)
    if node.kind != "index":
        return node, union
    is_there = isinstance(node.detail, slice) or -len(union) <= node.detail < len(union)
    return node, union[node.detail] if is_there and union[node.detail].ndim else None


def _kept(node: Node, gaps: np.ndarray | None) -> Node:
    """Index the leaves and not the whole, so that a sum of squares is still seen as one."""
    if gaps is None or not gaps.any() or node.kind == "number" or _reduces(node):
        return node
    if node.kind in ("name", "index"):
        return Node("kept", (node,), tuple((~gaps).tolist()), node.text)
    return replace(node, parts=tuple(_kept(part, gaps) for part in node.parts))


def _reduces(node: Node) -> bool:
    return node.kind in FUNCTIONS and node.kind not in ELEMENTWISE and len(node.parts) == 1
