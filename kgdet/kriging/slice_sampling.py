"""Slice sampling of the hyperparameters, with all chains advanced in one batch.

Each update draws a random line through the chain's point, places a window on it at random, and
shrinks the window towards the point until a proposal lies in the slice.
"""

import numpy as np

from kgdet.kriging.likelihood import PRIOR_DEVIATION, Likelihood
from kgdet.support.arrays import Array

CHAINS = 10
# In standard deviations of the mode's normal approximation. Wide windows cross flat tails.
_WIDTHS, _WIDTH_ODDS = (6.0, 40.0), (0.85, 0.15)
# A window that has shrunk this often holds only the current point, to within rounding.
_MOST_SHRINKS = 30


def sample(
    likelihood: Likelihood,
    mode: Array,
    draws: int,
    rng: np.random.Generator,
    *,
    burn_in: int,
    thinning: int,
    chains: Array | None = None,
) -> Array:
    """Return `draws` rows of parameters. The last `CHAINS` rows are where the chains stand.

    The chains continue from `chains` if given, and otherwise start at the mode.
    """
    x = np.tile(mode, (min(CHAINS, draws), 1)) if chains is None else chains
    # Stored parameters are rounded, which can put them just past a bound.
    x = x.clip(likelihood.lower, likelihood.upper)
    axes = _axes(likelihood, mode)
    count = len(x)
    updates = burn_in + thinning * -(-draws // count)
    path = np.empty((updates, *x.shape))
    density = likelihood.value(x)
    done, shrinks = np.zeros((2, count), dtype=int)
    direction, (level, left, right) = np.empty_like(x), np.empty((3, count))
    # A chain that accepts begins its next update at once, so every call is as full as it can be.
    while len(rows := np.flatnonzero(done < updates)):
        new = rows[shrinks[rows] == 0]
        heading = rng.normal(size=(len(new), len(axes)))
        direction[new] = heading / np.linalg.norm(heading, axis=1, keepdims=True) @ axes
        level[new] = density[new] - rng.exponential(size=len(new))
        width = rng.choice(_WIDTHS, size=len(new), p=_WIDTH_ODDS)
        start = -width * rng.random(len(new))
        back, ahead = _room(likelihood, x[new], direction[new])
        left[new], right[new] = np.maximum(start, back), np.minimum(start + width, ahead)

        # In a corner the window runs from 0.0 to -0.0, which `rng.uniform` refuses.
        step = left[rows] + (right[rows] - left[rows]) * rng.random(len(rows))
        trial = np.clip(
            x[rows] + step[:, None] * direction[rows], likelihood.lower, likelihood.upper
        )
        trial_density = likelihood.value(trial)
        inside = trial_density > level[rows]
        x[rows[inside]], density[rows[inside]] = trial[inside], trial_density[inside]
        left[rows] = np.where(step < 0, step, left[rows])
        right[rows] = np.where(step < 0, right[rows], step)
        shrinks[rows] += 1
        finished = rows[inside | (shrinks[rows] > _MOST_SHRINKS)]
        path[done[finished], finished] = x[finished]
        done[finished] += 1
        shrinks[finished] = 0
    return path[burn_in + thinning - 1 :: thinning].reshape(-1, len(mode))[-draws:]


def _axes(likelihood: Likelihood, mode: Array) -> Array:
    """Return, as rows, the principal deviations of the normal approximation at the mode."""
    free = np.eye(len(mode))[likelihood.lower < likelihood.upper]
    step = 0.1
    gradients = likelihood.value_and_gradient(np.vstack([mode, mode + step * free]))[1]
    curvature = (gradients[0] - gradients[1:]) @ free.T / step
    strengths, directions = np.linalg.eigh((curvature + curvature.T) / 2)
    return (directions / np.sqrt(np.maximum(strengths, PRIOR_DEVIATION**-2))).T @ free


def _room(likelihood: Likelihood, x: Array, direction: Array) -> tuple[Array, Array]:
    """Return how far each line runs backwards and forwards within the bounds."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.stack([likelihood.lower - x, likelihood.upper - x]) / direction
    return np.fmax.reduce(ends.min(axis=0), axis=1), np.fmin.reduce(ends.max(axis=0), axis=1)
