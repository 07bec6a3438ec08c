"""Variables that are numbers between two bounds, and what every kind of variable shares."""

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from kgdet.space.cells import is_rounding_of
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.storage import opened, public, stamped

HOPS = (-4, -2, -1, 1, 2, 4)  # how many steps away a value's neighbours lie
REACH = 4.0  # deviations, within which every part lies
_PERCENTAGE = re.compile(r"\s*([-+.\deE]+)\s*%\s*")


@dataclass(frozen=True, repr=False)
class Picklable:
    """Prints and pickles a variable as its arguments."""

    when: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __repr__(self) -> str:
        pairs = [(each.name, getattr(self, each.name)) for each in fields(self) if each.init]
        pairs = [(n, v) for n, v in (*pairs[1:], pairs[0]) if v is not None or n == "step"]
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in pairs)})"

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


class Steps:
    """Counts in whole multiples of a common denominator, so that only the last division rounds.

    Attributes:
        size: The step.
        count: How many values there are.
        last: The greatest value, which is `high` if that is on a step.
    """

    def __init__(self, low: float, high: float, step: float) -> None:
        self.size, self._low = float(step), float(low)
        start, stride = _as_typed(low), _as_typed(step)
        self._denominator = math.lcm(start.denominator, stride.denominator)
        self._start, self._stride = int(start * self._denominator), int(stride * self._denominator)
        self._whole = self._stride == self._denominator == 1
        steps = (_as_typed(high) - start) / stride
        # A step such as π / 8 reaches `high` only to within rounding.
        reaches_high = abs(steps - round(steps)) <= min(1e-12 * steps, 1e-6)
        self.count = (round(steps) if reaches_high else math.floor(steps)) + 1
        self.last = float(high if reaches_high else start + (self.count - 1) * stride)

    def at(self, index: int) -> float:
        if 0 < index < self.count - 1:
            return (self._start + index * self._stride) / self._denominator
        return self.last if index > 0 else self._low

    def index(self, value: float) -> int:
        """Return the index of the value nearest this one, which lies within the bounds."""
        if self._whole:  # in ints, since the difference may be past 2**53
            return round(value) - self._start
        return min(round((value - self._low) / self.size), self.count - 1)

    def nearest(self, values: Array) -> Array:
        """Return the value nearest each of these, which lie within the bounds."""
        if self._whole:
            return np.minimum(np.rint(values), self.last)
        indices, places = np.unique(np.rint((values - self._low) / self.size), return_inverse=True)
        return np.array([self.at(int(index)) for index in indices])[places]


def _as_typed(number: float) -> Fraction:
    """Return 1/3 for 0.3333333333333333 and 3/10 for 0.1 * 3, or else the shortest decimal."""
    simple = Fraction(float(number)).limit_denominator(1000)
    if abs(number) < 1e6 and math.isclose(simple, number, rel_tol=4e-16):
        return simple
    return Fraction(str(number))


