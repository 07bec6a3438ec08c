"""The points that are run, where those are not the designs: in one case, or at a scattered part.

A run's point is a design's with scattered values, and then its case.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from kgdet.space.cases import CASE, Case, Cases
from kgdet.space.cells import folded, match_headers
from kgdet.space.space import Point, Space
from kgdet.space.variables import Real, Variable
from kgdet.support.arrays import Array

_START_REACH = 2.5  # deviations; the parts that fail lie about so far out


class Runs(Space):
    """Parts may leave the designs' bounds and steps, and break their rules. Cases do not."""

    def __init__(self, designs: Space, cases: Cases | None) -> None:
        variables = [v.of_parts() if isinstance(v, Real) else v for v in designs.variables]
        named = dict(zip(designs.names, variables, strict=True)) | ({CASE: cases} if cases else {})
        super().__init__(named if designs.named else variables)
        self.conditions = designs.conditions
        self.designs, self.cases, self.input_constraints = designs, cases, designs.input_constraints
        kinds = enumerate(designs.variables[group] for group in designs.groups)
        self.scattered = {i: v for i, v in kinds if isinstance(v, Real) and v.scatters}
        self._width = width = len(designs.groups)
        if cases:
            self.ties = np.append(designs.ties, len(designs.names) + cases.ties)
            self.inputs = [*self.names, *cases.keys]
        if self.scattered:
            self.loose = np.isin(np.arange(len(self.groups)), [*self.scattered])
        else:
            self.rules, self.size = designs.rules, designs.size * self.n_cases
        _, start, span = designs.scales()
        self._offset = (start - self._start[:width]) / self._span[:width]
        self._gain = span / self._span[:width]

    def changed(self, variables: Mapping[int, Variable]) -> Space:
        return Runs(self.designs.changed(variables), self.cases)

    def remembering(self, earlier: Iterable[Case], labels: Mapping[str, list[Any]]) -> Space:
        designs, cases = self.designs.remembering((), labels), self.cases
        if cases is not None and (new := [case for case in earlier if case not in cases.all]):
            cases = Cases(cases.present_cases, [*cases.all, *new])
        return self if designs is self.designs and cases is self.cases else Runs(designs, cases)

    # The user's points

    def present(self, point: Point) -> Any:
        x = super().present(point)
        if self.cases is None:
            return x
        del x[CASE]
        return x | self.cases.given(point[-1])

    def point(self, x: Any, what: str = "x") -> Point:
        point = super().point(x, what)
        design = zip(self.designs.variables, self.names, point, strict=False)
        point = (*(self._on_steps(*each) for each in design), *point[len(self.designs.names) :])
        return self._checked(point, x, x.keys(), what) if hasattr(x, "keys") else point

    @staticmethod
    def _on_steps(variable: Variable, name: str, value: float) -> float:
        return variable.admit(value, name) if isinstance(variable, Real) else value

    def points(self, X: Any, what: str) -> list[Point]:
        points = super().points(X, what)
        if not hasattr(X, "iterrows"):
            return points
        rows = enumerate(zip(points, X.iterrows(), strict=True))
        return [self._checked(p, row, X.columns, f"row {i} of {what}") for i, (p, (_, row)) in rows]

    def _checked(self, point: Point, x: Any, labels: Iterable[Any], what: str) -> Point:
        """Refuse a point whose case has other values than it says."""
        if self.cases is None:
            return point
        spare = [label for label in labels if label not in self.names]
        cells = {key: x[h] for key, h in match_headers(self.cases.keys, spare, what).items()}
        return (*point[:-1], self.cases.with_values(point[-1], cells, what))

    def lacks_cases(self, X: Any) -> bool:
        labels = X.dtype.names if isinstance(X, np.ndarray) else getattr(X, "columns", None)
        if labels is None:
            rows = X if isinstance(X, list | tuple) else [X]
            labels = [label for row in rows if hasattr(row, "keys") for label in row.keys()]  # noqa: SIM118
        return self.cases is not None and CASE not in map(folded, labels)

    # Designs, parts and runs

    def design_rows(self, cube: Array) -> Array:
        return np.asarray((cube[:, : self._width] - self._offset) / self._gain)

    def nominal(self, cube: Array) -> Array:
        return np.asarray(self._offset + self._gain * self.designs.settle(cube))

    def dealt(self, cube: Array, rng: np.random.Generator) -> Array:
        strata = [rng.permutation(len(cube)) + 0.5 for _ in self.scattered]
        deviates = _START_REACH * (2 * np.reshape(strata, (len(strata), len(cube))) / len(cube) - 1)
        turns = np.resize(rng.permutation(self.n_cases), len(cube))
        rows = self.cases.rows if self.cases else np.empty((1, 0))
        return np.hstack([self.parts(cube, deviates.T[:, None])[:, 0], rows[turns]])

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.dealt(self.designs.sample(count, rng), rng)

    def snap(self, cube: Array) -> Array:
        if self.scattered:
            return self.round(cube)
        return np.hstack([self.designs.snap(cube[:, : self._width]), cube[:, self._width :]])

    def __iter__(self) -> Iterator[Point]:
        assert self.size < math.inf
        return itertools.chain.from_iterable(map(self.runs_of, self.designs))


def space_of_runs(designs: Space, cases: list[Case] | None) -> Space:
    if cases is None and not any(isinstance(v, Real) and v.scatters for v in designs.variables):
        return designs
    return Runs(designs, None if cases is None else Cases(cases))
