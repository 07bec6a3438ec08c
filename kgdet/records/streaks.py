"""Failures that may say nothing of their points, as when a licence server was down.

A streak of failures is suspect. A run that should work puts it to the test: beside a success while
the streak lasts, and at one of its own points once it is over. All this follows from the results
alone, so a resumed run makes the same calls.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Sequence

from kgdet.records.record import Record
from kgdet.space.space import Point

LEAST_STREAK = 3
NO_CAUSE = "no cause was given"
_FAILED_TRIES = 2  # each costs a run, so a region that truly fails is then believed
_EMPTY_CELL = re.compile(r"returned (None|nan|\(.*nan.*\))")


def disproved(log: Sequence[Record]) -> set[int]:
    """Return the rows of failures whose point has since worked, with the rest of their streaks."""
    failed: defaultdict[Point, list[int]] = defaultdict(list)
    rows: set[int] = set()
    for row, record in enumerate(log):
        if record.values is None:
            failed[record.point].append(row)
        else:  # the order of given rows means nothing
            rows.update(r for r in failed.get(record.point, ()) if not record.given & log[r].given)
    return rows.union(*(streak for streak in _streaks(log) if rows.intersection(streak)))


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
