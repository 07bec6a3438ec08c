"""What every outside program needs: a folder for each call, its inputs, and a run."""

import copy
import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from kgdet.execution import inputs
from kgdet.execution.evaluation import (
    CURRENT_CALL,
    Call,
    Origin,
    SetupError,
    evaluate,
    read_timeout,
    unheard,
)
from kgdet.execution.folders import (
    POINT,
    RECORDS,
    STDERR,
    STDOUT,
    End,
    RunFolder,
    are_same,
    named,
    owed_to,
)
from kgdet.execution.inputs import PathLike, contents, digest_of, programs_in, stamp_of
from kgdet.execution.job_script import write_job
from kgdet.execution.jobs import Jobs
from kgdet.execution.local import run_here
from kgdet.execution.readers import Reader, Reading
from kgdet.execution.slurm import check_commands, read_options
from kgdet.execution.templates import (
    Undefined,
    check_formats,
    check_formulas,
    fill,
    fill_file,
    placeholders,
)
from kgdet.records.disk import remedy_for, sync_path
from kgdet.records.outputs import Outcome, encoded
from kgdet.records.record import Setup, way_in
from kgdet.space.cases import CASE
from kgdet.space.space import Space
from kgdet.space.variables import Choice, Variable
from kgdet.support import migrations
from kgdet.support.storage import opened, stamped

NEEDS_OBJECTIVE = 'but no objective: say what to optimise, as in objective = "mass".'

_TICK_NS = 2_000_000_000  # of the coarsest file system's clock


@dataclass(frozen=True)
class Simulator:
    """All that decides what a run writes, but for a program that is found on the PATH.

    Attributes:
        args: As the user gave them.
        located: The same, with the path of a program that is run from where it lies.
        decks: The templates, by their names in a call's folder.
        files: What is copied there.
        left_out: Those of the files that count in another way: templates, and fixed outputs.
        protocol: The other settings that shape a call's inputs.
    """

    args: list[str]
    located: list[str]
    decks: Mapping[str, bytes]
    files: Mapping[str, str]
    left_out: Collection[Path]
    protocol: Any

    def digests(self, point: dict[str, Any]) -> list[str]:
        """Return its digest, and then the others that stored results may know it by."""
        decks = {name: _digest(data) for name, data in self.decks.items()}
        parts = {"args": self.args, "decks": decks, "protocol": self.protocol}
        describe = cache(digest_of)
        whole = parts | {"files": contents(self.files, describe)}
        return [digest([parts, self._read(describe)]), *migrations.simulator_digests(whole, point)]

    def stamps(self) -> list[dict[str, Any]]:
        """Return what differs, at little cost, once a file that each call uses has changed."""
        return self._read(stamp_of)

    def _read(self, describe: Any) -> list[dict[str, Any]]:
        placed = self.files, programs_in(self.located)
        return [contents(each, describe, self.left_out) for each in placed]


