"""Calibrations with noisy measurements. Each simulator maps `m × d` values to `m × k` curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    """`mirror` is the order of the variables that gives the same curve, if there is one."""

    curves: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]
    truth: list[float]
    noise: float
    budget: int
    mirror: list[int] | None = None

    def measured(self, seed: int) -> np.ndarray:
        clean = self.curves(np.array([self.truth], dtype=float))[0]
        return clean + self.noise * np.random.default_rng([seed, 7]).standard_normal(len(clean))


def _of(formula: Callable, times: np.ndarray) -> Callable:
    return lambda X: formula(times, *X.T[..., None])


def _ringing(t, size, damping, frequency, phase):
    return size * np.exp(-damping * t) * np.cos(frequency * t + phase)


def _chain(t, first, second):
    """The last product of two steps, whose rates may be swapped."""
    gap = np.where(np.abs(first - second) < 1e-9, 1e-9, second - first)
    return 1 - np.exp(-first * t) * (1 - first * np.expm1(-gap * t) / gap)


def _peaks(t, high, centre, width, other, far, broad, base=0.0, slope=0.0):
    lines = high / (1 + ((t - centre) / width) ** 2) + other / (1 + ((t - far) / broad) ** 2)
    return lines + base + slope * t


def _cell(w, series, first, slow, second, fast, diffusion):
    """A battery's impedance: its real parts, and then its imaginary ones."""
    z = (
        series
        + first / (1 + 1j * w * slow)
        + second / (1 + 1j * w * fast)
        + diffusion / np.sqrt(1j * w)
    )
    return np.hstack([z.real, z.imag])


def _heating(t, gain, lag, second, delay, loss, start, drift):
    rise = _chain(np.logaddexp(0, 4 * (t - delay)) / 4, 1 / lag, 1 / second)
    return start + gain * rise * np.exp(-loss * t) + drift * np.sqrt(t)


_T = np.linspace(0.1, 6, 40)

SMALL = {
    "ringing": Problem(
        _of(_ringing, _T),
        [(0.5, 2), (0.1, 1), (1.5, 2.5), (-0.5, 0.5)],
        [1.2, 0.4, 2.1, 0.1],
        0.04,
        40,
    ),
    "curved ridge": Problem(
        _of(lambda t, top, half: top * t / (half + t), _T), [(0.5, 8), (1, 30)], [3, 10], 0.04, 30
    ),
    "only a product": Problem(
        _of(lambda t, a, b, size: size * np.exp(-a * b * t), _T),
        [(0.3, 2), (0.3, 2), (0.5, 2)],
        [0.8, 0.9, 1.3],
        0.03,
        40,
    ),
    "an idle variable": Problem(
        _of(lambda t, size, rate, idle: size * np.tanh(rate * t) + 0 * idle, _T),
        [(0.5, 2), (0.1, 2), (0, 1)],
        [1.1, 0.5, 0.5],
        0.03,
        30,
    ),
    "two modes": Problem(_of(_chain, _T), [(0.2, 3), (0.2, 3)], [0.6, 2], 0.01, 30, [1, 0]),
    "at its bound": Problem(
        _of(lambda t, size, rate, base: size * np.exp(-rate * t) + base, _T),
        [(0.5, 3), (0.2, 2), (0, 1)],
        [2, 0.7, 0],
        0.03,
        30,
    ),
}
_LINES = [(0.5, 2), (1.5, 2.8), (0.4, 1.2), (0.3, 1.5), (3.2, 4.5), (0.4, 1.2)]
LARGE = {
    "two lines": Problem(_of(_peaks, _T), _LINES, [1.2, 2.2, 0.7, 0.8, 3.8, 0.9], 0.03, 60),
    "battery": Problem(
        _of(_cell, np.geomspace(0.1, 100, 25)),
        [(0, 1), (0.3, 2), (0.5, 3), (0.2, 1.5), (0.02, 0.2), (0, 0.5)],
        [0.3, 1, 1.4, 0.6, 0.07, 0.15],
        0.02,
        60,
    ),
    "heating": Problem(
        _of(_heating, np.linspace(0.1, 10, 60)),
        [(1, 3), (1, 3), (0.2, 1), (0, 1.5), (0, 0.1), (-0.5, 0.5), (-0.2, 0.2)],
        [2, 1.8, 0.5, 0.7, 0.04, 0.1, 0.05],
        0.01,
        60,
    ),
    "two lines on a slope": Problem(
        _of(_peaks, np.linspace(0.1, 6, 1000)),
        [*_LINES, (-0.3, 0.5), (-0.1, 0.1)],
        [1.2, 2.2, 0.7, 0.8, 3.8, 0.9, 0.1, 0.02],
        0.1,
        60,
    ),
}
PROBLEMS = SMALL | LARGE

TUNING = {
    "logistic": Problem(
        _of(lambda t, a, b, c: a / (1 + np.exp(-b * (t - c))), _T),
        [(0.5, 4), (0.3, 3), (2, 8)],
        [2, 1, 5],
        0.04,
        30,
    ),
    "decays": Problem(
        _of(lambda t, a, b, c, d: a * np.exp(-b * t) + c * np.exp(-d * t), _T),
        [(0.2, 2), (1, 4), (0.2, 2), (0.05, 0.8)],
        [1, 2, 0.8, 0.3],
        0.02,
        40,
    ),
    "waves": Problem(
        _of(lambda t, a, b, c: c * (np.sin(a * t / 3) + np.sin(b * t / 3)), _T),
        [(0.3, 3), (0.3, 3), (0.5, 2)],
        [0.8, 2.2, 1],
        0.05,
        35,
        [1, 0, 2],
    ),
    "bump": Problem(
        _of(
            lambda t, a, b, c, d, e, f: a * np.exp(-(((t - b) / c) ** 2)) + d * np.exp(-e * t) + f,
            _T,
        ),
        [(0.3, 2), (2, 4), (0.7, 2), (0.5, 2), (0.2, 1.5), (-0.5, 0.5)],
        [1, 3, 1.2, 1.3, 0.6, 0],
        0.03,
        60,
    ),
    "rational": Problem(
        _of(
            lambda t, a, b, c, d, e, f, g: (
                (a + b * t + c * np.sin(f * t + g)) / (1 + d * t + e * t**2)
            ),
            _T,
        ),
        [(0.5, 2), (0, 1), (0.2, 1), (0, 1), (0, 0.3), (1, 2), (-0.5, 0.5)],
        [1, 0.5, 0.6, 0.3, 0.1, 1.5, 0],
        0.02,
        60,
    ),
}
