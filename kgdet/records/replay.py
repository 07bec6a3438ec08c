"""Reading a journal's lines back into a history. `docs/journal.md` gives the format."""

import json
import math
import os
from typing import Any

from kgdet.records.history import History, Record
from kgdet.records.journal_file import JournalFile, checksum
from kgdet.records.outputs import from_json
from kgdet.records.scores import Scores
from kgdet.records.sources import Sources
from kgdet.space.choice import versionless
from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice
from kgdet.support.arguments import quoted

FORMAT, NEWEST = "kgdet-journal", 3
# Each kind of line, and the first version of the format to have it.
EVENTS = {"ask": 1, "tell": 1, "given": 1, "mistake": 1, "cancel": 2, "correct": 2, "rules": 2}
EVENTS |= {"reread": 3, "scores": 3}


def journal_file(path: str | os.PathLike[str]) -> JournalFile:
    return JournalFile(path, opening=json.dumps({"format": FORMAT})[:-1])


def problem_of(history: History) -> dict[str, Any]:
    """Return the part of the header that every call on a journal must match."""
    return {
        "bounds": history.space.describe(),
        "maximize": history.maximize,
        "n_constraints": history.width or 0,
    }


def looks_named(description: dict[str, Any]) -> bool:
    """Return whether these variables cannot have come from a list of bounds."""
    numbered = list(description) == [f"x{i}" for i in range(len(description))]
    return not numbered or any(each["type"] == "choice" for each in description.values())


