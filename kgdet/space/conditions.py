"""Variables that matter only for some values of others, and are otherwise idle.

An idle variable rests at its `low` or its first option, so a design has one point and one row.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from kgdet.space.ranges import is_number
from kgdet.space.variables import Choice, Integer, Variable
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array


@dataclass(frozen=True)
class Conditions:
    """Each method takes points as the rows of an array.

    Attributes:
        parents: For each variable with a `when`, by its place, the values that each of some others
            must take. A variable comes after those that it depends on.
        rests: What each of them is where it is idle.
    """

    parents: dict[int, dict[int, list[float]]] = field(default_factory=dict)
    rests: dict[int, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.parents)

    def idle(self, points: Array) -> np.ndarray:
        idle = np.zeros(points.shape, dtype=bool)
        for index, parents in self.parents.items():
            for parent, values in parents.items():
                idle[:, index] |= idle[:, parent] | ~np.isin(points[:, parent], values)
        return idle

    def settled(self, points: Array) -> Array:
        """Put each idle variable at its rest."""
        if not self:
            return points
        rests = np.zeros(points.shape[1])
        rests[[*self.rests]] = [*self.rests.values()]
        return np.where(self.idle(points), rests, points)

    def walk(self, values: list[list[float]]) -> Iterator[tuple[float, ...]]:
        """Yield each settled point once, given the values of each variable."""

        def completed(point: Array, left: list[int]) -> Iterator[tuple[float, ...]]:
            if not left:
                yield tuple(point[0].tolist())
                return
            for value in [self.rests[left[0]]] if self.idle(point)[0, left[0]] else values[left[0]]:
                point[0, left[0]] = value
                yield from completed(point, left[1:])

        order = [*(i for i in range(len(values)) if i not in self.parents), *self.parents]
        return completed(np.zeros((1, len(values))), order)


def read_conditions(names: Sequence[str], variables: Sequence[Variable]) -> Conditions:
    """Check each variable's `when`."""
    parents = {
        index: _parents(f"Variable {quoted(names[index])}", variable.when, names, variables)
        for index, variable in enumerate(variables)
        if variable.when is not None
    }
    try:
        order = [index for index in TopologicalSorter(parents).static_order() if index in parents]
    except CycleError as error:
        circle = " and ".join(quoted(names[index]) for index in error.args[1][1:])
        raise ValueError(f"The when of {circle} goes in a circle: leave one out.") from None
    return Conditions({i: parents[i] for i in order}, {i: variables[i].value(0) for i in order})


def _parents(
    title: str, when: Any, names: Sequence[str], variables: Sequence[Variable]
) -> dict[int, list[float]]:
    if not isinstance(when, Mapping) or not when:
        raise TypeError(
            f'{title} has when={quoted(when)}: give a dict such as {{"core": "ferrite"}}, from a '
            "Choice or an Integer to one of its values or a list of them."
        )
    parents = {}
    for name, wanted in when.items():
        if name not in names:
            raise ValueError(
                f"{title} has a when that names {quoted(name)}, which is no variable: give one of "
                f"{quoted([*names])}."
            )
        parent = variables[names.index(name)]
        if not isinstance(parent, Choice | Integer):
            raise ValueError(
                f"{title} has a when that names {quoted(name)}, which is a Real: give a Choice or "
                "an Integer."
            )
        is_one = (
            isinstance(wanted, str) or not np.iterable(wanted) or _value(parent, wanted) is not None
        )
        found = [(each, _value(parent, each)) for each in ([wanted] if is_one else wanted)]
        if unknown := [each for each, value in found if value is None] or [wanted] * (not found):
            values = quoted([*parent.options]) if isinstance(parent, Choice) else "its values"
            raise ValueError(
                f"{title} has a when with {quoted(unknown[0])}, which {quoted(name)} never is: "
                f"give one of {values}, or a list of them."
            )
        parents[names.index(name)] = sorted({value for _, value in found if value is not None})
    return parents


def _value(parent: Choice | Integer, wanted: Any) -> float | None:
    if isinstance(parent, Choice):
        return None if (index := parent.find(wanted)) is None else float(index)
    return float(wanted) if is_number(wanted) and parent.contains(float(wanted)) else None
