"""Results that come back by hand, perhaps rounded, twice or corrected."""

import numpy as np

from kgdet.loop.run import Run
from kgdet.records.doubts import NO_CAUSE, agree
from kgdet.records.record import Doubt, Record
from kgdet.records.rounding import original_of
from kgdet.space.space import Point, Space
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

_SAME, _SIX_DIGITS = 1e-6, 1e-5  # of the unit cube; and of a value that a spreadsheet has saved
_KINDS = "open", "extra", "corrected", "known already"


class Telling:
    """Gives them to a run, and keeps count of what each was."""

    def __init__(self, run: Run) -> None:
        self._run, self._history = run, run.history
        self._kinds: dict[str, list[Point]] = {kind: [] for kind in _KINDS}
        self._failed: list[Point] = []

    def take(self, record: Record) -> None:
        self._kinds[self._taken(record)].append(record.point)

    def _taken(self, record: Record) -> str:
        """Tell it, or make it a correction, or drop it. Return its kind."""
        history, distances = self._history, self._distances(record.point)
        row = min(reversed(distances), key=distances.__getitem__, default=None)
        asked = original_of(record.point, history.pending, history.space)
        if row is None:
            is_open = asked is not None
        elif asked is None or _share_a_folder(record, history.told[row]):
            is_open = False
        else:
            # A point may be open again for a check, and a run that converges asks for near ones.
            nearness = _distance(history.space, [asked], record.point)[0]
            is_open = asked == history.told[row].point or nearness < distances[row]
        if not is_open and row is not None:
            if any(_repeats(history.scored(record), history.told[each]) for each in distances):
                return "known already"
            if distances[row] <= _SAME and not history.told[row].given:
                self._run.correct(row, record)
                return "corrected"
        self._failed += [record.point] * (self._run.tell(record).values is None)
        return "extra" if asked is None else "open"

    def _distances(self, point: Point) -> dict[int, float]:
        """Return the rows of the results at a point, or that round to it, and how far each is."""
        history, space = self._history, self._history.space
        rows = [i for i, r in enumerate(history.log) if r.aside is not Doubt.GONE]
        points = [history.told[row].point for row in rows]
        asked = [history.told[row].asked or each for row, each in zip(rows, points, strict=True)]
        distances = np.minimum(*(_distance(space, each, point) for each in (points, asked)))
        original = original_of(point, points, space)
        found = zip(rows, points, distances.tolist(), strict=True)
        return {row: far for row, each, far in found if far <= _SAME or each == original}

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


def _distance(space: Space, points: list[Point], point: Point) -> Array:
    return np.asarray(np.abs(space.encode(points) - space.encode([point])).max(axis=1))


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
