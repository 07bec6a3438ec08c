"""Everything that a run knows: its results, and the points still being evaluated."""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kgdet.records.rounding import Rounding, original_of
from kgdet.space.space import Point, Space
from kgdet.space.variables import Real
from kgdet.support.arrays import Array
from kgdet.support.proximity import SAME_POINT


@dataclass(frozen=True)
class Record:
    """One result. `values` is the objective and then the constraints, or None for a failure."""

    point: Point
    values: tuple[float, ...] | None
    error: str | None = None
    given: bool = False  # it came with y0, and cost this run nothing
    asked: Point | None = None  # the point that was asked for, if it came back rounded


class History:
    """The records in order, and the views of them that the loop needs.

    Attributes:
        records: What the loop learns from.
        log: Every record, even of calls that failed through a mistake in f or an outage.
        pending: The points that were asked for, and have no result yet.
        forbidden: The records' points that lie within the bounds and break an input constraint.
    """

    def __init__(self, space: Space, n_constraints: int, maximize: bool) -> None:
        self.space, self.n_constraints, self.maximize = space, n_constraints, maximize
        self.records: list[Record] = []
        self.log: list[Record] = []
        self.pending: list[Point] = []
        self.forbidden: set[Point] = set()
        self._outside: set[Point] = set()
        self._rounding = Rounding({})
        self._warned: set[str] = set()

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
        self._append(record)
        return record

    def _append(self, record: Record) -> None:
        self.records.append(record)
        self.log.append(record)
        if not self.space.contains(record.point):
            self._outside.add(record.point)
        elif self.space.rules_broken_by(record.point):
            self.forbidden.add(record.point)

    def given_at(self, point: Point) -> list[Record]:
        return [record for record in self.log if record.given and record.point == point]

    def correct(self, old: Record, new: Record) -> None:
        """Replace a given row with another result at its point."""
        for rows in (self.records, self.log):
            rows[:] = [new if record is old else record for record in rows]

    def discount(self, count: int) -> None:
        """Put the last failures down to a mistake or an outage, and not to their points."""
        del self.records[-count:]

    def snapshot(self, *, pending: bool = False) -> "History":
        """Return a copy that later results leave alone, with the pending points only if asked."""
        twin = copy.copy(self)
        twin.records, twin.log, twin.forbidden = [*self.records], [*self.log], {*self.forbidden}
        twin.pending = [*self.pending] if pending else []
        return twin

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
        """Return the objective and the constraints as columns, with NaN for failures."""
        failure = (math.nan,) * (1 + self.n_constraints)
        rows = [record.values or failure for record in (records or self.records)]
        return np.array(rows).reshape(-1, len(failure))

    def eligible(self) -> np.ndarray:
        """Mark the records that could be the answer: successful, feasible and admitted."""
        values = self.values()
        feasible = ~np.isnan(values[:, 0]) & (values[:, 1:] <= 0).all(axis=1)
        return feasible & np.array([self.admits(r.point) for r in self.records], dtype=bool)

    def costs(self) -> Array:
        """Return the objective with less as better, and inf where it cannot be the answer."""
        return np.where(self.eligible(), self.values()[:, 0] * (-1 if self.maximize else 1), np.inf)

    def best(self) -> Record | None:
        costs = self.costs()
        if (least := costs.min(initial=np.inf)) == np.inf:
            return None
        ties = [self.records[row] for row in np.flatnonzero(costs == least)]
        # The first to be found stands, but the order of given rows means nothing.
        return min((r for r in ties if r.given), key=lambda r: r.point, default=ties[0])

    def to_plain(self) -> dict[str, Any]:
        """Return the history as built-in types, the variables and the user's rules."""
        counted = set(map(id, self.records))
        return {
            "bounds": self.space.bounds,
            "input_constraints": self.space.input_constraints,
            "n_constraints": self.n_constraints,
            "maximize": self.maximize,
            "log": [{**vars(record)} for record in self.log],
            "discounted": [i for i, record in enumerate(self.log) if id(record) not in counted],
            "pending": [*self.pending],
            "forbidden": sorted(self.forbidden),
            "rounding": self._rounding.digits,
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "History":
        space = Space(plain["bounds"], plain["input_constraints"])
        history = cls(space, plain["n_constraints"], plain["maximize"])
        for fields in plain["log"]:
            history._append(Record(**fields))
        for row in reversed(plain["discounted"]):
            del history.records[row]
        history.pending += plain["pending"]
        history.forbidden.update(plain["forbidden"])
        history._rounding = Rounding(plain["rounding"])
        return history
