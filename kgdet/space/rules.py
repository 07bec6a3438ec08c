"""Input constraints: texts, functions and SciPy's `LinearConstraint`, read into one form.

A rule's excess is a number that is at most 0 where it is obeyed, or exactly 0 for an equality.
"""

import re
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kgdet.space.arithmetic import Arithmetic
from kgdet.space.box import Box, Point
from kgdet.space.cells import rounding_error
from kgdet.space.structure import coefficients, has_corners, pieces
from kgdet.space.syntax import Node, excesses, parse
from kgdet.space.variables import Choice, Variable
from kgdet.support.ambient import users_settings
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

MAX_RULES = 1000
# An inequality and an equality may be missed by this much, so that 0.1 + 0.2 <= 0.3 holds. In tiny
# units, such as farads, the slack shrinks with the rule's typical excess.
_SLACK = {"<=": 1e-12, "==": 1e-9}
_SMALLEST_UNSCALED = 1e-3
_PROBES = 200
_CORNERS = 32  # of a rounded point's surroundings, at which a verdict is tried


@dataclass(frozen=True)
class Rule:
    """One comparison or function.

    Attributes:
        title: How a message names it.
        excess: Maps points, and their numbers, to a column or several. NaN breaks the rule.
        relation: How the excess compares with 0: "<=", "<" or "==". It is "g" for a function's
            numbers, which get no slack, and "verdict" for one that only says yes or no.
        linear: If it is linear, the coefficient of each variable and then the constant.
        reads: The places of the variables that it reads, if that is known.
        is_text: Whether it holds wherever one of those is idle.
    """

    title: str
    excess: Callable[[Array, Array], Array]
    relation: str
    linear: Array | None = None
    reads: Collection[int] | None = None
    is_text: bool = False


class Rules:
    """All the rules on a box. Each method takes points as the rows of an array, and ignores a case.

    Attributes:
        equality: Marks the columns of `excess` that must be 0.
        graded: Marks those that say how far a point is from the border, as verdicts do not.
        equations: The `linear` of each equality that always binds.
        conditional: That of each other, with its column.
        reads: The places of the variables that a rule may read.
    """

    def __init__(self, rules: list[Rule], box: Box) -> None:
        variables, self._conditions = box.variables, box.conditions
        self._rules, self._variables = rules, variables
        every = range(len(variables))
        self.reads = {i for rule in rules for i in (every if rule.reads is None else rule.reads)}
        parts = self._parts(_probes(box))
        owners = [rule for rule, part in zip(rules, parts, strict=True) for _ in part.T]
        self.titles = [rule.title for rule in owners]
        relations = np.array([rule.relation for rule in owners])
        self.equality, self.graded = relations == "==", relations != "verdict"
        self._strict = relations == "<"
        self._text_reads = np.array(
            [[r.is_text and i in (r.reads or ()) for r in owners] for i in every]
        )
        may_idle = self._text_reads[[*box.conditions.parents]].any(axis=0)
        equations = [owners[i].linear for i in np.flatnonzero(self.equality & ~may_idle)]
        self.conditional: list[tuple[int, Any]] = [
            (int(i), owners[i].linear) for i in np.flatnonzero(self.equality & may_idle)
        ]
        self.equations = np.array(equations).reshape(-1, len(variables) + 1)
        self._typical = np.array([_typical(column) for column in np.hstack(parts).T])
        slack = np.array([_SLACK.get(r, -_SLACK["<="] * (r == "<")) for r in relations])
        self._slack = slack * np.minimum(self._typical / _SMALLEST_UNSCALED, 1) / self._typical

    def numbers(self, points: Array) -> Array:
        return np.column_stack([v.numbers(points[:, i]) for i, v in enumerate(self._variables)])

    def excess(self, points: Array, *, exactly: bool = True) -> Array:
        """Return a column for each rule, in units of its typical size.

        A linear text is far quicker from its coefficients, which may change the last digits.
        """
        with np.errstate(over="ignore"):
            excess = np.hstack(self._parts(points, exactly)) / self._typical
        return (
            np.where(self.idle(points), self.equality - 1.0, excess) if self._conditions else excess
        )

    def idle(self, points: Array) -> np.ndarray:
        """Mark the columns of `excess` that hold, since they read an idle variable."""
        return np.asarray(
            self._conditions.idle(points[:, : len(self._variables)]) @ self._text_reads
        )

    def violations(self, points: Array) -> Array:
        """Return how far each rule is from being obeyed: 0 if it is, and inf if it is undefined."""
        excess = self.excess(points)
        beyond = np.where(self.equality, np.abs(excess), excess) - self._slack
        return np.where(np.isnan(beyond), np.inf, np.maximum(beyond, 0))

    def obeyed(self, points: Array) -> np.ndarray:
        return self.violations(points).max(axis=1) == 0

    def broken_beyond_rounding(
        self, point: Array, units: Mapping[int, float] | None = None
    ) -> list[str]:
        """Return the titles of the rules that nothing which rounds to this point obeys.

        `units` has the size of the last digit, for the variables where that is known.
        """
        point = point[: len(self._variables)]
        reach = np.zeros((2, len(point)))
        for i, (variable, value) in enumerate(zip(self._variables, point.tolist(), strict=True)):
            if not isinstance(variable, Choice) and variable.levels == np.inf:
                error = rounding_error(value, variable.high - variable.low)
                error = max(error, (units or {}).get(i, 0.0) / 2)
                reach[:, i] = max(value - error, variable.low), min(value + error, variable.high)
            else:
                reach[:, i] = value
        # Along each axis in turn, and then to the corners at which each excess is least and most.
        axes = np.eye(len(point), dtype=bool)
        down, up = (self.excess(np.where(axes, end, point)) for end in reach)
        broken = self.violations(point[None])[0] > 0
        rising = (up > down).T[broken]
        if not self.graded[broken].all():
            others = np.random.default_rng(0).random((_CORNERS, len(point))) < 0.5
            rising = np.vstack([rising, others])
        corners = np.where(np.vstack([rising, ~rising]), reach[0], reach[1])
        excess = self.excess(corners)
        met = (self.violations(corners) == 0).any(axis=0)
        met |= self.equality & (excess < 0).any(axis=0) & (excess > 0).any(axis=0)
        # A strict rule is there to keep points off its border.
        columns = np.flatnonzero(broken & (self._strict | ~met))
        return [*dict.fromkeys(self.titles[column].rstrip(",") for column in columns)]

    def _parts(self, points: Array, exactly: bool = True) -> list[Array]:
        points = points[:, : len(self._variables)]
        numbers = self.numbers(points)
        each = (
            r.excess if exactly or r.linear is None else partial(_affine, r.linear)
            for r in self._rules
        )
        return [np.column_stack([excess(points, numbers)]) for excess in each]


