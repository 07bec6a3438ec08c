"""Sampling a density by tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

A population begins at the prior, and so keeps each mode in proportion to its mass. Moves are
differences between its members (ter Braak 2006). Those follow a ridge, leap between modes, and
stay on any linear equality that all members obey.
"""

from collections.abc import Callable

import numpy as np

from kgdet.support.arrays import Array

LogDensity = Callable[[Array], Array]  # of each row; −inf outside the prior

_KEPT, _MOST_STAGES = 0.5, 200  # the effective share of the population after each reweighting
_ACCEPTED, _MOST_MOVES = 2.5, 30  # moves of each member in a stage: as accepted, and as tried
_LEAPS = 0.1  # the share of moves that take a whole difference


def tempered(
    target: LogDensity, rows: Array, rng: np.random.Generator, source: LogDensity | None = None
) -> Array:
    """Turn samples of `source`, or of the flat prior, into as many of the target."""

    def densities(rows: Array) -> Array:
        new = target(rows)
        old = np.where(np.isfinite(new), 0.0, -np.inf) if source is None else source(rows)
        return np.column_stack([old, new])

    values, power = densities(rows), 0.0
    for _ in range(_MOST_STAGES):
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(values[:, 1] - values[:, 0], nan=-np.inf, neginf=-np.inf)
        step = _next_step(gains, 1 - power)
        chosen = _resampled(step * gains, rng)
        power = min(power + step, 1.0)
        rows, values = _moved(densities, rows[chosen], values[chosen], power, rng)
        if power >= 1 - 1e-12:
            break
    return rows


def _next_step(gains: Array, most: float) -> float:
    """Return the largest rise of the power that keeps enough of the population."""
    gains = gains[np.isfinite(gains)]

    def kept(step: float) -> float:
        weights = np.exp(step * (gains - gains.max()))
        return float(weights.mean() ** 2 / np.square(weights).mean())

    step = most
    while kept(step) < _KEPT and step > 1e-300:
        step *= 0.8
    return step


def _resampled(logs: Array, rng: np.random.Generator) -> np.ndarray:
    """Choose systematically, which adds the least noise."""
    totals = np.exp(logs - logs.max()).cumsum()
    places = (np.arange(len(logs)) + rng.random()) / len(logs) * totals[-1]
    return rng.permutation(np.searchsorted(totals, places))


def _moved(
    densities: Callable[[Array], Array],
    rows: Array,
    values: Array,
    power: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Make Metropolis moves. Their sizes span a wide range, since a ridge may be thin and bent."""
    count, accepted = len(rows), 0.0
    largest = 2.4 / np.sqrt(2 * max(int(np.count_nonzero(np.ptp(rows, axis=0))), 1))
    for _ in range(_MOST_MOVES):
        sizes = np.where(rng.random(count) < _LEAPS, 1.0, largest * 0.02 ** rng.random(count) ** 2)
        first, second = rng.integers(count, size=(2, count))
        trials = rows + sizes[:, None] * (rows[first] - rows[second])
        found = densities(trials)
        with np.errstate(invalid="ignore"):
            change = (found - values) @ [1 - power, power] if power < 1 else (found - values)[:, 1]
        taken = change > -rng.exponential(size=count)
        rows[taken], values[taken] = trials[taken], found[taken]
        if (accepted := accepted + np.minimum(sizes[taken] / largest, 1).sum() / count) > _ACCEPTED:
            break
    return rows, values
