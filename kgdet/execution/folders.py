"""A call's folder, which is the durable record of the call.

Its `.kgdet` holds these, and a batch job's scripts, number, exit status and logs:

    call.json   the journal's path from the calls' folder, the point, and the simulator's digest
    exited.json the exit status, from the moment of a good exit until the outputs are on disk
    end.json    the exit status, or why there is none
    closed      nothing; it is there once the journal has the result
"""

import json
import os
import shutil
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import psutil

from kgdet.records.disk import DISK_FULL, append_synced, replace_synced

POINT, STDOUT, STDERR, RECORDS = "point.json", "stdout.txt", "stderr.txt", ".kgdet"
JOB_COMMAND, JOB_EXIT = "command.sh", "exit"

# SIGHUP, SIGINT, SIGKILL and SIGTERM, as Python and as a shell report them; then Windows' Ctrl-C.
_STOPPED = {-1, -2, -9, -15, 129, 130, 137, 143, 0xC000013A}
_PROBE = 16 << 10  # bytes; a disk that has cut an output short has no room for a few more blocks


@dataclass(frozen=True)
class End:
    """How a program ended.

    Attributes:
        status: Its exit status, or minus its signal; None if it was ended for a `reason`.
        left_running: What it had started, and had not waited for.
        refusal: Why it gave nothing through no fault of its point, so that it is run again.
    """

    status: int | None = None
    reason: str = ""
    timed_out: bool = False
    left_running: str = ""
    refusal: str = ""

    @classmethod
    def after(cls, timeout: float) -> "End":
        return cls(reason=f"timed out after {timeout:g} s", timed_out=True)

    @classmethod
    def left_idle(cls, names: str, seconds: float) -> "End":
        return cls(
            reason=f"it left {names} running, which held its output open and did nothing for "
            f"{seconds:g} s. If that is the solver, have the script wait for it; if it is a "
            "service, send its output elsewhere, as with > /dev/null 2>&1"
        )


class RunFolder:
    """One numbered folder."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.records = self.path / RECORDS
        self._end: End | None = None

    @classmethod
    def within(cls, runs: str) -> list["RunFolder"]:
        """Return the folders, the latest first."""
        paths = (path for path in Path(runs).glob("*") if path.name.isdecimal())
        return [*map(cls, sorted(paths, key=lambda path: -int(path.name)))]

    @classmethod
    def new(cls, runs: str) -> "RunFolder":
        Path(runs).mkdir(parents=True, exist_ok=True)
        number = next((int(folder.path.name) for folder in cls.within(runs)), 0)
        while True:
            number += 1
            # Making a folder is atomic, so of several workers only one gets each number.
            with suppress(FileExistsError):
                (path := Path(runs, f"{number:04d}")).mkdir()
                return cls(path)

    def begin(self, point: dict[str, Any], journal: str | None, **facts: Any) -> None:
        """Record the call, once all its inputs are in place."""
        journal = journal and path_from(self.path.parent, journal)
        self._write("call.json", {"journal": journal, "point": point, **facts})

    @cached_property
    def call(self) -> dict[str, Any]:
        """What `begin` recorded, or nothing."""
        return self._read("call.json")

    @property
    def point(self) -> dict[str, Any]:
        """What its call was given, or nothing."""
        with suppress(OSError, ValueError):
            if isinstance(point := json.loads((self.path / POINT).read_bytes()), dict):
                return point
        return {}

    def is_of(self, point: dict[str, Any]) -> bool:
        return are_same(self.call.get("point"), point)

    @property
    def is_job(self) -> bool:
        return (self.records / JOB_COMMAND).exists()

    def note_exit(self, status: int | None) -> None:
        """Leave a good exit's status for a run that is killed before `finish`, or take it back."""
        with suppress(OSError):
            (path := self.records / "exited.json").unlink(missing_ok=True)
            if status is not None:
                path.write_text(json.dumps({"status": status, "time": time.time()}))

    def is_disk_full(self) -> bool:
        """Tell whether there is no room for it now."""
        probe = self.records / "probe"
        try:
            append_synced(probe, os.urandom(_PROBE))  # which no file system can compress
        except OSError as error:
            return error.errno in DISK_FULL
        finally:
            with suppress(OSError):
                probe.unlink()
        return False

    @property
    def met_full_disk(self) -> bool:
        """Whether its job ended with no room to say how, so that its output may be cut short."""
        with suppress(OSError):
            return not (self.records / JOB_EXIT).read_bytes()
        return False

    def assume(self, end: End) -> None:
        """Take this for its end, and write nothing."""
        self._end = end

    def finish(self, end: End) -> None:
        self.assume(end)
        with suppress(OSError):  # the result can be read all the same
            self._write("end.json", vars(end))
        self.note_exit(None)

    @property
    def end(self) -> End | None:
        if self._end is None and (fields := self._read("end.json")):
            with suppress(TypeError):
                self._end = End(**fields)
        # After a power cut that note may be on disk, and the outputs not.
        if self._end is None and (note := self._read("exited.json")).get("time", 0) > _booted():
            return End(note.get("status"))
        return self._end

    def close(self) -> None:
        """Note that the journal is owed nothing. So deleting a result has its point run again."""
        with suppress(OSError):
            if not self.is_closed:
                (self.records / "closed").touch()

    @property
    def is_closed(self) -> bool:
        return (self.records / "closed").exists()

    @property
    def has_result(self) -> bool:
        """Whether it has or will have one."""
        if ((end := self.end) is not None and end.refusal) or self.met_full_disk:
            return False
        # What stopped the program may be what stopped the run, and is no fault of the point.
        return self.is_job or (end is not None and end.status not in _STOPPED)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def _write(self, name: str, fields: dict[str, Any]) -> None:
        self.records.mkdir(exist_ok=True)
        replace_synced(self.records / name, json.dumps(fields, default=str).encode() + b"\n")

    def _read(self, name: str) -> dict[str, Any]:
        with suppress(OSError, ValueError):
            if isinstance(fields := json.loads((self.records / name).read_bytes()), dict):
                return fields
        return {}


def owed_to(
    journal: str,
    runs: str,
    points: list[dict[str, Any]],
    simulators: Collection[str] | None = None,
    *,
    even_closed: bool = False,
) -> Iterator[tuple[int, RunFolder]]:
    """Yield the index of each open point of a journal that a folder answers, and that folder.

    Only a point's latest folder counts: an earlier one may be of a journal that was moved away.
    """
    wanted, journal = (
        {_key(point): i for i, point in enumerate(points)},
        path_from(Path(runs), journal),
    )
    for folder in RunFolder.within(runs) if points else ():
        if not wanted:
            return
        call = folder.call
        is_ours = simulators is None or call.get("simulator") in simulators
        if call.get("journal") == journal and is_ours:
            index = wanted.pop(_key(call.get("point")), None)
            if index is not None and folder.has_result and (even_closed or not folder.is_closed):
                yield index, folder


def named(x: Any) -> dict[str, Any]:
    """Return a point as plain values by name."""
    if not isinstance(x, Mapping):
        x = {f"x{i}": value for i, value in enumerate(x.tolist() if hasattr(x, "tolist") else x)}
    return {name: v.tolist() if hasattr(v, "tolist") else v for name, v in x.items()}


@cache
def _booted() -> float:
    return psutil.boot_time()


def are_same(point: Any, other: Any) -> bool:
    return _key(point) == _key(other)


def _key(point: Any) -> str:
    return json.dumps(point, default=str, sort_keys=True)


def path_from(folder: Path, path: str) -> str:
    """Name a path in a way that still holds once the study has moved."""
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # they are on two drives
        return path
