"""What the command leaves behind for a person or a script."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum


class ExitStatus(IntEnum):
    """The exit status. 1 is left to Python, for a crash."""

    SUCCESS = 0
    MISTAKE = 2
    INFEASIBLE = 3
    INTERRUPTED = 130


def one_line(text: object) -> str:
    """Return the text without line breaks, or a solver's control codes."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def say(line: str, *, error: bool = False) -> None:
    """Print a line, if anyone is still there to read it."""
    if (stream := sys.stderr if error else sys.stdout) is None:
        return
    try:
        print(line, file=stream, flush=True)
    except (OSError, ValueError):
        # Or what is left in its buffer would fail again, at each fork and at the exit.
        with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def outliving_the_terminal() -> Iterator[None]:
    """Ignore a hang-up, as nohup does. The workers and the solvers inherit that."""
    if not hasattr(signal, "SIGHUP") or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)
