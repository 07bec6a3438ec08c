"""Linear equalities, solved for some of the variables so that the others are free."""

import math

import numpy as np

from kgdet.space.box import Box
from kgdet.space.rules import Rules
from kgdet.support.arrays import Array

_NEGLIGIBLE = 1e-10  # of an equation's largest term: what elimination leaves by rounding


class Equalities:
    """Gauss–Jordan elimination, which gives each independent equality a variable to settle.

    Attributes:
        free: The variables that no equality settles.
        settled: The others.
    """

    def __init__(self, box: Box, rules: Rules) -> None:
        self._variables, self._rules = box.variables, rules
        d = len(box.variables)
        spans = np.ptp(rules.numbers(box.draw(np.linspace(np.zeros(d), 1, 1001))), axis=0)
        levels = np.array([variable.levels for variable in box.variables], dtype=float)
        equations, pivots = rules.equations.copy(), {}
        largest = (np.abs(equations[:, :-1]) * spans).max(axis=1)
        for row, equation in enumerate(equations):
            sway = np.abs(equation[:-1]) * spans
            usable = sway > _NEGLIGIBLE * largest[row]
            if not usable.any():
                continue
            # A real can take up any remainder, and the widest does so most often. Failing that,
            # the variable with the finest steps has the best chance.
            real = usable & (levels == math.inf)
            merit = (
                sway * real if real.any() else usable * levels.clip(max=2**53) / (sway + ~usable)
            )
            pivots[row] = pivot = int(merit.argmax())
            equation /= equation[pivot]
            others = np.arange(len(equations)) != row
            equations[others] -= np.outer(equations[others, pivot], equation)
        self.settled = list(pivots.values())
        self.free = [i for i in range(d) if i not in self.settled]
        self._solved = equations[list(pivots)]

    def complete(self, points: Array) -> Array:
        """Set the settled variables from the free ones, as nearly as their bounds and steps let."""
        if not self.settled:
            return points
        free, points = self._rules.numbers(points)[:, self.free], points.copy()
        for index, equation in zip(self.settled, self._solved, strict=True):
            wanted = -equation[-1] - (free * equation[self.free]).sum(axis=1)
            points[:, index] = self._variables[index].nearest(wanted)
        return points
