"""Which results are set aside, and which inform the model without being the answer.

That follows from all the results together, and is never stored. So a result comes back as soon as
the cause of its doubt is undone, and a resumed run makes the same calls.

A streak of failures is suspect, as when a licence server was down. A run that should work puts it
to the test: beside a success while the streak lasts, and at one of its own points once it is over.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kgdet.records.outputs import is_real
from kgdet.records.record import Doubt, Record, Setup, Source, Version, Versions
from kgdet.space.space import Point

LEAST_STREAK = 3
NO_CAUSE = "no cause was given"
_FAILED_TRIES = 2  # each costs a run, so a region that truly fails is then believed
_EMPTY_CELL = re.compile(r"returned (None|nan|\(.*nan.*\))")

AGREEMENT = 1e-6  # of an output's largest magnitude
_FAILED_CHECKS = 2  # which count as a difference, while one may be chance

# A point as the program gets it, or None if today's bounds or rules keep it from being run.
Rerun = Callable[[Point], Point | None]


def disproved(log: Sequence[Record]) -> set[int]:
    """Return the rows of failures whose point has since worked, with the rest of their streaks."""
    failed: defaultdict[Point, list[int]] = defaultdict(list)
    rows: set[int] = set()
    for row, record in enumerate(log):
        if record.values is None:
            failed[record.point].append(row)
        elif failed and record.point in failed:  # the order of given rows means nothing
            rows.update(r for r in failed[record.point] if not record.given & log[r].given)
    return rows and rows.union(*(streak for streak in _streaks(log) if rows.intersection(streak)))


def worth_a_try(log: Sequence[Record], pending: Sequence[Point]) -> list[Point]:
    """Return the points of suspect failures that may be run again now."""
    tried: set[Point] = set()
    failed: set[Point] = set()
    for record in log:
        if record.values is None and record.aside is None:
            (tried if record.point in failed and not record.given else failed).add(record.point)
    if len(tried) >= _FAILED_TRIES or failed.intersection(pending):
        return []
    suspects = (log[row] for streak in _streaks(log) for row in streak)
    return [*dict.fromkeys(r.point for r in suspects if r.aside is None and r.point not in tried)]


def _streaks(log: Sequence[Record]) -> list[list[int]]:
    """Return the rows of each suspect streak. Failures with no cause are one however few they are.

    Those that were given are all one, wherever they are, since their order means nothing.
    """
    runs = itertools.groupby(range(len(log)), lambda row: log[row].values is None)
    failures = [[*rows] for failed, rows in runs if failed]
    unexplained = [[row for row in rows if _has_no_cause(log[row])] for rows in failures]
    given = [row for rows in unexplained for row in rows if log[row].given]
    return [*(rows for rows in failures if len(rows) >= LEAST_STREAK), *unexplained, given]


def _has_no_cause(record: Record) -> bool:
    return record.error == NO_CAUSE or (
        record.given and bool(_EMPTY_CELL.fullmatch(record.error or ""))
    )


def judged(
    told: Sequence[Record], setups: Sequence[Setup], rerun: Rerun, gone: Container[Point] = ()
) -> list[Record]:
    """Return the records with their `aside` and `confirmed`. Those at `gone` are only kept."""
    aside: dict[int, Doubt] = dict.fromkeys(disproved(told), Doubt.PASSING)
    has_worked = False
    for row, record in enumerate(told):
        has_worked |= record.values is not None
        if gone and record.point in gone:
            aside[row] = Doubt.GONE
        # A failure that was put down to a mistake counts again once it has a value.
        elif record.mark and (record.given or record.values is None):
            aside[row] = record.mark
        # Until a formula has worked, what it cannot read is no fault of the point.
        elif record.fault and record.fault.is_structural and not has_worked:
            aside[row] = Doubt.UNSCORED
    log = [*told]
    for row, doubt in aside.items():
        log[row] = replace(log[row], aside=doubt)
    return _Comparison(log, setups, rerun).judged() if setups else log


def agree(one: Record, other: Record, tolerance: float = AGREEMENT) -> bool:
    """Tell whether two successes have the same outputs, of those that are used."""
    assert one.outputs is not None and other.outputs is not None
    names = {*one.read, *other.read} & {*one.outputs, *other.outputs}
    return all(_agree(one.outputs.get(n), other.outputs.get(n), tolerance) for n in names)


def _agree(a: Any, b: Any, tolerance: float) -> bool:
    if not (is_real(a) and is_real(b)):
        return type(a) is type(b) and np.array_equal(a, b)
    with np.errstate(over="ignore"):
        return np.shape(a) == np.shape(b) and bool(
            np.max(np.abs(a - b), initial=0) <= tolerance * np.max(np.abs([a, b]), initial=0)
        )


class _Comparison:
    """Compares the versions of a simulator, at the points that more than one of them has run."""

    def __init__(self, log: list[Record], setups: Sequence[Setup], rerun: Rerun) -> None:
        versions = Versions(setups, {name for record in log for name in record.read})
        self._log, self._rerun, self._present = log, rerun, versions.present
        self._rows: defaultdict[Version, list[int]] = defaultdict(list)
        # A result from before its run's first setup goes with the next one that has a source.
        version = versions.of(Source("", setups[0].simulator, setups[0].reading))
        for row in reversed(range(len(log))):
            if source := log[row].source:
                version = versions.of(source)
            if not (log[row].given or log[row].aside):
                self._rows[version].append(row)

    def judged(self) -> list[Record]:
        log, older = self._log, [version for version in self._rows if version != self._present]
        if not older:
            return log
        self._runs = {v: self._by_point(self._rows[v]) for v in (self._present, *older)}
        alike, here = self._alike(self._present), self._runs[self._present]
        unchecked = self._unchecked(older, alike)
        for version in older:
            for row in self._rows[version]:
                record, point = log[row], self._rerun(log[row].point)
                if record.values is None:
                    log[row] = replace(record, aside=Doubt.OLD_FAILURE)
                elif version in alike and (point not in here or log[here[point]].values):
                    log[row] = replace(record, confirmed=False)
                else:
                    is_open = version in unchecked and point not in here
                    log[row] = replace(record, aside=Doubt.UNCHECKED if is_open else Doubt.CHANGED)
        if unchecked and not any(log[row].values for row in self._rows[self._present]):
            return [replace(r, confirmed=False) if r.given else r for r in log]
        return log

    def _by_point(self, rows: list[int]) -> dict[Point | None, int]:
        """Return the latest of these rows at each point."""
        found = {self._rerun(self._log[row].point): row for row in reversed(rows)}
        found.pop(None, None)
        return found

    def _unchecked(self, older: list[Version], alike: set[Version]) -> set[Version]:
        """Return the versions that a check is to decide on: the latest, and those like it."""
        successes = {
            v: max((r for r in self._rows[v] if self._log[r].values), default=-1) for v in older
        }
        group = self._alike(max(older, key=successes.__getitem__))
        if group & alike or any(self._agree(a, b) is False for a in group for b in alike):
            return set()
        runs = (run for version in group for run in self._runs[version].items())
        left = (
            p for p, row in runs if self._log[row].values and p not in self._runs[self._present]
        )
        return group if next(left, None) else set()

    def _alike(self, first: Version) -> set[Version]:
        group = [first]
        for member in group:
            for other in self._runs:
                joins = other not in group and self._agree(member, other)
                if joins and all(self._agree(each, other) is not False for each in group):
                    group.append(other)
        return {*group}

    def _agree(self, one: Version, other: Version) -> bool | None:
        """Tell whether two versions give the same results, or None if no run shows that."""
        ours, theirs = self._runs[one], self._runs[other]
        pairs = [sorted((ours[point], theirs[point])) for point in ours.keys() & theirs.keys()]
        checks = [(self._log[old], self._log[new]) for old, new in pairs if self._log[old].values]
        verdicts = [agree(old, new) for old, new in checks if new.values]
        if not all(verdicts) or len(checks) - len(verdicts) >= _FAILED_CHECKS:
            return False
        return True if verdicts else None
