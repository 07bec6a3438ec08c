"""Signals: holding Ctrl-C back, and ending a process together with all that it started.

A process can leave its parent and its session, but it takes its environment along. So a family is
known by a variable in the environment, its mark. macOS hides the environment of its own programs,
so the first process is known by its id too. This file is also the watchdog's script, which is why
it imports nothing of kgdet.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

import psutil

# While a process loads a new program, its environment reads as empty. So it is sought twice.
_SECONDS_TO_EXEC = 0.05
# A killed process that waits on a dead network mount may never go.
_SECONDS_TO_DIE = 5.0
_CREATE_NEW_PROCESS_GROUP = 0x200  # Windows ignores start_new_session

_OPEN: set["ProcessFamily"] = set()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Deliver Ctrl-C at the end of the block. Keep the block short, and free of the user's code."""
    if (handler := _handler()) is None:
        yield
        return
    frames: list[FrameType | None] = []
    try:
        signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])


@contextmanager
def noting_ctrl_c(note: Callable[[], Any]) -> Iterator[None]:
    """Call `note` at each Ctrl-C, which is then delivered as usual."""
    if (handler := _handler()) is None:
        yield
        return
    try:
        signal.signal(signal.SIGINT, lambda *arguments: (note(), handler(*arguments)))
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _handler() -> Callable[[int, FrameType | None], Any] | None:
    """Return what Ctrl-C calls, if this thread may replace it."""
    handler = signal.getsignal(signal.SIGINT)
    is_main = threading.current_thread() is threading.main_thread()
    return handler if is_main and callable(handler) else None


class ProcessFamily:
    """The processes started with `environment`, and their descendants.

    Until `close`, a watchdog kills them if this process dies, even by SIGKILL.

    Args:
        marks: Those of the larger families that this one is part of.
    """

    def __init__(self, *marks: str) -> None:
        self._mark = new_mark()
        self.environment = dict.fromkeys([self._mark, *filter(None, marks)], "1")
        self.roots: list[psutil.Process] = []
        self._watchdog = subprocess.Popen(
            [sys.executable, "-P", __file__, str(os.getpid()), self._mark],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # out of reach of a signal to the run's whole group
            creationflags=_CREATE_NEW_PROCESS_GROUP if sys.platform == "win32" else 0,
        )
        _OPEN.add(self)

    def add(self, pid: int) -> None:
        """Count in a process that may hide or drop the mark."""
        with suppress(psutil.Error, OSError):
            self.roots.append(psutil.Process(pid))
            assert self._watchdog.stdin is not None
            self._watchdog.stdin.write(b"%d\n" % pid)

    def members(self) -> set[psutil.Process]:
        """Return those that are alive."""
        if not (found := _find(self._mark, self.roots)):
            time.sleep(_SECONDS_TO_EXEC)
            found = _find(self._mark, self.roots)
        return set(filter(_is_alive, found))

    def kill(self) -> None:
        kill_marked(self._mark)

    def close_after(self, pid: int) -> None:
        """Close in the background, once that process has gone."""

        def wait_and_close() -> None:
            _wait_for(pid, pause=0.01)
            self.close()

        # Python's exit waits for this thread, or the watchdog would take that exit for a kill.
        threading.Thread(target=wait_and_close, daemon=False).start()

    def close(self) -> None:
        _OPEN.discard(self)
        with self._watchdog:
            self._watchdog.kill()


def new_mark() -> str:
    return f"KGDET_{os.urandom(8).hex().upper()}"


def kill_marked(mark: str, roots: Collection[psutil.Process] = ()) -> None:
    """Kill this machine's processes that bear the mark, the roots, and their descendants."""
    families = [family for family in [*_OPEN] if mark in family.environment]
    roots = [*roots, *(root for family in families for root in family.roots)]
    found: set[psutil.Process] = set()
    # All are stopped before any is killed, so that none starts another or is orphaned unseen.
    for pause in (0, _SECONDS_TO_EXEC):
        time.sleep(pause)
        while more := _find(mark, roots) - found:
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


def _find(mark: str, roots: Collection[psutil.Process]) -> set[psutil.Process]:
    children, found = defaultdict(list), []
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):  # it has ended, or is another user's
            process = psutil.Process(pid)
            children[process.ppid()].append(process)
            if process in roots or mark in process.environ():
                found.append(process)
    for process in found:
        found += _born_of(process, children.pop(process.pid, []))
    return set(found)


def _born_of(parent: psutil.Process, children: list[psutil.Process]) -> Iterator[psutil.Process]:
    # On Windows an orphan goes on naming its dead parent's id, which a new process may have taken.
    for child in children:
        with suppress(psutil.Error):
            if child.create_time() >= parent.create_time():
                yield child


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


def _watch(parent: int, mark: str) -> None:
    roots: list[psutil.Process] = []

    def listen() -> None:
        for line in open(0, "rb", buffering=0):  # noqa: SIM115
            with suppress(psutil.Error):
                roots.append(psutil.Process(int(line)))

    # The pipe's end is no sign of the parent's, since a fork of the parent holds it open.
    (listener := threading.Thread(target=listen, daemon=True)).start()
    _wait_for(parent, pause=0.2)
    listener.join(0.1)
    kill_marked(mark, roots)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])
