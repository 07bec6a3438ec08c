"""The user's code runs with the user's settings, even when kgdet calls it in mid-computation."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar

# While `hardware.computing` has changed torch's settings, this restores them for a block.
RESTORE: ContextVar[Callable[[], AbstractContextManager[object]]] = ContextVar(
    "restore", default=nullcontext
)


def users_settings() -> AbstractContextManager[object]:
    return RESTORE.get()()