@dataclass(frozen=True, repr=False)
class _Range(Picklable):
    low: float
    high: float
    log: bool = False
    step: float | None = field(default=None, kw_only=True)

    columns = 1
    ordered = True

    def __post_init__(self) -> None:
        if self.log and not isinstance(self.log, bool | np.bool_):
            raise TypeError(
                f"The third argument of {type(self).__name__} is `log`, and is {quoted(self.log)}. "
                "For a step, write step=…, and for a log scale, log=True."
            )

    @cached_property
    def _steps(self) -> Steps | None:
        return None if self.step is None else Steps(self.low, self.high, self.step)

    @property
    def levels(self) -> float:
        """How many values there are."""
        if self._steps is not None:
            return self._steps.count
        return 1 if self.low == self.high else math.inf

    def check(self, name: str) -> None:
        ends = (self.low, self.high)
        if not all(isinstance(end, numbers.Real) for end in ends):
            raise TypeError(
                f"{name} has bounds {quoted(ends)}: give two numbers, or Choice([...])."
            )
        if not math.isfinite(as_float(self.high) - as_float(self.low)):
            raise ValueError(f"{name} has bounds {quoted(ends)}: give finite numbers.")
        if self.low > self.high:
            raise ValueError(f"{name} has low {self.low} above high {self.high}: swap them.")
        if self.log and self.low <= 0:
            raise ValueError(f"{name} is on a log scale from {self.low}: give a low above 0.")
        self._check_step(name)

    def _check_step(self, name: str) -> None:
        if self.step is None:
            return
        if not is_number(self.step) or self.step <= 0:
            raise ValueError(f"{name} has step {quoted(self.step)}: give a number above 0.")
        if self.step < 4 * math.ulp(max(abs(self.low), abs(self.high))):
            raise ValueError(f"{name} has step {self.step}, too fine for a float: leave it out.")

    def admit(self, value: Any, name: str) -> float:
        """Return a user's value as it is stored. It may lie outside the bounds, or off the steps.

        One that misses them only by rounding is put on them.
        """
        number = as_float(value)
        if not math.isfinite(number) or (self.log and number <= 0):
            kind = "positive number, since its scale is log" if self.log else "finite number"
            raise ValueError(f"{name} is {quoted(value)}: give a {kind}.")
        nearest = self._nearest(number)
        spacing = float(self.step or self.high - self.low) or math.inf
        return nearest if nearest != number and is_rounding_of(number, nearest, spacing) else number

    def contains(self, value: float) -> bool:
        return self._nearest(value) == value

    def has_place_for(self, value: float) -> bool:
        """Tell whether a model could take an old result's value."""
        return value > 0 or not self.log

    def end_at(self, value: float) -> int:
        """Return -1 at the lower bound, 1 at the upper, or 0. A search may stop a hair short."""
        for side, end in ((-1, self.low), (1, self._nearest(self.high))):
            hair = (
                0 if self.step else 1e-4 * min(self.high - self.low, end if self.log else math.inf)
            )
            if abs(value - end) <= hair:
                return side
        return 0

    def _nearest(self, value: float) -> float:
        value = float(min(max(value, self.low), self.high))
        return value if self._steps is None else self._steps.at(self._steps.index(value))

    def present(self, value: float) -> Any:
        """Return a stored value as the user's function takes it."""
        return value

    def label(self, value: float) -> Any:
        """Return a stored value as JSON holds it."""
        return self.present(value)

    def describe(self) -> dict[str, Any]:
        low, high = self.label(float(self.low)), self.label(float(self.high))
        kind = type(self).__name__.lower()
        description = {"type": kind, "low": low, "high": high, "log": bool(self.log)}
        if self.step is not None and self.step != type(self).step:
            description["step"] = self.label(float(self.step))
        return description

    @cached_property
    def scale(self) -> tuple[bool, float, float]:
        """Whether the cube holds the logarithm, and the start and span of its unit interval."""
        start, end = float(self.low), float(self.high)
        if self._steps is not None:  # so that the two ends are drawn as often as their neighbours
            margin = self._steps.size / 2
            start -= min(margin, start / 2) if self.log else margin
            end = self._steps.last + margin
        if self.log:
            return True, math.log(start), (math.log(end) - math.log(start)) or 1.0
        return False, start, (end - start) or abs(start) or 1.0

    def features(self, values: Array) -> Array:
        return values[:, None]

    def numbers(self, values: Array) -> Array:
        """Return the values as arithmetic sees them."""
        return values

    def nearest(self, numbers: Array) -> Array:
        """Return the value whose number is nearest each of these."""
        numbers = np.clip(numbers, self.low, self.high)
        return numbers if self._steps is None else self._steps.nearest(numbers)

    def decode(self, columns: Array) -> Array:
        log, start, span = self.scale
        unit = columns[:, 0]
        values = np.exp(start + span * unit) if log else start + span * unit
        return self.nearest(np.where(unit <= 0, self.low, np.where(unit >= 1, self.high, values)))

    def spread(self, unit: Array) -> Array:
        """Map uniform numbers to values."""
        return self.decode(unit[:, None])

    def value(self, level: int) -> float:
        """Return one of a finite number of values, counting from 0."""
        return float(self.low) if self._steps is None else self._steps.at(level)

    def neighbours(self, value: float) -> list[float]:
        if self._steps is None:
            return []
        level = self._steps.index(value)
        return [self.value(level + hop) for hop in HOPS if 0 <= level + hop < self.levels]