class Replay:
    """What a journal's lines say.

    Attributes:
        history: The results and the open points.
        version: That of the format, or None if there is no header yet.
        seed: The seed of the run that began the journal, or None.
        memory: The warm start that the last point asked for left behind.
        gains: The expected gain at each of the latest steps, by the number of results then.
        rules: The latest call's input constraints, with None for each that is no text.
        forbidden: The points of the results that break them.
        scores: What the last call made of the outputs.
        sources: Where the results of an outside program were read from.
    """

    history: History
    sources: Sources

    def __init__(
        self, file: JournalFile, lines: list[tuple[int, Any]], history: History | None = None
    ) -> None:
        """Fill `history`, which the header must match, or else one that the header describes."""
        self.version: int | None = None
        self.seed: int | None = None
        self.memory: dict[str, Any] = {}
        self.gains: dict[int, float] = {}
        self.rules: list[str | None] = []
        self.forbidden: set[Point] = set()
        self.scores, self._is_resumed = Scores(), history is not None
        if history is not None:
            self.sources = Sources(history)
        for index, (line, entry) in enumerate(lines):
            try:
                if index:
                    self._read_event(entry)
                else:
                    self._read_header(entry, history)
            except KeyError as error:
                raise file.refusal(line, f"{error} is missing. Mend the line.") from None
            except (TypeError, ValueError, OverflowError) as error:
                raise file.refusal(line, str(error)) from None

    def _read_header(self, header: Any, history: History | None) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise ValueError("this is not the header of a kgdet journal. Give another path.")
        if not _is_number(version := header["version"]):
            raise ValueError(f"the version is {quoted(version)}, not a number. Mend the line.")
        if version not in range(1, NEWEST + 1):
            raise ValueError(
                f"the format version is {quoted(version)}, and this kgdet reads up to version "
                f"{NEWEST}. Upgrade to a newer kgdet."
            )
        if history is None:
            history = _history_of(header)
            self.sources = Sources(history)
        else:
            _check_problem(header, history)
        if type(header["seed"]) is not int or header["seed"] < 0:
            raise ValueError(f"the seed is {quoted(header['seed'])}. Make it a whole number.")
        self._width = header["n_constraints"]
        self.history, self.version, self.seed = history, version, header["seed"]
        # A line holds an option's label, and not the option.
        self._variables = {
            name: Choice(variable.describe()["options"])
            if isinstance(variable, Choice)
            else variable
            for name, variable in zip(history.space.names, history.space.variables, strict=True)
        }

    def _read_event(self, entry: Any) -> None:
        match entry["event"] if isinstance(entry, dict) else None:
            case "ask":
                self._read_ask(entry)
            case "tell" | "given":
                record = self.history.add(told := self._record(entry))
                self.scores.note(len(self.history.log) - 1, entry)
                if entry.get("allowed") is False:
                    self.forbidden.add(record.point)
                if "source" in entry:
                    self.sources.told(told, entry["source"])
            case "reread":
                if (
                    row := self.sources.read_again(self._record(entry), entry["source"])
                ) is not None:
                    self.scores.note(row, entry)
            case "scores":
                self._read_scores(entry)
            case "mistake":
                self._read_mistake(entry["count"])
            case "cancel":
                if (point := self._point(entry["x"])) not in self.history.pending:
                    raise ValueError("the x that is cancelled is not open. Remove the line.")
                self.history.pending.remove(point)
            case "correct":
                self._read_correction(entry, entry["repeat"])
            case "rules":
                self._read_rules(entry["rules"], entry["broken_at"])
            case _:
                raise ValueError(f"the event is none of {(*EVENTS,)}. Mend or remove the line.")

    def _read_ask(self, entry: dict[str, Any]) -> None:
        if not self.history.space.contains(point := self._point(entry["x"])):
            raise ValueError("the x that was asked for is outside the bounds. Mend the line.")
        self.memory = entry.get("memory", {})
        if self.memory != {} and entry.get("crc") != checksum(self.memory):
            raise ValueError("memory is damaged. It is only a warm start, so remove that key.")
        if _is_number(entry.get("expected_gain")):
            self.gains[len(self.history.log)] = entry["expected_gain"]
        else:
            self.gains.clear()
        self.history.pending.append(point)

    def _read_mistake(self, count: Any) -> None:
        last = self.history.records[-count:] if type(count) is int and count > 0 else []
        # What failed under the formulas of that call may have a score under these.
        fits = last and len(last) == count and not any(record.values for record in last)
        if not (fits or (self.scores.formulas and type(count) is int and count > 0)):
            raise ValueError(f"{quoted(count)} failures do not come just before. Remove the line.")
        self.history.discount(count)

    def _read_correction(self, entry: dict[str, Any], repeat: Any) -> None:
        record = self._record(entry)
        rows = self.history.given_at(record.point)
        if type(repeat) is not int or repeat not in range(len(rows)):
            raise ValueError("the given row that this corrects is missing. Remove the line.")
        self.history.correct(rows[repeat], record)
        self.scores.note(rows[repeat], entry)

    def _read_scores(self, entry: dict[str, Any]) -> None:
        if self._is_resumed and not self.history.has_outputs:
            raise ValueError(
                f"the journal holds outputs, last scored by {quoted(entry['objective'])}, but this "
                "call has no objective. Give one, or start a new journal."
            )
        self.scores.renew(entry, self.history.log, self._point)
        self.gains.clear()

    def _read_rules(self, rules: Any, broken_at: Any) -> None:
        lists = isinstance(rules, list) and isinstance(broken_at, list)
        if not lists or not all(isinstance(rule, str | None) for rule in rules):
            raise ValueError(
                "rules and broken_at are not lists of texts and points. Mend the line."
            )
        self.rules, self.forbidden = rules, set(map(self._point, broken_at))

    def _record(self, entry: dict[str, Any]) -> Record:
        point, given = self._point(entry["x"]), entry["event"] in ("given", "correct")
        if "outputs" in entry:
            error = str(entry["error"]) if entry.get("reported") else None
            return Record(point, None, error, given, outputs=from_json(entry["outputs"]))
        if entry["y"] is None:
            return Record(point, None, str(entry["error"]), given)
        g, wanted = entry.get("g", []), 1 + self._width
        values: list[Any] = [entry["y"], *g] if isinstance(g, list) else [entry["y"], [g]]
        if len(values) != wanted or not all(map(_is_number, values)):
            raise ValueError(
                f"y and g are {quoted(values)}, not {wanted} finite numbers. Mend the line."
            )
        return Record(point, tuple(map(float, values)), None, given)

    def _point(self, labels: Any) -> Point:
        if not isinstance(labels, dict) or labels.keys() != self._variables.keys():
            names = quoted([*self._variables])
            raise ValueError(f"x is {quoted(labels)}. Give a value for each of {names}.")
        for name, variable in self._variables.items():
            if not isinstance(variable, Choice) and not _is_number(labels[name]):
                raise ValueError(
                    f"{name!r} is {quoted(labels[name])}, not a number. Mend the line."
                )
        return tuple(v.admit(labels[name], repr(name)) for name, v in self._variables.items())


def _history_of(header: dict[str, Any]) -> History:
    bounds, count, maximize = header["bounds"], header["n_constraints"], header["maximize"]
    if (type(bounds), type(count), type(maximize)) != (dict, int, bool) or count < 0:
        raise ValueError("bounds, n_constraints or maximize is of the wrong kind. Mend the line.")
    named = bool(header.get("named")) or looks_named(bounds)
    return History(Space.described(bounds, named), count, maximize)


def _check_problem(header: dict[str, Any], history: History) -> None:
    for key, wanted in versionless(problem_of(history)).items():
        # Outputs are scored again, in any direction and under any constraints.
        if (found := versionless(header[key])) == wanted or (
            history.has_outputs and key != "bounds"
        ):
            continue
        if key == "bounds" and isinstance(found, dict):
            name = next(n for n in [*wanted, *found] if found.get(n) != wanted.get(n))
            key, found, wanted = f"the bounds of {quoted(name)}", found.get(name), wanted.get(name)
        raise ValueError(
            f"the journal has {key} as {quoted(found)}, but this call has {quoted(wanted)}. Make "
            "the same call, or start a new journal and pass the old one as x0=kgdet.load(path)."
        )


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)
