"""The border between the user's names and units, and the unit cube.

A `Point` holds one number for each variable: its value, or for a `Choice` the option's index.
In the cube a range takes one column, and a `Choice` takes one for each option.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kgdet.space.variables import Choice, Real, Variable
from kgdet.support.arrays import Array
from kgdet.support.limits import check_size

Point = tuple[float, ...]
Bounds = Sequence[Any] | Mapping[str, Any] | np.ndarray


class Space:
    """The variables of a problem, checked.

    Attributes:
        named: Whether the user's points are dicts, rather than vectors.
        size: How many points there are, which is infinite if any variable is real.
        groups: For each column of the cube, its variable.
        upper: For each column, its upper bound: 1, or 0 for a real that is held fixed.
        real: Marks the columns that vary continuously.
        ordered: Marks the columns of reals and integers that vary.
    """

    def __init__(self, bounds: Bounds) -> None:
        if type(bounds).__module__.startswith("torch"):
            raise TypeError(
                "bounds is a torch tensor, which could be 2 × d or d × 2. Give a list of "
                "(low, high): for BoTorch's bounds, that is bounds.T.tolist()."
            )
        if not _is_sequence(bounds):
            raise TypeError(f"bounds is {bounds!r}: give a list of (low, high), or a dict of them.")
        self.named = isinstance(bounds, Mapping)
        specs = (
            bounds if isinstance(bounds, Mapping) else {f"x{i}": b for i, b in enumerate(bounds)}
        )
        if not specs:
            raise ValueError("bounds is empty: give at least one variable.")
        self.names = list(specs)
        self.variables = [self._variable(spec, i) for i, spec in enumerate(specs.values())]
        columns = [variable.columns for variable in self.variables]
        check_size(0, sum(columns))
        for index, variable in enumerate(self.variables):
            variable.check(self._title(index))
        levels = [variable.levels for variable in self.variables]
        self.size = math.inf if math.inf in levels else math.prod(levels)
        self.groups = np.repeat(np.arange(len(columns)), columns)
        kinds = [self.variables[group] for group in self.groups]
        self.real = np.array([kind.levels == math.inf for kind in kinds])
        self.ordered = np.array([not isinstance(k, Choice) and k.levels > 1 for k in kinds])
        self.upper = np.array([float(not isinstance(k, Real) or k.levels > 1) for k in kinds])
        self.discrete = bool((self.upper > self.real).any())

    def _title(self, index: int) -> str:
        return f"Variable {self.names[index]!r}" if self.named else f"Variable bounds[{index}]"

    def _variable(self, spec: Any, index: int) -> Variable:
        if not isinstance(self.names[index], str):
            raise TypeError(f"{self._title(index)} needs a string for its name.")
        if isinstance(spec, Choice) and not self.named:
            raise TypeError(f"{self._title(index)} is a Choice: give bounds as a dict of names.")
        if isinstance(spec, Variable):
            return spec
        if not _is_sequence(spec) or len(ends := list(spec)) != 2:
            raise TypeError(
                f"{self._title(index)} is {spec!r}: give (low, high), Real, Integer or Choice. "
                "For one variable, bounds is [(low, high)]."
            )
        return Real(*(end.item() if hasattr(end, "item") else end for end in ends))

    def point(self, x: Any, what: str = "x") -> Point:
        """Read one of the user's points. It may lie outside the bounds."""
        if isinstance(x, Mapping) or (hasattr(x, "keys") and self._goes_by_name(x.keys())):
            if missing := [name for name in self.names if name not in x]:
                raise ValueError(f"{what} lacks {missing}: give a value for each of {self.names}.")
            values = [x[name] for name in self.names]
        else:
            x = x.tolist() if hasattr(x, "tolist") else x
            values = list(x) if _is_sequence(x) else [x]
        if len(values) != len(self.names):
            raise ValueError(f"{what} has {len(values)} values: give one for each of {self.names}.")
        return tuple(
            variable.admit(value, f"{name!r} in {what}")
            for name, variable, value in zip(self.names, self.variables, values, strict=True)
        )

    def points(self, X: Any, what: str) -> list[Point]:
        """Read one point or many: an array, a list of dicts, a dict of columns or a data frame."""
        labels = X.dtype.names if isinstance(X, np.ndarray) else getattr(X, "columns", None)
        if labels is not None and self._goes_by_name(labels):
            X = self._rows_of({name: X[name] for name in self.names if name in labels}, what)
        elif hasattr(X, "columns"):
            X = X.to_numpy()
        elif hasattr(X, "keys"):
            X = self._rows_of(X, what)
        rows = X.tolist() if hasattr(X, "tolist") else X
        rows = list(rows) if _is_sequence(rows) else [rows]
        if rows and len(self.names) > 1 and not _is_sequence(rows[0]):
            rows = [rows]
        return [self.point(row, f"row {i} of {what}") for i, row in enumerate(rows)]

    def _goes_by_name(self, labels: Iterable[Any]) -> bool:
        return self.named or set(self.names) <= set(labels)

    def _rows_of(self, X: Any, what: str) -> list[Any]:
        """Tell one point from a column for each name."""
        try:
            self.point(X, what)
        except ValueError:
            columns = [X[name] for name in self.names if name in X]
            if len(columns) < len(self.names) or not all(map(_is_sequence, columns)):
                raise
            if len(lengths := {len(column) for column in columns}) > 1:
                raise ValueError(
                    f"{what} has columns of lengths {lengths}: make them equal."
                ) from None
            return list(zip(*columns, strict=True))
        return [X]

    def present(self, point: Point) -> Any:
        """Return a new copy of the point, in the form that the user's function takes."""
        if not self.named:
            return np.array(point, dtype=float)
        return {n: v.present(p) for n, v, p in zip(self.names, self.variables, point, strict=True)}

    def contains(self, point: Point) -> bool:
        return all(v.contains(value) for v, value in zip(self.variables, point, strict=True))

    def encode(self, points: Sequence[Point] | Array) -> Array:
        values = np.array(points, dtype=float).reshape(-1, len(self.variables))
        return np.hstack([v.encode(values[:, i]) for i, v in enumerate(self.variables)])

    def decode(self, cube: Array) -> list[Point]:
        """Return the allowed point nearest each row."""
        return list(map(tuple, self._values(cube).tolist()))

    def snap(self, cube: Array) -> Array:
        """Move each row to the nearest allowed point of the cube."""
        cube = np.clip(cube, 0, self.upper)
        return np.where(self.real, cube, self.encode(self._values(cube))) if self.discrete else cube

    def spread(self, unit: Array) -> Array:
        """Map uniform numbers, one for each variable, to allowed points of the cube."""
        if not self.discrete:
            return unit * self.upper
        values = [variable.spread(unit[:, i]) for i, variable in enumerate(self.variables)]
        return self.encode(np.column_stack(values))

    def neighbours(self, row: Array) -> Array:
        """Return the row, and the rows that differ from it in one integer or one choice."""
        (point,) = self.decode(row[None])
        points = [
            (*point[:i], other, *point[i + 1 :])
            for i, variable in enumerate(self.variables)
            for other in variable.neighbours(point[i])
        ]
        return np.where(self.real, row, self.encode([point, *points]))

    def __iter__(self) -> Iterator[Point]:
        """Walk a finite space."""
        counts = [itertools.islice(variable.values(), 20_000) for variable in self.variables]
        return (tuple(map(float, point)) for point in itertools.product(*counts))

    def _values(self, cube: Array) -> Array:
        parts = (v.decode(cube[:, self.groups == i]) for i, v in enumerate(self.variables))
        return np.column_stack(list(parts))


def _is_sequence(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | set | frozenset)
