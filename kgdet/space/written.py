"""The points that a program's placeholders can write, since a format such as .3f rounds."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kgdet.space.space import Point, Space

_ALL_WAYS = 8  # values are rounded up and down in every way, and more of them in as many ways


class Written:
    """A space as it reaches a program. `formats` has those of each variable's placeholders."""

    def __init__(self, space: Space, formats: Mapping[str, Sequence[str]]) -> None:
        self._space = space
        self._specs = {
            index: formats[name]
            for index, name in enumerate(space.names)
            if formats.get(name) and space.variables[index].levels == math.inf
        }
        self._nearest: dict[Point, Point] = {}

    def nearest(self, point: Point) -> Point:
        """Return the point that the program gets for this one."""
        if (self._specs or self._space.conditions) and point not in self._nearest:
            values = (as_written(v, self._specs.get(i, ())) for i, v in enumerate(point))
            self._nearest[point] = self._space.settled(tuple(values))
        return self._nearest.get(point, point)

    def roundings(self, point: Point) -> Iterator[Point]:
        """Yield the written points round this one that may be run, the nearest first."""
        space, nearest = self._space, self.nearest(point)
        if obeys := (not self._specs or space.contains(nearest)) and space.allows(nearest):
            yield nearest
        if not self._specs:
            return
        corners = [each for each in self._corners(point, nearest) if space.contains(each)]
        if (rules := space.rules) is None:
            yield from (each for each in corners if each != nearest)
        elif corners:
            exact = [*itertools.compress(corners, rules.obeyed(np.array(corners)))]
            yield from (each for each in exact if each != nearest)
            if not (obeys or exact) and rules.equality.any():
                yield from filter(self.allows, corners)

    def allows(self, point: Point) -> bool:
        """Say whether a point obeys the rules. An equality holds to the formats' digits."""
        if self._space.allows(point):
            return True
        rules, row = self._space.rules, np.array(point)
        assert rules is not None
        broken = rules.violations(row[None])[0] > 0
        is_near = self._specs and rules.equality[broken].all()
        return bool(is_near) and not rules.broken_beyond_rounding(row, self._units(point))

    def rules_broken_by(self, point: Point) -> list[str]:
        """Name the rules that a result's point breaks by more than rounding can explain."""
        broken = self._space.rules_broken_by(point)
        return [] if broken and self.allows(point) else broken

    def _units(self, point: Point) -> dict[int, float]:
        nearest = self.nearest(point)
        return {
            i: abs(_next(nearest[i], 1, specs) - nearest[i]) for i, specs in self._specs.items()
        }

    def _corners(self, point: Point, nearest: Point) -> list[Point]:
        """Return the ways of rounding each value up or down, by their distance."""
        others, count = np.array(nearest), len(self._specs)
        for i, specs in self._specs.items():
            other = _next(nearest[i], 1 if point[i] >= nearest[i] else -1, specs)
            others[i] = other if self._space.variables[i].contains(other) else nearest[i]
        outside = [not v.contains(x) for v, x in zip(self._space.variables, nearest, strict=True)]
        flips = np.zeros((2 ** min(count, _ALL_WAYS), len(point)), dtype=bool)
        if count <= _ALL_WAYS:
            flips[:, [*self._specs]] = [*itertools.product((False, True), repeat=count)]
        else:
            rng = np.random.default_rng(0)
            flips[1:] = rng.random(flips[1:].shape) < rng.random((len(flips) - 1, 1))
        rows = self._space.conditions.settled(np.where(flips | outside, others, nearest))
        rows = np.unique(rows, axis=0)
        distances = np.square(self._space.encode(rows) - self._space.encode([point])).sum(axis=1)
        return [*map(tuple, rows[distances.argsort(kind="stable")].tolist())]


def as_written(value: float, specs: Sequence[str]) -> float:
    """Return the value after each of these formats has rounded it."""
    for spec in specs:
        value = read_back(format(value, spec), value)
    return value


def read_back(text: str, default: float) -> float:
    """Return the number that a format wrote, or the default if it wrote something else."""
    digits = text.replace(",", "").replace(" ", "")
    try:
        return float(f"{digits[:-1]}e-2" if digits.endswith("%") else digits) + 0.0
    except ValueError:
        return default


def _next(value: float, side: int, specs: Sequence[str]) -> float:
    """Return the written value next to this one, above it or below."""
    step = max(math.ulp(value), 1e-300)
    while (other := as_written(value + side * step, specs)) == value:
        step *= 2
    return other
