"""One result, the simulator that it came from, and how far it is trusted."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from kgdet.records.outputs import Outcome, Outputs
from kgdet.records.scoring import Fault
from kgdet.space.space import Point

Version = tuple[str, str]  # the digests of a simulator, and of a way of reading


@dataclass(frozen=True)
class Source:
    """A call's folder by its name, with the digests of the simulator and of the way of reading."""

    folder: str
    simulator: str
    reading: str
    edited: bool = False  # the result was changed by hand, and so is never read again


@dataclass(frozen=True)
class Setup:
    """An outside program as one call of the loop has it, in a form that JSON holds.

    Attributes:
        simulator: A digest of all that decides what a run writes.
        reading: A digest of all that decides what is read from it.
        ways: A digest of how each output is read, or under "" all of them; None if not known.
            One that is read in each case's own way has a key for each: see `way_in`.
        exit_codes: Those of a good run.
        fixed: The outputs that no run writes, which hold for every result.
        by_case: Those that hold for the results in one case, by its name.
        formats: For each variable, the formats of its placeholders.
        folder: Where the runs' folders are, from the journal's own.
        aliases: For other digests that earlier results bear, the one here that means the same.
    """

    simulator: str
    reading: str
    ways: dict[str, str] | None = None
    exit_codes: list[int] = field(default_factory=list)
    fixed: dict[str, Any] = field(default_factory=dict)
    formats: dict[str, list[str]] = field(default_factory=dict)
    folder: str = ""
    aliases: dict[str, str] = field(default_factory=dict)
    by_case: dict[str, dict[str, Any]] = field(default_factory=dict)


class Versions:
    """Tells which results the same simulator and the same way of reading gave.

    Args:
        setups: Those of a run's calls, the present one last.
        used: The outputs that the formulas read.
    """

    def __init__(self, setups: Sequence[Setup], used: Collection[str] = ()) -> None:
        self._present = present = setups[-1]
        self.present: Version = present.simulator, present.reading
        # An alias keeps its first meaning: it may be blind to what has changed since.
        self._aliases = {old: new for s in reversed(setups) for old, new in s.aliases.items()}
        self._read_alike = {s.reading for s in setups if _reads_alike(s, present, used)}

    def name(self, digest: str) -> str:
        return self._aliases.get(digest, digest)

    def of(self, source: Source) -> Version:
        reading = self.name(source.reading)
        alike = source.edited or reading in self._read_alike or self._present.ways is None
        return self.name(source.simulator), self._present.reading if alike else reading


def _reads_alike(old: Setup, new: Setup, used: Collection[str]) -> bool:
    if old.ways is None or new.ways is None or not {*old.exit_codes} <= {*new.exit_codes}:
        return False
    in_cases = [way_in(case, name) for case in old.by_case.keys() & new.by_case for name in used]
    return all(old.ways.get(name) == new.ways.get(name) for name in ("", *used, *in_cases))


def way_in(case: str, output: str) -> str:
    return f"{output} in {case}"


class Doubt(StrEnum):
    """Why a result is set aside, in the words that a table shows."""

    MISTAKE = "failed through a mistake in f, or an outage"
    PASSING = "failed in a streak, one of whose points has since worked"
    UNSCORED = "not readable by the formulas"
    REMOVED = "no longer in the old data"
    UNCHECKED = "from before the simulator or the way of reading changed, and not yet checked"
    CHANGED = "from another simulator or way of reading, which gave other results"
    GONE = "at an option that is gone, or off a log scale"
    OLD_FAILURE = "failed before the simulator or the way of reading changed"


@dataclass(frozen=True)
class Record:
    """One result. `values` is the objectives and then the constraints, or None for a failure."""

    point: Point
    values: tuple[float, ...] | None
    error: str | None = None
    given: bool = False  # it came with y0, and cost this run nothing
    asked: Point | None = None  # the point that was asked for, if it came back rounded
    outputs: Outputs | None = field(default=None, compare=False)  # which the values are scored from
    read: tuple[str, ...] = ()  # the names that their scoring used
    fault: Fault | None = None  # what it found wrong
    source: Source | None = None  # the run of an outside program that it was read from
    mark: Doubt | None = None  # a doubt that was noted, since the results alone do not show it
    # What `doubts.judged` makes of all the results together.
    aside: Doubt | None = None
    confirmed: bool = True  # or else it informs the model, and cannot be the answer

    @classmethod
    def of(
        cls, point: Point, outcome: Outcome, *, given: bool = False, source: Source | None = None
    ) -> "Record":
        return cls(point, None, outcome.error, given, outputs=outcome.outputs, source=source)

    @property
    def is_reported(self) -> bool:
        """Whether it was told as a failure, which it stays under any criteria."""
        return self.error is not None and self.fault is None

    def as_told(self) -> "Record":
        """Return it without the scores of its outputs."""
        if self.outputs is None:
            return self
        error = self.error if self.is_reported else None
        return replace(self, values=None, error=error, read=(), fault=None)

    def to_plain(self) -> dict[str, Any]:
        fields = {k: v for k, v in vars(self).items() if k not in ("aside", "confirmed")}
        names = {"fault": self.fault and self.fault.name, "mark": self.mark and self.mark.name}
        return fields | names | {"source": self.source and {**vars(self.source)}}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Record":
        fault, mark, source = plain["fault"], plain["mark"], plain["source"]
        kinds: dict[str, Any] = {"fault": fault and Fault[fault], "mark": mark and Doubt[mark]}
        kinds["source"] = source and Source(**source)
        return cls(**plain | kinds)
