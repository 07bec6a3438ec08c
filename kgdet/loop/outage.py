"""The test of a streak of failures that goes on: see `records.streaks`.

After some failures in a row, f is called right beside points where it worked. One success shows a
bad region. With none it is an outage, and the run ends so as not to spend its budget on it.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from kgdet.records.history import History
from kgdet.records.record import Record
from kgdet.space.space import Point, Space
from kgdet.support.arguments import shortened
from kgdet.support.arrays import Array

# An outage is this many failures in a row, with the probes among them. If half of all calls fail at
# random, 100 calls hold so long a streak in 1 run of 6,000.
_STREAK, _PROBES = 18, 8
# Calls in flight count towards the streak that starts the probes, once this many have failed.
_LEAST_STREAK = 5
_LEAST_SUSPECT = 3  # closing failures, in a run that ends before it can probe
_STEP, _ATTEMPTS = 1e-4, 100  # in the unit cube


class Streak:
    """The calls that have failed since f last worked.

    Attributes:
        failures: Their records.
    """

    def __init__(self, history: History) -> None:
        latest = itertools.takewhile(_is_failed_call, reversed(history.records))
        self.failures, self._history = [*latest][::-1], history
        self._probes: list[Point] = []
        if len(self.failures) >= _LEAST_STREAK:
            self._probes = _probes(history, history.records[: -len(self.failures)])

    def next_probe(self, in_flight: int) -> Point | None:
        """Return a point that should work, if it is time to try one."""
        if len(self.failures) + in_flight < _STREAK - _PROBES:
            return None
        return next(iter(self._untried()), None)

    def is_outage(self, in_flight: int = 0) -> bool:
        """Return whether this is an outage, supposing that the calls in flight fail too."""
        long_enough = len(self.failures) + in_flight >= _STREAK
        return long_enough and bool(self._probes) and not self._untried()

    def is_suspect(self) -> bool:
        """Return whether f may have stopped working: it has failed more now than in all before."""
        calls = [record for record in self._history.records if not record.given]
        count, before = len(self.failures), sum(map(_is_failed_call, calls)) - len(self.failures)
        return _LEAST_SUSPECT <= count < len(calls) and count > before

    def cause(self) -> str:
        return f"The last failure: {shortened(str(self.failures[-1].error), 1000)}"

    def _untried(self) -> list[Point]:
        taken = self._history.taken if self._probes else ()
        return [point for point in self._probes if point not in taken]


def _is_failed_call(record: Record) -> bool:
    return record.values is None and not record.given


def _probes(history: History, before: list[Record]) -> list[Point]:
    """Return new points beside the latest successes, or none if there are too few to tell."""
    space, known = history.space, {record.point for record in before}
    working = [r.point for r in reversed(before) if r.values and history.admits(r.point)]
    if not working:
        return []
    beside = _nudged if space.real.any() else _stepped
    points = dict.fromkeys(space.decode(np.array([*beside(space, space.encode(working))])))
    roundings = (each for point in points for each in history.written.roundings(point))
    probes = [*itertools.islice(_unseen(roundings, known), _PROBES)]
    return probes if len(probes) == _PROBES else []


def _unseen(points: Iterator[Point], seen: set[Point]) -> Iterator[Point]:
    for point in points:
        if point not in seen:
            seen.add(point)
            yield point


def _nudged(space: Space, rows: Array) -> Iterator[Array]:
    rng = np.random.default_rng(len(rows))
    rows = np.resize(rows, (_ATTEMPTS, rows.shape[1]))
    steps = _STEP * rng.uniform(0.5, 1, rows.shape) * rng.choice([-1, 1], rows.shape)
    yield from space.snap(rows + steps * space.real)


def _stepped(space: Space, rows: Array) -> Iterator[Array]:
    """A whole step may cross into a bad region, so only steps among the successes serve."""
    low, high = rows.min(axis=0), rows.max(axis=0)
    groups = []
    for row in rows[:_ATTEMPTS]:
        others = (space.region or space).neighbours(row)
        others = others[((low <= others) & (others <= high)).all(axis=1)]
        groups.append(others[np.abs(others - row).sum(axis=1).argsort(kind="stable")])
    for nearest in itertools.zip_longest(*groups):
        yield from (row for row in nearest if row is not None)
