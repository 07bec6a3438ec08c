"""From a call's folder to its result, or to a failure that says where to look.

A reader knows nothing of how the program was run.
"""

import re
import signal
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.execution import inputs
from kgdet.execution.evaluation import CURRENT_CALL, Call, SetupError, notify, unheard
from kgdet.execution.folders import STDERR, STDOUT, End, RunFolder
from kgdet.execution.patterns import NoMatch, Pattern
from kgdet.execution.text import MARGIN, end_of, has_words, numbers_on, whole_text
from kgdet.records.outputs import Unread, refuse_unread
from kgdet.space.criteria import output_names
from kgdet.support.arguments import shortened

UNMATCHED = "a pattern without a match"

# What Slurm, LSF and Grid Engine answer.
_SUBMITTED = re.compile(r"Submitted batch job \d|Job <\d+> is submitted|Your job \d.* submitted")
# As in "mass = 3, sag = 0.1", and not as in "Done in 12 s".
_LABELLED = re.compile(r"(?>[^\W\d][\w ]*+[=:](?>[\s,;]*+[-+.\d][^\s,;]*+)++[\s,;]*+)++")

_QUOTED = 500  # characters from the end of each output, in a failure's reason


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

    def origins(self, folder: Path) -> dict[str, list[str]]:
        """Quote the lines that each output is from, as far as that can be told."""
        return {}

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
    def origins(self, folder: Path) -> dict[str, list[str]]:
        line = end_of(folder / self.output, MARGIN).rpartition("\n")[2]
        return {"y": [f"{self.output}, last line: {line}"]}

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

    def origins(self, folder: Path) -> dict[str, list[str]]:
        text, names = whole_text(folder / self.output), output_names(len(self.patterns) - 1)
        found = (Pattern(*pattern).lines_in(text)[-1:] for pattern in self.patterns)
        return {n: quoted_lines(self.output, each) for n, each in zip(names, found, strict=True)}

    def _values(self, path: Path) -> list[float]:
        with noting_no_match(path):
            return [Pattern(*pattern).last_in(path) for pattern in self.patterns]


def quoted_lines(file: str, lines: Sequence[tuple[int, str]]) -> list[str]:
    """Quote the first and the last of some numbered lines."""
    return [
        f"{file}, line {number}: {text}" for number, text in dict([*lines[:1], *lines[-1:]]).items()
    ]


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


@dataclass(frozen=True)
class Reading:
    """Judges a program's calls.

    Attributes:
        name: The program's, for messages.
        reader: Finds the numbers.
        exit_codes: Those of a good run.
        files: What is copied to each folder, by its name there.
        not_copied: The arguments that name a file which is not among those.
    """

    name: str
    reader: Reader
    exit_codes: Sequence[int]
    files: Mapping[str, str]
    not_copied: Sequence[str]

    def result_in(self, folder: RunFolder, *, whole: bool) -> Any:
        """Return what `f` returns for a call that has ended, or raise why it has failed."""
        call, end = CURRENT_CALL.get() or Call(), folder.end
        assert end is not None
        call.folders.append(str(folder.path))
        try:
            result = self._judged(folder, end, whole)
        except SetupError:
            folder.close()  # or the mended program would never be run
            raise
        except (OSError, ValueError) as error:
            kind = TimeoutError if end.timed_out else RuntimeError
            raise kind(self._failure(str(error), folder)) from None
        finally:
            if end.left_running:
                notify(
                    "left running",
                    f"{self.name} ended in {folder.path} while something that it had "
                    f"started was still running ({end.left_running}). If that writes the result, "
                    "it was read too soon: have the script wait for it.",
                )
        call.note = self._traces_in(folder)
        for name, value in result.items() if isinstance(result, dict) else ():
            if isinstance(value, Unread):
                result[name] = Unread(self._failure(value.reason, folder))
        return result

    def _failure(self, reason: str, folder: RunFolder) -> str:
        return f"{self.name}: {reason}. {self._traces_in(folder)}"

    def _judged(self, folder: RunFolder, end: End, whole: bool) -> Any:
        if end.refusal:
            raise SetupError(end.refusal)
        if end.status is None:
            raise ValueError(end.reason)
        if end.status in self.exit_codes:
            return self.read(folder, whole=whole)
        if end.status < 0:
            raise ValueError(f"killed by signal {-end.status} ({signal.strsignal(-end.status)})")
        reason = f"exit status {end.status}"
        with suppress(OSError, ValueError, SetupError), unheard():
            if self.reader.is_finite(self.read(folder)):
                reason += (
                    ", though its output can be read. If it ends so after a good run, set "
                    f"exit_codes to {[*self.exit_codes, end.status]}"
                )
        raise ValueError(reason)

    def read(self, folder: RunFolder, *, whole: bool = True) -> Any:
        """Read a result. Unless it must be whole, an output that cannot be read is `Unread`."""
        result = self.reader.read_written(folder.path, self.unwritten(folder))
        refuse_unread(result if whole and isinstance(result, dict) else {})
        return result

    def unwritten(self, folder: RunFolder) -> dict[str, str]:
        """Say why each file that is to be read is not the run's."""
        unwritten = {}
        for name in self.reader.files:
            # A template, or a folder that is copied, often holds the results of an old run.
            source = inputs.source_of(name, self.files)
            placed = folder.call.get("placed", {}).get(name, source and source.stat().st_mtime_ns)
            if not (path := folder.path / name).is_file():
                unwritten[name] = f"it wrote no {name}"
            elif path.stat().st_mtime_ns == placed:
                unwritten[name] = f"it left {name} as it was copied"
        return unwritten

    def _traces_in(self, folder: RunFolder) -> str:
        lines = [f"See {folder.path}"]
        for name in dict.fromkeys([*self.reader.files, STDOUT, STDERR]):
            with suppress(OSError):
                if end := end_of(folder.path / name, _QUOTED):
                    lines.append(f"End of {name}: {end}")
        lines += [
            f"{arg} is not in that folder: if the program reads it, list it in files."
            for arg in self.not_copied
            if not (folder.path / arg).exists()
        ]
        return "\n".join(lines)
