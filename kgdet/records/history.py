"""Everything that a run knows: its results, and the points still being evaluated."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from kgdet.space.space import Point, Space
from kgdet.support.arrays import Array

# A told point this near a pending one, in the unit cube, is that point after a trip through text.
_ROUNDING = 1e-5
# Nearer than this to a known point, in the unit cube, an evaluation would teach the model nothing.
_NOVELTY = 1e-6


@dataclass(frozen=True)
class Record:
    """One result. `values` is the objective and then the constraints, or None for a failure."""

    point: Point
    values: tuple[float, ...] | None
    error: str | None = None
    given: bool = False  # it came with y0, and cost this run nothing


@dataclass
class History:
    """The records in order, and the views of them that the loop needs.

    Attributes:
        records: What the loop learns from.
        log: Every record, even of calls that failed through a mistake in the function.
    """

    space: Space
    n_constraints: int
    maximize: bool
    records: list[Record] = field(default_factory=list)
    log: list[Record] = field(default_factory=list)
    pending: list[Point] = field(default_factory=list)
    _inside: list[bool] = field(default_factory=list)

    def add(self, record: Record) -> None:
        self.records.append(record)
        self.log.append(record)
        self._inside.append(self.space.contains(record.point))
        if self.pending:
            offsets = self.space.encode(self.pending) - self.space.encode([record.point])
            distances = np.abs(offsets).max(axis=1)
            if distances.min() <= _ROUNDING:
                del self.pending[distances.argmin()]

    def discount(self, count: int) -> None:
        """Put the last failures down to a mistake: they say nothing of their points."""
        del self.records[-count:], self._inside[-count:]

    def snapshot(self) -> "History":
        """Return a copy of the records, which later results leave alone."""
        records, log, inside = [*self.records], [*self.log], [*self._inside]
        return replace(self, records=records, log=log, pending=[], _inside=inside)

    @property
    def nfev(self) -> int:
        return sum(not record.given for record in self.log)

    @property
    def taken(self) -> set[Point]:
        """The points within the bounds that are evaluated or pending."""
        pairs = zip(self.records, self._inside, strict=True)
        return {record.point for record, inside in pairs if inside} | {*self.pending}

    def first_new(self, proposals: Iterable[Array]) -> Point | None:
        """Return the first of these rows of the unit cube that is worth an evaluation."""
        taken, known = self.taken, np.vstack([self.cube(), self.space.encode(self.pending)])
        for row in proposals:
            (point,) = self.space.decode(row[None])
            distance = np.abs(known - row).max(axis=1).min(initial=np.inf)
            if point not in taken and distance > _NOVELTY:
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
        """Mark the records that could be the answer: successful, feasible and within the bounds."""
        values = self.values()
        feasible = ~np.isnan(values[:, 0]) & (values[:, 1:] <= 0).all(axis=1)
        return feasible & np.array(self._inside, dtype=bool)

    def best(self) -> Record | None:
        rows = np.flatnonzero(self.eligible())
        y = self.values()[rows, 0]
        return self.records[rows[y.argmax() if self.maximize else y.argmin()]] if len(y) else None
