"""Which simulator a result came from, and how it was read."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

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
        exit_codes: Those of a good run.
        fixed: The outputs that no run writes, which hold for every result.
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
    return all(old.ways.get(name) == new.ways.get(name) for name in ("", *used))
