"""What every test problem offers, and the paper's four analytic functions, to be minimised."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from kgdet.support.arrays import Array
from kgdet.support.waves import library_of


class Benchmark(ABC):
    """A function of a vector, with its `bounds`, its direction and its best known value."""

    bounds: ClassVar[list[tuple[float, float]]]
    optimum: ClassVar[float | None] = None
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


class Analytic(Benchmark):
    """One whose formula also takes many points at once, as a tensor on any device."""

    def of_replicates(self, X: Any) -> Any:
        """Map `… × replicates × m × d` points to their values."""
        return self._evaluate(X)


class Branin(Analytic):
    """Two variables, smooth, with three global minima."""

    bounds = [(-5.0, 10.0), (0.0, 15.0)]
    optimum = 5 / (4 * np.pi)

    def _evaluate(self, x: Any) -> Any:
        a, b = x[..., 0], x[..., 1]
        valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6
        return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * library_of(x).cos(a) + 10


class Hartmann(Analytic):
    """Six variables, with four Gaussian wells."""

    bounds = [(0.0, 1.0)] * 6
    optimum = -3.322368011415515

    _DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
    _SHARPNESS = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    _CENTRES = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )

    def _evaluate(self, x: Any) -> Any:
        depths, sharpness, centres = self._wells(xp := library_of(x), x.device)
        return -xp.exp(-(sharpness * (x[..., None, :] - centres) ** 2).sum(-1)) @ depths

    @classmethod
    @cache
    def _wells(cls, xp: Any, device: Any) -> list[Any]:
        return [xp.asarray(a, device=device) for a in (cls._DEPTHS, cls._SHARPNESS, cls._CENTRES)]


class Schwefel(Analytic):
    """Two variables, with the best of many minima far from the second best."""

    bounds = [(-500.0, 500.0)] * 2
    optimum = 0.0

    def _evaluate(self, x: Any) -> Any:
        return (418.9828872724338 - _swing(x, x)).sum(-1)


class Eggholder(Analytic):
    """Two variables, rugged, with the global minimum on the boundary."""

    bounds = [(-512.0, 512.0)] * 2
    optimum = -959.6406627208507

    def _evaluate(self, x: Any) -> Any:
        a, b = x[..., :1], x[..., 1:] + 47
        return (-_swing(b, b + a / 2) - _swing(a, a - b))[..., 0]


def _swing(amplitude: Any, x: Any) -> Any:
    xp = library_of(x)
    return amplitude * xp.sin(xp.sqrt(abs(x)))
