"""Reading a journal's lines back into a history. `docs/reference/journal.md` gives the format."""

import json
import math
import os
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from kgdet.goals.goal import Estimate, Prices, Reliability
from kgdet.records.header import (
    FORMAT,
    VERSION,
    Entry,
    OtherProblem,
    cases_in,
    changes,
    check_problem,
    designs_in,
    empty_history,
    labels_in,
)
from kgdet.records.history import History
from kgdet.records.journal_file import JournalFile, checksum
from kgdet.records.outputs import bare_outputs, from_json, to_json
from kgdet.records.record import Doubt, Record, Setup, Source
from kgdet.records.stored_values import StoredValues
from kgdet.space.cases import CASE, Cases
from kgdet.space.runs import space_of_runs
from kgdet.space.space import Point
from kgdet.space.variables import Choice, Integer, Variable
from kgdet.support import migrations
from kgdet.support.arguments import MAX_POINTS, quoted

_EVENTS = (
    "ask handed tell retold given cancel correct reread aside data rules scores setup problem "
    "estimate prices"
)
_POSING = "bounds", "cases", "earlier", "scatter", "over", "reliability", "uncertainty"
_SOURCE = "folder", "simulator", "reading"


def journal_file(path: str | os.PathLike[str], mode: int | None = None) -> JournalFile:
    return JournalFile(path, json.dumps({"format": FORMAT})[:-1], mode)


def source_entry(source: Source, line: dict[str, Any]) -> dict[str, Any]:
    """Return the `source` of a result's line. Its checksum shows whether the result gets edited."""
    return {key: getattr(source, key) for key in _SOURCE} | {"crc": _checksum(line)}


