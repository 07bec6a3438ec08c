"""Everything that a run knows: its results, and the points still being evaluated."""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from kgdet.records import fronts
from kgdet.records.doubts import judged
from kgdet.records.functions import pickled, unpickled
from kgdet.records.outputs import Outputs, apart_from, from_json, outputs_of
from kgdet.records.record import Doubt, Record
from kgdet.records.rounding import Rounding, original_of
from kgdet.records.scoring import Scoring
from kgdet.records.sources import Setup, Source
from kgdet.space.criteria import Criteria
from kgdet.space.space import Point, Space
from kgdet.space.variables import Real
from kgdet.space.written import Written
from kgdet.support.arrays import Array
from kgdet.support.proximity import SAME_POINT


class History:
    """The records in order, and the views of them that the loop needs.

    Attributes:
        told: Every record, before any is judged.
        pending: The points that were asked for, and have no result yet.
        criteria: What scores the records' outputs. Without them, values are taken as they come.
        has_outputs: Whether the values are scores of outputs, even if their criteria are lost.
        lacks_rules: Whether an input constraint was lost in storing.
        forbidden: The records' points that lie within the bounds and break an input constraint.
        setups: Those that an outside program has had, the present one last.
        written: The space as it reaches that program.
    """

    def __init__(self, space: Space, n_constraints: int, maximize: bool) -> None:
        self.space, self.n_constraints, self.maximize = space, n_constraints, maximize
        self.n_objectives, self.has_outputs, self.lacks_rules = 1, False, False
        self._scoring: Scoring | None = None
        self.told: list[Record] = []
        self.pending: list[Point] = []
        self.forbidden: set[Point] = set()
        self.setups: tuple[Setup, ...] = ()
        self.written = Written(space, {})
        self._fixed: Outputs = {}
        self._outside: set[Point] = set()
        self._rounding = Rounding({})
        self._warned: set[str] = set()

    @classmethod
    def of(
        cls, space: Space, objective: Any, constraints: Any, n_constraints: int, maximize: bool
    ) -> "History":
        """Return the empty history of a call with these arguments."""
        if (criteria := Criteria.read(space, objective, constraints)) is None:
            return cls(space, n_constraints, maximize)
        if n_constraints:
            raise ValueError(
                f"n_constraints is {n_constraints}, but objective is given: leave it out, and "
                'write the limits as constraints, as in ["stress <= 250"].'
            )
        return cls.scored_by(criteria, space, maximize)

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

    @cached_property
    def log(self) -> list[Record]:
        """Every record, each with how far it is trusted."""
        return judged(self.told, self.setups, self.rerun_at)

    @cached_property
    def records(self) -> list[Record]:
        """What the loop learns from: the records that are not set aside."""
        return [record for record in self.log if record.aside is None]

    def _judge_again(self) -> None:
        for name in ("log", "records"):
            vars(self).pop(name, None)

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
        if self.setups and not (record.source or record.given):
            present = self.setups[-1]
            record = replace(record, source=Source("", present.simulator, present.reading))
        return self._append(record)

    def _append(self, record: Record) -> Record:
        self.told.append(record := self._taken_in(record))
        if not self.space.contains(record.point):
            self._outside.add(record.point)
        elif self.written.rules_broken_by(record.point):
            self.forbidden.add(record.point)
        return record

    def _taken_in(self, record: Record) -> Record:
        """Score a new record, and the others again if it changes which shape is the commonest."""
        self._judge_again()
        if self._scoring is None:
            return replace(record, outputs=record.outputs and record.outputs | self._fixed)
        record = self._named(record)
        if record.outputs is not None and self._scoring.count(record.outputs):
            self.told[:] = map(self.scored, self.told)
        return self.scored(record)

    def _named(self, record: Record) -> Record:
        assert self._scoring is not None
        outputs = record.outputs and self._scoring.split(record.outputs) | self._fixed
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
        return [row for row, r in enumerate(self.told) if r.given and r.point == point]

    def correct(self, row: int, new: Record) -> None:
        """Replace a row of the log with another result at its point."""
        new = self._taken_in(replace(new, mark=self.told[row].mark))
        self.told[row] = new

    def mark(self, rows: Iterable[int], doubt: Doubt | None) -> None:
        """Note a doubt of these rows of the log, or that there is none any more."""
        for row in rows:
            self.told[row] = replace(self.told[row], mark=doubt)
        self._judge_again()

    def put_down_to_a_mistake(self, points: Iterable[Point]) -> None:
        """Blame f or an outage for the latest call at each point, unless its line is deleted."""
        told = self.told
        for point in points:
            calls = (row for row in reversed(range(len(told))) if told[row].point == point)
            unmarked = (row for row in calls if not (told[row].given or told[row].mark))
            self.mark(islice(unmarked, 1), Doubt.MISTAKE)

    def set_up(self, setup: Setup) -> None:
        """Take the outside program as it is from here on."""
        before = self.setups[-1] if self.setups else Setup("", "")
        self.setups += (setup,)
        self._judge_again()
        if (setup.fixed, setup.formats) != (before.fixed, before.formats):
            self.written = Written(self.space, setup.formats)
            self._fixed = apart_from(self.space.names, from_json(setup.fixed))
            self._scoring = self._scoring and Scoring(self._scoring.criteria, self.space)
            told, self.told, self.forbidden = self.told, [], set()
            for record in told:
                self._append(record)

    def snapshot(self, *, pending: bool = False) -> "History":
        """Return a copy that later results leave alone, with the pending points only if asked."""
        twin = copy.copy(self)
        twin.told, twin.forbidden = [*self.told], {*self.forbidden}
        twin.pending = [*self.pending] if pending else []
        return twin

    def copied_into(self, empty: "History", told: list[Record] | None = None) -> "History":
        """Fill another history with these results, or with others in their places."""
        empty._fill(self.setups, self.told if told is None else told)
        empty.pending, empty._rounding = [*self.pending], self._rounding
        empty.forbidden |= self.forbidden
        return empty

    def _fill(self, setups: Iterable[Setup], told: Iterable[Record]) -> None:
        for setup in setups:
            self.set_up(setup)
        for record in told:
            self._append(record)

    def seen_in(self, space: Space) -> "History":
        """Return the same history in a space that differs only in its variables' scales."""
        twin = copy.copy(self)
        twin.space, twin.log = space, self.log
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
        return sum(not record.given for record in self.told)

    @property
    def rows(self) -> list[Record]:
        """The log as users see it: given rows first, even those that a resumed run added."""
        return sorted(self.log, key=lambda record: not record.given)

    def admits(self, point: Point) -> bool:
        """Return whether a record's point is within the bounds and obeys the input constraints."""
        return point not in self._outside and point not in self.forbidden

    def rerun_at(self, point: Point) -> Point | None:
        """Return where a record's point would be run now, if it may be."""
        written = self.written.nearest(point)
        if written == point:
            return point if self.admits(point) else None
        return written if self.space.contains(written) and self.written.allows(written) else None

    @property
    def taken(self) -> set[Point]:
        """The points of the space that are evaluated or pending, as they were asked for."""
        done = (r.asked or r.point for r in self.records if r.asked or self.admits(r.point))
        return {*map(self.written.nearest, (*done, *self.pending))}

    def first_new(self, proposals: Iterable[Array], *, or_beside: bool = False) -> Point | None:
        """Return the first of these rows of the unit cube that is worth an evaluation.

        With `or_beside`, a row that would be written as a known point is rounded another way.
        """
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
            for written in () if same.all(axis=1).any() else self.written.roundings(point):
                if written not in taken:
                    return written
                if not or_beside:
                    break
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
        admitted = [r.aside is None and self.admits(r.point) for r in records]
        return feasible & np.array(admitted, dtype=bool)

    def costs(self) -> Array:
        """Return the first objective with less as better, and inf where it cannot be the answer."""
        return np.where(self.eligible(), self.values()[:, 0] * (-1 if self.maximize else 1), np.inf)

    def front(self, records: list[Record] | None = None) -> list[Record]:
        """Return the eligible records that none dominates, by their first objective."""
        records = self.records if records is None else records
        records = [records[row] for row in np.flatnonzero(self.eligible(records))]
        # A result that was run again is there once.
        again = {r.point for r in records if r.confirmed}
        records = [r for r in records if r.confirmed or self.rerun_at(r.point) not in again]
        values = self.values(records)[:, : self.n_objectives]
        return [records[row] for row in fronts.undominated(values, self.maximize)]

    def leaders(self, records: list[Record] | None = None) -> list[Record]:
        """Return the front, beginning with what is nearest the ideal."""
        if not (front := self.front(records)):
            return []
        distances = fronts.distances_to_ideal(
            self.values(front)[:, : self.n_objectives], self.maximize
        )
        # Of equals the first to be found stands, but the order of given rows means nothing.
        ties = [(0, r.point) if r.given else (1, ()) for r in front]
        return [front[i] for i in sorted(range(len(front)), key=lambda i: (distances[i], ties[i]))]

    def best(self) -> Record | None:
        """Return the answer, which has been confirmed."""
        leaders = [record for record in self.leaders() if record.confirmed]
        return next(iter(leaders or self.leaders([r for r in self.records if r.confirmed])), None)

    def to_plain(self) -> dict[str, Any]:
        """Return the history as built-in types and the variables."""
        rules = [pickled(rule, "An input constraint") for rule in self.space.input_constraints]
        sources = self.criteria and pickled(self.criteria.sources, "The objective or a constraint")
        return {
            "bounds": self.space.bounds,
            "input_constraints": rules + [None] * self.lacks_rules,
            "n_constraints": self.n_constraints,
            "n_objectives": self.n_objectives,
            "has_outputs": self.has_outputs,
            "criteria": sources,
            "maximize": self.maximize,
            "setups": [{**vars(setup)} for setup in self.setups],
            "log": [record.to_plain() for record in self.told],
            "pending": [*self.pending],
            "forbidden": sorted(self.forbidden),
            "rounding": self._rounding.digits,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "History":
        rules = [unpickled(rule, "An input constraint") for rule in plain["input_constraints"]]
        space = Space(plain["bounds"], [rule for rule in rules if rule is not None])
        history = cls(space, plain["n_constraints"], plain["maximize"])
        history.n_objectives, history.has_outputs = plain["n_objectives"], plain["has_outputs"]
        sources = unpickled(plain["criteria"], "The objective or a constraint")
        if sources and (criteria := Criteria.read(space, *sources)):
            history = cls.scored_by(criteria, space, plain["maximize"])
        history.lacks_rules = any(rule is None for rule in rules)
        setups = (Setup(**setup) for setup in plain["setups"])
        history._fill(setups, map(Record.from_plain, plain["log"]))
        history.pending += plain["pending"]
        history.forbidden.update(plain["forbidden"])
        history._rounding = Rounding(plain["rounding"])
        return history
