"""A particle swarm, which needs no gradient and so suits the hard KGCP."""

from collections.abc import Callable

import numpy as np

from kgdet.support.arrays import Array

# The constriction coefficients of Clerc and Kennedy (2002).
_INERTIA, _ATTRACTION = 0.7298, 1.49618


def fly(
    f: Callable[[Array], Array],
    starts: Array,
    lower: Array,
    upper: Array,
    rng: np.random.Generator,
    iterations: int,
) -> tuple[Array, Array]:
    """Maximise f with one particle for each start; return each one's best point and value."""
    x, velocity = starts, (rng.uniform(lower, upper, starts.shape) - starts) / 2
    best, height = x, np.nan_to_num(f(x), nan=-np.inf)
    particles = np.arange(len(x))
    # Each particle hears only its neighbours on a ring, which keeps several peaks alive.
    ring = np.column_stack([np.roll(particles, shift) for shift in (1, 0, -1)])
    for _ in range(iterations):
        leaders = best[ring[particles, height[ring].argmax(axis=1)]]
        own, social = _ATTRACTION * rng.random((2, *x.shape))
        velocity = _INERTIA * velocity + own * (best - x) + social * (leaders - x)
        moved = np.clip(x + velocity, lower, upper)
        x, velocity = moved, moved - x
        value = f(x)
        best, height = np.where((value > height)[:, None], x, best), np.fmax(value, height)
    return best, height