class Replay:
    """What a journal's lines say.

    Attributes:
        history: The results and the open points.
        entries: The lines, in today's format.
        is_outdated: Whether the file has them in an older one.
        seed: The seed of the run that began the journal, or None if there is no header yet.
        memory: The warm start that the last point asked for left behind.
        gains: The expected gain at each of the latest steps, by the number of results then.
        rules: The latest call's input constraints, with None for each that is no text.
        forbidden: The points of the results that break them.
        posing: The latest call's variables, cases, scatter and goal: see `Problem.posing`.
        scores: What the last call made of the outputs.
        tables: The points of each call's old data. The first has no line of its own.
    """

    history: History

    def __init__(self, file: JournalFile, history: History | None = None) -> None:
        """Fill `history`, which the header must match, or else one that the header describes."""
        self.seed: int | None = None
        self.memory: dict[str, Any] = {}
        self.gains: dict[int, float] = {}
        self.rules: list[str | None] = []
        self.forbidden: set[Point] = set()
        self.posing: Entry = {}
        self._has_changed = False  # whether the bounds have, so that a value may lie off them
        self.tables: list[set[Point]] = [set()]
        self.scores, self._is_resumed = StoredValues(), history is not None
        # Deleted folders leave their numbers to others, which may even be of the same call.
        self._rows_by_call = defaultdict[tuple[Point, str, str], list[int]](list)
        lines = migrations.journal_lines(stored := file.read())
        self.entries, self.is_outdated = [entry for _, entry in lines], lines is not stored
        if self._is_resumed:
            _check_length(file, self.entries)
        for line, header in lines[:1]:
            with _at(file, line):
                self.read_header(header, history)
        posings = [*lines[:1], *(each for each in lines if _event(each[1]) == "problem")]
        for line, entry in () if self._is_resumed else posings[-1:]:
            with _at(file, line):
                self.history = empty_history(self._header, entry)
        # It needs a place for every call's cases and options before it takes the first result.
        points = [entry.get("x") for entry in self.entries if isinstance(entry, dict)]
        for line, entry in posings:
            with _at(file, line):
                designs_in(self._header, entry)
                self.history.remember(cases_in(entry), labels_in(entry, points, self.history.space))
        for index, (line, entry) in enumerate(lines):
            with _at(file, line):
                (self.read_event if index else self._read_problem)(entry)

    def read_header(self, header: Any, history: History | None) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("this is not the header of a kgdet journal. Give another path.")
        if not _is_number(version := header["version"]):
            raise ValueError(f"the version is {quoted(version)}, not a number. Mend the line.")
        if version != VERSION:
            raise ValueError(
                f"the format version is {quoted(version)}, and this kgdet reads up to version "
                f"{VERSION}. Upgrade to a newer kgdet."
            )
        if history is None:
            history = empty_history(header, header)
        else:
            check_problem(header, history.problem)
        if type(header["seed"]) is not int or header["seed"] < 0:
            raise ValueError(f"the seed is {quoted(header['seed'])}. Make it a whole number.")
        self._header, self.history, self.seed = header, history, header["seed"]
        self._read_problem(header)

    def _read_problem(self, entry: Entry) -> None:
        """Take a call's variables and cases, by which the lines that follow are read."""
        space, cases = self.history.space, cases_in(entry)
        if self.posing and changes(self.posing["bounds"], entry["bounds"]):
            self._has_changed, self.memory = True, {}  # the schedule's findings were of the old box
        self.posing = {key: entry[key] for key in _POSING if key in entry}
        self._posed = posed = space_of_runs(designs_in(self._header, entry), None)
        variables = dict(zip(posed.names, posed.variables, strict=True))
        self._variables: dict[str, Variable] = {n: variables[n] for n in space.designs.names}
        if space.cases is not None:
            count = len(entry["cases"])
            self._variables[CASE] = Choice(Cases(cases[:count], cases[count:]).options)
            self._cases = cases
        self.gains.clear()

    def read_event(self, entry: Any) -> None:
        match entry["event"] if isinstance(entry, dict) else None:
            case "problem":
                self._read_problem(entry)
            case "handed":
                self._read_handed(self._point(entry["x"]), entry["folder"])
            case "prices":
                self._read_prices(entry["prices"], entry["basis"])
            case "estimate":
                self._read_estimate(entry)
            case "ask":
                self._read_ask(entry)
            case "tell" | "given":
                self._read_result(entry)
            case "cancel":
                if (point := self._point(entry["x"])) not in self.history.pending:
                    raise ValueError("the x that is cancelled is not open. Remove the line.")
                self.history.pending.remove(point)
            case "correct" | "retold":
                self._read_correction(entry, entry["repeat"])
            case "reread":
                self._read_again(entry)
            case "aside":
                self._read_aside(entry["cause"], entry["points"])
            case "data":
                self._read_data(entry["points"], entry.get("removed"))
            case "rules":
                self._read_rules(entry["rules"], entry["broken_at"])
            case "scores":
                self._read_scores(entry)
            case "setup":
                self._read_setup(entry)
            case _:
                events = (*_EVENTS.split(),)
                raise ValueError(f"the event is none of {events}. Mend or remove the line.")

    def _read_ask(self, entry: dict[str, Any]) -> None:
        point = self._point(entry["x"])
        posed = self._posed
        if not posed.contains(tuple(self._posed_value(entry["x"], name) for name in posed.names)):
            raise ValueError("the x that was asked for is outside the bounds. Mend the line.")
        self.memory = entry.get("memory", {})
        if self.memory != {} and entry.get("crc") != checksum(self.memory):
            raise ValueError("memory is damaged. It is only a warm start, so remove that key.")
        if _is_number(entry.get("expected_gain")):
            self.gains[len(self.history.told)] = entry["expected_gain"]
        else:
            self.gains.clear()
        self.history.open(point)

    def _read_estimate(self, entry: Entry) -> None:
        figures = [entry["fun"], *entry["reliability"]]
        if len(figures) != 4 or not all(map(_is_number, figures)):
            raise ValueError("this estimate is damaged. Remove the line, and it is made again.")
        history, share = self.history, Reliability(*map(float, figures[1:]))
        design = self._values(entry["x"], history.space.designs.names)
        found = Estimate(len(history.told), entry["basis"], design, float(figures[0]), share)
        history.estimates += (found,)

    def _read_handed(self, point: Point, folder: Any) -> None:
        if point not in self.history.pending or not isinstance(folder, str | None):
            raise ValueError("the x that is handed out is not open. Remove the line.")
        self.history.hand_over(point, folder)

    def _read_prices(self, prices: Any, basis: int) -> None:
        if not isinstance(prices, list) or not all(p is None or _is_number(p) for p in prices):
            raise ValueError("these prices are damaged. Remove the line, and they are made again.")
        self.history.prices = Prices(basis, tuple(np.array(prices, dtype=float).tolist()))

    def _read_result(self, entry: dict[str, Any]) -> None:
        record, row = self.history.add(self._record(entry)), len(self.history.told) - 1
        self.scores.note(row, entry)
        if entry.get("allowed") is False:
            self.forbidden.add(record.point)
        if record.given and len(self.tables) == 1:
            self.tables[0].add(record.point)
        if source := record.source:
            self._rows_by_call[record.point, source.folder, source.simulator].append(row)

    def _read_again(self, entry: dict[str, Any]) -> None:
        """Replace the result from that folder, unless its line has been edited or deleted."""
        record = self._record(entry)
        source = _source(entry)
        for row in self._rows_by_call[record.point, source.folder, source.simulator]:
            if (old := self.history.told[row].source) and not old.edited:
                self.history.correct(row, record)
                self.scores.note(row, entry)

    def _read_aside(self, cause: Any, points: Any) -> None:
        if cause != "mistake" or not isinstance(points, list):
            raise ValueError('cause is not "mistake", or points is no list. Remove the line.')
        self.history.put_down_to_a_mistake(map(self._point, points))

    def _read_data(self, points: Any, removed: Any) -> None:
        if not (isinstance(points, list) and isinstance(removed, list | None)):
            raise ValueError("points or removed is no list. Remove the line.")
        self.tables.append({*map(self._point, points)})
        history = self.history
        history.mark([row for row, r in enumerate(history.told) if r.given and r.mark], None)
        for each in removed or ():
            rows = history.rows_at(self._point(each["x"]), given=True)
            history.mark(rows[each["repeat"] :][:1], Doubt.REMOVED)

    def _read_setup(self, entry: dict[str, Any]) -> None:
        fields = {key: value for key, value in entry.items() if key not in ("event", "crc")}
        if entry.get("crc", checksum(fields)) != checksum(fields):
            raise ValueError("this setup is damaged. Remove the line, and resume the study.")
        self.history.set_up(Setup(**fields))
        self.gains.clear()

    def _read_correction(self, entry: dict[str, Any], repeat: Any) -> None:
        record = self._record(entry)
        rows = self.history.rows_at(record.point, given=record.given)
        if type(repeat) is not int or repeat not in range(len(rows)):
            raise ValueError("the row that this corrects is missing. Remove the line.")
        self.history.correct(rows[repeat], record)
        if source := record.source:
            self._rows_by_call[record.point, source.folder, source.simulator].append(rows[repeat])
        self.scores.note(rows[repeat], entry)

    def _read_scores(self, entry: dict[str, Any]) -> None:
        if self._is_resumed and not self.history.problem.has_formulas:
            raise ValueError(
                f"the journal holds outputs, last scored by {quoted(entry['objective'])}, but this "
                "call has no objective. Give one, or start a new journal."
            )
        self.scores.renew(entry, self.history.told, self._point)
        self.gains.clear()

    def _read_rules(self, rules: Any, broken_at: Any) -> None:
        lists = isinstance(rules, list) and isinstance(broken_at, list)
        if not lists or not all(isinstance(rule, str | None) for rule in rules):
            raise ValueError(
                "rules and broken_at are not lists of texts and points. Mend the line."
            )
        self.rules, self.forbidden = rules, set(map(self._point, broken_at))

    def _record(self, entry: dict[str, Any]) -> Record:
        told = self._result(entry)
        return replace(told, source=_source(entry)) if "source" in entry else told

    def _result(self, entry: dict[str, Any]) -> Record:
        point, given = self._point(entry["x"]), entry["event"] in ("given", "correct")
        if "outputs" in entry:
            error = str(entry["error"]) if entry.get("reported") else None
            return Record(point, None, error, given, outputs=from_json(entry["outputs"]))
        if entry["y"] is None:
            return Record(point, None, str(entry["error"]), given)
        g, wanted = entry.get("g", []), 1 + self._header["n_constraints"]
        values: list[Any] = [entry["y"], *g] if isinstance(g, list) else [entry["y"], [g]]
        if len(values) != wanted or not all(map(_is_number, values)):
            raise ValueError(
                f"y and g are {quoted(values)}, not {wanted} finite numbers. Mend the line."
            )
        return Record(point, None, None, given, outputs=bare_outputs([*map(float, values)]))

    def _point(self, labels: Any) -> Point:
        point, cases = self._values(labels, [*self._variables]), self.history.space.cases
        if cases is None:
            return point
        return *point[:-1], float(cases.all.index(self._cases[int(point[-1])]))

    def _values(self, labels: Any, names: list[str]) -> Point:
        if not isinstance(labels, dict) or labels.keys() != {*names}:
            raise ValueError(f"x is {quoted(labels)}. Give a value for each of {quoted(names)}.")
        today = self.history.space.variables
        pairs = ((name, self._posed_value(labels, name)) for name in names)
        return tuple(_carried(v, self._variables[n], today[i]) for i, (n, v) in enumerate(pairs))

    def _posed_value(self, labels: Entry, name: str) -> float:
        """Return a value as the call that wrote it held it."""
        variable, label = self._variables[name], labels[name]
        if isinstance(variable, Choice):
            # A result that was open while the options changed has one of the old ones.
            today = self.history.space.variables[self.history.space.names.index(name)]
            is_gone = isinstance(today, Choice) and today.place_of_label(label) is not None
            self._variables[name] = variable = variable.remembering(
                [label] * (is_gone and name != CASE)
            )
            place = variable.place_of_label(label)
            return variable.admit(label, repr(name)) if place is None else float(place)
        if not _is_number(label):
            raise ValueError(f"{name!r} is {quoted(label)}, not a number. Mend the line.")
        is_sound = variable.has_place_for(label) and not (
            isinstance(variable, Integer) and label % 1
        )
        return (
            float(label)
            if self._has_changed and not is_sound
            else variable.admit(label, repr(name))
        )


