"""The user's functions within a pickle. However one is made, it must not cost a run its results."""

import warnings
from typing import Any

import cloudpickle

_KEPT = "Every result is kept with its score, but the run cannot go on as it is."


def pickled(value: Any, what: str) -> bytes | None:
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        warnings.warn(f"{what} cannot be pickled ({error}). {_KEPT}", stacklevel=2)
        return None


def unpickled(stored: Any, what: str) -> Any:
    """Return what `pickled` was given, or None if it is lost. Anything but bytes is as it is."""
    try:
        return cloudpickle.loads(stored) if isinstance(stored, bytes) else stored
    except Exception as error:
        warnings.warn(f"{what} cannot be loaded ({error}). {_KEPT}", stacklevel=2)
        return None
