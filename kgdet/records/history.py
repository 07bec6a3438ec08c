"""Everything that a run knows: its results, and the points still being evaluated."""

import copy
import json
import math
import warnings
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate, islice
from typing import Any

import numpy as np

from kgdet.goals.goal import Estimate, Prices
from kgdet.goals.problem import Problem
from kgdet.records.doubts import judged
from kgdet.records.outputs import Outputs, from_json
from kgdet.records.record import Doubt, Record, Setup, Source
from kgdet.records.rounding import Rounding, original_of
from kgdet.records.scoring import Assessor, Fault
from kgdet.space.cases import Case
from kgdet.space.criteria import apart_from
from kgdet.space.space import Point, Space
from kgdet.space.variables import Real, versionless
from kgdet.space.written import Written
from kgdet.support.arrays import SAME_POINT, Array

_INTERRUPTED = "Its scoring was interrupted. Resume the run to score it."


class History:
    """The records in order, and the views of them that the loop needs.

    Attributes:
        told: Every record, before any is judged.
        pending: The points that were asked for, and have no result yet.
        forbidden: The records' points that lie within the bounds and break an input constraint.
        setups: Those that an outside program has had, the present one last.
        written: The space as it reaches that program.
        nominal: The same for the designs.
        fixed: The names of the outputs that it does not write, which a case's records all share.
        gaps: For each case that has any, marks of the empty elements of its constant arrays.
        estimates: The answers that a model has given so far, where the goal needs one.
        prices: The last that a model has given.
    """

    def __init__(self, problem: Problem) -> None:
        self.told: list[Record] = []
        self.pending: list[Point] = []
        self.forbidden: set[Point] = set()
        self.setups: tuple[Setup, ...] = ()
        self.estimates: tuple[Estimate, ...] = ()
        self.prices: Prices | None = None
        self._outside: set[Point] = set()
        self._gone: set[Point] = set()
        self._handed: dict[Point, str | None] = {}
        self._rounding = Rounding({})
        self._warned: set[str] = set()
        self._pose(problem)

    def _pose(self, problem: Problem) -> None:
        """Take a problem under the present setup, and score every record again."""
        self.space = space = problem.space
        formats = self.setups[-1].formats if self.setups else {}
        self.written, self.nominal = Written(space, formats), Written(space.designs, formats)
        self._fixed = _fixed_outputs(space, self.setups)
        self.fixed = {name for outputs in self._fixed for name in outputs}
        gaps = (_gaps(fixed | space.constants(case)) for case, fixed in enumerate(self._fixed))
        self.gaps = {case: each for case, each in enumerate(gaps) if each}
        self.problem = replace(problem, criteria=problem.criteria.leaving_out(self.gaps))
        self._assessor = Assessor(self.problem.criteria, space, self.fixed)
        told, self.told, self.forbidden = self.told, [], set()
        for record in told:
            self._append(record)

    def remember(self, cases: Iterable[Case], labels: Mapping[str, list[Any]]) -> None:
        """Make room for results in the cases of earlier calls, and at their options."""
        if (problem := self.problem.remembering(cases, labels)) is not self.problem:
            self._pose(problem)

    @property
    def by_hand(self) -> dict[Point, str | None]:
        """The pending points that someone else is to run, with their folders from the journal's."""
        self._handed = {p: folder for p, folder in self._handed.items() if p in self.pending}
        return self._handed

    def open(self, point: Point) -> None:
        """Make a point pending."""
        self._handed = {p: folder for p, folder in self.by_hand.items() if p != point}
        self.pending.append(point)

    def hand_over(self, point: Point, folder: str | None) -> None:
        self._handed = self.by_hand | {point: folder}

    @cached_property
    def log(self) -> list[Record]:
        """Every record, each with how far it is trusted."""
        return judged(self.told, self.setups, self.rerun_at, self._gone)

    @cached_property
    def records(self) -> list[Record]:
        """What the loop learns from: the records that are not set aside."""
        return [record for record in self.log if record.aside is None]

    def _judge_again(self) -> None:
        for name in ("log", "records", "rows"):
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
        # It is kept even if the user's formula never returns.
        unscored = replace(record, values=None, error=_INTERRUPTED, fault=Fault.RAISED)
        self.told.append(record if record.is_reported else unscored)
        self.told[-1] = record = self._taken_in(record)
        if not self.space.contains(record.point):
            self._outside.add(record.point)
            if not self.space.has_place_for(record.point):
                self._gone.add(record.point)
        elif self.written.rules_broken_by(record.point):
            self.forbidden.add(record.point)
        return record

    def _taken_in(self, record: Record) -> Record:
        """Score a new record, and the others again if it changes which shape is the usual one."""
        self._judge_again()
        record = self._named(record)
        if record.outputs is not None and self._assessor.count(record.outputs, record.point):
            self.told[:] = map(self._scored, self.told)
        return self._scored(record)

    def _named(self, record: Record) -> Record:
        if not record.outputs:
            return record
        outputs = apart_from(self.space.inputs, self._assessor.split(self.own(record)))
        return replace(record, outputs=outputs | self._fixed[self.space.case_of(record.point)])

    def own(self, record: Record) -> Outputs:
        """Return a result's outputs but for the study's."""
        fixed = self._fixed[self.space.case_of(record.point)]
        left_out = {*fixed, *(name for name in self.space.inputs if f"{name}_" in fixed)}
        return {n: v for n, v in (record.outputs or {}).items() if n not in left_out}

    def scored(self, record: Record) -> Record:
        """Return the record with the values of its outputs, or with why they have none."""
        return self._scored(self._named(record))

    def _scored(self, record: Record) -> Record:
        if record.outputs is None or record.is_reported or self.problem.lacks_formulas:
            return record
        verdict = self._assessor.verdict(record.outputs, record.point)
        return replace(
            record,
            values=verdict.values,
            error=verdict.reason,
            read=verdict.read,
            fault=verdict.fault,
        )

    def rows_at(self, point: Point, *, given: bool) -> list[int]:
        """Return the rows of the log that were given at this point, or else evaluated there."""
        return [row for row, r in enumerate(self.told) if r.given == given and r.point == point]

    def correct(self, row: int, new: Record) -> None:
        """Replace a row of the log with another result at its point."""
        old = self.told[row]
        self.told[row] = self._taken_in(replace(new, mark=old.mark, asked=old.asked))
        if self._assessor.count(old.outputs or {}, old.point, -1):
            self.told[:] = map(self._scored, self.told)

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
        if any(getattr(setup, n) != getattr(before, n) for n in ("fixed", "by_case", "formats")):
            self._pose(self.problem)

    def snapshot(self, *, pending: bool = False) -> "History":
        """Return a copy that later results leave alone, with the pending points only if asked."""
        twin = copy.copy(self)
        twin.told, twin.forbidden = [*self.told], {*self.forbidden}
        twin.pending = [*self.pending] if pending else []
        return twin

    def posed_as(self, problem: Problem, told: list[Record] | None = None) -> "History":
        """Return another problem's history with these results, or with others in their places."""
        empty = History(problem)
        empty._fill(self.setups, self.told if told is None else told)
        empty.pending, empty._rounding = [*self.pending], self._rounding
        empty.forbidden |= self.forbidden
        empty._handed = self._handed
        empty.estimates, empty.prices = self.estimates, self.prices
        return empty

    def _fill(self, setups: Iterable[Setup], told: Iterable[Record]) -> None:
        for setup in setups:
            self.set_up(setup)
        for record in told:
            self._append(record)

    def seen_in(self, space: Space) -> "History":
        """Return the same history in a space that differs only in its variables' scales."""
        twin = copy.copy(self)
        twin.problem, twin.space, twin.log = replace(self.problem, space=space), space, self.log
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

    def thinned(self, count: int) -> "History":
        """Return a copy that learns from so many records: half the best, the rest far apart."""
        records, twin = self.records, self.snapshot()
        ranks, eligible = np.full(len(records), math.inf), self.eligible()
        ranks[eligible] = self.problem.goal.rank(self.costs()[eligible])
        kept = np.argsort(ranks, kind="stable")[: count // 2].tolist()
        cube, room = self.cube(), np.full(len(records), math.inf)
        for place in range(count):
            kept += [int(room.argmax())] if place == len(kept) else []
            room = np.minimum(room, np.square(cube - cube[kept[place]]).sum(axis=1))
        twin.records = [records[row] for row in sorted({*kept})]
        return twin

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless this history or a snapshot of it has done so on this topic."""
        if topic not in self._warned:
            self._warned.add(topic)
            warnings.warn(message, stacklevel=2)

    @property
    def nfev(self) -> int:
        return sum(not record.given for record in self.told)

    @cached_property
    def rows(self) -> list[Record]:
        """The log as users see it: given rows first, even those that a resumed run added."""
        return sorted(self.log, key=lambda record: not record.given)

    def admits(self, point: Point) -> bool:
        """Return whether a record's point is within the bounds and obeys the input constraints."""
        is_outside = self._outside and point in self._outside  # an empty set spares the hash
        return not (is_outside or (self.forbidden and point in self.forbidden))

    def cases_of(self, records: Iterable[Record]) -> list[int]:
        return [self.space.case_of(record.point) for record in records]

    def unknown_cases(self) -> set[int]:
        """Return those with no success, for which no model can speak."""
        known = {self.space.case_of(record.point) for record in self.records if record.values}
        return {*range(self.space.n_cases)} - known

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
            if same.all(axis=1).any():  # the start offers its used rows again, and decoding is slow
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
        failure = (math.nan,) * (self.problem.n_objectives + self.problem.n_constraints)
        rows = [
            record.values or failure for record in (self.records if records is None else records)
        ]
        return np.array(rows).reshape(-1, len(failure))

    def feasible(self, records: list[Record] | None = None) -> np.ndarray:
        """Mark the successes that meet every constraint."""
        values, m = self.values(records), self.problem.n_objectives
        return np.asarray(~np.isnan(values[:, 0]) & (values[:, m:] <= 0).all(axis=1))

    def eligible(self, records: list[Record] | None = None) -> np.ndarray:
        """Mark the records that could be the answer: feasible, admitted and not set aside."""
        records = self.records if records is None else records
        admitted = [r.aside is None and self.admits(r.point) for r in records]
        return self.feasible(records) & np.array(admitted, dtype=bool)

    def costs(self, records: list[Record] | None = None) -> Array:
        """Return the objectives as columns, signed so that less is better."""
        return self.problem.sign * self.values(records)[:, : self.problem.n_objectives]

    def unbeaten(self, records: list[Record] | None = None) -> list[Record]:
        """Return the eligible records that no other is better than, sorted by their values."""
        records = self.records if records is None else records
        records = [records[row] for row in np.flatnonzero(self.eligible(records))]
        # A result that was run again is there once.
        again = {r.point for r in records if r.confirmed}
        records = [r for r in records if r.confirmed or self.rerun_at(r.point) not in again]
        costs = self.costs(records)
        rows = np.flatnonzero(self.problem.goal.unbeaten(costs))
        return [records[row] for row in rows[np.lexsort(self.problem.sign * costs[rows].T[::-1])]]

    def leaders(self, records: list[Record] | None = None) -> list[Record]:
        """Return the unbeaten records, beginning with the one that the goal prefers."""
        if not (best := self.unbeaten(records)):
            return []
        order = self.problem.goal.preference(self.costs(best))
        # Ties go to the first result, but the order of given rows is arbitrary.
        ties = [(0, r.point) if r.given else (1, ()) for r in best]
        return [best[i] for i in sorted(range(len(best)), key=lambda i: (order[i], ties[i]))]

    def answer(self) -> Record | None:
        return self.problem.goal.answer(self)

    def checksums(self) -> list[int]:
        """Return, for each number of results, one of all that a model's answer rests on."""
        problem, rules = (
            self.problem,
            [r for r in self.space.input_constraints if isinstance(r, str)],
        )
        posing = {key: each for key, each in problem.posing().items() if key != "uncertainty"}
        lines = [json.dumps([problem.maximize, versionless(posing), rules], sort_keys=True)]
        lines += [
            f"{' '.join(f'{value:.9g}' for value in r.values or ())} {r.aside} {r.confirmed}"
            for r in self.log
        ]
        return [*accumulate(lines, lambda crc, line: zlib.crc32(line.encode(), crc), initial=0)][1:]

    def to_plain(self) -> dict[str, Any]:
        """Return the history as built-in types, arrays and the variables."""
        return self.problem.to_plain() | {
            "setups": [{**vars(setup)} for setup in self.setups],
            "log": [record.to_plain() for record in self.told],
            "pending": [*self.pending],
            "forbidden": sorted(self.forbidden),
            "rounding": self._rounding.digits,
            "estimates": [each.to_plain() for each in self.estimates],
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "History":
        history = cls(Problem.from_plain(plain))
        setups = (Setup(**setup) for setup in plain["setups"])
        history._fill(setups, map(Record.from_plain, plain["log"]))
        history.pending += plain["pending"]
        history.forbidden.update(plain["forbidden"])
        history._rounding = Rounding(plain["rounding"])
        history.estimates = (*map(Estimate.from_plain, plain["estimates"]),)
        return history


def _fixed_outputs(space: Space, setups: Sequence[Setup]) -> list[Outputs]:
    """Return those of each case. One that is dropped keeps what it last had."""
    shared = from_json(setups[-1].fixed) if setups else {}
    found = []
    for case in space.cases.all if space.cases else ():
        is_present = space.cases is not None and case.name in space.cases.options
        known = [s.by_case.get(case.name) for s in (setups[-1:] if is_present else setups)]
        found.append(shared | from_json(next(filter(None, reversed(known)), {})))
    return [apart_from(space.inputs, outputs) for outputs in found or [shared]]


def _gaps(constants: Outputs) -> dict[str, np.ndarray]:
    marks = {name: np.isnan(value) for name, value in constants.items() if np.ndim(value)}
    return {name: each for name, each in marks.items() if each.any()}
