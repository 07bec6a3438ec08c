"""The journal that a slow run keeps when the call names none, so that a kill loses nothing."""

import os
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

from kgdet.records.history import History
from kgdet.records.journal import Journal

SLOW = 60.0  # seconds of f in all, after which its results are worth a file


class OwnJournal:
    """Has a path from the start, by which the calls' folders know it, and a file only later."""

    def __init__(self, history: History) -> None:
        name = f"{time.strftime('%Y-%m-%d-%H%M%S')}-{os.urandom(4).hex()}.jsonl"
        self.path = Path(os.path.realpath(platformdirs.user_state_path("kgdet")), name)
        self._history, self._tried_at, self._has_failed = history, -1, False

    def open(self, seed: int, memory: dict[str, Any]) -> Journal | None:
        """Write all that is known. If that fails, try again once there is another result."""
        if self._tried_at == (count := len(self._history.told)):
            return None
        self._tried_at, journal = count, None
        try:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            journal = Journal(self.path, self._history, mode=0o600)
            journal.copy_history(seed, memory)
        except OSError as error:
            if journal is not None:
                journal.close()
            self.remove()
            self.note_failure(error)
            return None
        _say(
            f"f is slow and the call has no journal, so the results are kept in {self.path} until "
            "the run ends. If it is cut short, resume it by giving that path as journal."
        )
        return journal

    def note_failure(self, error: OSError) -> None:
        if not self._has_failed:
            self._has_failed = True
            _say(f"The run goes on, but cannot keep its results on disk ({error}): give a journal.")

    def remove(self) -> None:
        for path in (self.path, Path(f"{self.path}.lock")):
            with suppress(OSError):
                path.unlink()


def _say(message: str) -> None:
    with suppress(Warning):  # which must not end the run, even where warnings are errors
        warnings.warn(message, stacklevel=3)
