"""What every outside program needs: a folder for each call, a run, and a failure's reason."""

import copy
import hashlib
import json
import os
import signal
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from kgdet.execution import inputs
from kgdet.execution.evaluation import (
    CURRENT_CALL,
    Call,
    Origin,
    SetupError,
    evaluate,
    notify,
    read_timeout,
    unheard,
)
from kgdet.execution.folders import POINT, RECORDS, STDERR, STDOUT, End, RunFolder, named, owed_to
from kgdet.execution.formats import format_faults
from kgdet.execution.inputs import PathLike
from kgdet.execution.job_script import write_job
from kgdet.execution.jobs import Jobs
from kgdet.execution.local import run_here
from kgdet.execution.outputs import end_of
from kgdet.execution.readers import Reader
from kgdet.execution.slurm import check_commands
from kgdet.execution.slurm_options import read_options
from kgdet.execution.templates import fill, fill_file, placeholders
from kgdet.records.disk import sync_path
from kgdet.records.outcome import Outcome
from kgdet.space.space import Space
from kgdet.space.variables import Choice
from kgdet.support.storage import version_of

NEEDS_OBJECTIVE = 'but no objective: say what to optimise, as in objective = "mass".'

_QUOTED = 500  # characters from the end of each output, in a failure's reason
_TICK_NS = 2_000_000_000  # of the coarsest file system's clock


