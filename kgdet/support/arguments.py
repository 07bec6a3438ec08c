"""Refusals that many entry points share: bad counts, too large a problem, a missing extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np

MAX_POINTS = 10_000
MAX_DIMENSIONS = 500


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


def check_size(points: int, dimensions: int) -> None:
    if points > MAX_POINTS:
        raise ValueError(
            f"{points:,} points are past the limit of {MAX_POINTS:,}: exact Kriging needs n² "
            "memory and n³ time. Use fewer points or a smaller budget, or a sparse model."
        )
    if dimensions > MAX_DIMENSIONS:
        raise ValueError(
            f"{dimensions:,} dimensions are past the limit of {MAX_DIMENSIONS} (each option of a "
            "Choice counts as one). Leave out the variables that matter least."
        )


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap the imports that only the given extra installs."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This part of kgdet needs {error.name!r}, which comes with the extra kgdet[{extra}]. "
            f'In a clone of kgdet, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
