"""Ending a process together with all that it started.

A process can leave its parent and its session, but it takes its environment along. So a family is
known by a variable in the environment, its mark. This file is also the watchdog's script, which is
why it imports nothing of kgdet.
"""

import os
import subprocess
import sys
import threading
import time
from collections import defaultdict
from contextlib import suppress

import psutil

# While a process loads a new program, its environment reads as empty. So it is sought twice.
_SECONDS_TO_EXEC = 0.05
# A killed process that waits on a dead network mount may never go.
_SECONDS_TO_DIE = 5.0


class Family:
    """The processes started with `environment`, and their descendants.

    Until `close`, a watchdog kills them if this process dies, even by SIGKILL.
    """

    def __init__(self) -> None:
        self._mark = new_mark()
        self.environment = {self._mark: "1"}
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", __file__, str(os.getpid()), self._mark],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # out of reach of a signal to the run's whole group
        )

    def kill(self, root: int | None = None) -> None:
        """Kill them all, with the process `root`, which may have dropped the mark."""
        kill_marked(self._mark, root)

    def close_after(self, pid: int) -> None:
        """Close in the background, once that process has gone."""

        def wait_and_close() -> None:
            _wait_for(pid, pause=0.01)
            self.close()

        # Python's exit waits for this thread, or the watchdog would take that exit for a kill.
        threading.Thread(target=wait_and_close, daemon=False).start()

    def close(self) -> None:
        self._watchdog.kill()
        self._watchdog.wait()


def new_mark() -> str:
    return f"KGDET_{os.urandom(8).hex().upper()}"


def kill_marked(mark: str, root: int | None = None) -> None:
    """Kill this machine's processes that bear the mark, and their descendants."""
    found: set[psutil.Process] = set()
    # All are stopped before any is killed, so that none starts another or is orphaned unseen.
    for pause in (0, _SECONDS_TO_EXEC):
        time.sleep(pause)
        while more := _find(mark, root) - found:
            found |= more
            for process in more:
                with suppress(psutil.Error):
                    process.suspend()
    for process in found:
        with suppress(psutil.Error):
            process.kill()
    deadline = time.monotonic() + _SECONDS_TO_DIE
    while any(map(_is_alive, found)) and time.monotonic() < deadline:
        time.sleep(0.005)


def _find(mark: str, root: int | None) -> set[psutil.Process]:
    children, found = defaultdict(list), []
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):  # it has ended, or is another user's
            process = psutil.Process(pid)
            children[process.ppid()].append(process)
            if pid == root or mark in process.environ():
                found.append(process)
    for process in found:
        found += children.pop(process.pid, [])
    return set(found)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _wait_for(pid: int, pause: float) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while _is_alive(process):
            time.sleep(pause)


if __name__ == "__main__":
    _wait_for(int(sys.argv[1]), pause=0.2)
    kill_marked(sys.argv[2])
