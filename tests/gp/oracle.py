"""The textbook formulas of Kriging in 50-digit arithmetic, on unscaled data."""

import math
from types import SimpleNamespace

import mpmath
import torch

mp = mpmath.mp.clone()
mp.dps = 50

TRENDS = {
    "constant": lambda x: [1],
    "linear": lambda x: [1, *x],
    "quadratic": lambda x: [1, *x, *(a * b for i, a in enumerate(x) for b in x[i:])],
}


def correlation(a, b, theta, nu):
    length = mp.sqrt(sum(t * (p - q) ** 2 for t, p, q in zip(theta, a, b, strict=True)))
    if nu == math.inf:
        return mp.exp(-(length**2) / 2)
    if nu == 1.5:
        return (1 + mp.sqrt(3) * length) * mp.exp(-mp.sqrt(3) * length)
    return (1 + mp.sqrt(5) * length + 5 * length**2 / 3) * mp.exp(-mp.sqrt(5) * length)


def kriging(X, Y, new, theta, *, nu=2.5, trend="constant", nugget=0, Yvar=None, variance=None):
    X, new = ([[mp.mpf(v) for v in row] for row in rows.tolist()] for rows in (X, new))
    basis, y, n = TRENDS.get(trend, trend), mp.matrix(Y.tolist()), len(X)

    def correlations(A, B):
        return mp.matrix([[correlation(a, b, theta, nu) for b in B] for a in A])

    psi = correlations(X, X) + nugget * mp.eye(n)
    if Yvar is not None:
        psi += mp.diag(Yvar.flatten().tolist()) / variance
    F, m, r = mp.matrix([*map(basis, X)]), mp.matrix([*map(basis, new)]), correlations(new, X)
    inverse = psi**-1
    spread = (F.T * inverse * F) ** -1
    alpha = spread * F.T * inverse * y
    residual = y - F * alpha
    misfit = (residual.T * inverse * residual)[0]
    variance = misfit / n if variance is None else variance
    u = F.T * inverse * r.T - m.T
    covariance = variance * (correlations(new, new) - r * inverse * r.T + u.T * spread * u)
    deviance = misfit / variance + n * mp.log(2 * mp.pi * variance) + mp.log(mp.det(psi))
    return SimpleNamespace(
        mean=_tensor(m * alpha + r * inverse * residual)[:, 0],
        covariance=_tensor(covariance),
        coefficients=_tensor(alpha)[:, 0],
        variance=float(variance),
        log_likelihood=float(-deviance / 2),
    )


def _tensor(matrix):
    return torch.tensor([[*map(float, row)] for row in matrix.tolist()], dtype=torch.float64)
