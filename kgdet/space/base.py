"""What the kinds of variable share."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any

from kgdet.support.storage import opened, stamped

HOPS = (-4, -2, -1, 1, 2, 4)  # how many steps away a value's neighbours lie


@dataclass(frozen=True)
class Picklable:
    """Pickles a variable as its arguments."""

    def __getstate__(self) -> dict[str, Any]:
        return stamped({each.name: getattr(self, each.name) for each in fields(self)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state, self))


def as_float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and math.isfinite(as_float(value))
