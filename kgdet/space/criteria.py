"""What a run asks of its outputs: objectives and constraints, each a text or a function."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from kgdet.space.cases import CASE
from kgdet.space.elements import Gaps
from kgdet.space.formula import Comparison, Formula
from kgdet.space.ragged import unstretched
from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice, Variable
from kgdet.support.ambient import users_settings
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

MAX_OBJECTIVES = 4


class Constants(NamedTuple):
    """What all the runs in one case share.

    Attributes:
        outputs: Those that are not modelled.
        shapes: Those of the outputs that are modelled at the length of another case's.
    """

    outputs: Mapping[str, Any]
    shapes: Mapping[str, tuple[int, ...]]


@dataclass(frozen=True)
class Sample:
    """Outputs that a model has drawn, `s` times at each of `m` points.

    Attributes:
        drawn: Each is `s × m`, and then has its own shape.
        fixed: What is the same in every draw, for each case that has had a success.
        points: The variables' values, a row for each point.
    """

    drawn: Mapping[str, Array]
    fixed: Mapping[int, Constants]
    points: Array

    @property
    def shape(self) -> tuple[int, int]:
        return max(map(len, self.drawn.values()), default=1), len(self.points)

    def in_case(self, case: int, rows: np.ndarray | slice = slice(None)) -> "Sample":
        """Return the points that are in this case, with each output in its own shape."""
        drawn, shapes = {n: v[:, rows] for n, v in self.drawn.items()}, self.fixed[case].shapes
        drawn |= {name: unstretched(drawn[name], shapes[name]) for name in drawn.keys() & shapes}
        return Sample(drawn, self.fixed, self.points[rows])


class Criterion(ABC):
    """One objective or constraint. On a `Sample` it is NaN wherever it has no value.

    Attributes:
        source: The user's text or function.
        title: What a message calls it.
        output: The name, if it is just that one, or one limit on it.
    """

    output: str | None = None

    def __init__(self, source: Any, title: str, space: Space) -> None:
        self.source, self.title, self._space = source, title, space

    @abstractmethod
    def of_result(self, outputs: Mapping[str, Any], point: Point, read: list[str]) -> Any:
        """Return the value for one result, and add the names that it reads to `read`."""

    def pieces(self, sample: Sample, sign: int = 1) -> Array:
        """Return the `s × m × p` smooth pieces whose largest is sign × the value, or the excess."""
        return self._by_case(partial(self._pieces, sign=sign), sample, "edge")

    def largest(self, sample: Sample, sign: int = 1) -> Array:
        return self._by_case(partial(self._largest, sign=sign), sample, "edge")[..., 0]

    def residuals(self, sample: Sample) -> Array | None:
        """Return the `s × m × k` r, if the value is known to rise with sum(r**2) alone."""
        return None

    def elements(self, name: str, shape: tuple[int, ...], case: int) -> np.ndarray:
        """Mark those that it may read of an output."""
        return np.ones(shape, dtype=bool)

    def leaving_out(self, gaps: Mapping[int, Gaps]) -> Self:
        """Return the criterion that passes over these elements of each case, where it can."""
        return self

    @abstractmethod
    def _pieces(self, sample: Sample, case: int, sign: int) -> Array:
        """Return the pieces at points that are all in this case."""

    def _largest(self, sample: Sample, case: int, sign: int) -> Array:
        return np.asarray(self._pieces(sample, case, sign).max(-1, keepdims=True))

    def _by_case(self, f: Callable[[Sample, int], Array], sample: Sample, padding: Any) -> Array:
        """Apply f to each case's points, and pad what it gives to one length."""
        cases = self._space.cases_of(sample.points)
        if len(kinds := np.unique(cases).tolist()) == 1 and kinds[0] in sample.fixed:
            return f(sample.in_case(kinds[0]), kinds[0])
        parts = {k: f(sample.in_case(k, cases == k), k) for k in kinds if k in sample.fixed}
        width = max((part.shape[-1] for part in parts.values()), default=1)
        found = np.full((*sample.shape, width), math.nan)
        for case, part in parts.items():
            more = (0, 0), (0, 0), (0, width - part.shape[-1])
            found[:, cases == case] = np.pad(part, more, padding) if more[2][1] else part
        return found


