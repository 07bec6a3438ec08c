"""Turning a result's outputs into the values of the objectives and the constraints."""

import math
import traceback
from collections import Counter, defaultdict
from collections.abc import Collection, Container
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from kgdet.records.outputs import (
    LOWEST,
    MAX_NUMBERS,
    Outputs,
    TooLarge,
    Unread,
    bare_outputs,
    count_of,
    described,
    has_numbers,
    is_finite,
    is_real,
    too_large,
    usual_shape,
)
from kgdet.space.criteria import Criteria, Criterion, apart_from, real_numbers
from kgdet.space.space import Point, Space
from kgdet.support.arguments import quoted, shortened


class Fault(Enum):
    """Why outputs have no score."""

    NOT_FINITE = auto()  # as when a solver diverges
    UNREAD = auto()  # one that is used was not in the run's files
    SHAPE = auto()  # another than the output's usual one
    RAISED = auto()  # by a criterion
    MISFIT = auto()  # the criteria ask for what is not there: a mistake, unless they have worked
    UNKNOWN = auto()  # they read a name that no result has had
    TOO_LARGE = auto()

    @property
    def is_structural(self) -> bool:
        """Whether it lies in how `f` or a criterion is written, rather than in the point."""
        return self in (Fault.MISFIT, Fault.UNKNOWN, Fault.TOO_LARGE)


@dataclass(frozen=True)
class Verdict:
    """The values of a result, or else its fault with the reason. `read` lists the names used."""

    values: tuple[float, ...] | None
    read: tuple[str, ...] = ()
    fault: Fault | None = None
    reason: str | None = None


class Assessor:
    """Scores results one by one, and knows each output's usual shape in each case.

    `fixed` are the study's outputs.
    """

    def __init__(self, criteria: Criteria, space: Space, fixed: Collection[str] = ()) -> None:
        self.criteria, self._space, self._fixed = criteria, space, fixed
        self._variables = set(space.inputs)
        self._shapes: dict[str, defaultdict[int, Counter[tuple[int, ...]]]] = {}

    def split(self, outputs: Outputs) -> Outputs:
        """A function that served this run before it had formulas goes on returning (y, g1, …)."""
        if [*outputs] == ["y"] and is_real(y := outputs["y"]) and y.ndim == 1 and len(y) > 1:
            split = bare_outputs(y.tolist())
            if all(self._is_number(name) for name in apart_from(self._variables, split)):
                return split
        return outputs

    def _is_number(self, name: str) -> bool:
        return {self.shape_of(name, case) for case in self._shapes.get(name, ())} - {None} == {()}

    def count(self, outputs: Outputs, point: Point, times: int = 1) -> bool:
        """Note the shapes, or with -1 forget them. Tell whether that changes any usual one."""
        changed, case = False, self._space.case_of(point)
        for name, value in outputs.items():
            counts = self._shapes.setdefault(name, defaultdict(Counter))[case]
            before = self.shape_of(name, case)
            if has_numbers(value):
                counts += Counter({value.shape: times})  # which drops those at 0
                changed |= before not in (None, self.shape_of(name, case))
        return changed

    def shape_of(self, name: str, case: int) -> tuple[int, ...] | None:
        counts = self._shapes[name].get(case) if name in self._shapes else None
        return usual_shape(counts) if counts else None

    def verdict(self, outputs: Outputs, point: Point) -> Verdict:
        own = {name: value for name, value in outputs.items() if name not in self._fixed}
        reasons = [value.reason for value in own.values() if isinstance(value, TooLarge)]
        if reasons or count_of(own) > MAX_NUMBERS:
            reason = next(iter(reasons), too_large(count_of(own)))
            return Verdict(None, (), Fault.TOO_LARGE, f"{reason} It has {described(own)}.")
        read: list[str] = []
        objectives = self.criteria.objectives
        found = [
            _value(each, each in objectives, outputs, point, read, self._shapes)
            for each in self.criteria
        ]
        names = tuple(n for n in dict.fromkeys(read) if n in outputs or n in self._variables)
        if unread := [each for name in names if isinstance(each := outputs.get(name), Unread)]:
            return Verdict(None, names, Fault.UNREAD, unread[0].reason)
        faults = [each for each in found if isinstance(each, Verdict)]
        case, lacks = self._space.case_of(point), bool(faults)
        spoilt = [f for name in names if (f := self._fault(name, own.get(name), case, lacks))]
        misfits = [each for each in (*spoilt, *faults) if each.fault and each.fault.is_structural]
        if misfits and not any(isinstance(value, np.ndarray) for value in own.values()):
            # Such as {"error": "mesh"}, which says nothing of the formulas.
            return Verdict(
                None, names, Fault.RAISED, f"The result is {quoted(own)}, with no number."
            )
        if failure := next(iter([*misfits, *spoilt, *faults]), None):
            return replace(failure, read=names)
        return Verdict(tuple(each for each in found if isinstance(each, float)), names)

    def _fault(self, name: str, value: object, case: int, is_unscored: bool) -> Verdict | None:
        if not isinstance(value, np.ndarray):
            return None
        if not is_real(value):
            remedy = "Return its real and imaginary parts, or its magnitude, as outputs."
            return _failure(Fault.MISFIT, f"The output {name!r} is complex. {remedy}")
        if not is_finite(value):
            used = value[self.criteria.elements(name, value.shape, case)]
            # An infinity may do no harm, as in a minimum.
            if np.isnan(used).any() or (is_unscored and np.isinf(used).any()):
                kind = "NaN" if np.isnan(used).any() else "inf"
                return _failure(Fault.NOT_FINITE, f"The output {name!r} has {kind}.")
        if (usual := self.shape_of(name, case)) not in (None, value.shape):
            return _failure(
                Fault.SHAPE,
                f"The output {name!r} has shape {value.shape}, but other results have {usual}. "
                "Return it on one fixed grid, by interpolation if need be.",
            )
        return None


def _value(
    criterion: Criterion,
    is_objective: bool,
    outputs: Outputs,
    point: Point,
    read: list[str],
    seen: Container[str],
) -> float | Verdict:
    def failure(fault: Fault, reason: str) -> Verdict:
        return _failure(fault, f"{title} {reason}. The result has {described(outputs)}.")

    title = f"The {criterion.title}"
    try:
        returned = criterion.of_result(outputs, point, read)
    except KeyError as error:
        key = str(error.args[0]) if error.args else ""
        name, fault = quoted(key), Fault.MISFIT if key in seen else Fault.UNKNOWN
        return failure(fault, f"reads {name}, which is no output or variable")
    except Exception as error:
        cause = shortened("".join(traceback.format_exception_only(error)).strip(), 1000)
        return failure(Fault.RAISED, f"raised {cause.rstrip('.')}")
    try:
        numbers = real_numbers(math.nan if returned is None else returned)
    except (TypeError, ValueError) as error:
        return _failure(Fault.MISFIT, f"{title} gives {error}.")
    if is_objective and len(numbers) != 1:
        return failure(
            Fault.MISFIT,
            f"gives an array of shape {np.shape(returned)}, but must give one number: "
            "reduce it, as with sum or max. For several objectives, give a list",
        )
    value = float(numbers.max()) if len(numbers) else math.nan
    if not is_objective and value == -math.inf:
        return LOWEST
    return value if math.isfinite(value) else _failure(Fault.NOT_FINITE, f"{title} is {value}.")


def _failure(fault: Fault, reason: str) -> Verdict:
    return Verdict(None, (), fault, reason)
