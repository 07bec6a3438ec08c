"""Points that are rounded between `ask` and `tell`, as when they are typed into a solver."""

import math
from dataclasses import dataclass

import numpy as np

from kgdet.space.space import Point, Space
from kgdet.space.variables import Choice, Variable
from kgdet.support.arrays import Array

# A told value this near an asked one, in the unit cube, is that value after a trip through text.
_NOISE = 1e-5
_HALF = 0.5 + 1e-9  # a tie may round either way


def original_of(told: Point, asked: list[Point], space: Space) -> Point | None:
    """Return the nearest of the asked points whose values round to the digits told."""
    if told in asked:
        return told
    if not asked:
        return None
    offsets = np.abs(space.encode(asked) - space.encode([told]))
    slack = [_slack(variable, value) for variable, value in zip(space.variables, told, strict=True)]
    rounds = np.abs(np.subtract(asked, told)) <= slack
    matches = np.flatnonzero((rounds[:, space.groups] | (offsets <= _NOISE)).all(axis=1))
    return asked[matches[offsets[matches].max(axis=1).argmin()]] if len(matches) else None


@dataclass(frozen=True)
class Rounding:
    """The coarsest rounding that fits the points told, to decimals or to significant digits.

    Attributes:
        digits: For each real variable's index, the power of ten of the last digit told, and the
            most significant digits told. It is empty until a point comes back rounded.
    """

    digits: dict[int, tuple[int, int]]

    def after(self, asked: Point, told: Point, space: Space) -> "Rounding":
        """Return the rounding once this pair is seen too."""
        if not self.digits and asked == told:
            return self
        digits = {}
        for index, variable in enumerate(space.variables):
            if variable.levels < math.inf:
                continue
            value = told[index]
            place = _last_place(variable, value)
            count = int(_leading_place(np.array(value))) - place + 1 if value else 1
            # An error past what was seen so far shows a change of habit, so the past is dropped.
            if self.digits and abs(asked[index] - value) <= _HALF * self._unit(index, value):
                before = self.digits[index]
                place, count = min(place, before[0]), max(count, before[1])
            digits[index] = place, count
        return Rounding(digits)

    def merges(self, point: Point, known: Array) -> np.ndarray:
        """Mark, for each known point and variable, whether the two could be told as one value."""
        same = np.zeros(known.shape, dtype=bool)
        for index in self.digits:
            values = known[:, index]
            unit = self._unit(index, values)
            centres = np.array([values, np.round(values / unit) * unit])
            same[:, index] = np.abs(centres - point[index]).min(axis=0) <= _HALF * unit
        return same

    def _unit(self, index: int, values: Array | float) -> Array:
        place, count = self.digits[index]
        return 10.0 ** np.maximum(place, _leading_place(np.asarray(values)) - count + 1)


def _slack(variable: Variable, told: float) -> float:
    """Return how far from the told value the asked one may lie."""
    if isinstance(variable, Choice) or (variable.levels < math.inf and variable.contains(told)):
        return 0.0  # one level is not a rounding of another
    return _HALF * 10.0 ** _last_place(variable, told) + _single_error(told)


def _last_place(variable: Variable, value: float) -> int:
    """Return the power of ten of the value's last digit."""
    assert not isinstance(variable, Choice)
    # Fifteen digits leave out the noise of arithmetic, as in 3 * 0.1.
    number = np.float32(value) if _single_error(value) else float(f"{value:.15g}")
    mantissa, exponent = np.format_float_scientific(number, trim="-").split("e")
    place = int(exponent) - len(mantissa.partition(".")[2])
    if value and place < 0:
        return place
    # A whole number does not show which of its zeros count. Nobody rounds a range to its two ends.
    coarsest = math.floor(math.log10((variable.high - variable.low) / 2 or 1))
    return min(place, coarsest) if value else coarsest


def _leading_place(values: Array) -> Array:
    return np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))


def _single_error(value: float) -> float:
    """Return the error that float32 may have left in the value, or 0 if it cannot have."""
    fits = 1e-37 < abs(value) < 1e38 and float(np.float32(value)) == value
    return float(np.spacing(np.float32(abs(value)))) / 2 if fits else 0.0
