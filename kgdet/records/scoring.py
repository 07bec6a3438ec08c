"""Turning a result's outputs into the values of the objectives and the constraints."""

import math
import traceback
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from kgdet.records.outputs import (
    LOWEST,
    MAX_NUMBERS,
    Outputs,
    Unread,
    bare_outputs,
    count_of,
    described,
    is_finite,
    is_real,
)
from kgdet.space.criteria import Criteria, Criterion, apart_from, real_numbers
from kgdet.space.space import Point, Space
from kgdet.support.arguments import quoted, shortened


class Fault(Enum):
    """Why outputs have no score."""

    NOT_FINITE = auto()  # as when a solver diverges
    UNREAD = auto()  # one that is used was not in the run's files
    SHAPE = auto()  # another than the output's commonest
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
    """Scores results one by one, and knows each output's commonest shape."""

    def __init__(self, criteria: Criteria, space: Space) -> None:
        self.criteria, self._variables = criteria, set(space.names)
        self._shapes: dict[str, Counter[tuple[int, ...]]] = {}

    def split(self, outputs: Outputs) -> Outputs:
        """A function that served this run before it had formulas goes on returning (y, g1, …)."""
        if [*outputs] == ["y"] and is_real(y := outputs["y"]) and y.ndim == 1 and len(y) > 1:
            split = bare_outputs(y.tolist())
            if all(self.shape_of(name) == () for name in apart_from(self._variables, split)):
                return split
        return outputs

    def count(self, outputs: Outputs) -> bool:
        """Take note of the shapes, and tell whether that changes any commonest one."""
        changed = False
        for name, value in outputs.items():
            counts, before = self._shapes.setdefault(name, Counter()), self.shape_of(name)
            if is_finite(value):
                counts[value.shape] += 1
                changed |= before not in (None, self.shape_of(name))
        return changed

    def shape_of(self, name: str) -> tuple[int, ...] | None:
        """Ties go to the shape that was seen first."""
        return self._shapes[name].most_common(1)[0][0] if self._shapes.get(name) else None

    def verdict(self, outputs: Outputs, point: Point) -> Verdict:
        if (count := count_of(outputs)) > MAX_NUMBERS:
            reason = (
                f"The result holds {count:,} numbers, past the limit of {MAX_NUMBERS:,}, so a "
                f"journal lacks its largest outputs. Return fewer. It has {described(outputs)}."
            )
            return Verdict(None, (), Fault.TOO_LARGE, reason)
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
        spoilt = [fault for name in names if (fault := self._fault(name, outputs.get(name)))]
        misfits = [each for each in (*spoilt, *faults) if each.fault and each.fault.is_structural]
        if failure := next(iter([*misfits, *spoilt, *faults]), None):
            return replace(failure, read=names)
        return Verdict(tuple(each for each in found if isinstance(each, float)), names)

    def _fault(self, name: str, value: object) -> Verdict | None:
        if not isinstance(value, np.ndarray):
            return None
        if not is_real(value):
            remedy = "Return its real and imaginary parts, or its magnitude, as outputs."
            return _failure(Fault.MISFIT, f"The output {name!r} is complex. {remedy}")
        if not is_finite(value):
            kind = "NaN" if np.isnan(value).any() else "inf"
            return _failure(Fault.NOT_FINITE, f"The output {name!r} has {kind}.")
        if (usual := self.shape_of(name)) not in (None, value.shape):
            return _failure(
                Fault.SHAPE,
                f"The output {name!r} has shape {value.shape}, but most results have {usual}. "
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