@public
@dataclass(frozen=True, repr=False)
class Real(_Range):
    """A real number.

    Args:
        low: The least value.
        high: The greatest value. If it equals `low`, the variable is held fixed.
        log: Whether to search evenly over decades.
        step: Allows only low, low + step, …, which read as typed: 0.3, not 0.30000000000000004.
        scatter: The normal deviation of a part from its nominal value: in its units, or a
            percentage such as "2%". With equal bounds, the variable is an uncertain input.
        when: The values of a `Choice` or an `Integer` for which it matters, as in
            `{"core": "ferrite"}` or `{"layers": [2, 3]}`. Elsewhere `f` gets `low`.

    Example:
        >>> bounds = {"gap": Real(1e-6, 1e-2, log=True), "sheet": Real(0.5, 3, step=0.1)}
    """

    scatter: float | str | None = field(default=None, kw_only=True)

    @cached_property
    def _scatter(self) -> tuple[float, float]:
        """The deviation in the variable's units, and as a share of its value."""
        if not isinstance(self.scatter, str):
            absolute = 0 if self.scatter is None else self.scatter
            return float(absolute) if is_number(absolute) else math.nan, 0.0
        found = _PERCENTAGE.fullmatch(self.scatter)
        return 0.0, as_float(found[1]) / 100 if found else math.nan

    @property
    def scatters(self) -> bool:
        return bool(self.deviation(max(abs(self.low), abs(self.high))) > 0)

    def deviation(self, nominal: Any) -> Any:
        absolute, share = self._scatter
        return absolute + share * abs(nominal)

    def of_parts(self) -> "Real":
        """Return the range of the parts."""
        if not self.scatters:
            return self
        ends = [e + REACH * s * self.deviation(e) for e in (self.low, self.high) for s in (-1, 1)]
        return Real(float(min(ends)), float(max(ends)), self.log)

    def check(self, name: str) -> None:
        super().check(name)
        if not all(0 <= each < math.inf for each in self._scatter):
            raise ValueError(
                f"{name} has scatter {quoted(self.scatter)}: give a deviation of 0 or more, as a "
                'number in its units or as a percentage such as "2%".'
            )
        parts = self.of_parts()
        crosses = parts.low < 0 < parts.high and not self.low < 0 < self.high
        if crosses or (self.log and parts.low <= 0):
            raise ValueError(
                f"{name} has scatter {quoted(self.scatter)}, and parts lie up to {REACH:g} "
                f"deviations out, from {parts.low:g} to {parts.high:g}, so they would cross 0. "
                "Give a smaller scatter, a percentage under 25, or bounds further from 0."
            )


@public
@dataclass(frozen=True, repr=False)
class Integer(_Range):
    """A whole number.

    Args:
        low: The least value.
        high: The greatest value, which is included.
        log: Whether to search evenly over decades.
        step: Allows only low, low + step, ….
        when: The values of other variables for which it matters, as for `Real`.

    Example:
        >>> bounds = {"ribs": Integer(0, 4), "poles": Integer(2, 12, step=2)}
    """

    step: int = field(default=1, kw_only=True)

    def _check_step(self, name: str) -> None:
        if any(end != int(end) or abs(end) > 2**53 for end in (self.low, self.high)):
            raise ValueError(
                f"{name} has bounds {(self.low, self.high)}: give whole numbers within ±2**53."
            )
        if not is_number(self.step) or self.step < 1 or self.step % 1:
            raise ValueError(
                f"{name} has step {quoted(self.step)}: give a whole number above 0, or use Real."
            )

    def admit(self, value: Any, name: str) -> float:
        number = super().admit(value, name)
        if not number.is_integer():
            raise ValueError(f"{name} is {quoted(value)}: give a whole number.")
        return number

    def present(self, value: float) -> int | float:
        """An old result may be from before the variable was whole."""
        return int(value) if value % 1 == 0 else value