def as_list(given: Any) -> tuple[Any, ...]:
    """Return `input_constraints` as a tuple, though it be None or one rule alone."""
    if isinstance(given, str | bytes | Mapping) or not np.iterable(given):
        return () if given is None else (given,)
    # A set has another order in each process, and a resumed run must be the same.
    return tuple(sorted(given, key=str) if isinstance(given, set | frozenset) else given)


def read_rules(
    given: Sequence[Any],
    names: list[str],
    box: Box,
    present: Callable[[Point], Any],
) -> Rules | None:
    """Check the user's rules; return None if there are none. `present` makes a function's x."""
    rules, variables = list[Rule](), box.variables
    for index, rule in enumerate(given):
        title = f"input_constraints[{index}]"
        title += f", {quoted(rule)}," if isinstance(rule, str) else ""
        try:
            if isinstance(rule, str):
                rules += _from_text(title, rule, names, variables)
            elif callable(rule):
                function = _Function(title, rule, present, _probes(box))
                rules.append(Rule(title, function, "g" if function.graded else "verdict"))
            else:
                rules += _from_matrix(title, rule, names, variables)
        except ValueError as error:
            raise ValueError(f"{title} {error}") from error.__cause__
        if len(rules) > MAX_RULES:
            raise ValueError(
                f"input_constraints is past the limit of {MAX_RULES:,} comparisons: join them in "
                "a function that returns every g."
            )
    return Rules(rules, box) if rules else None


def _from_text(title: str, text: str, names: list[str], variables: list[Variable]) -> list[Rule]:
    rules = []
    for excess, relation in _comparisons(text, names):
        columns = {name: names.index(name) for name in excess.names}
        _check_numeric({*columns.values()}, names, variables)
        linear = coefficients(excess, names)
        if relation == "==" and linear is None:
            raise ValueError(
                "is an equality that is not linear: solve it for one variable, and work that one "
                "out inside f."
            )
        function = partial(_of_numbers, excess, columns, has_corners(excess))
        try:
            function(*np.ones((2, 1, len(names))))
        except ValueError as error:
            raise ValueError(f"cannot be worked out. {error}") from None
        rules.append(Rule(title, function, relation, linear, [*columns.values()], True))
    return rules


