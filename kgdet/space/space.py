"""The border between the user's names, units and rules, and the unit cube."""

import itertools
import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from kgdet.space.box import Box
from kgdet.space.box import Point as Point
from kgdet.space.cases import Case, Cases
from kgdet.space.cells import match_headers
from kgdet.space.conditions import read_conditions
from kgdet.space.ranges import REACH
from kgdet.space.region import Region, region_of
from kgdet.space.rules import Rules, as_list, read_rules
from kgdet.space.variables import Choice, Real, Variable, described
from kgdet.support.arguments import MAX_POINTS, check_size, quoted
from kgdet.support.arrays import Array

Bounds = Sequence[Any] | Mapping[str, Any] | np.ndarray

_ABSENT = object()


class Space(Box):
    """The variables of a problem and the rules on them, checked.

    A point here is both a design and its one run, in case 0. In `Runs` those differ.

    Attributes:
        designs: The space that the user's bounds and rules make.
        cases: The last variable, if there are cases.
        inputs: The names of all that `f` is given.
        scattered: The variables whose parts scatter, by their column of the cube.
        loose: Marks the columns in which any small step leads to another point that may be run.
        named: Whether the user's points are dicts, rather than vectors.
        input_constraints: The rules, as they were given.
        rules: The same, as they bind these points; None if none does.
        region: The part of the box that they allow, where that is searched.
        size: How many points the rules allow. If there are too many to test, it is an upper bound.
    """

    def __init__(self, bounds: Bounds, input_constraints: Any = ()) -> None:
        if type(bounds).__module__.startswith("torch"):
            raise TypeError(
                "bounds is a torch tensor, which could be 2 × d or d × 2. Give a list of "
                "(low, high): for BoTorch's bounds, that is bounds.T.tolist()."
            )
        if not _is_sequence(bounds):
            raise TypeError(
                f"bounds is {quoted(bounds)}: give a list of (low, high), or a dict of them."
            )
        self.named = isinstance(bounds, Mapping)
        specs = (
            bounds if isinstance(bounds, Mapping) else {f"x{i}": b for i, b in enumerate(bounds)}
        )
        if not specs:
            raise ValueError("bounds is empty: give at least one variable.")
        self.names = list(specs)
        variables = [self._variable(spec, i) for i, spec in enumerate(specs.values())]
        check_size(0, sum(variable.columns for variable in variables))
        for index, variable in enumerate(variables):
            variable.check(self._title(index))
        super().__init__(variables, read_conditions(self.names, variables))
        box = Box(variables, self.conditions)
        self.input_constraints = as_list(input_constraints)
        self.designs: Space = self
        self.cases: Cases | None = None
        self.scattered: dict[int, Real] = {}
        self.inputs, self.loose = self.names, self.real
        self.region: Region | None = None
        self.rules: Rules | None = read_rules(self.input_constraints, self.names, box, self.present)
        if self.rules is not None:
            self.region = region_of(box, self.rules)
            self.size = self.region.size
        elif self.conditions and self.size < math.inf:
            count = sum(1 for _ in itertools.islice(self, MAX_POINTS + 1))
            self.size = count if count <= MAX_POINTS else self.size

    @classmethod
    def described(cls, description: dict[str, Any], named: bool) -> Self:
        """Return the space that `describe` gave this for, with each option's label in its place."""
        bounds = {name: described(each) for name, each in description.items()}
        return cls(bounds if named else list(bounds.values()))

    def describe(self) -> dict[str, Any]:
        """Return the variables by name, as JSON holds them."""
        found = {n: v.describe() for n, v in zip(self.names, self.variables, strict=True)}
        for index, parents in self.conditions.parents.items():
            found[self.names[index]]["when"] = {
                self.names[i]: [*map(self.variables[i].label, values)]
                for i, values in parents.items()
            }
        return found

    @property
    def bounds(self) -> dict[str, Variable] | list[Variable]:
        """The variables, in the form that builds this space again."""
        if self.named:
            return dict(zip(self.names, self.variables, strict=True))
        return [*self.variables]

    def changed(self, variables: Mapping[int, Variable]) -> "Space":
        """Return the space with the variables at these places replaced."""
        each = [variables.get(i, variable) for i, variable in enumerate(self.variables)]
        bounds = dict(zip(self.names, each, strict=True)) if self.named else each
        return Space(bounds, self.input_constraints)

    @property
    def constrained(self) -> bool:
        return self.rules is not None

    @property
    def ruled(self) -> list[str]:
        """The names of the variables that an input constraint may read."""
        rules = self.designs.rules
        return [] if rules is None else [self.names[i] for i in rules.reads]

    def _title(self, index: int) -> str:
        name = quoted(self.names[index]) if self.named else f"bounds[{index}]"
        return f"Variable {name}"

    def _variable(self, spec: Any, index: int) -> Variable:
        if not isinstance(self.names[index], str):
            raise TypeError(f"{self._title(index)} needs a string for its name.")
        if isinstance(spec, Choice) and not self.named:
            raise TypeError(f"{self._title(index)} is a Choice: give bounds as a dict of names.")
        if isinstance(spec, Variable):
            return spec
        if not _is_sequence(spec) or len(ends := list(spec)) != 2:
            raise TypeError(
                f"{self._title(index)} is {quoted(spec)}: give (low, high), Real, Integer or "
                "Choice. For one variable, bounds is [(low, high)]."
            )
        return Real(*(end.item() if hasattr(end, "item") else end for end in ends))

    def point(self, x: Any, what: str = "x") -> Point:
        """Read one of the user's points. It may lie outside the bounds, or break the rules."""
        if isinstance(x, Mapping) or (hasattr(x, "keys") and self._goes_by_name(x.keys(), what)):
            headers = self._headers(x.keys(), what, optional=self.conditions.parents)
            values = [None if header is _ABSENT else x[header] for header in headers]
        else:
            x = x.tolist() if hasattr(x, "tolist") else x
            values = list(x) if _is_sequence(x) else [x]
        if len(values) != len(self.names):
            raise ValueError(
                f"{what} has {len(values)} values, {quoted(values)}: give one for each of "
                f"{quoted(self.names)}."
            )
        point, conditional = np.zeros((1, len(values))), self.conditions.parents
        for i in (*(i for i in range(len(values)) if i not in conditional), *conditional):
            if not (i in conditional and self.conditions.idle(point)[0, i]):  # which may be empty
                point[0, i] = self.variables[i].admit(values[i], f"{self.names[i]!r} in {what}")
        return tuple(self.conditions.settled(point)[0].tolist())

    def points(self, X: Any, what: str) -> list[Point]:
        """Read one point or many: an array, a list of dicts, a dict of columns or a data frame."""
        labels = X.dtype.names if isinstance(X, np.ndarray) else getattr(X, "columns", None)
        if labels is not None and self._goes_by_name(labels, what):
            columns = [X[header] for header in self._headers(labels, what)]
            X = zip(*columns, strict=True) if np.ndim(columns[0]) else [[c[()] for c in columns]]
        elif hasattr(X, "columns"):
            X = X.to_numpy()
        elif hasattr(X, "keys"):
            X = self._rows_of(X, what)
        rows = X.tolist() if hasattr(X, "tolist") else X
        rows = list(rows) if _is_sequence(rows) else [rows]
        if rows and len(self.names) > 1 and not _is_sequence(rows[0]):
            rows = [rows]
        return [self.point(row, f"row {i} of {what}") for i, row in enumerate(rows)]

    def _goes_by_name(self, labels: Iterable[Any], what: str) -> bool:
        return self.named or len(match_headers(self.names, labels, what)) == len(self.names)

    def _headers(
        self, labels: Iterable[Any], what: str, optional: Container[int] = ()
    ) -> list[Any]:
        """Return the label of each variable."""
        found = match_headers(self.names, labels, what)
        if missing := [n for i, n in enumerate(self.names) if n not in found and i not in optional]:
            raise ValueError(
                f"{what} lacks {quoted(missing)}, and has {quoted([*labels])}: give a value for "
                "each variable."
            )
        return [found.get(name, _ABSENT) for name in self.names]

    def _rows_of(self, X: Any, what: str) -> list[Any]:
        """Tell one point from a column for each name."""
        try:
            self.point(X, what)
        except ValueError:
            columns = [X[header] for header in match_headers(self.names, X.keys(), what).values()]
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
        return self.cells(point) if self.named else np.array(point, dtype=float)

    def cells(self, point: Point) -> dict[str, Any]:
        """Return the point as a table shows it."""
        return {n: v.present(p) for n, v, p in zip(self.names, self.variables, point, strict=True)}

    def allows(self, point: Point) -> bool:
        """Say whether the point obeys the rules, wherever it lies."""
        return self.rules is None or bool(self.rules.obeyed(np.array([point]))[0])

    def rules_broken_by(self, point: Point) -> list[str]:
        """Name the rules that a result's point breaks by more than rounding can explain."""
        if self.rules is None or self.allows(point):
            return []
        return self.rules.broken_beyond_rounding(np.array(point))

    def snap(self, cube: Array) -> Array:
        """Move each row to the nearest point that is within the bounds and obeys the rules."""
        cube = self.round(cube)
        return cube if self.region is None else self.region.nearest(cube)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return random rows of the cube, spread evenly over what the rules allow."""
        if self.region is not None:
            return self.region.sample(count, rng)
        return self.spread(rng.random((count, len(self.variables))))

    def __iter__(self) -> Iterator[Point]:
        """Walk the allowed points of a finite space."""
        if self.region is not None:
            return iter(self.region)
        # No run holds so many points that it could use up more of one variable's values.
        values = [map(v.value, range(int(min(v.levels, 2 * MAX_POINTS)))) for v in self.variables]
        return (
            self.conditions.walk([*map(list, values)])
            if self.conditions
            else itertools.product(*values)
        )

    # Designs and their runs

    @property
    def n_cases(self) -> int:
        return self.cases.levels if self.cases else 1

    @property
    def case_keys(self) -> list[str] | None:
        return sorted(self.cases.keys) if self.cases else None

    def remembering(self, earlier: Iterable[Case], labels: Mapping[str, list[Any]]) -> "Space":
        """Return the space that also has a place for runs in these cases, and at these options."""
        pairs = enumerate(zip(self.designs.names, self.designs.variables, strict=True))
        choices = {
            i: v.remembering(labels.get(n, ())) for i, (n, v) in pairs if isinstance(v, Choice)
        }
        changes = {i: each for i, each in choices.items() if each is not self.designs.variables[i]}
        return self.changed(changes) if changes else self

    def has_place_for(self, point: Point) -> bool:
        """Tell whether a model could take an old result's point."""
        pairs = zip(self.variables, self.settled(point), strict=True)
        return all(variable.has_place_for(value) for variable, value in pairs)

    def lacks_cases(self, X: Any) -> bool:
        """Tell whether the user's points would have to name their cases to be runs."""
        return False

    def case_of(self, point: Point) -> int:
        return int(point[-1]) if self.cases else 0

    def cases_of(self, points: Sequence[Point] | Array) -> np.ndarray:
        last = np.reshape(points, (-1, len(self.names)))[:, -1]
        return (last if self.cases else np.zeros_like(last)).astype(int)

    def constants(self, case: int) -> dict[str, Any]:
        """Return a case's values as formulas read them."""
        return self.cases.all[case].constants if self.cases else {}

    def design_of(self, point: Point) -> Point:
        return point[: len(self.designs.names)]

    def runs_of(self, design: Point) -> list[Point]:
        """Return its nominal run in each case."""
        return [(*design, float(case)) for case in range(self.n_cases)] if self.cases else [design]

    def design_rows(self, cube: Array) -> Array:
        """Map rows of this cube to the designs'. A part may lie outside that."""
        return cube

    def nominal(self, cube: Array) -> Array:
        """Map rows of the designs' cube to parts: rows of this one, less the case's columns."""
        return self.settle(cube)

    def parts(self, cube: Array, deviates: Array) -> Array:
        """Return `m × p` parts of `m` designs, given `… × p × scattered` standard normals."""
        parts = np.repeat(self.nominal(cube)[:, None], deviates.shape[-2], axis=1)
        idle = self.designs.idle(cube)
        for index, (column, variable) in enumerate(self.scattered.items()):
            start, span = self._start[column], self._span[column]
            value = start + span * parts[:, :1, column]
            value = np.exp(value) if variable.log else value
            deviation = variable.deviation(value) * ~idle[:, column, None]
            value = value + deviation * deviates[..., index].clip(-REACH, REACH)
            parts[..., column] = ((np.log(value) if variable.log else value) - start) / span
        return parts

    def in_cases(self, parts: Array) -> Array:
        """Return the runs of these parts: all in the first case, then all in the next."""
        if self.cases is None:
            return parts
        columns = np.repeat(self.cases.rows[: self.n_cases], len(parts), axis=0)
        return np.hstack([np.tile(parts, (self.n_cases, 1)), columns])

    def nominal_runs(self, cube: Array) -> Array:
        return self.in_cases(self.nominal(cube))

    def dealt(self, cube: Array, rng: np.random.Generator) -> Array:
        """Map designs to one run each, with the cases in turn and the parts spread evenly."""
        return cube


def _is_sequence(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | set | frozenset)
