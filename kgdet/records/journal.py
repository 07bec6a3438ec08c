"""Writing a journal: a header, then one line for each event of the run."""

import os
from typing import Any

from kgdet.records.history import History, Record
from kgdet.records.replay import (
    EVENTS,
    FORMAT,
    Replay,
    checksum,
    journal_file,
    looks_named,
    problem_of,
)
from kgdet.records.sources import Source
from kgdet.space.space import Point
from kgdet.support.limits import MAX_POINTS

Entry = dict[str, Any]


class Journal:
    """Locks a journal, replays it into `history`, and then records what the run does.

    Its format is the oldest that holds its lines, so that earlier releases read all that they can.

    Attributes:
        path: The file.
        past: What it held.
    """

    def __init__(self, path: str | os.PathLike[str], history: History) -> None:
        self._file, self._history, self._space = journal_file(path), history, history.space
        self.path = self._file.path
        self._file.lock()
        try:
            lines = self._file.read()
            self._check_length([entry for _, entry in lines if isinstance(entry, dict)])
            self.past = Replay(self._file, lines, history)
            self._file.warn_if_torn()
        except BaseException:
            self.close()
            raise
        is_new = self._space.uses_new_kinds or self._space.constrained
        self._version = self._version_due = self.past.version or (2 if is_new else 1)

    def close(self) -> None:
        self._file.close()

    def begin(self, seed: int) -> None:
        """Write the header if there is none, and the input constraints if they have changed."""
        entries = []
        if self.past.version is None:
            header = {"format": FORMAT, "version": self._version, **problem_of(self._history)}
            ambiguous = self._space.named and not looks_named(header["bounds"])
            entries.append(header | {"seed": seed} | ({"named": True} if ambiguous else {}))
        rules = [rule if isinstance(rule, str) else None for rule in self._space.input_constraints]
        if (rules, self._history.forbidden) != (self.past.rules, self.past.forbidden):
            broken_at = [self._labels(point) for point in sorted(self._history.forbidden)]
            entries.append({"event": "rules", "rules": rules, "broken_at": broken_at})
        self._append(*entries)

    def asked(self, point: Point, memory: dict[str, Any], gain: float | None) -> None:
        entry: Entry = {"event": "ask", "x": self._labels(point)}
        if memory:
            entry |= {"memory": memory, "crc": checksum(memory)}
        self._append(entry if gain is None else entry | {"expected_gain": gain})

    def told(self, *pairs: tuple[Record, Record], source: Source | None = None) -> None:
        """Write results, each as it was told and with the mark of the record that was kept."""
        forbidden = self._history.forbidden
        self._append(
            *(
                self._entry(told, source) | ({"allowed": False} if kept.point in forbidden else {})
                for told, kept in pairs
            )
        )

    def read_again(self, record: Record, source: Source) -> None:
        """Replace the result that came from this folder, in the history too."""
        entry = self._entry(record, source) | {"event": "reread"}
        self.past.sources.read_again(record, entry["source"])
        self._append(entry)

    def corrected(self, records: list[Record]) -> None:
        entries = []
        for record in records:
            repeat = [row is record for row in self._history.given_at(record.point)].index(True)
            entries.append(self._entry(record) | {"event": "correct", "repeat": repeat})
        self._append(*entries)

    def cancelled(self, point: Point) -> None:
        self._append({"event": "cancel", "x": self._labels(point)})

    def discounted(self, count: int) -> None:
        self._append({"event": "mistake", "count": count})

    def _append(self, *entries: Entry) -> None:
        versions = (EVENTS[entry["event"]] for entry in entries if "event" in entry)
        self._version_due = max([self._version_due, *versions])
        self._file.append(*entries)
        if self._version < self._version_due:
            self._file.overwrite(r'"version"\s*:\s*\d', str(self._version_due))
            self._version = self._version_due

    def _check_length(self, entries: list[Entry]) -> None:
        count = sum(entry.get("event") in ("tell", "given") for entry in entries)
        if count > MAX_POINTS:
            raise ValueError(
                f"The journal {self._file.path} holds {count:,} results, past the limit of "
                f"{MAX_POINTS:,}, so its run cannot go on. Read them with kgdet.load, and give "
                "the best of them to a new run as x0 and y0. The file was left untouched."
            )

    def _labels(self, point: Point) -> dict[str, Any]:
        parts = zip(self._space.names, self._space.variables, point, strict=True)
        return {name: variable.label(value) for name, variable, value in parts}

    def _entry(self, record: Record, source: Source | None = None) -> Entry:
        entry = {"event": "given" if record.given else "tell", "x": self._labels(record.point)}
        if record.values is None:
            entry |= {"y": None, "error": record.error}
        else:
            y, *g = record.values
            entry |= {"y": y} | ({"g": g} if g else {})
        return entry if source is None else entry | {"source": source.entry(record)}
