"""The journal's format: a header, then one line for each event of the run."""

import json
import math
import os
import zlib
from typing import Any

from kgdet.records.history import History, Record
from kgdet.records.journal_file import JournalFile
from kgdet.space.space import Point
from kgdet.space.variables import Choice

FORMAT, VERSION = "kgdet-journal", 1
_EVENTS = ("ask", "tell", "given", "mistake")


class Journal:
    """Replays a journal into `history`, and then records what the run does.

    Attributes:
        seed: The seed of the run that began the journal, or None if it is new.
        memory: The warm start that the last point asked for left behind.
    """

    def __init__(self, path: str | os.PathLike[str], history: History) -> None:
        self._file = JournalFile(path, opening=json.dumps({"format": FORMAT})[:-1])
        self._history, self._space = history, history.space
        self._variables = {
            name: variable.describe()
            for name, variable in zip(self._space.names, self._space.variables, strict=True)
        }
        self.seed: int | None = None
        self.memory: dict[str, Any] = {}
        try:
            self._replay()
            self._file.warn_if_torn()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._file.close()

    def begin(self, seed: int, given: list[Record]) -> None:
        """Write the header if there is none, and data that the journal does not hold yet."""
        header = {"format": FORMAT, "version": VERSION, **self._problem(), "seed": seed}
        self._file.append(*([header] if self.seed is None else []), *map(self._entry, given))

    def asked(self, point: Point, memory: dict[str, Any]) -> None:
        hint = {"memory": memory, "crc": _checksum(memory)} if memory else {}
        self._file.append({"event": "ask", "x": self._labels(point), **hint})

    def told(self, record: Record) -> None:
        self._file.append(self._entry(record))

    def discounted(self, count: int) -> None:
        self._file.append({"event": "mistake", "count": count})

    def _problem(self) -> dict[str, Any]:
        return {
            "bounds": self._variables,
            "maximize": self._history.maximize,
            "n_constraints": self._history.n_constraints,
        }

    def _labels(self, point: Point) -> dict[str, Any]:
        parts = zip(self._space.names, self._space.variables, point, strict=True)
        return {name: variable.label(value) for name, variable, value in parts}

    def _entry(self, record: Record) -> dict[str, Any]:
        entry = {"event": "given" if record.given else "tell", "x": self._labels(record.point)}
        if record.values is None:
            return entry | {"y": None, "error": record.error}
        y, *g = record.values
        return entry | {"y": y} | ({"g": g} if g else {})

    def _replay(self) -> None:
        for index, (line, entry) in enumerate(self._file.read()):
            try:
                (self._read_event if index else self._read_header)(entry)
            except KeyError as error:
                raise self._file.refusal(line, f"{error} is missing. Mend the line.") from None
            except (TypeError, ValueError, OverflowError) as error:
                raise self._file.refusal(line, str(error)) from None

    def _read_header(self, header: Any) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("this is not the header of a kgdet journal. Give another path.")
        if not _is_number(header["version"]):
            raise ValueError(f"the version is {header['version']!r}, not a number. Mend the line.")
        if header["version"] != VERSION:
            raise ValueError(
                f"the format version is {header['version']!r}, and this kgdet reads version "
                f"{VERSION}. Upgrade to a newer kgdet."
            )
        for key, wanted in self._problem().items():
            if (found := header[key]) == wanted:
                continue
            if key == "bounds" and isinstance(found, dict):
                name = next(n for n in [*wanted, *found] if found.get(n) != wanted.get(n))
                key, found, wanted = f"the bounds of {name!r}", found.get(name), wanted.get(name)
            raise ValueError(
                f"the journal has {key} as {found}, but this call has {wanted}. Make the same "
                "call, or start a new journal and pass the old results as x0 and y0."
            )
        if type(header["seed"]) is not int or header["seed"] < 0:
            raise ValueError(f"the seed is {header['seed']!r}. Make it a whole number.")
        self.seed = header["seed"]

    def _read_event(self, entry: Any) -> None:
        if not isinstance(entry, dict) or entry["event"] not in _EVENTS:
            raise ValueError(f"the event is none of {_EVENTS}. Mend or remove the line.")
        if entry["event"] == "mistake":
            self._read_mistake(entry["count"])
        elif entry["event"] == "ask":
            self._read_ask(self._point(entry["x"]), entry)
        else:
            self._read_result(self._point(entry["x"]), entry)

    def _read_mistake(self, count: Any) -> None:
        last = self._history.records[-count:] if type(count) is int and count > 0 else []
        if not last or len(last) != count or any(record.values for record in last):
            raise ValueError(f"{count!r} failures do not come just before. Remove the line.")
        self._history.discount(count)

    def _read_result(self, point: Point, entry: dict[str, Any]) -> None:
        given = entry["event"] == "given"
        if entry["y"] is None:
            self._history.add(Record(point, None, str(entry["error"]), given))
            return
        g, wanted = entry.get("g", []), 1 + self._history.n_constraints
        values: list[Any] = [entry["y"], *g] if isinstance(g, list) else [entry["y"], [g]]
        if len(values) != wanted or not all(map(_is_number, values)):
            raise ValueError(f"y and g are {values}, not {wanted} finite numbers. Mend the line.")
        self._history.add(Record(point, tuple(map(float, values)), None, given))

    def _read_ask(self, point: Point, entry: dict[str, Any]) -> None:
        if not self._space.contains(point):
            raise ValueError("the x that was asked for is outside the bounds. Mend the line.")
        self.memory = entry.get("memory", {})
        if self.memory != {} and entry.get("crc") != _checksum(self.memory):
            raise ValueError("memory is damaged. It is only a warm start, so remove that key.")
        self._history.pending.append(point)

    def _point(self, labels: Any) -> Point:
        if not isinstance(labels, dict) or labels.keys() != self._variables.keys():
            raise ValueError(f"x is {labels!r:.200}. Give a value for each of {self._space.names}.")
        point = []
        for name, variable in zip(self._space.names, self._space.variables, strict=True):
            if isinstance(variable, Choice):
                variable = Choice(self._variables[name]["options"])
            elif not _is_number(labels[name]):
                raise ValueError(f"{name!r} is {labels[name]!r}, not a number. Mend the line.")
            point.append(variable.admit(labels[name], repr(name)))
        return tuple(point)


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _checksum(memory: Any) -> int:
    """Return a CRC-32 that is blind to the order of keys and to how numbers are spelled."""
    plain = json.loads(json.dumps(memory), parse_int=float)
    return zlib.crc32(json.dumps(plain, sort_keys=True).encode())
