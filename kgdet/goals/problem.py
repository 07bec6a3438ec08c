"""What the user asked: the variables, the formulas and the direction."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import cloudpickle
import numpy as np

from kgdet.goals.cases import OverCases, read_over
from kgdet.goals.front import Front
from kgdet.goals.goal import Goal
from kgdet.goals.one_value import OneValue
from kgdet.goals.tolerances import Tolerances, read_reliability
from kgdet.space.cases import Case, read_cases
from kgdet.space.criteria import Criteria, TextCriterion, output_names
from kgdet.space.runs import space_of_runs
from kgdet.space.space import Bounds, Point, Space
from kgdet.support.arguments import check_count, quoted
from kgdet.support.arrays import Array

_KEPT = "Every result is kept with its score, but the run cannot go on as it is."


@dataclass(frozen=True)
class Problem:
    """A result's values are its objectives, and then its constraints.

    Attributes:
        space: The points that are run. Its `designs` are those that may be recommended.
        criteria: What makes those of its outputs. With no `objective` they are y, g1 ≤ 0, ….
        goal: What makes one design better than another.
        has_formulas: Whether the user gave `objective`, so that `f` returns outputs by name.
        lacks_formulas: Whether those were lost in storing, so that results keep their values.
        lacks_rules: Whether an input constraint was.
        uncertainty: Whether a settled fit goes on to make its model exact where the samples lie.
    """

    space: Space
    criteria: Criteria
    maximize: bool
    goal: Goal
    has_formulas: bool = False
    lacks_formulas: bool = False
    lacks_rules: bool = False
    uncertainty: bool = False

    @classmethod
    def of(
        cls,
        bounds: Bounds,
        objective: Any = None,
        constraints: Any = (),
        n_constraints: int = 0,
        input_constraints: Any = (),
        maximize: bool = False,
        cases: Any = None,
        over: Any = "worst",
        reliability: Any = None,
        uncertainty: bool = False,
    ) -> Self:
        """Check the arguments of those names."""
        check_count("n_constraints", n_constraints, least=0)
        for name, switch in (("maximize", maximize), ("uncertainty", uncertainty)):
            if not isinstance(switch, bool | np.bool_):
                raise TypeError(f"{name} is {quoted(switch)}: give True or False.")
        designs = Space(bounds, input_constraints)
        names = designs.names if designs.named else None
        space = space_of_runs(designs, None if cases is None else read_cases(cases, names))
        formulas = Criteria.read(space, objective, constraints)
        if formulas and n_constraints:
            raise ValueError(
                f"n_constraints is {n_constraints}, but objective is given: leave it out, and "
                'write the limits as constraints, as in ["stress <= 250"].'
            )
        criteria = formulas or Criteria.bare(space, 1, int(n_constraints))
        goal = _goal_of(criteria, space, over, reliability)
        problem = cls(space, criteria, bool(maximize), goal, formulas is not None)
        if uncertainty and (reason := problem.why_no_calibration()):
            raise ValueError(f"uncertainty is True, but {reason}.")
        return replace(problem, uncertainty=bool(uncertainty))

    def why_no_calibration(self) -> str | None:
        """Say what keeps this from being a least-squares fit, and the remedy."""
        try:
            self.goal.weights_of_squares(self.space.n_cases)
        except ValueError as error:
            return str(error)
        formula = getattr(self.criteria.objectives[0], "formula", None)
        if self.maximize or not (self.sources and formula and formula.is_of_squares):
            return (
                "the objective is no text of squares: have f return its curve, and minimise one "
                'such as "sum((y - measured)**2)", with sum, mean or rms, or a sum of such terms'
            )
        if self.lacks_rules:
            return "an input constraint was lost in storing: resume the run, and use its result"
        if not self.space.designs.real.any():
            return "no variable is real and free: give one a range, with no step"
        return None

    def residuals(self, outputs: Any, point: Point) -> tuple[Array, int]:
        """Return a calibration's in one result, and how many terms they make if all are means."""
        objective = self.criteria.objectives[0]
        assert isinstance(objective, TextCriterion)
        return objective.terms_of_result(outputs, point)

    def weights(self, by_case: list[tuple[Array, int]]) -> Array:
        """Return the factor on those of each case.

        The 1 / n of a mean is no weight, so that is taken out again where every term is a mean.
        """
        weights = np.sqrt(self.goal.weights_of_squares(len(by_case)))
        counts, means = np.transpose([(len(each), terms) for each, terms in by_case])[
            :, weights > 0
        ]
        return np.asarray(weights * (np.sqrt(counts.sum() / means.sum()) if means.all() else 1.0))

    def without_formulas(self, n_objectives: int, n_constraints: int) -> Self:
        """Return the problem with so many formulas, of which only the values are left."""
        criteria = Criteria.bare(self.space, n_objectives, n_constraints)
        goal = _goal_of(criteria, self.space, **self.goal.arguments)
        return replace(self, criteria=criteria, goal=goal, has_formulas=True, lacks_formulas=True)

    def remembering(self, earlier: Iterable[Case], labels: Mapping[str, list[Any]]) -> Self:
        """Return the problem whose space also has a place for runs in these cases and options."""
        if (space := self.space.remembering(earlier, labels)) is self.space:
            return self
        return replace(self, space=space, criteria=self.criteria.on(space))

    def posing(self) -> dict[str, Any]:
        """Return the variables, cases, scatter and the goal's arguments, as JSON holds them."""
        space, designs = self.space, self.space.designs
        scatter = {designs.names[designs.groups[i]]: v.scatter for i, v in space.scattered.items()}
        scatter = {
            n: s if isinstance(s, str) else float(s or 0) for n, s in sorted(scatter.items())
        }
        cases = [case.described() for case in (space.cases.all if space.cases else ())]
        found = {"cases": cases[: space.n_cases], "earlier": cases[space.n_cases :]}
        others = {
            "bounds": designs.describe(),
            "scatter": scatter,
            "uncertainty": self.uncertainty,
            **self.goal.arguments,
        }
        return {key: each for key, each in (found | others).items() if each}

    @property
    def n_objectives(self) -> int:
        return len(self.criteria.objectives)

    @property
    def n_constraints(self) -> int:
        return len(self.criteria.constraints)

    @property
    def sign(self) -> int:
        """What turns an objective into a cost."""
        return -1 if self.maximize else 1

    @property
    def width(self) -> int | None:
        """How many constraints follow the value that `f` returns; None if it returns outputs."""
        return None if self.has_formulas else self.n_constraints

    @property
    def value_names(self) -> list[str]:
        return output_names(self.n_constraints, self.n_objectives)

    @property
    def limit_names(self) -> list[str]:
        """Each constraint's text, or else g1, …."""
        names = self.value_names[self.n_objectives :]
        pairs = zip(self.sources[1] if self.sources else names, names, strict=True)
        return [source if isinstance(source, str) else name for source, name in pairs]

    @property
    def sources(self) -> tuple[list[Any], list[Any]] | None:
        """The user's objectives and constraints, if there are any and they are not lost."""
        return self.criteria.sources if self.has_formulas and not self.lacks_formulas else None

    def shown(self, values: Array) -> Any:
        """Return the objectives among these values, with no axis for them if there is one."""
        return values[..., : self.n_objectives] if self.n_objectives > 1 else values[..., 0]

    def to_plain(self) -> dict[str, Any]:
        """Return the problem as built-in types and the variables."""
        rules = [_pickled(rule, "An input constraint") for rule in self.space.input_constraints]
        cases = self.space.cases.all if self.space.cases else []
        return {
            "bounds": self.space.designs.bounds,
            "cases": {case.name: case.values for case in cases[: self.space.n_cases]} or None,
            "earlier": [(case.name, case.values) for case in cases[self.space.n_cases :]],
            "goal": self.goal.arguments,
            "uncertainty": self.uncertainty,
            "input_constraints": rules + [None] * self.lacks_rules,
            "n_constraints": self.n_constraints,
            "n_objectives": self.n_objectives,
            "has_outputs": self.has_formulas,
            "criteria": self.sources and _pickled(self.sources, "The objective or a constraint"),
            "maximize": self.maximize,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """A rule or the formulas are None if they are lost."""
        rules = [_unpickled(rule, "An input constraint") for rule in plain["input_constraints"]]
        kept = [rule for rule in rules if rule is not None]
        sources = _unpickled(plain["criteria"], "The objective or a constraint")
        objective, constraints = sources or (None, ())
        width = 0 if sources else plain["n_constraints"]
        arguments = objective, constraints, width, kept, plain["maximize"], plain["cases"]
        problem = cls.of(plain["bounds"], *arguments, **plain["goal"])
        problem = problem.remembering([Case(*each) for each in plain["earlier"]], {})
        if plain["has_outputs"] and not sources:
            problem = problem.without_formulas(plain["n_objectives"], plain["n_constraints"])
        return replace(
            problem, lacks_rules=len(kept) < len(rules), uncertainty=plain["uncertainty"]
        )


def _goal_of(
    criteria: Criteria, space: Space, over: Any = "worst", reliability: Any = None
) -> Goal:
    if space.cases is None and not (isinstance(over, str) and over == "worst"):
        raise ValueError(
            f"over is {quoted(over)}, but there are no cases: give some, or leave it out."
        )
    if reliability is not None and not space.scattered:
        raise ValueError(
            f"reliability is {quoted(reliability)}, but nothing scatters: give a variable its "
            'deviation, as in Real(1, 5, scatter="2%"), or leave reliability out.'
        )
    if space.designs is space:
        return Front() if len(criteria.objectives) > 1 else OneValue()
    if len(criteria.objectives) > 1:
        cause = "there are cases" if space.cases else "a variable scatters"
        raise ValueError(
            f"objective is a list, but {cause}: keep one objective and make the others "
            "constraints, or join them in one formula."
        )
    how = read_over(over, space.cases.options[: space.n_cases] if space.cases else ())
    return Tolerances(*how, read_reliability(reliability)) if space.scattered else OverCases(*how)


def _pickled(value: Any, what: str) -> bytes | None:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        warnings.warn(f"{what} cannot be pickled ({error}). {_KEPT}", stacklevel=2)
        return None


def _unpickled(stored: Any, what: str) -> Any:
    """Return what `_pickled` was given, or None if it is lost. Anything but bytes is as it is."""
    try:
        return cloudpickle.loads(stored) if isinstance(stored, bytes) else stored
    except Exception as error:
        warnings.warn(f"{what} cannot be loaded ({error}). {_KEPT}", stacklevel=2)
        return None
