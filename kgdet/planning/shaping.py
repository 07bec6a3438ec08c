"""The likelihood of the loop's model, which also chooses a warp of y and a shear of x."""

import math
from typing import Self

import numpy as np
from torch import Tensor

from kgdet.kriging.likelihood import Likelihood
from kgdet.kriging.solver import Slopes, Solver
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

# The bounds, and the prior's median and deviation, of ln c and of each element of S.
_WARP = ((math.log(1e-3), math.log(1e4)), 1.0, 3.0)
_SHEAR = ((-10.0, 10.0), 0.0, 0.5)
# The square of the difference in ln θ beyond which two variables cease to pull on each other.
_POOL_WIDTH = 0.5


class ShapedLikelihood(Likelihood):
    """Adds two kinds of parameter to the row.

    The warp models −c ln(1 + gap / c) in place of −gap, where gap is the distance below the best
    value. A small c resolves values that span decades, and a large c changes nothing. The row
    holds ln c, in units of the median gap.

    The shear S maps x to x (I + S), with S strictly upper triangular. With θ, that makes any
    metric, so that a valley need not follow the axes.

    Pooling is a Cauchy prior on each difference between two ln θ. With few points it keeps the fit
    from writing off a variable by chance, and its heavy tail lets the data overrule it.

    Args:
        points: The points in the unit cube, less an origin.
        gaps: Their gaps, in units of the median gap. With no warp, any values to be minimised.
        like: A tensor with the device and dtype to work in.
        pool: Whether to pool.
        warp: Whether to warp.
        sheared: Marks the columns that may be sheared.
    """

    def __init__(
        self,
        points: Array,
        gaps: Array,
        like: Tensor,
        nu: float,
        *,
        groups: np.ndarray,
        prior: bool,
        pool: bool,
        warp: bool,
        sheared: np.ndarray,
        nugget: float = 0.0,
    ) -> None:
        X, y = to_tensor(points, like), to_tensor(-gaps, like)
        super().__init__(X, y, nu, groups=groups, prior=prior, nugget=nugget)
        self._gaps, self._prior, self._pool, self._warps = gaps, prior, pool, warp
        self._warp = self.add_parameters(warp, *_WARP)
        self._rows, self._columns = np.nonzero(np.triu(np.outer(sheared, sheared), 1))
        self._shear = self.add_parameters(len(self._rows), *_SHEAR)

    def offset(self, parameters: Array) -> Array | None:
        """Return c, with a last dimension of one."""
        return np.exp(parameters[..., self._warp]) if self._warps else None

    def shear(self, parameters: Array) -> Array | None:
        """Return I + S."""
        if not len(self._rows):
            return None
        d = self.X.shape[-1]
        matrix = np.broadcast_to(np.eye(d), (*parameters.shape[:-1], d, d)).copy()
        matrix[..., self._rows, self._columns] = parameters[..., self._shear]
        return matrix

    def frozen(self, parameters: Array) -> Likelihood:
        """Return the likelihood of θ alone, at this warp and shear."""
        X, y = self._observations(parameters)
        return ShapedLikelihood(
            to_numpy(X),
            -to_numpy(y),
            X,
            self.nu,
            groups=self.groups,
            prior=self._prior,
            pool=self._pool,
            warp=False,
            sheared=np.zeros(X.shape[-1], dtype=bool),
        )

    def subset(self, rows: np.ndarray) -> Self:
        subset = super().subset(rows)
        subset._gaps = self._gaps[rows]
        return subset

    def _observations(self, parameters: Array) -> tuple[Tensor, Tensor]:
        shear, c = self.shear(parameters), self.offset(parameters)
        X = self.X if shear is None else self.X @ to_tensor(shear, self.X)
        return X, self.y if c is None else to_tensor(-c * np.log1p(self._gaps / c), self.X)

    def _value(self, parameters: Array, solver: Solver) -> Array:
        c = self.offset(parameters)
        jacobian = 0.0 if c is None else -np.log1p(self._gaps / c).sum(axis=-1)
        value = super()._value(parameters, solver) + jacobian
        if self._pool:
            squares = self._differences(parameters) ** 2
            value -= np.log1p(squares / _POOL_WIDTH).sum(axis=(-2, -1)) / self.thetas
        return value

    def _gradient(self, parameters: Array, solver: Solver, slopes: Slopes) -> Array:
        gradient = super()._gradient(parameters, solver, slopes)
        if self._pool:
            differences = self._differences(parameters)
            pulls = differences / (_POOL_WIDTH + differences**2)
            gradient[:, : self.thetas] -= 4 / self.thetas * pulls.sum(axis=-1)
        if (c := self.offset(parameters)) is not None:
            share = self._gaps / (self._gaps + c)
            by_log_c = c * (share - np.log1p(self._gaps / c))
            gradient[:, self._warp.start] += (to_numpy(slopes.y) * by_log_c + share).sum(axis=-1)
        if len(self._rows):
            by_matrix = to_numpy(self.X.mT @ slopes.X * solver.theta.unsqueeze(-2))
            gradient[:, self._shear] += by_matrix[..., self._rows, self._columns]
        return gradient

    def _differences(self, parameters: Array) -> Array:
        return parameters[..., : self.thetas, None] - parameters[..., None, : self.thetas]