class TextCriterion(Criterion):
    def __init__(self, source: str, role: str, space: Space) -> None:
        super().__init__(source, f"{role} {quoted(source)}", space)
        try:
            self.formula = Formula(source) if role == "objective" else Comparison(source)
        except ValueError as error:
            raise ValueError(f"The {role} {error}") from None
        if isinstance(formula := self.formula, Formula):
            self.output = formula.name
        elif formula.only_limits and len(formula.limits) == 1:
            self.output = formula.limits[0][0]
        self._with_gaps: dict[int, Formula | Comparison] = {}
        self._columns = {n: space.names.index(n) for n in self.formula.names if n in space.names}
        texts = [n for n, i in self._columns.items() if not _is_numeric(space.variables[i])]
        for constants in map(space.constants, range(space.n_cases)):
            texts += [name for name in self.formula.names if isinstance(constants.get(name), str)]
        if texts:
            raise ValueError(
                f"The {self.title} does arithmetic on {texts[0]!r}, whose options are not all "
                "numbers: give a function in place of the text."
            )

    def elements(self, name: str, shape: tuple[int, ...], case: int) -> np.ndarray:
        return self._formula_in(case).elements(name, shape)

    def leaving_out(self, gaps: Mapping[int, Gaps]) -> Self:
        twin = copy.copy(self)
        twin._with_gaps = {case: self.formula.leaving_out(each) for case, each in gaps.items()}
        return twin

    def of_result(self, outputs: Mapping[str, Any], point: Point, read: list[str]) -> Any:
        read += self.formula.names
        return self._formula_in(self._space.case_of(point))(self._of_result(outputs, point))

    def terms_of_result(self, outputs: Mapping[str, Any], point: Point) -> tuple[Array, int]:
        """Return one result's weighted residuals, if this is a text of squares."""
        formula = self._formula_in(self._space.case_of(point))
        found = isinstance(formula, Formula) and formula.squares(self._of_result(outputs, point))
        assert found
        return found

    def _of_result(self, outputs: Mapping[str, Any], point: Point) -> dict[str, Any]:
        known = {**outputs, **self._space.constants(self._space.case_of(point))}
        values = {name: column[0] for name, column in self._numbers(np.array([point])).items()}
        values |= {name: known[name] for name in self.formula.names if name not in values}
        if odd := [n for n, value in values.items() if not isinstance(value, np.ndarray | float)]:
            raise TypeError(f"the output {odd[0]!r} is {quoted(values[odd[0]])}, and no number")
        return values

    def residuals(self, sample: Sample) -> Array | None:
        found = self._by_case(self._residuals, sample, "constant")
        return found if found.shape[-1] else None

    def _formula_in(self, case: int) -> Formula | Comparison:
        return self._with_gaps.get(case, self.formula)

    def _pieces(self, sample: Sample, case: int, sign: int) -> Array:
        formula, values = self._formula_in(case), self._values(sample, case)
        found = (
            formula.pieces(values, 2, sign) if isinstance(formula, Formula) else formula(values, 2)
        )
        return np.broadcast_to(found, (*sample.shape, found.shape[-1]))

    def _largest(self, sample: Sample, case: int, sign: int) -> Array:
        if not isinstance(formula := self._formula_in(case), Formula):
            return super()._largest(sample, case, sign)
        found = formula(self._values(sample, case), 2)
        return np.broadcast_to(sign * found.reshape(found.shape[:2]), sample.shape)[..., None]

    def _residuals(self, sample: Sample, case: int) -> Array:
        formula = self._formula_in(case)
        assert isinstance(formula, Formula)
        found = formula.residuals(self._values(sample, case), 2)
        found = np.empty(0) if found is None else found
        return np.broadcast_to(found, (*sample.shape, found.shape[-1]))

    def _values(self, sample: Sample, case: int) -> dict[str, Array]:
        values = {name: column[None] for name, column in self._numbers(sample.points).items()}
        fixed = {**sample.fixed[case].outputs, **self._space.constants(case)}
        for name in self.formula.names:
            if name not in values:
                values[name] = (
                    sample.drawn[name] if name in sample.drawn else fixed[name][None, None]
                )
        return values

    def _numbers(self, points: Array) -> dict[str, Array]:
        variables = self._space.variables
        return {name: variables[i].numbers(points[:, i]) for name, i in self._columns.items()}


