"""The variable that is one of a list of options, and all the kinds together.

A variable holds each value as one float: the number itself, or for a `Choice` the option's index.
Its features are the columns that a model sees, and its `scale` maps those to the unit cube.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kgdet.space.cells import fitting_options, without_address
from kgdet.space.ranges import HOPS, Integer, Picklable, Real, is_number
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.storage import public

# A function is printed as <ufunc 'sin'> until it gains a name, and 1.0 as np.float64(1.0) from 2.0.
_BY_VERSION = re.compile(
    r"<ufunc '([^']*)'>|<(?:built-in |cy)?function (\w+)>|\bnp\.(True|False)_"
    r"|\bnp\.(?:u?int\d+|float\d+|str_)\(([^()]*)\)"
)


@public
@dataclass(frozen=True, repr=False)
class Choice(Picklable):
    """One of a list of options.

    Args:
        options: The options, of any type.
        ordered: Whether neighbours in the list are alike, so that the model takes the choice as
            one dimension. If all the options are numbers, they are spaced by their values.
        when: The values of other variables for which it matters, as for `Real`. Elsewhere `f` gets
            the first option.

    Example:
        >>> bounds = {"metal": Choice(["steel", "brass"]), "bolt": Choice([4, 5, 8], ordered=True)}
    """

    options: Sequence[Any]
    ordered: bool = field(default=False, kw_only=True)
    # The labels of a journal's options that are gone. Their places follow those of the others.
    gone: tuple[Any, ...] = field(default=(), init=False, compare=False)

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
        return all(isinstance(o, bool | np.bool_) or is_number(o) for o in self.options)

    @cached_property
    def _positions(self) -> Array:
        return np.array(self.options if self.numeric else range(self.levels), dtype=float)

    @cached_property
    def _numbers(self) -> Array:
        """Those and the options' that are gone, so that their results keep their scores."""
        return np.append(self._positions, [each if is_number(each) else 0 for each in self.gone])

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
            if self.find(option) != index or (self.ordered and shares_place):
                raise ValueError(f"{name} has the option {quoted(option)} twice: give each once.")

    def find(self, value: Any) -> int | None:
        """Return the index of the option that equals the value, of the same type if possible."""
        with suppress(TypeError, KeyError):
            return self._hashed[type(value), value]
        equal = [i for i, each in enumerate(self.options) if each is value or _equal(each, value)]
        alike = [i for i in equal if type(self.options[i]) is type(value)]
        return next(iter(alike + equal), None)

    def admit(self, value: Any, name: str) -> float:
        """Return the index of the option that the value is, or was before a table held it."""
        if (index := self.find(value)) is not None:
            return float(index)
        fits = fitting_options(self.options, value)
        if not fits and isinstance(value, str):
            label = versionless(value)
            fits = [i for i, each in enumerate(self._labels) if versionless(each) == label]
        if len(fits) == 1:
            return float(fits[0])
        if not fits:
            raise ValueError(f"{name} is {quoted(value)}: give one of {quoted([*self.options])}.")
        raise ValueError(
            f"{name} is {quoted(value)}, which could be any of "
            f"{quoted([self.options[i] for i in fits])}, since a table reads them alike. Read the "
            "file as text, with dtype=str and keep_default_na=False, or give a list of dicts."
        )

    def contains(self, value: float) -> bool:
        return value < self.levels

    def has_place_for(self, value: float) -> bool:
        return value < len(self.options)

    def present(self, value: float) -> Any:
        index = int(value)
        return self.options[index] if index < len(self.options) else self.label(index)

    def label(self, value: float) -> Any:
        return ([*self._labels, *self.gone] if self.gone else self._labels)[int(value)]

    def place_of_label(self, label: Any) -> int | None:
        return next((self._places[key] for key in _keys(label) if key in self._places), None)

    @cached_property
    def _places(self) -> dict[Any, int]:
        labels = reversed([*enumerate([*self._labels, *self.gone])])
        return {key: index for index, label in labels for key in _keys(label)}

    def remembering(self, labels: Iterable[Any]) -> "Choice":
        """Return the choice that also has a place for each of these."""
        new = {_keys(label)[1]: label for label in labels if self.place_of_label(label) is None}
        if not new:
            return self
        twin = replace(self)
        object.__setattr__(twin, "gone", (*self.gone, *new.values()))
        return twin

    @property
    def has_numbered_labels(self) -> bool:
        """Whether some options are known only by their places, as two lambdas are."""
        return self._labels != [*map(_label, self.options)]

    def describe(self) -> dict[str, Any]:
        description = {"type": "choice", "options": [*self._labels]}
        return description | {"ordered": True} if self.ordered else description

    @property
    def scale(self) -> tuple[bool, Any, Any]:
        if not self.ordered:
            return False, 0.0, 1.0
        return False, self._positions.min(), np.ptp(self._positions) or 1.0

    def features(self, values: Array) -> Array:
        if self.ordered:
            return self.numbers(values)[:, None]
        return (values[:, None] == np.arange(self.levels)).astype(float)

    def numbers(self, values: Array) -> Array:
        return self._numbers[values.astype(int)]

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
        return [self._by_position[rank + hop] for hop in HOPS if 0 <= rank + hop < self.levels]


def versionless(label: Any) -> Any:
    """Return a label, or a description with labels, less what differs between NumPy's versions."""
    if isinstance(label, dict):
        return {key: versionless(each) for key, each in label.items()}
    if isinstance(label, list):
        return [versionless(each) for each in label]
    return (
        _BY_VERSION.sub(lambda found: found[found.lastindex or 0], label)
        if isinstance(label, str)
        else label
    )


def _keys(label: Any) -> list[tuple[Any, Any]]:
    """1 stands for 1.0 where it is no option itself, and never for True."""
    return [(kind, versionless(label)) for kind in (type(label), isinstance(label, bool))]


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


__all__ = ["Choice", "Integer", "Real", "Variable", "described"]

Variable = Real | Integer | Choice


def described(description: dict[str, Any]) -> Variable:
    """Return the variable that `describe` gave this for."""
    arguments = dict(description)
    kinds = {"real": Real, "integer": Integer, "choice": Choice}
    if (kind := arguments.pop("type")) not in kinds:
        raise ValueError(f"a variable's type is {quoted(kind)}: give one of {[*kinds]}.")
    return kinds[kind](**arguments)
