"""What every outside program needs: a folder for each call, a time-out, and a failure's reason."""

import errno
import json
import os
import shutil
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from kgdet.execution import inputs
from kgdet.execution.evaluation import CURRENT_CALL, Call, read_timeout
from kgdet.execution.family import Family, new_mark
from kgdet.execution.inputs import PathLike
from kgdet.execution.interrupts import uninterrupted
from kgdet.execution.outputs import end_of
from kgdet.execution.templates import fill, fill_file
from kgdet.support.storage import version_of

POINT, STDOUT, STDERR = "point.json", "stdout.txt", "stderr.txt"
_QUOTED = 500  # characters from the end of each output, in a failure's reason


class Program(ABC):
    """An `f` that runs an outside program. Its attributes are plain data, and are its pickle."""

    def __init__(
        self,
        args: Sequence[PathLike],
        templates: Iterable[PathLike],
        files: Iterable[PathLike],
        folder: PathLike,
        timeout: float | None,
        output: str,
        reserved: Collection[str] = (),
    ) -> None:
        kinds = str | os.PathLike | int | float
        self.args = list(map(str, inputs.list_of("args", args, kinds, '["solver", "deck.in"]')))
        if not self.args:
            raise ValueError('args is empty: give the program, as in ["solver", "deck.in"].')
        runs = inputs.path_of("folder", folder)
        above = next(path for path in (runs, *runs.parents) if path.exists())
        if not above.is_dir() or not os.access(above, os.W_OK):
            raise ValueError(f"folder is {runs}, but {above} is no writable folder: give another.")
        self.folder, self.output, self.timeout = str(runs), output, read_timeout(timeout)
        ours = {POINT, STDOUT, STDERR, *reserved}
        self.templates, self.files = inputs.place(templates, files, runs, ours)
        self.args = [inputs.as_in_call(arg, self.templates, self.files) for arg in self.args]
        placed = self.templates | self.files
        if "{{" not in self.args[0]:
            self.args[0] = inputs.locate(self.args[0], placed)
        self.not_copied = [
            arg
            for arg in self.args[1:]
            if os.path.isfile(arg) and not os.path.isabs(arg)
            if inputs.source_of(arg, placed) is None
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 1, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state, self, newest=1)
        vars(self).update({key: value for key, value in state.items() if key != "version"})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.args!r}, folder={self.folder!r})"

    def __call__(self, x: Any) -> float | tuple[float, ...]:
        """Run the program at a point, and return y, or (y, g1, …)."""
        point = _named(x)
        self._check_points([point])
        folder = self._new_folder()
        args = self._prepare(folder, point)
        call = CURRENT_CALL.get() or Call(new_mark())
        call.note = ""
        try:
            self._run(args, folder, call)
            values = self._values_in(folder)
        except (OSError, ValueError) as error:
            kind = TimeoutError if isinstance(error, TimeoutError) else RuntimeError
            raise kind(f"{Path(args[0]).name}: {error}. {self._traces_in(folder)}") from None
        call.note = self._traces_in(folder)
        return values[0] if len(values) == 1 else tuple(values)

    # The next two are for the loop and the command line. They are not public.

    def check(self, points: Sequence[Any], n_constraints: int) -> None:
        """Refuse a mistake that would show at these points, without running the program."""
        self._check_constraints(n_constraints)
        self._check_points([_named(x) for x in points])

    def folder_of(self, x: Any, y: float) -> Path | None:
        """Return the latest folder in which this point gave this value."""
        for _, folder in sorted(self._numbered(), reverse=True):
            with suppress(OSError, ValueError):
                same = json.loads((folder / POINT).read_bytes()) == _named(x)
                if same and self._values_in(folder)[0] == y:
                    return folder
        return None

    @abstractmethod
    def _check_constraints(self, n_constraints: int) -> None:
        """Refuse a count that the output cannot give."""

    @abstractmethod
    def _check_points(self, points: list[dict[str, Any]]) -> None:
        """Refuse points that cannot be passed to the program."""

    @abstractmethod
    def _read(self, output: Path) -> list[float]:
        """Return y and the constraints, or raise a ValueError that says what is amiss."""

    def _filled(self, point: dict[str, Any]) -> tuple[list[str], dict[str, bytes], set[str]]:
        """Return the arguments, the templates' contents, and the variables used in them."""
        args = [fill(arg, point, "args") for arg in self.args]
        decks = {name: fill_file(Path(source), point) for name, source in self.templates.items()}
        used = set().union(*(names for _, names in [*args, *decks.values()]))
        return [arg for arg, _ in args], {name: data for name, (data, _) in decks.items()}, used

    def _numbered(self) -> list[tuple[int, Path]]:
        return [(int(p.name), p) for p in Path(self.folder).glob("*") if p.name.isdecimal()]

    def _new_folder(self) -> Path:
        Path(self.folder).mkdir(parents=True, exist_ok=True)
        number = max((number for number, _ in self._numbered()), default=0)
        while True:
            number += 1
            # Making a folder is atomic, so of several workers only one gets each number.
            with suppress(FileExistsError):
                (folder := Path(self.folder, f"{number:04d}")).mkdir()
                return folder

    def _prepare(self, folder: Path, point: dict[str, Any]) -> list[str]:
        """Put the inputs in the folder, and return the command line."""
        (folder / POINT).write_text(json.dumps(point, default=str) + "\n")
        args, decks, _ = self._filled(point)
        for name, source in self.files.items():
            inputs.copy_to(source, folder / name)
        for name, data in decks.items():
            (folder / name).unlink(missing_ok=True)  # a copy may be read-only
            (folder / name).write_bytes(data)
            shutil.copymode(self.templates[name], folder / name)
        return args

    def _environment(self, folder: Path) -> dict[str, str]:
        return os.environ | {"PWD": str(folder)}

    def _run(self, args: list[str], folder: Path, call: Call) -> None:
        process, status = None, None  # after Ctrl-C, Popen's own returncode can be a false 0
        with closing(Family()) as family:
            marks = family.environment | {call.mark: "1"}
            try:
                with uninterrupted():
                    process = _start(args, folder, self._environment(folder) | marks)
                status = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                raise TimeoutError(f"timed out after {self.timeout:g} s") from None
            finally:
                if process is not None and status != 0:
                    with uninterrupted():  # or a second Ctrl-C would leave them stopped, not dead
                        family.kill(process.pid if process.returncode is None else None)
                        process.wait()
        if status < 0:
            raise ChildProcessError(f"killed by signal {-status} ({signal.strsignal(-status)})")
        if status:
            raise ChildProcessError(f"exit status {status}")

    def _values_in(self, folder: Path) -> list[float]:
        output = folder / self.output
        if not output.is_file():
            raise ValueError(f"it wrote no {self.output}")
        # A folder that is copied often holds the results of an old run.
        old = inputs.source_of(self.output, self.files)
        if old is not None and old.stat().st_mtime_ns == output.stat().st_mtime_ns:
            raise ValueError(f"it left {self.output} as it was copied")
        return self._read(output)

    def _traces_in(self, folder: Path) -> str:
        lines = [f"See {folder}"]
        for name in dict.fromkeys([self.output, STDOUT, STDERR]):
            with suppress(OSError):
                if end := end_of(folder / name, _QUOTED):
                    lines.append(f"End of {name}: {end}")
        lines += [
            f"{arg} is not in that folder: if the program reads it, list it in files."
            for arg in self.not_copied
            if not (folder / arg).exists()
        ]
        return "\n".join(lines)


def _named(x: Any) -> dict[str, Any]:
    if not isinstance(x, Mapping):
        x = {f"x{i}": value for i, value in enumerate(x.tolist() if hasattr(x, "tolist") else x)}
    return {name: v.item() if isinstance(v, np.generic) else v for name, v in x.items()}


def _start(args: list[str], folder: Path, environment: dict[str, str]) -> subprocess.Popen[bytes]:
    # Files, unlike pipes, hold a log of any size and cannot be kept open against us by a daemon.
    with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
        streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
        deadline = time.monotonic() + 5
        while True:
            try:
                return subprocess.Popen(args, cwd=folder, env=environment, **streams)
            except OSError as error:
                if error.errno == errno.ENOEXEC and os.name == "posix" and args[0] != "/bin/sh":
                    # A script without a #! line, which a shell, Dakota and execvp all run so.
                    args = ["/bin/sh", shutil.which(args[0]) or args[0], *args[1:]]
                elif error.errno == errno.ETXTBSY and time.monotonic() < deadline:
                    time.sleep(0.02)  # another thread's new child still holds our fresh copy open
                else:
                    raise OSError(
                        f"it cannot start ({error.strerror}); if it is a script, check its #! "
                        "line, and that it has Unix line ends"
                    ) from None
