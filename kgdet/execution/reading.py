"""From a call that has ended to its result, or to a failure that says where to look."""

import signal
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kgdet.execution import inputs
from kgdet.execution.evaluation import CURRENT_CALL, Call, SetupError, notify, unheard
from kgdet.execution.folders import STDERR, STDOUT, End, RunFolder
from kgdet.execution.outputs import end_of
from kgdet.execution.readers import Reader
from kgdet.records.outputs import Unread, refuse_unread

_QUOTED = 500  # characters from the end of each output, in a failure's reason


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
        unwritten = {}
        for name in self.reader.files:
            # A template, or a folder that is copied, often holds the results of an old run.
            source = inputs.source_of(name, self.files)
            placed = folder.call.get("placed", {}).get(name, source and source.stat().st_mtime_ns)
            if not (path := folder.path / name).is_file():
                unwritten[name] = f"it wrote no {name}"
            elif path.stat().st_mtime_ns == placed:
                unwritten[name] = f"it left {name} as it was copied"
        result = self.reader.read_written(folder.path, unwritten)
        refuse_unread(result if whole and isinstance(result, dict) else {})
        return result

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