def _carried(value: float, posed: Variable, today: Variable) -> float:
    """Return it as today's variable holds it. A case stays as it is."""
    if isinstance(today, Cases) or not (isinstance(posed, Choice) or isinstance(today, Choice)):
        return value
    if not isinstance(today, Choice):
        return float(posed.label(value))
    if (place := today.place_of_label(posed.label(value))) is None:
        raise ValueError(f"{quoted(posed.label(value))} is none of its options. Mend the line.")
    return float(place)


@contextmanager
def _at(file: JournalFile, line: int) -> Iterator[None]:
    """Name the line that an error is about."""
    try:
        yield
    except OtherProblem as error:
        error.args = (file.refusal(line, error.args[0]),)
        raise error from None
    except KeyError as error:
        raise file.refusal(line, f"{error} is missing. Mend the line.") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise file.refusal(line, str(error)) from None


def _event(entry: Any) -> Any:
    return entry.get("event") if isinstance(entry, dict) else None


def _check_length(file: JournalFile, entries: list[Any]) -> None:
    count = sum(type(e) is dict and e.get("event") in ("tell", "given") for e in entries)
    if count > MAX_POINTS:
        raise ValueError(
            f"The journal {file.path} holds {count:,} results, past the limit of {MAX_POINTS:,}, "
            "so its run cannot go on. Read them with kgdet.load, and give the best of them to a "
            "new run as x0 and y0. The file was left untouched."
        )


def _source(line: dict[str, Any]) -> Source:
    entry = line["source"]
    texts = [entry.get(key) for key in _SOURCE] if isinstance(entry, dict) else [0]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("source is damaged. It only serves to read a run again: remove that key.")
    folder, simulator, reading = map(str, texts)
    return Source(folder, simulator, reading, edited=entry.get("crc") != _checksum(line))


def _checksum(line: dict[str, Any]) -> int:
    if "outputs" in line:
        return checksum(to_json(from_json(line["outputs"])))
    if line["y"] is None:
        return zlib.crc32(json.dumps(str(line["error"])).encode())
    values = [value + 0.0 for value in (line["y"], *line.get("g", ()))]  # a tool may drop 0's sign
    return zlib.crc32(json.dumps(values).encode())


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
