"""Reading the counts and seeds that several entry points take, and quoting what is refused."""

from numbers import Integral
from typing import Any

import numpy as np


def check_count(name: str, value: Any, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {quoted(value)}: give an int of {least} or more.")


def seed_or_fresh(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**48) if seed is None else seed)


def quoted(value: Any) -> str:
    """Return a user's value as a message shows it."""
    try:
        return shortened(repr(value), 200)
    except ValueError:  # Python will not print an int of thousands of digits
        return f"a huge {type(value).__name__}"


def shortened(text: str, length: int) -> str:
    """Cut the middle out of a text that is longer than this."""
    return text if len(text) <= length else f"{text[: length // 2]} … {text[-(length // 2) :]}"