def _comparisons(text: str, names: list[str]) -> list[tuple[Node, str]]:
    try:
        found = excesses(*parse(text))
        if unknown := [name for excess, _ in found for name in excess.names if name not in names]:
            raise ValueError(
                f"names {quoted(unknown[0])}, which is not a variable: use one of {quoted(names)}."
            )
    except ValueError as error:
        bare = re.sub("`[^`]*`", "", text)
        if odd := [name for name in names if name in bare and not name.isidentifier()]:
            raise ValueError(f"{error} Write `{max(odd, key=len):.80}` with backticks.") from None
        raise
    return found


def _from_matrix(title: str, rule: Any, names: list[str], variables: list[Variable]) -> list[Rule]:
    from scipy.optimize import LinearConstraint  # slow to import, and reading a journal needs none

    if not isinstance(rule, LinearConstraint):
        raise ValueError(
            f'is {quoted(rule)}: give a text such as "a + b <= 1", a function of x, or a '
            "scipy.optimize.LinearConstraint."
        )
    matrix = np.array(rule.A.toarray() if hasattr(rule.A, "toarray") else rule.A, dtype=float)
    if matrix.shape[1] != len(names):
        raise ValueError(f"has {matrix.shape[1]} columns: give one for each of {quoted(names)}.")
    possible = (rule.lb <= rule.ub) & (rule.lb < np.inf) & (rule.ub > -np.inf)
    if not (np.isfinite(matrix).all() and possible.all()):
        raise ValueError("has a coefficient that is not finite, or an lb above its ub: correct it.")
    _check_numeric(set(np.flatnonzero(matrix.any(axis=0))), names, variables)
    rules = []
    for row, low, high in zip(matrix, rule.lb, rule.ub, strict=True):
        sides = [np.append(row, -high)] + ([] if low == high else [np.append(-row, low)])
        relation = "==" if low == high else "<="
        rules += [
            Rule(title, partial(_affine, side), relation, side, np.flatnonzero(row).tolist())
            for side in sides
            if np.isfinite(side[-1])
        ]
    return rules


def _check_numeric(used: set[int], names: list[str], variables: list[Variable]) -> None:
    for index in sorted(used):
        if isinstance(variable := variables[index], Choice) and not variable.numeric:
            raise ValueError(
                f"does arithmetic on {names[index]!r}, whose options are not all numbers: give "
                "the rule as a function of x."
            )


def _of_numbers(
    excess: Node, columns: dict[str, int], split: bool, points: Array, numbers: Array
) -> Array:
    """With `split`, each smooth piece is a column, since corners slow the search."""
    value_of = Arithmetic({name: numbers[:, i] for name, i in columns.items()}, 1, finite=True)
    with np.errstate(all="ignore"):
        return pieces(excess, 1, value_of) if split else value_of(excess)


def _affine(linear: Array, points: Array, numbers: Array) -> Array:
    # A matrix product could round a row one way in a batch, and another way alone.
    return (numbers * linear[:-1]).sum(axis=1) + linear[-1]


class _Function:
    """A user's function as a rule. A point at which it fails is not allowed."""

    def __init__(
        self,
        title: str,
        function: Callable[[Any], Any],
        present: Callable[[Point], Any],
        probes: Array,
    ) -> None:
        self._title, self._function, self._present = title, function, present
        self._warned = False
        answers, failure = [], None
        for point in probes.tolist():
            try:
                answers.append(self._answer(point))
            except Exception as error:
                failure = error
        if not answers:
            raise ValueError(
                f"fails at every point tried, with {quoted(failure)}: correct it."
            ) from failure
        self.graded = any(answer.dtype != bool for answer in answers)
        self._width = answers[0].size

    def __call__(self, points: Array, numbers: Array) -> Array:
        excess = np.full((len(points), self._width), np.nan)
        with users_settings():
            for row, point in zip(excess, points.tolist(), strict=True):
                try:
                    answer = self._answer(point)
                    row[:] = 0.5 - answer if answer.dtype == bool else answer
                except Exception as error:
                    self._warn(point, error)
        return excess

    def _answer(self, point: Point) -> np.ndarray:
        with np.errstate(all="ignore"):
            returned = self._function(self._present(point))
        answer = np.asarray(returned)
        if answer.dtype.kind not in "biuf" or not answer.size:
            raise TypeError(f"it returned {quoted(returned)}, and not a bool or a number")
        return answer.ravel()

    def _warn(self, point: Point, error: Exception) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"{self._title} failed at {quoted(self._present(point))}, with {quoted(error)}. "
                "No point at which it fails is allowed.",
                stacklevel=2,
            )


def _probes(box: Box) -> Array:
    return box.draw(np.random.default_rng(0).random((_PROBES, len(box.variables))))


def _typical(excess: Array) -> float:
    sizes = np.abs(excess[np.isfinite(excess) & (excess != 0)])
    return float(np.median(sizes)) if len(sizes) else 1.0
