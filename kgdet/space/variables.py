"""The kinds of variable.

A variable holds each value as one float: the number itself, or for a `Choice` the option's index.
Its features are the columns that a model sees, and its `scale` maps those to the unit cube.
"""

import math
import numbers
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from kgdet.space.cells import fitting_options, is_missing, is_rounding_of, without_address
from kgdet.space.steps import Steps
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.storage import public, version_of

_HOPS = (-4, -2, -1, 1, 2, 4)  # how many steps away a value's neighbours lie


@dataclass(frozen=True)
class _Stored:
    """Pickles a variable as its arguments. One that an old pickle lacks keeps its default."""

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 1} | {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version_of(state, self, newest=1)
        vars(self).update({name: state[name] for name in state.keys() - {"version"}})


@dataclass(frozen=True)
class _Range(_Stored):
    low: float
    high: float
    log: bool = False
    step: float | None = field(default=None, kw_only=True)

    columns = 1
    ordered = True

    def __post_init__(self) -> None:
        if self.log and not isinstance(self.log, bool | np.bool_):
            warnings.warn(
                f"The third argument of {type(self).__name__} is `log`, so {quoted(self.log)} "
                "asks for a log scale. If that is meant, write log=True. For a step, write "
                "step=…, and for an even scale, leave it out.",
                stacklevel=3,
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
        if not math.isfinite(_float(self.high) - _float(self.low)):
            raise ValueError(f"{name} has bounds {quoted(ends)}: give finite numbers.")
        if self.low > self.high:
            raise ValueError(f"{name} has low {self.low} above high {self.high}: swap them.")
        if self.log and self.low <= 0:
            raise ValueError(f"{name} is on a log scale from {self.low}: give a low above 0.")
        self._check_step(name)

    def _check_step(self, name: str) -> None:
        if self.step is None:
            return
        if not _is_number(self.step) or self.step <= 0:
            raise ValueError(f"{name} has step {quoted(self.step)}: give a number above 0.")
        if self.step < 4 * math.ulp(max(abs(self.low), abs(self.high))):
            raise ValueError(f"{name} has step {self.step}, too fine for a float: leave it out.")

    def admit(self, value: Any, name: str) -> float:
        """Return a user's value as it is stored. It may lie outside the bounds, or off the steps.

        One that misses them only by rounding is put on them.
        """
        number = _float(value)
        if not math.isfinite(number) or (self.log and number <= 0):
            kind = "positive number, since its scale is log" if self.log else "finite number"
            raise ValueError(f"{name} is {quoted(value)}: give a {kind}.")
        nearest = self._nearest(number)
        spacing = float(self.step or self.high - self.low) or math.inf
        return nearest if nearest != number and is_rounding_of(number, nearest, spacing) else number

    def contains(self, value: float) -> bool:
        return self._nearest(value) == value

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
        return [self.value(level + hop) for hop in _HOPS if 0 <= level + hop < self.levels]


@public
@dataclass(frozen=True)
class Real(_Range):
    """A real number.

    Args:
        low: The least value.
        high: The greatest value. If it equals `low`, the variable is held fixed.
        log: Whether to search evenly over decades.
        step: Allows only low, low + step, …, which read as typed: 0.3, not 0.30000000000000004.

    Example:
        >>> bounds = {"gap": Real(1e-6, 1e-2, log=True), "sheet": Real(0.5, 3, step=0.1)}
    """


@public
@dataclass(frozen=True)
class Integer(_Range):
    """A whole number.

    Args:
        low: The least value.
        high: The greatest value, which is included.
        log: Whether to search evenly over decades.
        step: Allows only low, low + step, ….

    Example:
        >>> bounds = {"ribs": Integer(0, 4), "poles": Integer(2, 12, step=2)}
    """

    step: int = field(default=1, kw_only=True)

    def _check_step(self, name: str) -> None:
        if any(end != int(end) or abs(end) > 2**53 for end in (self.low, self.high)):
            raise ValueError(
                f"{name} has bounds {(self.low, self.high)}: give whole numbers within ±2**53."
            )
        if not _is_number(self.step) or self.step < 1 or self.step % 1:
            raise ValueError(
                f"{name} has step {quoted(self.step)}: give a whole number above 0, or use Real."
            )

    def admit(self, value: Any, name: str) -> float:
        number = super().admit(value, name)
        if not number.is_integer():
            raise ValueError(f"{name} is {quoted(value)}: give a whole number.")
        return number

    def present(self, value: float) -> int:
        return int(value)


@public
@dataclass(frozen=True)
class Choice(_Stored):
    """One of a list of options.

    Args:
        options: The options, of any type.
        ordered: Whether neighbours in the list are alike, so that the model takes the choice as
            one dimension. If all the options are numbers, they are spaced by their values.

    Example:
        >>> bounds = {"metal": Choice(["steel", "brass"]), "bolt": Choice([4, 5, 8], ordered=True)}
    """

    options: Sequence[Any]
    ordered: bool = field(default=False, kw_only=True)

    log = False

    def __post_init__(self) -> None:
        if isinstance(self.options, str | set | frozenset) or not np.iterable(self.options):
            raise TypeError(f"Choice takes a list of options, not {quoted(self.options)}.")
        if not isinstance(self.ordered, bool | np.bool_):
            raise TypeError(f"ordered is {quoted(self.ordered)}: give True or False.")
        object.__setattr__(self, "options", tuple(self.options))

    @property
    def levels(self) -> int:
        return len(self.options)

    @property
    def columns(self) -> int:
        return 1 if self.ordered else self.levels

    @cached_property
    def numeric(self) -> bool:
        """Whether arithmetic can take the options. True and False count as 1 and 0."""
        return all(isinstance(o, bool | np.bool_) or _is_number(o) for o in self.options)

    @cached_property
    def _positions(self) -> Array:
        return np.array(self.options if self.numeric else range(self.levels), dtype=float)

    @cached_property
    def _by_position(self) -> np.ndarray:
        return np.argsort(self._positions, kind="stable")

    @cached_property
    def _hashed(self) -> dict[Any, int]:
        indices: dict[Any, int] = {}
        for index, option in enumerate(self.options):
            with suppress(TypeError):
                indices.setdefault((type(option), option), index)
        return indices

    @cached_property
    def _labels(self) -> list[Any]:
        labels = [_label(option) for option in self.options]
        counts = Counter(map(repr, labels))
        return [f"{each} #{i}" if counts[repr(each)] > 1 else each for i, each in enumerate(labels)]

    def check(self, name: str) -> None:
        if not self.options:
            raise ValueError(f"{name} is a Choice of nothing: give at least one option.")
        places: dict[float, int] = {}
        for index, option in enumerate(self.options):
            shares_place = places.setdefault(self._positions[index], index) != index
            if self._find(option) != index or (self.ordered and shares_place):
                raise ValueError(f"{name} has the option {quoted(option)} twice: give each once.")

    def _find(self, value: Any) -> int | None:
        """Return the index of the option that equals the value, of the same type if possible."""
        with suppress(TypeError, KeyError):
            return self._hashed[type(value), value]
        equal = [i for i, each in enumerate(self.options) if each is value or _equal(each, value)]
        alike = [i for i in equal if type(self.options[i]) is type(value)]
        return next(iter(alike + equal), None)

    def admit(self, value: Any, name: str) -> float:
        """Return the index of the option that the value is, or was before a table held it."""
        if (index := self._find(value)) is not None:
            return float(index)
        fits = fitting_options(self.options, value)
        if not fits and isinstance(value, str) and value in self._labels:
            fits = [self._labels.index(value)]
        if len(fits) == 1:
            return float(fits[0])
        if not fits:
            raise ValueError(f"{name} is {quoted(value)}: give one of {quoted([*self.options])}.")
        doubt = (
            f"could be any of {quoted([self.options[i] for i in fits])}, since a table reads "
            "them alike. Read the file as text, with dtype=str and keep_default_na=False"
        )
        index = self._find(None)
        if index is None or not isinstance(value, float) or not is_missing(value):
            raise ValueError(f"{name} is {quoted(value)}, which {doubt}.")
        # A data frame holds None as NaN, with no file involved.
        warnings.warn(f"NaN is taken for the option None, but {doubt}.", stacklevel=2)
        return float(index)

    def contains(self, value: float) -> bool:
        return True

    def present(self, value: float) -> Any:
        return self.options[int(value)]

    def label(self, value: float) -> Any:
        return self._labels[int(value)]

    def describe(self) -> dict[str, Any]:
        description = {"type": "choice", "options": [*self._labels]}
        return description | {"ordered": True} if self.ordered else description

    @property
    def scale(self) -> tuple[bool, float, float]:
        if not self.ordered:
            return False, 0.0, 1.0
        return False, self._positions.min(), np.ptp(self._positions) or 1.0

    def features(self, values: Array) -> Array:
        if self.ordered:
            return self.numbers(values)[:, None]
        return (values[:, None] == np.arange(self.levels)).astype(float)

    def numbers(self, values: Array) -> Array:
        return self._positions[values.astype(int)]

    def nearest(self, numbers: Array) -> Array:
        rising = self._positions[self._by_position]
        ranks = np.searchsorted(rising[:-1] + np.diff(rising) / 2, numbers)
        return self._by_position[ranks].astype(float)

    def decode(self, columns: Array) -> Array:
        if not self.ordered:
            return columns.argmax(axis=1).astype(float)
        _, start, span = self.scale
        return self.nearest(start + span * columns[:, 0])

    def spread(self, unit: Array) -> Array:
        ranks = np.minimum(np.floor(unit * self.levels), self.levels - 1)
        return self._by_position[ranks.astype(int)].astype(float) if self.ordered else ranks

    def value(self, level: int) -> float:
        return float(level)

    def neighbours(self, value: float) -> list[float]:
        if not self.ordered:
            return [other for other in range(self.levels) if other != value]
        rank = np.flatnonzero(self._by_position == value)[0]
        return [self._by_position[rank + hop] for hop in _HOPS if 0 <= rank + hop < self.levels]


Variable = Real | Integer | Choice


def described(description: dict[str, Any]) -> Variable:
    """Return the variable that `describe` gave this for."""
    arguments = dict(description)
    kinds = {"real": Real, "integer": Integer, "choice": Choice}
    if (kind := arguments.pop("type")) not in kinds:
        raise ValueError(f"a variable's type is {quoted(kind)}: give one of {[*kinds]}.")
    return kinds[kind](**arguments)


def _float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and math.isfinite(_float(value))


def _equal(option: Any, value: Any) -> bool:
    with suppress(TypeError, ValueError, RuntimeError):  # arrays have no single truth value
        return bool(option == value)
    with suppress(TypeError):  # and pandas.NA has none at all
        return np.array_equal(option, value)
    return False


def _label(option: Any) -> Any:
    """Return the option if JSON holds it, or else a name for it that is the same in every run."""
    option = option.item() if isinstance(option, np.generic) else option
    if option is None or type(option) in (str, bool, int):
        return option
    if type(option) is float and math.isfinite(option):
        return option
    if isinstance(option, set | frozenset):
        return repr(sorted(map(repr, option)))
    return getattr(option, "__qualname__", None) or without_address(repr(option))
