"""Reading the counts and seeds that several entry points take."""

from numbers import Integral
from typing import Any

import numpy as np


def check_count(name: str, value: Any, *, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}: give an int of {least} or more.")


def seed_or_fresh(seed: int | None) -> int:
    return int(np.random.default_rng().integers(2**48) if seed is None else seed)
