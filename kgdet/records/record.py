"""One result, and how far it is trusted."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

from kgdet.records.outcome import Outcome
from kgdet.records.outputs import Outputs
from kgdet.records.scoring import Fault
from kgdet.records.sources import Source
from kgdet.space.space import Point


class Doubt(StrEnum):
    """Why a result is set aside, in the words that a table shows."""

    MISTAKE = "failed through a mistake in f, or an outage"
    PASSING = "failed in a streak, one of whose points has since worked"
    UNSCORED = "not readable by the formulas"
    REMOVED = "no longer in the old data"
    UNCHECKED = "from before the simulator or the way of reading changed, and not yet checked"
    CHANGED = "from another simulator or way of reading, which gave other results"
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