def _is_numeric(variable: Variable) -> bool:
    return not isinstance(variable, Choice) or variable.numeric


class FunctionCriterion(Criterion):
    def __init__(self, source: Callable[[dict[str, Any]], Any], role: str, space: Space) -> None:
        name = getattr(source, "__name__", type(source).__name__)
        super().__init__(source, f"{role} {name}", space)

    def of_result(self, outputs: Mapping[str, Any], point: Point, read: list[str]) -> Any:
        with users_settings(), np.errstate(all="ignore"):
            return self.source(_Watched(_copied(outputs) | self._variables(point), read))

    def _pieces(self, sample: Sample, case: int, sign: int) -> Array:
        (draws, m), found = sample.shape, []
        with users_settings(), np.errstate(all="ignore"):
            for j, point in enumerate(sample.points.tolist()):
                shared = _copied(sample.fixed[case].outputs) | self._variables(point)
                for i in range(draws):
                    drawn = {name: value[i, j].copy() for name, value in sample.drawn.items()}
                    found.append(self._attempt(shared | drawn))
        size = max(map(len, found))
        rows = [row if len(row) == size else np.full(size, row.max()) for row in found]
        return sign * np.reshape(rows, (m, draws, size)).swapaxes(0, 1)

    def _attempt(self, values: dict[str, Any]) -> Array:
        try:
            numbers = real_numbers(self.source(values))
        except Exception:  # a draw may lie where no result could, and is then only infeasible
            return np.array([math.nan])
        return numbers if len(numbers) else np.array([math.nan])

    def _variables(self, point: Point) -> dict[str, Any]:
        space = self._space
        values, case = space.cells(point), space.case_of(point)
        if space.cases is not None:
            values |= _copied(space.constants(case)) | {CASE: space.cases.all[case].name}
        return values


@dataclass(frozen=True)
class Criteria:
    objectives: tuple[Criterion, ...]
    constraints: tuple[Criterion, ...]

    @classmethod
    def read(cls, space: Space, objective: Any, constraints: Any) -> "Criteria | None":
        """Check the arguments of that name. Without an objective there are no criteria."""
        objectives, constraints = _listed(objective), _listed(constraints)
        if objective is None:
            if constraints:
                raise ValueError(
                    "constraints is given without objective: name the output to optimise, as in "
                    'objective="mass". For a rule on the variables, use input_constraints.'
                )
            return None
        if not 1 <= len(objectives) <= MAX_OBJECTIVES:
            raise ValueError(
                f"objective has {len(objectives)} entries: give 1 to {MAX_OBJECTIVES}. Beyond that "
                "nearly every point is on the front, so turn some into constraints, or join them "
                "in one formula."
            )
        return cls(
            tuple(_criterion(each, "objective", space) for each in objectives),
            tuple(_criterion(each, "constraint", space) for each in constraints),
        )

    @classmethod
    def bare(cls, space: Space, n_objectives: int, n_constraints: int) -> "Criteria":
        """Return the criteria of results that are their own values: y, and then each g ≤ 0."""
        names = [
            *apart_from(space.inputs, dict.fromkeys(output_names(n_constraints, n_objectives)))
        ]
        return cls(
            tuple(TextCriterion(name, "objective", space) for name in names[:n_objectives]),
            tuple(TextCriterion(f"{g} <= 0", "constraint", space) for g in names[n_objectives:]),
        )

    def on(self, space: Space) -> "Criteria":
        """Return the same criteria for a space that knows more cases."""
        criteria = Criteria.read(space, *self.sources)
        assert criteria is not None
        return criteria

    def __iter__(self) -> Iterator[Criterion]:
        return iter((*self.objectives, *self.constraints))

    def variables(self, space: Space) -> list[str]:
        """Return the names of the inputs that they may read."""
        return [name for name in space.inputs if name in self.names or self.has_function]

    def elements(self, name: str, shape: tuple[int, ...], case: int) -> np.ndarray:
        """Mark those that they may read of an output."""
        return np.any([each.elements(name, shape, case) for each in self], axis=0)

    def leaving_out(self, gaps: Mapping[int, Gaps]) -> "Criteria":
        kinds = self.objectives, self.constraints
        return Criteria(*(tuple(each.leaving_out(gaps) for each in kind) for kind in kinds))

    @property
    def names(self) -> list[str]:
        """Those in the texts."""
        texts = [each for each in self if isinstance(each, TextCriterion)]
        return [*dict.fromkeys(name for text in texts for name in text.formula.names)]

    @property
    def has_function(self) -> bool:
        return any(isinstance(each, FunctionCriterion) for each in self)

    @property
    def sources(self) -> tuple[list[Any], list[Any]]:
        """The arguments that build these criteria again."""
        return [c.source for c in self.objectives], [c.source for c in self.constraints]


