"""Following the slopes of the rules: onto their border, along it, and away from it.

Only the reals move. The slopes are differences, so that texts and functions are treated alike.
"""

from collections.abc import Callable

import numpy as np

from kgdet.space.box import Box
from kgdet.space.rules import Rules
from kgdet.support.arrays import Array

Differentiable = Callable[[Array], tuple[float, Array]]

# A row that is moved to a border stops this far inside, in units of the rule's typical size, so
# that it obeys the rule in any order of arithmetic and after a text of ten digits.
_MARGIN = 2e-9
_DIFFERENCE = 1e-7  # near the root of a float's precision, where the two errors balance
_NEWTON_STEPS, _CENTRING_STEPS = 6, 30
_UNDEFINED = 1e6  # the excess that stands for NaN or inf, from which a line search can retreat


class Border:
    """The rules that say how far a point is from being allowed, on rows of the unit cube."""

    def __init__(self, box: Box, rules: Rules) -> None:
        self._box, self._rules = box, rules
        self._real, self._equality = np.flatnonzero(box.real), rules.equality[rules.graded]
        self._has_slopes = len(self._real) > 0 and len(self._equality) > 0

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
            rows, excess, wanted = rows[going], excess[going], wanted[going]
            slopes = self._slopes(cube[rows], excess) * active[rows, :, None] * movable[rows, None]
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
        scale = first_step[self._real]
        height, slope = f(start)
        steepness = np.linalg.norm(slope[self._real] * scale)
        if not (np.isfinite(height) and 0 < steepness < np.inf):
            return start

        def loss(move: Array) -> tuple[float, Array]:
            value, gradient = f(self._moved(start, move * scale))
            if not (np.isfinite(value) and np.isfinite(gradient).all()):
                return _UNDEFINED, np.zeros_like(move)
            return (height - value) / steepness, -gradient[self._real] * scale / steepness

        precision = min(tolerance / steepness, 1e-3)
        return self.project(self._solve(loss, start, scale, steps, precision)[None])[0]

    def centre(self, start: Array) -> Array:
        """Return the row with the most room to every inequality and bound, or the least lack."""
        if not self._has_slopes:
            return start
        slope = np.append(np.zeros(len(self._real)), -1)
        scale = np.ones(len(self._real))
        return self._solve(lambda z: (-z[-1], slope), start, scale, _CENTRING_STEPS, 1e-12, room=1)

    def _solve(
        self,
        loss: Differentiable,
        start: Array,
        scale: Array,
        steps: int,
        precision: float,
        room: int = 0,
    ) -> Array:
        """Minimise by SLSQP over a move of the reals, in units of `scale`, and return its end.

        With `room=1` there is a last unknown: the distance to keep from inequalities and bounds.
        """
        from scipy.optimize import minimize  # slow to import, and reading a journal needs none

        d, origin = len(scale), start[self._real]
        slopes = self._slopes_at(start)
        lengths = np.linalg.norm(slopes, axis=1)
        units = np.where(lengths > 0, lengths, 1)  # that make each excess a distance, roughly
        # The bounds are rows after the rules, since SciPy warns when it oversteps its own.
        inequalities = np.append(~self._equality, [True] * 2 * d)
        equalities = np.flatnonzero(self._equality)
        equalities = equalities[_independent(slopes[equalities] / units[equalities, None])]
        kept = np.outer(inequalities & np.append(lengths > 0, [True] * 2 * d), np.ones(room))

        def slack(z: Array, rows: np.ndarray) -> Array:
            move = z[:d] * scale
            excess = self._excess(self._moved(start, move)[None])[0] / units
            excess = np.clip(np.nan_to_num(excess, nan=_UNDEFINED), -_UNDEFINED, _UNDEFINED)
            return (np.concatenate([-excess, origin + move, 1 - origin - move]) - kept @ z[d:])[
                rows
            ]

        def jacobian(z: Array, rows: np.ndarray) -> Array:
            slopes = self._slopes_at(self._moved(start, z[:d] * scale)) / units[:, None]
            return np.hstack([np.vstack([-slopes, np.eye(d), -np.eye(d)]) * scale, -kept])[rows]

        constraints = [
            {"type": kind, "fun": slack, "jac": jacobian, "args": (rows,)}
            for kind, rows in (("ineq", inequalities), ("eq", equalities))
            if len(rows)
        ]
        found = minimize(
            loss,
            np.zeros(d + room),
            jac=True,
            method="SLSQP",
            constraints=constraints,
            options={"maxiter": steps, "ftol": precision},
        )
        return self._moved(start, np.nan_to_num(found.x[:d]) * scale)

    def _moved(self, row: Array, move: Array) -> Array:
        row = row.copy()
        row[self._real] = np.clip(row[self._real] + move, 0, 1)
        return row

    def _excess(self, cube: Array) -> Array:
        return self._rules.excess(self._box.values(cube))[:, self._rules.graded]

    def _slopes_at(self, row: Array) -> Array:
        return self._slopes(row[None], self._excess(row[None]))[0]

    def _slopes(self, cube: Array, excess: Array) -> Array:
        """Return the `rows × rules × reals` Jacobian, by differences that stay within the box."""
        steps = np.where(cube[:, self._real] > 0.5, -_DIFFERENCE, _DIFFERENCE)
        shifted = np.repeat(cube[:, None], len(self._real), axis=1)
        shifted[:, np.arange(len(self._real)), self._real] += steps
        after = self._excess(shifted.reshape(-1, cube.shape[1])).reshape(*steps.shape, -1)
        with np.errstate(all="ignore"):
            slopes = (after - excess[:, None]) / steps[..., None]
        return np.where(np.isfinite(slopes), slopes, 0).transpose(0, 2, 1)


def _independent(rows: Array) -> list[int]:
    """Return rows that span the rest, since SLSQP fails on an equality that others imply."""
    chosen: list[int] = []
    for index in range(len(rows)):
        if np.linalg.matrix_rank(rows[[*chosen, index]], tol=10 * _DIFFERENCE) > len(chosen):
            chosen.append(index)
    return chosen
