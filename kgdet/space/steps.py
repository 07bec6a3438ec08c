"""The values low, low + step, …, each the float that a person would type for it."""

import math
from fractions import Fraction

import numpy as np

from kgdet.support.arrays import Array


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
