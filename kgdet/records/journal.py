"""Writing a journal: a header, then one line for each event of the run."""

import math
import os
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

from kgdet.goals.goal import Prices
from kgdet.records.header import FORMAT, VERSION, Entry, changes, header_of, looks_named
from kgdet.records.history import History
from kgdet.records.journal_file import checksum
from kgdet.records.outputs import to_json
from kgdet.records.record import Doubt, Record
from kgdet.records.replay import (
    Replay,
    journal_file,
    source_entry,
)
from kgdet.records.stored_values import formulas_of, score_of
from kgdet.space.space import Point, Space
from kgdet.space.variables import versionless


class Journal:
    """Locks a journal, replays it into `history`, and then records what the run does.

    Args:
        path: The file.
        history: One that is empty, unless the file is.
        mode: The permissions of a new file.
        writes: False to see what a run would make of the file, with no lock and no change.

    Attributes:
        past: What it held.
        torn_line: The number of a last line that was not whole, as after a crash, and is dropped.
        changes: How this call's variables differ from the last one's, once it has begun.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        history: History,
        *,
        mode: int | None = None,
        writes: bool = True,
    ) -> None:
        self._file, self.history = journal_file(path, mode), history
        self.path, self.writes = self._file.path, writes
        if writes:
            self._file.lock()
        try:
            self.past = Replay(self._file, history)
        except BaseException:
            self.close()
            raise
        self.torn_line = self._file.torn_line
        self.changes: str | None = None
        self._setup = history.setups[-1:] if self.past.entries else ()
        self._estimates = len(history.estimates)

    @property
    def _space(self) -> Space:
        return self.history.space

    def close(self) -> None:
        self._file.close()

    def begin(self, seed: int) -> None:
        """Bring the file to today's format, and write what this call has that the last had not."""
        past, history, entries = self.past, self.history, []
        if self.writes:
            self._file.begin(past.entries, changed=past.is_outdated)
        if past.seed is None:
            header = {
                "format": FORMAT,
                "version": VERSION,
                **history.problem.posing(),
                **header_of(history.problem),
                "seed": seed,
            }
            ambiguous = self._space.named and not looks_named(header["bounds"])
            entries.append(header | ({"named": True} if ambiguous else {}))
            past.read_header(entries[0], history)
        if versionless(posing := history.problem.posing()) != versionless(past.posing):
            self.changes = changes(past.posing["bounds"], posing["bounds"])
            entries.append({"event": "problem", **posing})
            past.read_event(entries[-1])
        rules = [rule if isinstance(rule, str) else None for rule in self._space.input_constraints]
        if history.setups[-1:] != self._setup:
            setup = vars(history.setups[-1])
            entries.append({"event": "setup", **setup, "crc": checksum(setup)})
        if (rules, history.forbidden) != (past.rules, past.forbidden):
            broken_at = [*map(self._labels, sorted(history.forbidden))]
            entries.append({"event": "rules", "rules": rules, "broken_at": broken_at})
        past.entries = []
        self._append(*entries)

    def copy_history(self, seed: int, memory: dict[str, Any]) -> None:
        """Fill a new journal with a run that has gone without one so far."""
        history, entries = self.history, []
        for row, record in enumerate(history.told):
            entries += [] if record.given else [self._ask(record.point, {})]
            entries.append(self._result(record.as_told(), row))
        entries += [self._ask(point, {}) for point in history.pending]
        for last in [entry for entry in entries if entry["event"] == "ask"][-1:]:
            last |= self._warm_start(memory)
        self.begin(seed)
        self._append(*entries)
        self.scored()

    def scored(self) -> bool:
        """Write the formulas and every score, if the file has others. Tell whether it had."""
        history, stored = self.history, self.past.scores
        if (formulas := formulas_of(history.problem)) is None:
            return False
        scores = [*map(self._score, history.told)]
        if (formulas, scores) == (stored.formulas, stored.rows):
            return False
        stored.formulas, stored.rows = formulas, scores
        rows = [{"x": self._labels(r.point)} | s for r, s in zip(history.told, scores, strict=True)]
        self._append({"event": "scores", **formulas, "scores": rows})
        return True

    def asked(self, point: Point, memory: dict[str, Any], gain: float | None) -> None:
        entry = self._ask(point, memory)
        self._append(entry if gain is None else entry | {"expected_gain": gain})

    def telling(self, told: Record) -> None:
        """Write a result's outputs before a function scores them, which may be slow or crash."""
        if self.history.problem.criteria.has_function and told.outputs is not None:
            with suppress(OSError, RuntimeError, Warning):  # `told` meets the same fault
                self._file.open_line(self._line(told, {}))

    def told(self, *records: Record) -> None:
        """Write the history's latest results, each as it was told."""
        rows = enumerate(records, len(self.history.told) - len(records))
        self._append(*(self._result(told, row) for row, told in rows))
        if any(told.outputs is not None for told in records):
            self.scored()  # since the usual shape may have changed

    def corrected(self, corrections: Iterable[tuple[int, Record]]) -> None:
        """Write the results that have replaced these rows: given again, or read again."""
        entries = []
        for row, record in corrections:
            event = {"event": "correct"} | self._place(row) if record.given else {"event": "reread"}
            entries.append(self._result(record, row) | event)
        self._append(*entries)

    def retold(self, row: int, record: Record) -> None:
        """Write the result that has replaced an evaluation."""
        self._append(self._result(record, row) | {"event": "retold"} | self._place(row))
        self.scored()

    def handed(self, point: Point, folder: str | None) -> None:
        self._append({"event": "handed", "x": self._labels(point), "folder": folder})

    def given_table(self, points: Collection[Point]) -> None:
        """Write the points of this call's old data, and which given rows are now set aside."""
        marks = [row for row, r in enumerate(self.history.told) if r.mark is Doubt.REMOVED]
        labels, removed = [*map(self._labels, sorted(points))], [*map(self._place, marks)]
        self._append({"event": "data", "points": labels, "removed": removed})

    def estimated(self) -> None:
        """Write the history's new estimates."""
        new, self._estimates = (
            self.history.estimates[self._estimates :],
            len(self.history.estimates),
        )
        for each in (each for each in new if each.design is not None):
            figures = {"fun": each.fun, "reliability": [*each.reliability], "basis": each.basis}
            self._append({"event": "estimate", "x": self._labels(each.design or ()), **figures})

    def priced(self, prices: Prices) -> None:
        values = [price if math.isfinite(price) else None for price in prices.values]
        self._append({"event": "prices", "prices": values, "basis": prices.basis})

    def cancelled(self, point: Point) -> None:
        self._append({"event": "cancel", "x": self._labels(point)})

    def mistaken(self, points: Iterable[Point]) -> None:
        self._append({"event": "aside", "cause": "mistake", "points": [*map(self._labels, points)]})

    def _append(self, *entries: Entry) -> None:
        if not (self.writes and entries):
            return
        self._file.append(*entries)
        while self._file.foreign:
            if (entry := self._file.foreign.pop(0))["event"] == "tell":
                with suppress(KeyError, TypeError, ValueError):  # the next call names the line
                    self.past.read_event(entry)

    def _labels(self, point: Point) -> dict[str, Any]:
        """Name a run's values, or a design's."""
        parts = zip(self._space.names, self._space.variables, point, strict=False)
        return {name: variable.label(value) for name, variable, value in parts}

    def _place(self, row: int) -> Entry:
        """Name a row in a way that outlasts the deletion of other lines."""
        record = self.history.told[row]
        rows = self.history.rows_at(record.point, given=record.given)
        return {"x": self._labels(record.point), "repeat": rows.index(row)}

    def _score(self, record: Record) -> Entry:
        return score_of(record, self.history.problem)

    def _ask(self, point: Point, memory: dict[str, Any]) -> Entry:
        return {"event": "ask", "x": self._labels(point)} | self._warm_start(memory)

    def _warm_start(self, memory: dict[str, Any]) -> Entry:
        return {"memory": memory, "crc": checksum(memory)} if memory else {}

    def _result(self, told: Record, row: int) -> Entry:
        """Return the line of a result as it was told, with the score of its row of the log."""
        kept = self.history.told[row]
        entry = self._line(told, self._score(kept))
        self.past.scores.note(row, entry)
        return entry | ({"allowed": False} if kept.point in self.history.forbidden else {})

    def _line(self, told: Record, score: Entry) -> Entry:
        outputs: Entry = {}
        if told.outputs is not None and self.history.problem.has_formulas:
            outputs = {"reported": True, "error": told.error} if told.error else {}
            outputs["outputs"] = to_json(self.history.own(told))
        source = {"source": source_entry(told.source, score | outputs)} if told.source else {}
        event = {"event": "given" if told.given else "tell", "x": self._labels(told.point)}
        return event | score | source | outputs
