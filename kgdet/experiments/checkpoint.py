"""The file from which an experiment resumes: its pickle, in which arms may differ in length."""

import os
import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from kgdet.experiments.results import Experiment
from kgdet.records.disk import replace_synced
from kgdet.support.arguments import quoted

# It is written once it would be this old after the next step, which leaves room for a slower one.
_SECONDS = 30.0


class Checkpoint:
    """Reads and replaces the file at a path. With None it does nothing."""

    def __init__(self, path: Any) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"checkpoint is {quoted(path)}: give the path of a file, or None.")
        self._path = None if path is None else Path(path).expanduser().resolve()
        if self._path and (self._path.is_dir() or not os.access(self._path.parent, os.W_OK)):
            raise ValueError(
                f"checkpoint is {quoted(str(path))}, which cannot be written: give a file in a "
                "folder that exists, and that you may write to."
            )
        self._written = self._stepped = time.monotonic()

    def read(self) -> Experiment | None:
        if self._path is None or not self._path.exists() or not self._path.stat().st_size:
            return None
        try:
            stored = pickle.loads(self._path.read_bytes())
        except Exception as error:  # what is no pickle can raise anything
            stored = error
        if not isinstance(stored, Experiment):
            raise ValueError(
                f"The checkpoint {self._path} holds no experiment ({quoted(stored)}), and was left "
                "as it is. Give another path."
            )
        return stored

    def after_step(self, state: Callable[[], Experiment]) -> None:
        now = time.monotonic()
        if (now - self._written) + (now - self._stepped) >= _SECONDS:
            self.write(state)
        self._stepped = time.monotonic()

    def write(self, state: Callable[[], Experiment]) -> None:
        if self._path is not None and (e := state()).evaluations:
            mode = self._path.stat().st_mode if self._path.exists() else None
            replace_synced(self._path, pickle.dumps(e), mode)
        self._written = time.monotonic()
