"""Following the slopes of the rules: onto their border, along it, and away from it.

Only the reals move. The slopes are differences, so that texts and functions are treated alike.
"""

from collections.abc import Callable

import numpy as np

from kgdet.space.box import Box
from kgdet.space.rules import Rules
from kgdet.support.arrays import Array
from kgdet.support.sqp import Linearised, TrustRegion

Differentiable = Callable[[Array], tuple[float, Array]]

# A row that is moved to a border stops this far inside, in units of the rule's typical size, so
# that it obeys the rule in any order of arithmetic and after a text of ten digits.
_MARGIN = 2e-9
_DIFFERENCE = 1e-7  # near the root of a float's precision, where the two errors balance
_NEWTON_STEPS, _CENTRING_STEPS = 6, 30


class Border:
    """The rules that say how far a point is from being allowed, on rows of the unit cube."""

    def __init__(self, box: Box, rules: Rules) -> None:
        self._box, self._rules = box, rules
        self._real, self._equality = np.flatnonzero(box.real), rules.equality[rules.graded]
        self._has_slopes = len(self._real) > 0 and len(self._equality) > 0

    def margins(self, cube: Array) -> tuple[Array, Array]:
        """Return the rules' values that must be 0, and those that must be at least 0."""
        room = -self._excess(cube, exactly=False)
        return room[:, self._equality], room[:, ~self._equality]

    def project(self, cube: Array) -> Array:
        """Move rows just inside the borders that they cross or touch, by Newton's method."""
        if not self._has_slopes:
            return cube
        cube, rows = cube.copy(), np.arange(len(cube))
        active = np.tile(self._equality, (len(cube), 1))
        movable = np.ones((len(cube), len(self._real)), dtype=bool)
        for _ in range(_NEWTON_STEPS):
            excess = self._excess(cube[rows])
            wanted = np.where(np.isfinite(excess), excess + _MARGIN * ~self._equality, 0)
            unmet = np.where(self._equality, np.abs(wanted) > 1e-15, wanted > _MARGIN / 2)
            active[rows] |= unmet
            going = unmet.any(axis=1)
            if not going.any():
                break
            rows, wanted = rows[going], wanted[going]
            slopes = self._linearised(cube[rows])[1] * active[rows, :, None] * movable[rows, None]
            step = np.linalg.pinv(slopes, rtol=_DIFFERENCE) @ (wanted * active[rows])[..., None]
            moved = cube[np.ix_(rows, self._real)] - step[..., 0]
            movable[rows] &= (moved >= 0) & (moved <= 1)
            cube[np.ix_(rows, self._real)] = np.clip(moved, 0, 1)
        return cube

    def climb(
        self, f: Differentiable, start: Array, first_step: Array, steps: int, tolerance: float
    ) -> Array:
        """Return a local maximum within the rules of `f`, which gives a row's value and gradient.

        It stops once a step gains less than `tolerance`, and may then be a little outside.
        """
        if not self._has_slopes:
            return start
        height, slope = f(start)
        steepness = np.linalg.norm((slope * first_step)[self._real])
        if not (np.isfinite(height) and 0 < steepness < np.inf):
            return start
        rules, equalities = self._distances(start), int(self._equality.sum())

        def problem(row: Array) -> tuple[Array, Array]:
            (value, gradient), (margins, slopes) = f(row), rules(row)
            gain = (value - height) / steepness
            return np.append(gain, margins), np.vstack([gradient / steepness, slopes])

        region = TrustRegion(start, self._box.real, first_step, reach=np.inf)
        return region.maximize(problem, steps, min(tolerance / steepness, 1e-3), 1, equalities)

    def centre(self, start: Array) -> Array:
        """Return the Chebyshev centre: the row with the most room to each inequality and bound."""
        if not self._has_slopes:
            return start
        rules, equalities = self._distances(start), int(self._equality.sum())
        faces = np.eye(len(start))[self._real]
        # A rule that the reals do not move need only hold.
        kept = np.append([False] * equalities, rules(start)[1][equalities:].any(axis=1))
        order = np.argsort(~kept.astype(bool), kind="stable")

        def problem(row: Array) -> tuple[Array, Array]:
            margins, slopes = rules(row)
            values = np.concatenate([faces @ row, 1 - faces @ row, margins[order]])
            return values, np.vstack([faces, -faces, slopes[order]])

        region = TrustRegion(start, self._box.real, np.ones(len(start)))
        gains = 2 * len(faces) + int(kept.sum())
        return region.maximize(problem, _CENTRING_STEPS, 1e-12, gains, equalities)

    def _distances(self, start: Array) -> Linearised:
        """Return the margins, equalities first, in units of their slopes at the start."""
        order = np.argsort(~self._equality, kind="stable")

        def excesses(row: Array) -> tuple[Array, Array]:
            (excess,), (slopes,) = self._linearised(row[None])
            gradients = np.zeros((len(order), len(row)))
            gradients[:, self._real] = slopes
            return excess[order], gradients[order]

        lengths = np.linalg.norm(excesses(start)[1], axis=1)
        units = -np.where(lengths > 0, lengths, 1)

        def distances(row: Array) -> tuple[Array, Array]:
            excess, gradients = excesses(row)
            return excess / units, gradients / units[:, None]

        return distances

    def _excess(self, cube: Array, *, exactly: bool = True) -> Array:
        return self._rules.excess(self._box.values(cube), exactly=exactly)[:, self._rules.graded]

    def _linearised(self, cube: Array) -> tuple[Array, Array]:
        """Return the excesses, and their `rows × rules × reals` differences within the box."""
        count = len(self._real)
        steps = np.where(cube[:, self._real] > 0.5, -_DIFFERENCE, _DIFFERENCE)
        shifted = np.repeat(cube[:, None], 1 + count, axis=1)
        shifted[:, 1 + np.arange(count), self._real] += steps
        found = self._excess(shifted.reshape(-1, cube.shape[1]), exactly=False)
        found = found.reshape(len(cube), 1 + count, -1)
        with np.errstate(all="ignore"):
            slopes = (found[:, 1:] - found[:, :1]) / steps[..., None]
        return found[:, 0], np.where(np.isfinite(slopes), slopes, 0).transpose(0, 2, 1)
