"""Everything that a run knows: its results, and the points still being evaluated."""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np

from kgdet.records import fronts
from kgdet.records.outcome import Outcome
from kgdet.records.outputs import Outputs, outputs_of
from kgdet.records.rounding import Rounding, original_of
from kgdet.records.scoring import Fault, Scoring
from kgdet.space.criteria import Criteria
from kgdet.space.space import Point, Space
from kgdet.space.variables import Real
from kgdet.support.arrays import Array
from kgdet.support.proximity import SAME_POINT

_LOST = "Every result is kept with its score, and the model is then of those scores."


@dataclass(frozen=True)
class Record:
    """One result. `values` is the objectives and then the constraints, or None for a failure."""

    point: Point
    values: tuple[float, ...] | None
    error: str | None = None
    given: bool = False  # it came with y0, and cost this run nothing
    asked: Point | None = None  # the point that was asked for, if it came back rounded
    outputs: Outputs | None = field(default=None, compare=False)  # which the values are scored from
    read: tuple[str, ...] = ()  # the names that their scoring used
    fault: Fault | None = None  # what it found wrong

    @classmethod
    def of(cls, point: Point, outcome: Outcome, *, given: bool = False) -> "Record":
        return cls(point, outcome.values, outcome.error, given, outputs=outcome.outputs)

    @property
    def is_reported(self) -> bool:
        """Whether it was told as a failure, which it stays under any criteria."""
        return self.error is not None and self.fault is None

    def as_told(self) -> "Record":
        """Return it without the scores of its outputs."""
        if self.outputs is None:
            return self
        error = self.error if self.is_reported else None
        return replace(self, values=None, error=error, read=(), fault=None)


