"""Running a program on this machine, to its end."""

import errno
import math
import os
import shutil
import subprocess
import threading
import time
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import psutil

from kgdet.execution.folders import STDERR, STDOUT, End, RunFolder
from kgdet.execution.signals import ProcessFamily, uninterrupted

# What a program leaves running idles once it has used under this share of a core for this long.
# So a solver that was started with & finishes, and a daemon holds nothing up.
_IDLE_SHARE, IDLE_SECONDS = 0.02, 3
# While it holds an output open it may yet write there, as after a wait for a licence.
LONGEST_IDLE = 60


def run_here(
    args: list[str],
    folder: RunFolder,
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
                process = _start(args, folder.path, environment | family.environment)
                family.add(process.pid)
            deadline = time.monotonic() + (timeout or math.inf)
            status = _wait(process, timeout)
            if status in exit_codes:
                folder.note_exit(status)
                end = _outlast(family, folder, status, deadline)
            else:
                end = End(status)
        except subprocess.TimeoutExpired:
            end = End.after(timeout or 0)
        finally:
            if process is not None and (end is None or end.status not in exit_codes):
                with uninterrupted():  # or a second Ctrl-C would leave them stopped, not dead
                    folder.note_exit(None)
                    family.kill()
                    process.wait()
    return end


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> int:
    """Return the exit status at once. With a timeout, Popen only looks now and then."""
    if timeout is None:
        return process.wait()
    (waiter := threading.Thread(target=process.wait, daemon=True)).start()
    waiter.join(min(timeout, threading.TIMEOUT_MAX))
    return process.wait(0)


def _outlast(family: ProcessFamily, folder: RunFolder, status: int, deadline: float) -> End:
    """Wait for what a program has left running, while that works or holds an output open."""
    outputs = [folder.path / name for name in (STDOUT, STDERR, *folder.call.get("outputs", ()))]
    paths, used = {*map(os.path.realpath, outputs)}, dict[psutil.Process, float]()
    since, before, has_worked = time.monotonic(), 0.0, False
    while members := family.members():
        folder.note_exit(None)  # the call is not over
        names, holders = set(), set()
        for member in members:
            with suppress(psutil.Error):
                used[member] = sum(member.cpu_times()[:4])  # with its children that have ended
                names.add(member.name())
                if any(file.path in paths for file in member.open_files()):
                    holders.add(member.name())
        now, total = time.monotonic(), sum(used.values())
        if total - before > _IDLE_SHARE * IDLE_SECONDS:
            since, before, has_worked = now, total, True
        if now > deadline and (has_worked or holders):
            raise subprocess.TimeoutExpired("", 0)
        if holders and now > since + LONGEST_IDLE:
            return End.left_idle(", ".join(sorted(holders)), LONGEST_IDLE)
        if names and not holders and now > min(deadline, since + IDLE_SECONDS):
            return End(status, left_running=", ".join(sorted(names)))
        time.sleep(0.2)
    return End(status)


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
                elif error.errno not in (errno.ENOENT, errno.ENOEXEC, errno.EACCES):
                    raise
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
