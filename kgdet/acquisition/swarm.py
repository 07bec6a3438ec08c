"""Particle-swarm search, which needs no gradient and so suits the hard KGCP."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

if TYPE_CHECKING:  # importing BoTorch takes seconds, and the loop never needs it
    from botorch.acquisition import AcquisitionFunction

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


def optimize_acqf_swarm(
    acq_function: "AcquisitionFunction",
    bounds: Tensor,
    q: int = 1,
    *,
    particles: int = 64,
    iterations: int = 100,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise any BoTorch acquisition function with a particle swarm.

    Args:
        acq_function: What to maximise.
        bounds: The `2 × d` lower and upper bounds, as `optimize_acqf` takes them.
        q: How many points to choose jointly.
        particles: The size of the swarm.
        iterations: How often each particle moves.
        seed: Makes the search repeatable.

    Returns:
        The best `q × d` points, and their score.
    """
    if bounds.dim() != 2 or len(bounds) != 2 or not (bounds[0] <= bounds[1]).all():
        raise ValueError(f"bounds is {bounds.tolist()}: give a 2 × d tensor, lower bounds first.")
    if not bounds.is_floating_point() or not bounds.isfinite().all():
        raise ValueError(f"bounds is {bounds.tolist()}: give finite floating-point numbers.")
    for name, count in {"q": q, "particles": particles, "iterations": iterations}.items():
        if count < 1:
            raise ValueError(f"{name} is {count!r}: use 1 or more.")
    lower, upper = np.tile(to_numpy(bounds), q)

    @torch.no_grad()
    def score(x: Array) -> Array:
        return to_numpy(acq_function(to_tensor(x, bounds).unflatten(-1, (q, -1))))

    rng = np.random.default_rng(seed)
    samples = rng.uniform(lower, upper, (8 * particles, len(lower)))
    starts = samples[np.argsort(-score(samples))[:particles]]
    ends, values = fly(score, starts, lower, upper, rng, iterations)
    return to_tensor(ends[values.argmax()], bounds).view(q, -1), bounds.new_tensor(values.max())