class History:
    """The records in order, and the views of them that the loop needs.

    Attributes:
        records: What the loop learns from.
        log: Every record, even of calls that failed through a mistake in f or an outage.
        pending: The points that were asked for, and have no result yet.
        criteria: What scores the records' outputs. Without them, values are taken as they come.
        has_outputs: Whether the values are scores of outputs, even if their criteria are lost.
        forbidden: The records' points that lie within the bounds and break an input constraint.
    """

    def __init__(self, space: Space, n_constraints: int, maximize: bool) -> None:
        self.space, self.n_constraints, self.maximize = space, n_constraints, maximize
        self.n_objectives, self.has_outputs = 1, False
        self._scoring: Scoring | None = None
        self.records: list[Record] = []
        self.log: list[Record] = []
        self.pending: list[Point] = []
        self.forbidden: set[Point] = set()
        self._outside: set[Point] = set()
        self._rounding = Rounding({})
        self._warned: set[str] = set()

    @classmethod
    def scored_by(cls, criteria: Criteria, space: Space, maximize: bool) -> "History":
        history = cls(space, len(criteria.constraints), maximize)
        history.n_objectives, history.has_outputs = len(criteria.objectives), True
        history._scoring = Scoring(criteria, space)
        return history

    @property
    def criteria(self) -> Criteria | None:
        return None if self._scoring is None else self._scoring.criteria

    @property
    def width(self) -> int | None:
        """How many constraints follow the value that `f` returns; None if it returns outputs."""
        return None if self.has_outputs else self.n_constraints

    def add(self, record: Record) -> Record:
        """Take a result, close the pending point that it answers, and return it as it is kept."""
        space, told = self.space, record.point
        if (asked := original_of(told, self.pending, space)) is not None:
            self.pending.remove(asked)
            self._rounding = self._rounding.after(asked, told, space)
            if asked != told:
                # Rounding may carry a value over a bound, where it could never be the answer.
                parts = zip(space.variables, told, asked, strict=True)
                point = tuple(t if variable.contains(t) else a for variable, t, a in parts)
                record = replace(record, point=point, asked=asked)
        return self._append(record)

    def _append(self, record: Record) -> Record:
        record = self._taken_in(record)
        self.log.append(record)
        # Until a formula has worked, what it cannot read says nothing of the point.
        if not (record.fault and record.fault.is_structural) or self._has_worked():
            self.records.append(record)
        if not self.space.contains(record.point):
            self._outside.add(record.point)
        elif self.space.rules_broken_by(record.point):
            self.forbidden.add(record.point)
        return record

    def _has_worked(self) -> bool:
        return any(record.values for record in self.records)

    def _taken_in(self, record: Record) -> Record:
        """Score a new record, and the others again if it changes which shape is the commonest."""
        if self._scoring is None:
            return record
        record = self._named(record)
        if record.outputs is not None and self._scoring.count(record.outputs):
            for old in [each for each in self.log if each.outputs is not None]:
                self._swap(old, self.scored(old))
        return self.scored(record)

    def _named(self, record: Record) -> Record:
        assert self._scoring is not None
        outputs = record.outputs and self._scoring.split(record.outputs)
        return replace(record, outputs=outputs_of(outputs, record.values, self.space.names))

    def scored(self, record: Record) -> Record:
        """Return the record with the values of its outputs, or with why they have none."""
        if self._scoring is None or (record := self._named(record)).outputs is None:
            return record
        if record.is_reported:
            return record
        verdict = self._scoring.verdict(record.outputs or {}, record.point)
        return replace(
            record,
            values=verdict.values,
            error=verdict.reason,
            read=verdict.read,
            fault=verdict.fault,
        )

    def given_at(self, point: Point) -> list[int]:
        """Return the rows of the log that were given at this point."""
        return [row for row, r in enumerate(self.log) if r.given and r.point == point]

    def correct(self, row: int, new: Record) -> Record:
        """Replace a row of the log with another result at its point, and return that as kept."""
        new = self._taken_in(new)
        self._swap(self.log[row], new)
        return new

    def _swap(self, old: Record, new: Record) -> None:
        # A failure that was put down to a mistake counts again once it has a value.
        counted = {*map(id, self.records)} | ({id(old)} if new.values else set())
        self.records[:] = [new if r is old else r for r in self.log if id(r) in counted]
        self.log[:] = [new if record is old else record for record in self.log]

    def discount(self, count: int) -> None:
        """Put the last failures down to a mistake or an outage, and not to their points."""
        self.records[-count:] = [record for record in self.records[-count:] if record.values]

    def snapshot(self, *, pending: bool = False) -> "History":
        """Return a copy that later results leave alone, with the pending points only if asked."""
        twin = copy.copy(self)
        twin.records, twin.log, twin.forbidden = [*self.records], [*self.log], {*self.forbidden}
        twin.pending = [*self.pending] if pending else []
        return twin

    def copied_into(self, empty: "History", log: list[Record] | None = None) -> "History":
        """Fill another history with these results, or with others in their places."""
        counted = {*map(id, self.records)}
        discounted = [row for row, record in enumerate(self.log) if id(record) not in counted]
        empty._fill(self.log if log is None else log, discounted)
        empty.pending, empty._rounding = [*self.pending], self._rounding
        empty.forbidden |= self.forbidden
        return empty

    def _fill(self, log: Iterable[Record], discounted: list[int]) -> None:
        for record in log:
            self._append(record)
        left_out = {id(self.log[row]) for row in discounted if not self.log[row].values}
        self.records[:] = [record for record in self.records if id(record) not in left_out]

    def seen_in(self, space: Space) -> "History":
        """Return the same history in a space that differs only in its variables' scales."""
        twin = copy.copy(self)
        twin.space = space
        return twin

    def holding(self, names: list[str], at: Point) -> "History":
        """Return the history as if these real variables had always had this point's values."""
        variables = [i for i, name in enumerate(self.space.names) if name in names]

        def held(point: Point) -> Point:
            return tuple(at[i] if i in variables else value for i, value in enumerate(point))

        twin = self.seen_in(self.space.changed({i: Real(at[i], at[i]) for i in variables}))
        twin.records = [replace(r, point=held(r.point), asked=None) for r in self.records]
        twin.pending, twin._outside = [*map(held, self.pending)], {*map(held, self._outside)}
        return twin

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless this history or a snapshot of it has done so on this topic."""
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    @property
    def nfev(self) -> int:
        return sum(not record.given for record in self.log)

    @property
    def rows(self) -> list[Record]:
        """The log as users see it: given rows first, even those that a resumed run added."""
        return sorted(self.log, key=lambda record: not record.given)

    def admits(self, point: Point) -> bool:
        """Return whether a record's point is within the bounds and obeys the input constraints."""
        return point not in self._outside and point not in self.forbidden

    @property
    def taken(self) -> set[Point]:
        """The points of the space that are evaluated or pending, as they were asked for."""
        done = {r.asked or r.point for r in self.records if r.asked or self.admits(r.point)}
        return done | {*self.pending}

    def first_new(self, proposals: Iterable[Array]) -> Point | None:
        """Return the first of these rows of the unit cube that is worth an evaluation."""
        space, taken = self.space, self.taken
        points = [*(record.point for record in self.records), *self.pending]
        known = np.reshape(points, (-1, len(space.names)))
        cube = space.encode(known)
        for row in proposals:
            same = np.abs(cube - row) <= SAME_POINT
            if same.all(axis=1).any():  # the start offers its used rows again, and decoding is dear
                continue
            (point,) = space.decode(row[None])
            if self._rounding.digits:
                same |= self._rounding.merges(point, known)[:, space.groups]
            if point not in taken and not same.all(axis=1).any() and space.allows(point):
                return point
        return None

    def cube(self) -> Array:
        return self.space.encode([record.point for record in self.records])

    def values(self, records: list[Record] | None = None) -> Array:
        """Return the objectives and the constraints as columns, with NaN for failures."""
        failure = (math.nan,) * (self.n_objectives + self.n_constraints)
        rows = [
            record.values or failure for record in (self.records if records is None else records)
        ]
        return np.array(rows).reshape(-1, len(failure))

    def eligible(self, records: list[Record] | None = None) -> np.ndarray:
        """Mark the records that could be the answer: successful, feasible and admitted."""
        records = self.records if records is None else records
        values = self.values(records)
        feasible = ~np.isnan(values[:, 0]) & (values[:, self.n_objectives :] <= 0).all(axis=1)
        return feasible & np.array([self.admits(r.point) for r in records], dtype=bool)

    def costs(self) -> Array:
        """Return the first objective with less as better, and inf where it cannot be the answer."""
        return np.where(self.eligible(), self.values()[:, 0] * (-1 if self.maximize else 1), np.inf)

    def front(self) -> list[Record]:
        """Return the eligible records that none dominates, by their first objective."""
        eligible = [self.records[row] for row in np.flatnonzero(self.eligible())]
        values = self.values(eligible)[:, : self.n_objectives]
        return [eligible[row] for row in fronts.undominated(values, self.maximize)]

    def best(self) -> Record | None:
        """With several objectives, that is the one of the front that is nearest the ideal."""
        if self.n_objectives > 1:
            front = self.front()
            values = self.values(front)[:, : self.n_objectives]
            return front[fronts.compromise(values, self.maximize)] if front else None
        costs = self.costs()
        if (least := costs.min(initial=np.inf)) == np.inf:
            return None
        ties = [self.records[row] for row in np.flatnonzero(costs == least)]
        # The first to be found stands, but the order of given rows means nothing.
        return min((r for r in ties if r.given), key=lambda r: r.point, default=ties[0])

    def to_plain(self) -> dict[str, Any]:
        """Return the history as built-in types, the variables and the user's rules."""
        counted = set(map(id, self.records))
        plain: dict[str, Any] = {
            "bounds": self.space.bounds,
            "input_constraints": self.space.input_constraints,
            "n_constraints": self.n_constraints,
            "maximize": self.maximize,
            "log": [_plain(record) for record in self.log],
            "discounted": [i for i, record in enumerate(self.log) if id(record) not in counted],
            "pending": [*self.pending],
            "forbidden": sorted(self.forbidden),
            "rounding": self._rounding.digits,
        }
        if self.has_outputs:
            plain |= {"n_objectives": self.n_objectives, "criteria": _pickled(self.criteria)}
        return plain

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "History":
        space = Space(plain["bounds"], plain["input_constraints"])
        history = cls(space, plain["n_constraints"], plain["maximize"])
        if criteria := _unpickled(plain.get("criteria"), space):
            history = cls.scored_by(criteria, space, plain["maximize"])
        elif "n_objectives" in plain:
            history.n_objectives, history.has_outputs = plain["n_objectives"], True
        log = (
            Record(**each | {"fault": each.get("fault") and Fault[each["fault"]]})
            for each in plain["log"]
        )
        history._fill(log, plain["discounted"])
        history.pending += plain["pending"]
        history.forbidden.update(plain["forbidden"])
        history._rounding = Rounding(plain["rounding"])
        return history


def _plain(record: Record) -> dict[str, Any]:
    fields = vars(record) | {"fault": record.fault and record.fault.name}
    scored = ("outputs", "read", "fault")
    return {k: v for k, v in fields.items() if record.outputs is not None or k not in scored}


def _pickled(criteria: Criteria | None) -> bytes | None:
    """A function among the criteria, however it is made, must not cost a run its results."""
    try:
        return None if criteria is None else cloudpickle.dumps(criteria.sources)
    except Exception as error:
        warnings.warn(
            f"The objective or a constraint cannot be pickled ({error}). {_LOST}", stacklevel=2
        )
        return None


def _unpickled(pickled: bytes | None, space: Space) -> Criteria | None:
    try:
        return None if pickled is None else Criteria.read(space, *cloudpickle.loads(pickled))
    except Exception as error:
        warnings.warn(
            f"The objective or a constraint cannot be loaded ({error}). {_LOST}", stacklevel=2
        )
        return None
