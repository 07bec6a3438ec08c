"""The particle swarm, as an optimiser of BoTorch's acquisition functions."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from kgdet.policy.search import fly
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor


def optimize_acqf_swarm(
    acq_function: AcquisitionFunction,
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
