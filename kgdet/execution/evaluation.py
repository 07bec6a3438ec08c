"""One call of the user's function. This runs on the workers."""

import pickle
import traceback
from collections.abc import Callable
from typing import Any

from kgdet.records.outcome import Outcome


class LoadError(RuntimeError):
    """A worker cannot load f, which says nothing about the point."""

    @classmethod
    def because(cls, reason: str) -> "LoadError":
        return cls(
            f"A worker cannot load f ({reason}). Give the workers the same Python environment as "
            "this program, with f's module on their path; a Dask Client can send a module with "
            "upload_file. No budget was spent on this call."
        )


def evaluate(f: Callable[[Any], Any], x: Any, n_constraints: int) -> Outcome:
    try:
        return Outcome.of(f(x), n_constraints)
    except (Exception, SystemExit) as error:  # wrapped programs often end in sys.exit
        return Outcome.raised(error)


def load(pickled: bytes) -> Callable[[], Outcome]:
    """Unpickle a call. An executor that fails at this itself hangs, or breaks without a reason."""
    try:
        return pickle.loads(pickled)
    except (Exception, SystemExit) as error:
        raise LoadError.because(traceback.format_exception_only(error)[-1].strip()) from error


def load_and_call(pickled: bytes) -> Outcome:
    return load(pickled)()
