"""Test functions that are drawn from Kriging's own prior."""

import math
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from kgdet.problems.functions import Analytic
from kgdet.support.arguments import check_count, check_size, quoted
from kgdet.support.waves import Waves, library_of, spectrum

_WAVES = 512


@dataclass(frozen=True)
class GaussianSample(Analytic):
    """A draw from a Matérn process of variance 1 on the unit cube, to be maximised.

    In an `experiment` each replicate has a draw of its own, and its own optimum. Called on a
    point, this is the draw of the first replicate.

    Args:
        dim: The number of variables.
        lengthscale: That of the correlation, along every axis.
        nu: Its smoothness: 1.5, 2.5, or `math.inf` for the Gaussian correlation.
        seed: Chooses the draws.
    """

    dim: int
    lengthscale: float = 0.2
    nu: float = 2.5
    seed: int = 0

    maximize = True

    def __post_init__(self) -> None:
        check_count("dim", self.dim, least=1)
        check_count("seed", self.seed, least=0)
        check_size(0, self.dim)
        if not (isinstance(self.lengthscale, Real) and 0 < self.lengthscale < math.inf):
            raise ValueError(f"lengthscale is {quoted(self.lengthscale)}: give a positive number.")
        if self.nu not in (1.5, 2.5, math.inf):
            raise ValueError(f"nu is {quoted(self.nu)}: use 1.5, 2.5 or math.inf.")

    @property
    def bounds(self) -> list[tuple[float, float]]:  # type: ignore[override]
        return [(0.0, 1.0)] * self.dim

    def of_replicates(self, X: Any) -> Any:
        return self.waves(X.shape[-3], X)(X)

    def waves(self, replicates: int, like: Any) -> Waves:
        """Return the first so many draws, as arrays of this kind and on its device."""
        return _drawn(self, replicates, library_of(like), like.device)

    def _evaluate(self, x: Any) -> Any:
        return self.of_replicates(x[None, None])[0, 0]


@lru_cache(maxsize=2)
def _drawn(sample: GaussianSample, replicates: int, xp: Any, device: Any) -> Waves:
    generators = [np.random.default_rng([sample.seed, index]) for index in range(replicates)]
    normals = np.array([rng.standard_normal((_WAVES, sample.dim)) for rng in generators])
    uniforms = np.array([rng.random((2, _WAVES)) for rng in generators])
    waves = Waves.drawn(spectrum(sample.dim, sample.nu, _WAVES), normals, uniforms)
    waves = waves._replace(frequencies=waves.frequencies / sample.lengthscale)
    return Waves(*(xp.asarray(part, device=device) for part in waves))
