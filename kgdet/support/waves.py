"""Draws from a Matérn prior, as sums of random Fourier features (Rahimi and Recht 2007).

The code takes NumPy arrays or tensors, and imports no torch.
"""

import math
import sys
from typing import Any, NamedTuple, Self

import numpy as np

from kgdet.support.arrays import Array

# Equal shares of the spectrum would give its rare high frequencies a full amplitude, and so false
# ripples. With shares that fall as this power, there are more of them, and each is faint.
_TAIL_POWER = 3
_BLOCK = 2**21  # angles that are held at once


def library_of(array: Any) -> Any:
    """Return NumPy or torch, whose functions have the same names for all that is needed here."""
    return np if isinstance(array, np.ndarray) else sys.modules["torch"]


def spectrum(d: int, nu: float, count: int) -> Array:
    """Return two rows: stratified lengths of the frequencies, and their shares of the variance."""
    from scipy import stats  # which a worker that only evaluates a function is spared

    strata = (np.arange(count) + 0.5) / count
    beyond, shares = strata**_TAIL_POWER, strata ** (_TAIL_POWER - 1)
    squares = stats.chi2.isf(beyond, d) if nu == math.inf else d * stats.f.isf(beyond, d, 2 * nu)
    return np.array([np.sqrt(squares), shares / shares.sum()])


class Waves(NamedTuple):
    """Σ a cos(ω · x + φ), with `… × M × d` frequencies, and `… × M` phases and amplitudes."""

    frequencies: Any
    phases: Any
    amplitudes: Any

    @classmethod
    def drawn(cls, spectrum: Any, normals: Any, uniforms: Any) -> Self:
        """Map `… × M × d` normals and `… × 2 × M` uniforms to draws of variance 1 and length 1."""
        xp, lengths, shares = library_of(normals), spectrum[..., 0, :], spectrum[..., 1, :]
        frequencies = normals * (lengths / xp.sqrt((normals**2).sum(-1)))[..., None]
        # With Rayleigh's amplitudes and uniform phases, the sum is exactly Gaussian.
        amplitudes = xp.sqrt(-2 * shares * xp.log1p(-uniforms[..., 0, :]))
        return cls(frequencies, 2 * math.pi * uniforms[..., 1, :], amplitudes)

    def __call__(self, X: Any) -> Any:
        """Map `… × m × d` points to `… × m` values."""
        xp, size = library_of(X), max(_BLOCK // math.prod(self.phases.shape), 16)
        blocks = (X[..., i : i + size, :] for i in range(0, X.shape[-2], size))
        return xp.concatenate([self._summed(xp.cos(self._angles(each))) for each in blocks], -1)

    def with_gradient(self, X: Any) -> tuple[Any, Any]:
        xp, angles = library_of(X), self._angles(X)
        slopes = -self.amplitudes[..., None] * self.frequencies
        return self._summed(xp.cos(angles)), xp.sin(angles) @ slopes

    def _angles(self, X: Any) -> Any:
        angles = X @ self.frequencies.mT
        angles += self.phases[..., None, :]
        return angles

    def _summed(self, cosines: Any) -> Any:
        return (cosines @ self.amplitudes[..., None])[..., 0]
