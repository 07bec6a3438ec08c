"""Ctrl-C: holding it back, so that a result is recorded whole or not at all, and noticing it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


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
