"""The kinds of variable, and how each maps to columns of the unit cube."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kgdet.support.arrays import Array


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    log: bool = False

    columns = 1
    _margin = 0.0  # how far the unit interval reaches beyond each bound

    def check(self, name: str) -> None:
        ends = (self.low, self.high)
        if not all(isinstance(end, numbers.Real) for end in ends):
            raise TypeError(f"{name} has bounds {ends}: give two numbers, or Choice([...]).")
        if not math.isfinite(self.high - self.low):
            raise ValueError(f"{name} has bounds {ends}: give finite numbers.")
        if self.low > self.high:
            raise ValueError(f"{name} has low {self.low} above high {self.high}: swap them.")
        if self.log and self.low <= 0:
            raise ValueError(f"{name} is on a log scale from {self.low}: give a low above 0.")

    def admit(self, value: Any, name: str) -> float:
        """Return a user's value as it is stored. It may lie outside the bounds."""
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number) or (self.log and number <= 0):
            kind = "positive number, since its scale is log" if self.log else "finite number"
            raise ValueError(f"{name} is {value!r}: give a {kind}.")
        return number

    def contains(self, value: float) -> bool:
        return self.low <= value <= self.high

    def present(self, value: float) -> Any:
        """Return a stored value as the user's function takes it."""
        return value

    def label(self, value: float) -> Any:
        """Return a stored value as JSON holds it."""
        return self.present(value)

    def describe(self) -> dict[str, Any]:
        low, high = self.label(float(self.low)), self.label(float(self.high))
        return {
            "type": type(self).__name__.lower(),
            "low": low,
            "high": high,
            "log": bool(self.log),
        }

    def encode(self, values: Array) -> Array:
        start, span = self._interval()
        return (((np.log(values) if self.log else values) - start) / span)[:, None]

    def decode(self, columns: Array) -> Array:
        start, span = self._interval()
        unit = columns[:, 0]
        values = np.exp(start + span * unit) if self.log else start + span * unit
        values = np.where(unit <= 0, self.low, np.where(unit >= 1, self.high, values))
        return np.clip(values, self.low, self.high)

    def spread(self, unit: Array) -> Array:
        """Map uniform numbers to values."""
        return self.decode(unit[:, None])

    def _interval(self) -> tuple[float, float]:
        start, end = float(self.low) - self._margin, float(self.high) + self._margin
        if self.log:
            return math.log(start), (math.log(end) - math.log(start)) or 1.0
        return start, (end - start) or abs(start) or 1.0


@dataclass(frozen=True)
class Real(_Range):
    """A real number from `low` to `high`, searched on a log scale if `log` is true."""

    @property
    def levels(self) -> float:
        return 1 if self.low == self.high else math.inf

    def values(self) -> Sequence[float]:
        return [self.low]

    def neighbours(self, value: float) -> list[float]:
        return []


@dataclass(frozen=True)
class Integer(_Range):
    """A whole number from `low` to `high`, both included, on a log scale if `log` is true."""

    _margin = 0.5  # so that the two ends are drawn as often as their neighbours

    @property
    def levels(self) -> float:
        return int(self.high) - int(self.low) + 1

    def check(self, name: str) -> None:
        super().check(name)
        if any(end != int(end) or abs(end) > 2**53 for end in (self.low, self.high)):
            raise ValueError(
                f"{name} has bounds {(self.low, self.high)}: give whole numbers within ±2**53."
            )

    def admit(self, value: Any, name: str) -> float:
        number = super().admit(value, name)
        if not number.is_integer():
            raise ValueError(f"{name} is {value!r}: give a whole number.")
        return number

    def present(self, value: float) -> int:
        return int(value)

    def decode(self, columns: Array) -> Array:
        return np.rint(super().decode(columns))

    def values(self) -> Sequence[float]:
        return range(int(self.low), int(self.high) + 1)

    def neighbours(self, value: float) -> list[float]:
        return [value + step for step in (-4, -2, -1, 1, 2, 4) if self.contains(value + step)]


@dataclass(frozen=True)
class Choice:
    """One of a list of options of any type, with no order among them."""

    options: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.options, str | set | frozenset) or not np.iterable(self.options):
            raise TypeError(f"Choice takes a list of options, not {self.options!r}.")
        object.__setattr__(self, "options", tuple(self.options))

    @property
    def columns(self) -> int:
        return len(self.options)

    levels = columns

    def check(self, name: str) -> None:
        if not self.options:
            raise ValueError(f"{name} is a Choice of nothing: give at least one option.")
        for index, option in enumerate(self.options):
            if self.admit(option, name) != index:
                raise ValueError(f"{name} has the option {option!r} twice: give each once.")

    def admit(self, value: Any, name: str) -> float:
        same = [i for i, option in enumerate(self.options) if option is value]
        equal = [i for i, option in enumerate(self.options) if _equal(option, value)]
        alike = [i for i in equal if type(self.options[i]) is type(value)]
        if found := sorted(same + alike) or equal:
            return float(found[0])
        if isinstance(value, float) and math.isnan(value) and any(o is None for o in self.options):
            return self.admit(None, name)  # a data frame holds None as NaN
        raise ValueError(f"{name} is {value!r}: give one of {list(self.options)}.")

    def contains(self, value: float) -> bool:
        return True

    def present(self, value: float) -> Any:
        return self.options[int(value)]

    def label(self, value: float) -> Any:
        labels = [_label(option) for option in self.options]
        label = labels[int(value)]
        ambiguous = [repr(other) for other in labels].count(repr(label)) > 1
        return f"{label} #{int(value)}" if ambiguous else label

    def describe(self) -> dict[str, Any]:
        return {"type": "choice", "options": [self.label(value) for value in self.values()]}

    def encode(self, values: Array) -> Array:
        return (values[:, None] == np.arange(self.columns)).astype(float)

    def decode(self, columns: Array) -> Array:
        return columns.argmax(axis=1).astype(float)

    def spread(self, unit: Array) -> Array:
        return np.minimum(np.floor(unit * self.columns), self.columns - 1)

    def values(self) -> Sequence[float]:
        return range(self.columns)

    def neighbours(self, value: float) -> list[float]:
        return [other for other in self.values() if other != value]


Variable = Real | Integer | Choice


def _equal(option: Any, value: Any) -> bool:
    try:
        return bool(option == value)
    except (TypeError, ValueError, RuntimeError):  # arrays have no single truth value
        return np.array_equal(option, value)


def _label(option: Any) -> Any:
    """Return the option if JSON holds it, or else a name for it that is the same in every run."""
    option = option.item() if isinstance(option, np.generic) else option
    if option is None or type(option) in (str, bool, int):
        return option
    if type(option) is float and math.isfinite(option):
        return option
    if isinstance(option, set | frozenset):
        return repr(sorted(map(repr, option)))
    return getattr(option, "__qualname__", None) or re.sub(r" at 0x\w+", "", repr(option))
