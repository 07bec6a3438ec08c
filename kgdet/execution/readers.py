"""The ways of reading a result from a call's folder. A reader knows nothing of how the call ran."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.execution.evaluation import CURRENT_CALL, SetupError, notify
from kgdet.execution.outputs import MARGIN, end_of, has_words, numbers_on
from kgdet.execution.patterns import NoMatch, Pattern
from kgdet.support.arguments import shortened

UNMATCHED = "a pattern without a match"

# What Slurm, LSF and Grid Engine answer.
_SUBMITTED = re.compile(r"Submitted batch job \d|Job <\d+> is submitted|Your job \d.* submitted")
# As in "mass = 3, sag = 0.1", and not as in "Done in 12 s".
_LABELLED = re.compile(r"(?:[^\W\d][\w ]*+[=:](?:[\s,;]*+[-+.\d][^\s,;]*+)++[\s,;]*+)++")


class Reader(ABC):
    """A dataclass, whose fields are the way of reading. If they change, folders are read again."""

    @property
    @abstractmethod
    def files(self) -> list[str]:
        """The files that a call must write, in its folder."""

    @abstractmethod
    def read(self, folder: Path) -> Any:
        """Return what `f` returns, or raise a ValueError that says what is amiss."""

    @property
    def ways(self) -> dict[str, Any]:
        """How each output is read, as JSON holds it. Under "" is what goes for all of them."""
        return {"": vars(self)}

    def read_written(self, folder: Path, unwritten: dict[str, str]) -> Any:
        """Like `read`, given why some of `files` are not there. An output may be `Unread`."""
        for reason in unwritten.values():
            raise ValueError(reason)
        return self.read(folder)

    @abstractmethod
    def is_finite(self, result: Any) -> bool:
        """Tell whether what `read` gave looks like the result of a good run."""


@dataclass(frozen=True)
class FileReader(Reader):
    """Reads y and the constraints from one file."""

    output: str

    @property
    def files(self) -> list[str]:
        return [self.output]

    def read(self, folder: Path) -> float | tuple[float, ...]:
        values = self._values(folder / self.output)
        return values[0] if len(values) == 1 else tuple(values)

    def is_finite(self, result: Any) -> bool:
        return bool(np.isfinite(result).all())

    @abstractmethod
    def _values(self, path: Path) -> list[float]: ...


@dataclass(frozen=True)
class LastLine(FileReader):
    def _values(self, path: Path) -> list[float]:
        above, _, line = map(str.strip, end_of(path, MARGIN).rpartition("\n"))
        if _SUBMITTED.search(line[-200:]):
            raise SetupError(
                f"The program only queued a job: its last line is {shortened(line, 200)!r}. Give "
                "the solver itself as args, and slurm=[…] for sbatch's options. On another queue, "
                f"have the program wait for its job and print the result. See {path.parent}"
            )
        values = numbers_on(line, f"the last line of {path.name}")
        if has_words(line) and CURRENT_CALL.get() is not None:
            quote = f"the last line of {path.name}, which is {shortened(line, 200)!r}"
            if re.search(r"\d", above) and not _LABELLED.fullmatch(line):
                raise ValueError(
                    f"it is unclear whether the result is on {quote}, or above it. Give patterns, "
                    "and with a journal the finished runs are read again"
                )
            notify(
                "a result without a pattern",
                f"With no patterns, the result is read from {quote} in the first run. Give "
                "patterns to say which number is meant.",
            )
        return values


@dataclass(frozen=True)
class LastMatches(FileReader):
    patterns: tuple[tuple[str, int], ...]  # each with its flags

    def _values(self, path: Path) -> list[float]:
        with noting_no_match(path):
            return [Pattern(*pattern).last_in(path) for pattern in self.patterns]


@contextmanager
def noting_no_match(path: Path) -> Iterator[None]:
    try:
        yield
    except NoMatch as error:
        notify(
            UNMATCHED,
            f"In {path.parent}, {error}. If the pattern is wrong, mend it and resume: with a "
            "journal, the finished runs are read again, and not run again.",
            in_a_run_only=True,
        )
        raise
