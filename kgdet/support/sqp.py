"""Local optima under constraints, by sequential quadratic programming: SLSQP (Kraft 1988).

Constraints that are well known leave a score a ridge too narrow for a plain climb to follow, and
a design's optimum is usually where several of them meet.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kgdet.support.arrays import FAR, MERGE_RADIUS, Array

# Maps a row of the unit cube to some values, and to their gradients as rows.
Linearised = Callable[[Array], tuple[Array, Array]]

# Of the cube. A shorter step would see the rounding of a nearly singular model.
_DIFFERENCE = 1e-5
# Equalities whose unit gradients differ by less than this imply one another.
_DEPENDENT = 1e-6


@dataclass(frozen=True)
class TrustRegion:
    """The rows within `reach` lengths of a start, which differ from it in the movable columns."""

    start: Array
    movable: np.ndarray
    lengths: Array
    reach: float = 1.0

    def maximize(
        self, f: Linearised, steps: int, tolerance: float, gains: int = 1, equalities: int = 0
    ) -> Array:
        """Maximise the least of f's first values. The next must be 0, and the others at least 0.

        A NaN counts as far below either, so a step to where f fails is taken back.
        """
        from scipy.optimize import minimize  # slow to import, and reading a journal needs none

        if not self.movable.any():
            return self.start
        at, bounds, size = self._in_steps(_finite(f)), self._bounds(), self.movable.sum()
        if gains > 1:  # the least of them becomes a variable, which none may fall below
            at, bounds, gains = (
                _in_epigraph_form(at, gains),
                np.vstack([bounds, [-np.inf, np.inf]]),
                1,
            )
        first = np.zeros(len(bounds))
        equal = 1 + _independent(at(*first)[1][1 : 1 + equalities])
        others = slice(1 + equalities, None)
        constraints = [
            {
                "type": kind,
                "fun": lambda x, i=rows: at(*x)[0][i],
                "jac": lambda x, i=rows: at(*x)[1][i],
            }
            for kind, rows in (("eq", equal), ("ineq", others))
            if len(at(*first)[0][rows])
        ]
        path = [first]

        def follow(x: Array) -> None:
            """Rounding in the model would keep SLSQP's own test from ever being met."""
            path.append(x.copy())
            if np.abs(self._row(x[:size]) - self._row(path[-2][:size])).max() < MERGE_RADIUS / 10:
                raise StopIteration

        with suppress(StopIteration):  # which SciPy 1.16 lets through
            found = minimize(
                lambda x: -at(*x)[0][0],
                first,
                jac=lambda x: -at(*x)[1][0],
                method="SLSQP",
                bounds=bounds,
                constraints=constraints,
                callback=follow,
                options={"maxiter": steps, "ftol": tolerance},
            )
            path.append(found.x)
        return self._row(path[-1][:size]) if np.isfinite(path[-1]).all() else self.start

    def least_squares(self, residuals: Linearised, calls: int) -> Array:
        """Minimise a sum of squares by Gauss–Newton steps, which need far fewer calls."""
        from scipy.optimize import least_squares

        at, first = self._in_steps(residuals), np.zeros(self.movable.sum())
        if not (len(first) and all(np.isfinite(part).all() for part in at(*first))):
            return self.start
        size = np.linalg.norm(at(*first)[0]) or 1.0
        found = least_squares(
            lambda x: at(*x)[0] / size,
            first,
            lambda x: np.nan_to_num(at(*x)[1]) / size,
            tuple(self._bounds().T),
            method="dogbox",
            ftol=1e-10,
            xtol=1e-10,
            gtol=1e-14,
            max_nfev=calls,
        )
        return self._row(found.x)

    def _row(self, step: Array) -> Array:
        moved = self.start.copy()
        moved[self.movable] += step * self.lengths[self.movable]
        return moved

    def _bounds(self) -> Array:
        room = np.column_stack([-self.start, 1 - self.start]) / self.lengths[:, None]
        return np.asarray(room[self.movable].clip(-self.reach, self.reach))

    def _in_steps(self, f: Linearised) -> Callable[..., tuple[Array, Array]]:
        @lru_cache(maxsize=1)  # a solver asks for each part in a call of its own
        def at(*step: float) -> tuple[Array, Array]:
            values, gradients = f(self._row(np.array(step)))
            return values, gradients[:, self.movable] * self.lengths[self.movable]

        return at


def differenced(f: Callable[[Array], Array | None], movable: np.ndarray) -> Linearised:
    """Add central differences to a function from `m × d` rows to `m × p` values."""
    steps = _DIFFERENCE * np.eye(len(movable))[movable]

    def linearised(row: Array) -> tuple[Array, Array]:
        ahead, behind = (row + steps).clip(0, 1), (row - steps).clip(0, 1)
        values = f(np.vstack([row, ahead, behind]))
        assert values is not None
        gradients = np.zeros((values.shape[1], len(row)))
        with np.errstate(all="ignore"):
            change = values[1 : 1 + len(steps)] - values[1 + len(steps) :]
            gradients[:, movable] = change.T / (ahead - behind).sum(axis=1)
        return values[0], gradients

    return linearised


def _finite(f: Linearised) -> Linearised:
    def finite(row: Array) -> tuple[Array, Array]:
        values, gradients = f(row)
        values = np.nan_to_num(values, nan=-FAR).clip(-FAR, FAR)
        return values, np.nan_to_num(gradients, posinf=0, neginf=0)

    return finite


def _independent(gradients: Array) -> np.ndarray:
    """Return rows that span the rest, since SLSQP fails on an equality that others imply."""
    units = gradients / np.linalg.norm(gradients, axis=1, keepdims=True).clip(1 / FAR)
    chosen: list[int] = []
    for row in range(len(units)):
        if np.linalg.matrix_rank(units[[*chosen, row]], tol=_DEPENDENT) > len(chosen):
            chosen.append(row)
    return np.array(chosen, dtype=int)


def _in_epigraph_form(
    at: Callable[..., tuple[Array, Array]], gains: int
) -> Callable[..., tuple[Array, Array]]:
    """Add a last variable, which is the first value. How far the gains lie above it comes last."""

    def lifted(*x: float) -> tuple[Array, Array]:
        values, gradients = at(*x[:-1])
        rates = np.repeat([1.0, 0.0, -1.0], [1, len(values) - gains, gains])
        values = np.concatenate([[0.0], np.roll(values, -gains)]) + rates * x[-1]
        gradients = np.vstack([0 * gradients[:1], np.roll(gradients, -gains, axis=0)])
        return values, np.column_stack([gradients, rates])

    return lifted