class Program(ABC):
    """An `f` that runs an outside program. Its attributes are plain data, and are its pickle.

    Only calling it is public. The rest is for the loop and the command line.
    """

    # What a pickle of release a9f04f2 lacks.
    exit_codes: Sequence[int] = (0,)
    slurm: list[str] | None = None
    given_program: str | None = None
    decks: dict[str, tuple[bytes, int]] | None = None  # once frozen, each template and its mode

    def __init__(
        self,
        args: Sequence[PathLike],
        templates: Iterable[PathLike],
        files: Iterable[PathLike],
        folder: PathLike,
        timeout: float | None,
        exit_codes: Iterable[int],
        slurm: Iterable[str] | None,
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
        self.folder, self.timeout = str(runs), read_timeout(timeout)
        self.exit_codes = inputs.read_exit_codes(exit_codes)
        self.slurm = read_options(slurm)
        ours = {POINT, STDOUT, STDERR, RECORDS, *reserved}
        self.templates, self.files = inputs.place(templates, files, runs, ours)
        self.args = [inputs.as_in_call(arg, self.templates, self.files) for arg in self.args]
        placed, self.given_program = self.templates | self.files, self.args[0]
        if "{{" not in self.args[0]:
            self.args[0] = inputs.locate(self.args[0], placed)
        self.not_copied = [
            arg
            for arg in self.args[1:]
            if os.path.isfile(arg) and not os.path.isabs(arg)
            if inputs.source_of(arg, placed) is None
        ]
        self.warned: list[str] = []

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 1, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state, self, newest=1)
        self.warned = []
        vars(self).update({key: value for key, value in state.items() if key != "version"})

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.args!r}, folder={self.folder!r})"

    def __call__(self, x: Any) -> Any:
        """Run the program at a point, and return y, (y, g1, …) or a dict of outputs."""
        program, point, call = self.frozen(), named(x), CURRENT_CALL.get() or Call()
        call.note = ""
        folder = program._owed(point, call.origin)
        if folder is None:
            program._check_points([point])
            folder = program.prepare(point, call.origin)
        if not folder.is_job and folder.end is None:
            program._run(folder, point, call.mark)
        elif folder.end is None:
            Jobs(self.slurm or []).wait_for(folder)
        return program._result_in(folder)

    def frozen(self) -> Self:
        """Return a copy that has read its templates, so that later edits have no effect on it."""
        if self.decks is not None:
            return self
        twin = copy.copy(self)
        with self._before_the_start():
            paths = {name: Path(source) for name, source in self.templates.items()}
            twin.decks = {name: (p.read_bytes(), p.stat().st_mode) for name, p in paths.items()}
        return twin

    def check(self, space: Space, n_constraints: int | None) -> None:
        """Refuse a mistake that would show anywhere in the space, without running the program."""
        if n_constraints is not None:
            self._check_constraints(n_constraints)
        program, points = self.frozen(), _samples(space)
        program._check_points(points)
        specs = program._formats(points[0])
        for name, variable in zip(space.names, space.variables, strict=True):
            for fault in format_faults(name, variable, specs.get(name, ())):
                self._warn_once(fault)
        if self.slurm is not None:
            check_commands()

    @cached_property
    def digest(self) -> str:
        """Stands for all that decides what a call writes, but for the program itself."""
        decks = {name: _digest(data) for name, (data, _) in self._decks.items()}
        with self._before_the_start():
            files = {name: inputs.digest_of(Path(source)) for name, source in self.files.items()}
        args = [self.given_program or self.args[0], *self.args[1:]]
        return _digest(json.dumps([args, decks, files, self._protocol()], sort_keys=True).encode())

    @property
    def reading(self) -> str:
        """Stands for all that decides what is read from a call's folder."""
        return _digest(json.dumps([vars(self._reader()), sorted(self.exit_codes)]).encode())

    def prepare(self, x: Any, origin: Origin | None, timeout: float | None = None) -> RunFolder:
        """Return a new folder that has its inputs and its record, and is ready to be run."""
        point, timeout = named(x), min(filter(None, [timeout, self.timeout]), default=None)
        journal, digest = (origin.journal, self.digest) if origin else (None, None)
        with self._before_the_start():
            folder = RunFolder.new(self.folder)
            try:
                placed = self._place(folder.path, point)
                if self.slurm is not None:
                    environment = self._variables(folder.path), self._search_path(folder.path)
                    args, outputs = self._arguments(point), self._reader().files
                    write_job(folder, args, *environment, timeout, outputs, self.exit_codes)
                facts = {"timeout": timeout, "outputs": self._reader().files, "placed": placed}
                folder.begin(point, journal, simulator=digest, **facts)
            except BaseException:
                folder.remove()
                raise
        return folder

    def outcome_in(self, folder: RunFolder, n_constraints: int | None) -> Outcome:
        """Read a call that has ended."""
        return evaluate(self._result_in, folder, n_constraints, Call())

    def is_emptied(self, folder: RunFolder) -> bool:
        """Tell whether a folder has lost a file that was read then, and lacks one to read now."""
        groups = folder.call.get("outputs", []), self._reader().files
        return all(any(not (folder.path / name).is_file() for name in names) for names in groups)

    def folder_of(self, x: Any, is_wanted: Callable[[Any], bool]) -> Path | None:
        """Return the latest folder in which this point gave a result that is wanted."""
        for folder in RunFolder.within(self.folder):
            with suppress(OSError, ValueError, SetupError):
                is_of_x = json.loads((folder.path / POINT).read_bytes()) == named(x)
                if is_of_x and is_wanted(self._read(folder)):
                    return folder.path
        return None

    @abstractmethod
    def _reader(self) -> Reader:
        """Return the way of reading a result."""

    @abstractmethod
    def _check_constraints(self, n_constraints: int) -> None:
        """Refuse a count that the output cannot give."""

    def _check_points(self, points: list[dict[str, Any]]) -> None:
        """Refuse points that cannot be passed to the program."""
        for point in points:
            self._arguments(point)
            self._inputs(point, 0)

    def _protocol(self) -> Any:
        """Return the settings, besides the arguments and the files, that shape a call's inputs."""
        return None

    def _arguments(self, point: dict[str, Any]) -> list[str]:
        return [fill(arg, point, "args", argument=True) for arg in self.args]

    def _inputs(self, point: dict[str, Any], number: int) -> dict[str, bytes]:
        """Return the files that are written for the call with this number."""
        return {n: fill_file(data, point, Path(n).name) for n, (data, _) in self._decks.items()}

    def _variables(self, folder: Path) -> dict[str, str]:
        return {"PWD": str(folder)}

    def _search_path(self, folder: Path) -> list[str]:
        """Return the folders that go first on the PATH."""
        return []

    @property
    def _decks(self) -> dict[str, tuple[bytes, int]]:
        return self.frozen().decks or {}

    def _formats(self, point: dict[str, Any]) -> dict[str, list[str]]:
        """Return the formats of each variable that has a placeholder."""
        texts: list[str | bytes] = [*self.args, *(data for data, _ in self._decks.values())]
        specs: dict[str, list[str]] = {}
        for name, spec in dict.fromkeys(p for text in texts for p in placeholders(text, point)):
            specs.setdefault(name, []).append(spec)
        return specs

    def _warn_once(self, text: str) -> None:
        if text not in self.warned:
            self.warned.append(text)
            warnings.warn(text, stacklevel=3)

    def _owed(self, point: dict[str, Any], origin: Origin | None) -> RunFolder | None:
        """Return the folder in which an earlier run of the journal made this very call."""
        if origin is None or not origin.resumed:
            return None
        owed = owed_to(origin.journal, self.folder, [point], self.digest)
        return next((folder for _, folder in owed), None)

    def _run(self, folder: RunFolder, point: dict[str, Any], mark: str) -> None:
        environment = os.environ | self._variables(folder.path)
        if first := self._search_path(folder.path):
            environment["PATH"] = os.pathsep.join([*first, *os.get_exec_path()])
        run = partial(run_here, self._arguments(point), folder.path, environment, self.timeout)
        try:
            end = run(self.exit_codes, mark)
        except OSError as error:
            if "{{" not in self.args[0]:  # or else the point has named the program
                folder.remove()
                raise self._not_started(error) from None
            end = End(reason=str(error))
        for name in self._reader().files:
            sync_path(folder.path / name)  # or a power cut could leave the end, and half the output
        folder.finish(end)

    def _place(self, folder: Path, point: dict[str, Any]) -> dict[str, int]:
        """Write the inputs, and return the times of those that could pass for outputs."""
        (folder / POINT).write_text(json.dumps(point, default=str) + "\n")
        for name, source in self.files.items():
            inputs.copy_to(source, folder / name)
        for name, data in self._inputs(point, int(folder.name)).items():
            (path := folder / name).unlink(missing_ok=True)  # a copy may be read-only
            path.write_bytes(data)
            if name in self._decks:
                path.chmod(self._decks[name][1])
            if name in self._reader().files:  # so that even the quickest write changes its time
                os.utime(path, ns=(path.stat().st_mtime_ns - _TICK_NS,) * 2)
        paths = {name: folder / name for name in [*self.templates, *self._reader().files]}
        return {name: path.stat().st_mtime_ns for name, path in paths.items() if path.is_file()}

    @contextmanager
    def _before_the_start(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._not_started(error) from error

    def _not_started(self, error: OSError) -> SetupError:
        return SetupError(
            f"{Path(self.args[0]).name} was not started: {error}. Mend that, and resume. No budget "
            "was spent on this call."
        )

    def _result_in(self, folder: RunFolder) -> Any:
        call, end = CURRENT_CALL.get() or Call(), folder.end
        assert end is not None
        call.folders.append(str(folder.path))
        try:
            result = self._judged(folder, end)
        except SetupError:
            folder.close()  # or the mended program would never be run
            raise
        except (OSError, ValueError) as error:
            kind = TimeoutError if end.timed_out else RuntimeError
            raise kind(f"{Path(self.args[0]).name}: {error}. {self._traces_in(folder)}") from None
        finally:
            if end.left_running:
                notify(
                    "left running",
                    f"{Path(self.args[0]).name} ended in {folder.path} while something that it had "
                    f"started was still running ({end.left_running}). If that writes the result, "
                    "it was read too soon: have the script wait for it.",
                )
        call.note = self._traces_in(folder)
        return result

    def _judged(self, folder: RunFolder, end: End) -> Any:
        if end.refusal:
            raise SetupError(end.refusal)
        if end.status is None:
            raise ValueError(end.reason)
        if end.status in self.exit_codes:
            return self._read(folder)
        if end.status < 0:
            raise ValueError(f"killed by signal {-end.status} ({signal.strsignal(-end.status)})")
        reason = f"exit status {end.status}"
        with suppress(OSError, ValueError, SetupError), unheard():
            if self._reader().is_finite(self._read(folder)):
                reason += (
                    ", though its output can be read. If it ends so after a good run, set "
                    f"exit_codes to {[*self.exit_codes, end.status]}"
                )
        raise ValueError(reason)

    def _read(self, folder: RunFolder) -> Any:
        reader = self._reader()
        for name in reader.files:
            if not (path := folder.path / name).is_file():
                raise ValueError(f"it wrote no {name}")
            # A template, or a folder that is copied, often holds the results of an old run.
            source = inputs.source_of(name, self.files)
            placed = folder.call.get("placed", {}).get(name, source and source.stat().st_mtime_ns)
            if path.stat().st_mtime_ns == placed:
                raise ValueError(f"it left {name} as it was copied")
        return reader.read(folder.path)

    def _traces_in(self, folder: RunFolder) -> str:
        lines = [f"See {folder.path}"]
        for name in dict.fromkeys([*self._reader().files, STDOUT, STDERR]):
            with suppress(OSError):
                if end := end_of(folder.path / name, _QUOTED):
                    lines.append(f"End of {name}: {end}")
        lines += [
            f"{arg} is not in that folder: if the program reads it, list it in files."
            for arg in self.not_copied
            if not (folder.path / arg).exists()
        ]
        return "\n".join(lines)


def _samples(space: Space) -> list[dict[str, Any]]:
    """Return points that between them take every option of every choice."""
    levels = [v.levels if isinstance(v, Choice) else 1 for v in space.variables]
    pairs = list(zip(space.variables, levels, strict=True))
    points = (tuple(v.value(i % n) for v, n in pairs) for i in range(max(levels)))
    return [named(space.present(point)) for point in points]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
