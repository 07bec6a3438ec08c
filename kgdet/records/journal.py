"""Writing a journal: a header, then one line for each event of the run."""

import os
from typing import Any

from kgdet.records.history import History, Record
from kgdet.records.journal_file import checksum
from kgdet.records.outputs import to_json
from kgdet.records.replay import (
    EVENTS,
    FORMAT,
    Replay,
    journal_file,
    looks_named,
    problem_of,
)
from kgdet.records.scores import formulas_of, score_of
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
        self._version = self._version_due = self.past.version or (
            3 if history.has_outputs else 1 + is_new
        )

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

    def scored(self) -> bool:
        """Write the formulas and every score, if the file has others. Tell whether it had."""
        history, stored = self._history, self.past.scores
        if history.criteria is None:
            return False
        formulas, scores = formulas_of(history), [*map(self._score, history.log)]
        if (formulas, scores) == (stored.formulas, stored.rows):
            return False
        stored.formulas, stored.rows = formulas, scores
        rows = [{"x": self._labels(r.point)} | s for r, s in zip(history.log, scores, strict=True)]
        self._append({"event": "scores", **formulas, "scores": rows})
        return True

    def asked(self, point: Point, memory: dict[str, Any], gain: float | None) -> None:
        entry: Entry = {"event": "ask", "x": self._labels(point)}
        if memory:
            entry |= {"memory": memory, "crc": checksum(memory)}
        self._append(entry if gain is None else entry | {"expected_gain": gain})

    def told(self, *pairs: tuple[Record, Record], source: Source | None = None) -> None:
        """Write results, each as it was told and with the mark of the record that was kept."""
        history, entries = self._history, []
        for row, (told, kept) in enumerate(pairs, len(history.log) - len(pairs)):
            mark = {"allowed": False} if kept.point in history.forbidden else {}
            entries.append(self._entry(told, row, source) | mark)
        self._append(*entries)
        if any(told.outputs is not None for told, _ in pairs):
            self.scored()  # since the commonest shape may have changed

    def read_again(self, record: Record, source: Source) -> None:
        """Replace the result that came from this folder, in the history too."""
        if (row := self.past.sources.read_again(record, source.entry(record))) is not None:
            self._append(self._entry(record, row, source) | {"event": "reread"})

    def corrected(self, corrections: list[tuple[int, Record]]) -> None:
        """Write the given rows that have replaced these rows of the log."""
        entries = []
        for row, record in corrections:
            repeat = self._history.given_at(record.point).index(row)
            entries.append(self._entry(record, row) | {"event": "correct", "repeat": repeat})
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

    def _score(self, record: Record) -> Entry:
        return score_of(record, self._history.n_objectives)

    def _entry(self, told: Record, row: int, source: Source | None = None) -> Entry:
        """Return the line of a result as it was told, with the score of its row of the log."""
        entry: Entry = {"event": "given" if told.given else "tell", "x": self._labels(told.point)}
        entry |= self._score(self._history.log[row])
        self.past.scores.note(row, entry)
        if told.outputs is not None:
            entry |= {"outputs": to_json(told.outputs)} | ({"reported": True} if told.error else {})
        return entry if source is None else entry | {"source": source.entry(told)}