def output_names(n_constraints: int, n_objectives: int = 1) -> list[str]:
    objectives = [f"y{i + 1}" for i in range(n_objectives)] if n_objectives > 1 else ["y"]
    return [*objectives, *(f"g{i + 1}" for i in range(n_constraints))]


def apart_from(variables: Collection[str], outputs: dict[str, Any]) -> dict[str, Any]:
    """Give each output that has a variable's name a trailing underscore."""
    renamed: dict[str, Any] = {}
    for name, value in outputs.items():
        clashes = name in variables
        while clashes and (name in variables or name in outputs or name in renamed):
            name += "_"
        renamed[name] = value
    return renamed


def real_numbers(value: Any) -> Array:
    """Return what a criterion gave as a flat array, or raise a TypeError."""
    numbers = np.asarray(value.tolist() if hasattr(value, "detach") else value)
    if numbers.dtype.kind == "b":
        raise TypeError("a verdict, which no model can follow: return a number g that is at most 0")
    if numbers.dtype.kind not in "iuf":
        raise TypeError(f"{quoted(value)}, which is no real number")
    return numbers.astype(float, copy=False).ravel()


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str | bytes | Mapping) or not np.iterable(given):
        return [] if given is None else [given]
    # A set has another order in each process, and a resumed run must be the same.
    return sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)


def _criterion(source: Any, role: str, space: Space) -> Criterion:
    if isinstance(source, str):
        return TextCriterion(source, role, space)
    if callable(source):
        return FunctionCriterion(source, role, space)
    example = '"sum(y**2)"' if role == "objective" else '"stress <= 250"'
    raise TypeError(
        f"The {role} is {quoted(source)}: give a text such as {example}, or a function of a dict "
        "of the outputs."
    )


def _copied(outputs: Mapping[str, Any]) -> dict[str, Any]:
    """A function may change what it is given. It gets a number as a NumPy scalar."""
    return {n: v.copy()[()] if isinstance(v, np.ndarray) else v for n, v in outputs.items()}


class _Watched(dict[str, Any]):
    """A dict that notes which keys are read."""

    def __init__(self, values: dict[str, Any], read: list[str]) -> None:
        super().__init__(values)
        self._read = read

    def __getitem__(self, key: str) -> Any:
        self._read.append(key)
        return super().__getitem__(key)

    def __iter__(self) -> Iterator[str]:  # with this, `**` and `dict` go through the method above
        return super().__iter__()

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def pop(self, key: str, *default: Any) -> Any:
        self.get(key)
        return super().pop(key, *default)

    def copy(self) -> "_Watched":
        return _Watched(dict(super().items()), self._read)

    def values(self) -> Any:
        return {**self}.values()

    def items(self) -> Any:
        return {**self}.items()
