"""Results that come back by hand, perhaps rounded, twice or corrected."""

import numpy as np

from kgdet.loop.run import Run
from kgdet.records.doubts import NO_CAUSE, agree
from kgdet.records.record import Doubt, Record
from kgdet.records.rounding import original_of
from kgdet.space.space import Point
from kgdet.support.arguments import quoted

_SAME, _SIX_DIGITS = 1e-6, 1e-5  # of the unit cube; and of a value that a spreadsheet has saved
_KINDS = "open", "extra", "corrected", "known already"


class Telling:
    """Gives them to a run, and keeps count of what each was."""

    def __init__(self, run: Run) -> None:
        self._run, self._history = run, run.history
        self._kinds: dict[str, list[Point]] = {kind: [] for kind in _KINDS}
        self._failed: list[Point] = []

    def take(self, record: Record) -> None:
        history, scored = self._history, self._history.scored(record)
        known = [history.told[row] for row in self._rows_at(record.point, rounded=True)]
        row = next(reversed(self._rows_at(record.point, rounded=False)), None)
        asked = original_of(record.point, history.pending, history.space)
        # A point that is open again, as for a check, takes a new result.
        if asked is None or (row is not None and asked != history.told[row].point):
            if any(_repeats(scored, each) for each in known):
                self._kinds["known already"].append(record.point)
                return
            if row is not None and not history.told[row].given:
                self._run.correct(row, record)
                self._kinds["corrected"].append(record.point)
                return
        elif row is not None and _share_a_folder(record, history.told[row]):
            self._kinds["known already"].append(record.point)
            return
        self._kinds["open" if asked is not None else "extra"].append(record.point)
        self._failed += [record.point] * (self._run.tell(record).values is None)

    def _rows_at(self, point: Point, *, rounded: bool) -> list[int]:
        """Return the results at a point or, with `rounded`, also one that rounds to it."""
        history, space = self._history, self._history.space
        rows = [i for i, r in enumerate(history.log) if r.aside is not Doubt.GONE]
        points, here = [history.told[row].point for row in rows], space.encode([point])
        asked = [history.told[row].asked or each for row, each in zip(rows, points, strict=True)]
        near = np.minimum(*(np.abs(space.encode(p) - here).max(axis=1) for p in (points, asked)))
        found = {row for row, distance in zip(rows, near, strict=True) if distance <= _SAME}
        if rounded and (original := original_of(point, points, space)) is not None:
            found.add(rows[points.index(original)])
        return sorted(found)

    def tally(self) -> str:
        counts = {"new": len(self._kinds["open"]) + len(self._kinds["extra"])}
        counts |= {kind: len(self._kinds[kind]) for kind in ("corrected", "known already")}
        failed = f", of which {len(self._failed)} failed" * bool(self._failed)
        return f"{counts.pop('new')} new{failed}" + "".join(
            f"; {count} {kind}" for kind, count in counts.items() if count
        )

    def warnings(self) -> list[str]:
        texts = {
            "extra": "match no open point, and are taken as results of their own",
            "corrected": "differ from what was told before, and replace that",
        }
        found = [(self._kinds[kind], text) for kind, text in texts.items()]
        found.append(
            (self._failed, "have no result, and count as failures until they are told again")
        )
        cells = self._history.space.cells
        return [
            f"{len(points)} of the rows {text}. The first is at {quoted(cells(points[0]))}."
            for points, text in found
            if points
        ]


def _share_a_folder(new: Record, old: Record) -> bool:
    folders = [record.source and record.source.folder for record in (new, old)]
    return bool(folders[0]) and folders[0] == folders[1]


def _repeats(new: Record, old: Record) -> bool:
    """A row that was left empty says nothing against a result."""
    if new.values is None:
        is_empty = new.outputs is None and (new.error or NO_CAUSE).startswith(
            ("returned", NO_CAUSE)
        )
        return old.values is None or is_empty
    return old.values is not None and agree(new, old, _SIX_DIGITS if new.source is None else 0.0)