def digest(value: Any) -> str:
    return _digest(json.dumps(value, sort_keys=True).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _encoded(outputs: dict[str, Any]) -> dict[str, Any]:
    return {name: encoded(np.asarray(value)) for name, value in outputs.items()}


def _written(space: Space) -> Iterator[tuple[str, Variable]]:
    """Yield all that a placeholder may have to write: parts, designs, and the cases' values."""
    for each in dict.fromkeys([space, space.designs]):
        yield from zip(space.designs.names, each.variables, strict=False)
    for case in space.cases.present_cases if space.cases else ():
        yield from ((key, Choice([v])) for key, v in named(case.values).items() if not np.ndim(v))


class Program(ABC):
    """An `f` that runs an outside program. Its attributes are plain data, and are its pickle.

    Only calling it is public. The rest is for the loop and the command line.
    """

    # A copy that is frozen has each template with its mode, and the fixed outputs.
    decks: dict[str, tuple[bytes, int]] | None = None
    fixed: dict[str, Any] = {}
    by_case: dict[str, dict[str, Any]] = {}  # those of each case that it has met
    # One that is set up for a run has its digests, and the stamps of the files behind them.
    digests: list[str] | None = None
    stamps: Any = None
    is_f = False  # it is a run's f itself, so that the formulas decide which outputs matter
    is_only_read = False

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
        if not (self.is_only_read or (above.is_dir() and os.access(above, os.W_OK))):
            raise ValueError(f"folder is {runs}, but {above} is no writable folder: give another.")
        self.folder, self.timeout = str(runs), read_timeout(timeout)
        self.exit_codes = inputs.read_exit_codes(exit_codes)
        self.slurm = read_options(slurm)
        ours = {POINT, STDOUT, STDERR, RECORDS, *reserved}
        self.templates, self.files = inputs.place(templates, files, runs, ours)
        self.args = [inputs.as_in_call(arg, self.templates, self.files) for arg in self.args]
        placed, self.given_program = self.templates | self.files, self.args[0]
        on_the_path = os.path.basename(self.args[0]) == self.args[0]
        if "{{" not in self.args[0]:
            with suppress(*[ValueError] if self.is_only_read and on_the_path else []):
                self.args[0] = inputs.locate(self.args[0], placed)
        self.not_copied = [
            arg
            for arg in self.args[1:]
            if os.path.isfile(arg) and not os.path.isabs(arg)
            if inputs.source_of(arg, placed) is None
        ]

    @classmethod
    def only_to_read(cls, **arguments: Any) -> Self:
        """Return one that reads the folders, on a machine that need not be able to run it."""
        program = cls.__new__(cls)
        program.is_only_read = True
        program.__init__(**arguments)  # type: ignore[misc]
        return program

    def __getstate__(self) -> dict[str, Any]:
        return stamped(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state, self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.args!r}, folder={self.folder!r})"

    def __call__(self, x: Any) -> Any:
        """Run the program at a point, and return y, (y, g1, …) or a dict of outputs."""
        program, point, call = self.frozen(), named(x), CURRENT_CALL.get() or Call()
        call.note = ""
        if call.origin is not None:
            program._fingerprint(point)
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
            twin.fixed, twin.by_case = self._fixed_outputs(None), {}
        return twin

    def for_a_run(self) -> Self:
        twin = self.frozen()
        twin.is_f = True
        return twin

    def check(self, space: Space, n_constraints: int | None, read: Collection[str]) -> None:
        """Refuse a mistake that would show anywhere in the space, without running the program.

        `read` has the variables that the formulas may read.
        """
        if n_constraints is not None:
            self._check_constraints(n_constraints)
        with suppress(Undefined):  # which is only a failure of that point
            self.frozen()._check_points(self._samples(space))
        check_formulas(self._texts, space)
        specs = self.formats(space)
        for name, variable in _written(space):
            check_formats(name, variable, specs.get(name, ()))
        if self.slurm is not None and not self.is_only_read:
            check_commands()

    def formats(self, space: Space) -> dict[str, list[str]]:
        """Return the formats of each variable that has a placeholder. In a formula it has none."""
        names, specs = dict.fromkeys(space.inputs), dict[str, list[str]]()
        for name, spec in dict.fromkeys(
            p for text in self._texts for p in placeholders(text, names)
        ):
            specs.setdefault(name, []).append(spec)
        return specs

    @property
    def _texts(self) -> list[str | bytes]:
        return [*self.args, *(data for data, _ in self._decks.values())]

    def unwritten(self, folder: RunFolder) -> list[str]:
        """Name the files to read, if the run has written none of them yet."""
        reading = self._reading(folder)
        return (
            [*found] if len(found := reading.unwritten(folder)) == len(reading.reader.files) else []
        )

    def origins(self, folder: RunFolder) -> dict[str, list[str]]:
        """Quote the lines that each output is from."""
        with suppress(OSError, ValueError), unheard():
            return self._reading(folder).reader.origins(folder.path)
        return {}

    def setup(self, space: Space) -> Setup:
        """Return what a run's results are to be known by."""
        simulator, *others = self._fingerprint(self._samples(space)[0])
        reader, codes = self._reader(), [*self.exit_codes]
        ways, by_case = {name: digest(way) for name, way in reader.ways.items()}, {}
        for case in space.cases.options[: space.n_cases] if space.cases else ():
            if own := self.fixed_in({CASE: case}):
                by_case[case], theirs = _encoded(own), self._reader({CASE: case}).ways.items()
                ways |= {way_in(case, n): digest(w) for n, w in theirs if digest(w) != ways[n]}
        reading, fixed = digest([ways, codes]), _encoded(self.fixed)
        aliases = dict.fromkeys(others, simulator)
        aliases[migrations.reading_digest(vars(reader), codes)] = reading
        specs = {name: sorted({*each} - {""}) for name, each in self.formats(space).items()}
        formats = {name: each for name, each in specs.items() if each}
        return Setup(
            simulator, reading, ways, codes, fixed, formats, aliases=aliases, by_case=by_case
        )

    def prepare(
        self, x: Any, origin: Origin | None, timeout: float | None = None, *, is_job: bool = True
    ) -> RunFolder:
        """Return a new folder that has its inputs and its record, and is ready to be run."""
        point, timeout = named(x), min(filter(None, [timeout, self.timeout]), default=None)
        journal, simulator = (
            (origin.journal, self._fingerprint(point)[0]) if origin else (None,) * 2
        )
        with self._before_the_start():
            self._check_unchanged(point)
            folder = RunFolder.new(self.folder)
            try:
                placed = self._place(folder.path, point)
                if self.slurm is not None and is_job:
                    environment = self._variables(folder.path), self._search_path(folder.path)
                    args, outputs = self._arguments(point), self._reader().files
                    write_job(folder, args, *environment, timeout, outputs, self.exit_codes)
                facts = {"timeout": timeout, "outputs": self._reader().files, "placed": placed}
                folder.begin(point, journal, simulator=simulator, **facts)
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
                is_of_x = are_same(folder.point, named(x))
                if is_of_x and is_wanted(self._reading(folder).read(folder, whole=False)):
                    return folder.path
        return None

    @abstractmethod
    def _reader(self, point: Mapping[str, Any] | None = None) -> Reader:
        """Return the way of reading a result: at this point, or as far as it is the same at all."""

    @abstractmethod
    def _check_constraints(self, n_constraints: int) -> None:
        """Refuse a count that the output cannot give."""

    def _samples(self, space: Space) -> list[dict[str, Any]]:
        """Return points that between them take every option of every choice."""
        levels = [v.levels if isinstance(v, Choice) else 1 for v in space.variables]
        pairs = list(zip(space.variables, levels, strict=True))
        points = (tuple(v.value(i % n) for v, n in pairs) for i in range(max(levels)))
        return [named(space.present(point)) for point in points]

    def _check_points(self, points: list[dict[str, Any]]) -> None:
        """Refuse points that cannot be passed to the program."""
        for point in points:
            self.fixed_in(point)
        for point in points:
            self._arguments(point)
            self._inputs(point, 0)

    def _protocol(self, point: dict[str, Any]) -> Any:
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

    def _fixed_files(self) -> set[Path]:
        """Return the files of the outputs that no run writes."""
        return set()

    def _fixed_outputs(self, case: str | None) -> dict[str, Any]:
        """Read those that are this case's own, or with None those that all share."""
        return {}

    def fixed_in(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of a point's case, as a frozen copy first read them."""
        if isinstance(case := point.get(CASE), str) and case not in self.by_case:
            self.by_case = self.by_case | {case: self._fixed_outputs(case)}
        return self.by_case[case] if isinstance(case, str) else {}

    def _simulator(self, point: dict[str, Any]) -> Simulator:
        args = [self.given_program or self.args[0], *self.args[1:]]
        decks = {name: data for name, (data, _) in self._decks.items()}
        left_out = {*map(Path, self.templates.values()), *self._fixed_files()}
        return Simulator(args, self.args, decks, self.files, left_out, self._protocol(point))

    def _fingerprint(self, point: dict[str, Any]) -> list[str]:
        """Return the digests of a frozen copy, as it was when they were first asked for."""
        if self.digests is None:
            with self._before_the_start():
                simulator = self._simulator(point)
                self.stamps, self.digests = simulator.stamps(), simulator.digests(point)
        return self.digests

    def _check_unchanged(self, point: dict[str, Any]) -> None:
        """Unlike the templates, the files and the program are read anew by each call."""
        simulator = self._simulator(point)
        if self.digests is None or (stamps := simulator.stamps()) == self.stamps:
            return
        if simulator.digests(point)[0] != self.digests[0]:
            raise SetupError(
                "The program or one of files has changed during the run, which therefore ends. "
                "Resume it, and a check decides whether the earlier results still hold. No budget "
                "was spent on this call."
            )
        self.stamps = stamps

    def _owed(self, point: dict[str, Any], origin: Origin | None) -> RunFolder | None:
        """Return the folder in which an earlier run of the journal made this very call."""
        if origin is None or not origin.resumed:
            return None
        owed = owed_to(origin.journal, self.folder, [point], self.digests, even_closed=origin.torn)
        return next((folder for _, folder in owed), None)

    def _run(self, folder: RunFolder, point: dict[str, Any], mark: str) -> None:
        environment = os.environ | self._variables(folder.path)
        if first := self._search_path(folder.path):
            environment["PATH"] = os.pathsep.join([*first, *os.get_exec_path()])
        run = partial(run_here, self._arguments(point), folder, environment, self.timeout)
        try:
            end = run(self.exit_codes, mark)
        except OSError as error:
            # An error with no number is ours, about the program, which the point may have named.
            if error.errno or "{{" not in self.args[0]:
                folder.remove()
                raise self._not_started(error) from None
            end = End(reason=str(error))
        for name in self._reader().files:
            sync_path(folder.path / name)  # or a power cut could leave the end, and half the output
        if folder.is_disk_full():
            end = End(
                refusal=f"The disk was full when {Path(self.args[0]).name} ended in {folder.path}, "
                "so its output may be cut short. Free some disk space, and resume: that point is "
                "then run again. No budget was spent on this call."
            )
        folder.finish(end)

    def _place(self, folder: Path, point: dict[str, Any]) -> dict[str, int]:
        """Write the inputs, and return the times of those that could pass for outputs."""
        (folder / POINT).write_text(json.dumps(point, default=str) + "\n")
        for name, source in self.files.items():
            inputs.copy_to(source, folder / name)
        for name, data in self._inputs(point, int(folder.name)).items():
            (path := folder / name).unlink(missing_ok=True)  # a copy may be read-only
            path.touch(self._decks[name][1] & 0o777 | 0o200 if name in self._decks else 0o666)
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
            f"{Path(self.args[0]).name} was not started: {error}. {remedy_for(error)}, and resume. "
            "No budget was spent on this call."
        )

    def _reading(self, folder: RunFolder) -> Reading:
        name, reader = (
            Path(self.args[0]).name,
            self._reader(folder.call.get("point") or folder.point),
        )
        return Reading(name, reader, self.exit_codes, self.files, self.not_copied)

    def _result_in(self, folder: RunFolder) -> Any:
        return self._reading(folder).result_in(folder, whole=not self.is_f)
