"""What every test problem offers."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from kgdet.support.arrays import Array


class Problem(ABC):
    """A function of a vector, with its `bounds`, its direction and its best known value."""

    bounds: ClassVar[list[tuple[float, float]]]
    optimum: ClassVar[float]
    maximize: ClassVar[bool] = False

    def __call__(self, x: ArrayLike) -> float:
        return float(self._evaluate(self._vector(x)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _vector(self, x: ArrayLike) -> Array:
        vector = np.asarray(x, dtype=float)
        if vector.shape != (len(self.bounds),):
            raise ValueError(
                f"{self} takes one vector of {len(self.bounds)} numbers, but x has shape "
                f"{vector.shape}. Call it once for each point."
            )
        return vector

    @abstractmethod
    def _evaluate(self, x: Array) -> float: ...
