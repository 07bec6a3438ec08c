"""One call of the user's function. This runs on the workers."""

import math
import pickle
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from kgdet.records.outcome import Outcome
from kgdet.support.arguments import quoted


class LoadError(RuntimeError):
    """A worker cannot load f, which says nothing about the point."""

    @classmethod
    def because(cls, error: BaseException) -> "LoadError":
        reason = Outcome.raised(error).error
        return cls(
            f"A worker cannot load f ({reason}). Give the workers the same Python environment as "
            "this program, with f's module on their path; a Dask Client can send a module with "
            "upload_file. No budget was spent on this call."
        )


@dataclass
class Call:
    """What an outside program that f runs shares with the loop.

    Attributes:
        mark: The run's mark, for the program's environment.
        note: Where to look, should the values that were read prove a failure.
    """

    mark: str
    note: str = ""


CURRENT_CALL: ContextVar[Call | None] = ContextVar("call", default=None)


def evaluate(f: Callable[[Any], Any], x: Any, n_constraints: int, mark: str) -> Outcome:
    token = CURRENT_CALL.set(call := Call(mark))
    try:
        outcome = Outcome.of(f(x), n_constraints)
    except (Exception, SystemExit) as error:  # wrapped programs often end in sys.exit
        outcome = Outcome.raised(error)
    finally:
        CURRENT_CALL.reset(token)
    if outcome.error and call.note:
        return replace(outcome, error=f"{outcome.error.rstrip('.')}. {call.note}")
    return outcome


def read_timeout(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, Real) and not isinstance(timeout, bool):
        with suppress(OverflowError):
            if 0 < float(timeout) < math.inf:
                return float(timeout)
    raise ValueError(
        f"timeout is {quoted(timeout)}: give a number of seconds above 0, or leave it out."
    )


def load(pickled: bytes) -> Callable[[], Outcome]:
    """Unpickle a call. An executor that fails at this itself hangs, or breaks without a reason."""
    try:
        return pickle.loads(pickled)
    except (Exception, SystemExit) as error:
        raise LoadError.because(error) from error


def load_and_call(pickled: bytes) -> Outcome:
    return load(pickled)()


@dataclass(frozen=True)
class CallOnLoad:
    """Unpickling this makes the call. So a task is only `pickle.loads`, which any worker has."""

    pickled: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return load_and_call, (self.pickled,)
