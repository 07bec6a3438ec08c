"""Which run of an outside program a result was read from, so that it can be read again."""

import json
import zlib
from dataclasses import dataclass
from typing import Any

from kgdet.records.history import History, Record
from kgdet.records.journal_file import checksum
from kgdet.records.outputs import to_json


@dataclass(frozen=True)
class Source:
    """A call's folder by its name, with the digests of the simulator and of the way of reading."""

    folder: str
    simulator: str
    reading: str

    def entry(self, record: Record) -> dict[str, Any]:
        """Return the `source` of a line. Its checksum shows whether the result gets edited."""
        return vars(self) | {"crc": _checksum(record)}


class Sources:
    """The sources of a history's results, each by its row of the log.

    Attributes:
        edited: The rows whose results were changed by hand, and so are never read again.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self.rows: dict[int, Source] = {}
        self.edited: set[int] = set()
        self._latest: dict[tuple[Any, str], int] = {}

    def told(self, told: Record, entry: Any) -> None:
        """Take the `source` of the line that gave the last row."""
        self._note(len(self._history.log) - 1, told, entry)

    def read_again(self, record: Record, entry: Any) -> int | None:
        """Replace a result and return its row, unless its line has been edited or deleted."""
        row = self._latest.get((record.point, _source(entry).folder))
        if row is None or row in self.edited:
            return None
        self._history.correct(row, record)
        self._note(row, record, entry)
        return row

    def _note(self, row: int, told: Record, entry: Any) -> None:
        record, source = self._history.log[row], _source(entry)
        self.rows[row], self._latest[record.point, source.folder] = source, row
        if entry.get("crc") != _checksum(told):
            self.edited.add(row)


def _source(entry: Any) -> Source:
    texts = [entry.get(key) for key in Source.__match_args__] if isinstance(entry, dict) else [0]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("source is damaged. It only serves to read a run again: remove that key.")
    return Source(*map(str, texts))


def _checksum(record: Record) -> int:
    if record.outputs is not None:
        return checksum(to_json(record.outputs))
    values = record.values and [value + 0.0 for value in record.values]  # a tool may drop 0's sign
    return zlib.crc32(json.dumps(values or record.error).encode())
