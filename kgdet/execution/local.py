"""Running a program on this machine, to its end."""

import errno
import math
import os
import shutil
import subprocess
import time
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import psutil

from kgdet.execution.family import ProcessFamily
from kgdet.execution.folders import STDERR, STDOUT, End
from kgdet.execution.interrupts import uninterrupted

# What a program leaves running is waited for until it has used under this share of a core for this
# long. So a solver that was started with & finishes, and a daemon holds nothing up.
_IDLE_SHARE, _IDLE_SECONDS = 0.02, 3.0


def run_here(
    args: list[str],
    folder: Path,
    environment: dict[str, str],
    timeout: float | None,
    exit_codes: Collection[int],
    mark: str,
) -> End:
    """Run a program. Unless it ends with one of the exit codes, all that it started is killed.

    Raises:
        OSError: If it cannot be started.
    """
    process, end = None, None  # after Ctrl-C, Popen's own returncode can be a false 0
    with closing(ProcessFamily(mark)) as family:
        try:
            with uninterrupted():
                process = _start(args, folder, environment | family.environment)
                family.add(process.pid)
            deadline = time.monotonic() + (timeout or math.inf)
            status = process.wait(timeout)
            left = _outlast(family, deadline) if status in exit_codes else ""
            end = End(status, left_running=left)
        except subprocess.TimeoutExpired:
            end = End.after(timeout or 0)
        finally:
            if process is not None and (end is None or end.status not in exit_codes):
                with uninterrupted():  # or a second Ctrl-C would leave them stopped, not dead
                    family.kill()
                    process.wait()
    return end


def _outlast(family: ProcessFamily, deadline: float) -> str:
    """Wait for what a program has left running, and return the names of those that idle."""
    used: dict[psutil.Process, float] = {}
    since, before, has_worked = time.monotonic(), 0.0, False
    while members := family.members():
        names = set()
        for member in members:
            with suppress(psutil.Error):
                used[member] = sum(member.cpu_times()[:4])  # with its children that have ended
                names.add(member.name())
        now, total = time.monotonic(), sum(used.values())
        if total - before > _IDLE_SHARE * _IDLE_SECONDS:
            since, before, has_worked = now, total, True
        if now > deadline and has_worked:
            raise subprocess.TimeoutExpired("", 0)
        if now > min(deadline, since + _IDLE_SECONDS):
            return ", ".join(sorted(names))
        time.sleep(0.2)
    return ""


def _start(args: list[str], folder: Path, environment: dict[str, str]) -> subprocess.Popen[bytes]:
    args = [_resolved(args[0], folder, environment), *args[1:]]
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
                    args = ["/bin/sh", *args]
                elif error.errno == errno.ETXTBSY and time.monotonic() < deadline:
                    time.sleep(0.02)  # another thread's new child still holds our fresh copy open
                else:
                    raise OSError(
                        f"it cannot start ({error.strerror}); if it is a script, check its #! "
                        "line, and that it has Unix line ends"
                    ) from None


def _resolved(program: str, folder: Path, environment: dict[str, str]) -> str:
    """Windows looks for a program neither by `cwd` nor by `env`, and adds no ending but .exe."""
    place, name = os.path.split(program)
    places = [place] if place else os.get_exec_path(environment)
    for each in places:
        path = os.path.join(folder, each, name)
        # Before Python 3.12, only a bare name gets the endings of PATHEXT.
        if found := shutil.which(path) or shutil.which(name, path=os.path.dirname(path)):
            return str(Path(found).absolute())
    return program
