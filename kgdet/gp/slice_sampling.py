"""Slice sampling of the parameters, with every chain of every data set advanced in one batch.

Each update draws a random line through the chain's point, places a window on it at random, and
shrinks the window towards the point until a proposal lies in the slice. A sweep tries one proposal
for each chain, and the host reads one number a sweep.
"""

import math

import torch
from torch import Tensor

from kgdet.gp.likelihood import Likelihood
from kgdet.gp.parts import PRIOR_DEVIATION
from kgdet.support.hardware import constants, to_tensor
from kgdet.support.streams import Random

CHAINS = 10
# In standard deviations of the mode's normal approximation. Wide windows cross flat tails.
_NARROW, _WIDE, _WIDE_SHARE = 6.0, 40.0, 0.15
# A window that has shrunk this often holds only the current point, to within rounding.
_MOST_SHRINKS = 30


def sample(
    likelihood: Likelihood,
    mode: Tensor,
    draws: int,
    rng: Random,
    *,
    burn_in: int,
    thinning: int = 1,
    chains: Tensor | None = None,
) -> Tensor:
    """Return `… × draws × P` rows of parameters. The last `CHAINS` are where the chains stand.

    The chains continue from `chains` if given, and otherwise start at the `… × 1 × P` mode. Parts
    that are not sampled stay at the mode, and so does an uninformative data set.
    """
    flags = [part.sampled for part in likelihood.parts for _ in range(part.size)]
    free = [i for i, sampled in enumerate(flags) if sampled]
    *batch, _, size = mode.shape
    if not free:
        return mode.expand(*batch, draws, size)
    axes, lower, upper = _axes(likelihood, mode, free), likelihood.lower, likelihood.upper
    x = mode.expand(*batch, min(CHAINS, draws), size) if chains is None else chains
    # Stored parameters are rounded, which can put them just past a bound.
    x = x.where(constants(flags, mode) > 0, mode).clamp(lower, upper)
    updates = burn_in + thinning * math.ceil(draws / x.shape[-2])
    path = x.expand(updates + 1, *x.shape).clone()  # the last place takes what comes too late
    level = density = likelihood.value(x)
    done = (updates * likelihood.uninformative).expand_as(density)
    direction, left, right, shrinks = x, level, level, torch.zeros_like(done)
    # A chain that accepts begins its next update at once, so that no call waits for a slow one.
    while busy := int((done < updates).sum(-1).max()):
        heading = to_tensor(rng.standard_normal((*density.shape, len(free))), x)
        height, wide, place, share = (to_tensor(rng.random(density.shape), x) for _ in range(4))
        new = shrinks == 0
        heading = torch.nn.functional.normalize(heading, dim=-1) @ axes
        direction = heading.where(new.unsqueeze(-1), direction)
        level = (density + height.log()).where(new, level)
        width = torch.full_like(wide, _NARROW).masked_fill(wide < _WIDE_SHARE, _WIDE)
        back, ahead = _room(x, direction, lower, upper)
        left = back.maximum(-width * place).where(new, left)
        right = ahead.minimum(width * (1 - place)).where(new, right)

        step = left.lerp(right, share)
        trial = torch.addcmul(x, step.unsqueeze(-1), direction).clamp(lower, upper)
        # Only the chains that are furthest behind are worth a factorisation.
        behind = done.topk(busy, largest=False).indices
        found = likelihood.value(trial.take_along_dim(behind.unsqueeze(-1), -2))
        trial_density = torch.full_like(density, -math.inf).scatter_(-1, behind, found)
        inside = (trial_density > level) & (done < updates)
        x, density = trial.where(inside.unsqueeze(-1), x), trial_density.where(inside, density)
        left, right = step.where(step < 0, left), right.where(step < 0, step)
        path.scatter_(0, done.clamp_max(updates)[None, ..., None].expand(1, *x.shape), x[None])
        finished = inside | (shrinks >= _MOST_SHRINKS)
        done, shrinks = done + finished, (shrinks + 1) * ~finished
    kept = path[burn_in + thinning - 1 : updates : thinning]
    return kept.movedim(0, -3).flatten(-3, -2)[..., -draws:, :]


def _axes(likelihood: Likelihood, mode: Tensor, free: list[int]) -> Tensor:
    """Return, as rows, the principal deviations of the normal approximation at the mode."""
    identity = torch.eye(mode.shape[-1], dtype=mode.dtype, device=mode.device)
    units, step = torch.stack([identity[i] for i in free]), 0.1
    gradients = likelihood.value_and_gradient(torch.cat([mode, mode + step * units], -2))[1]
    curvature = (gradients[..., :1, :] - gradients[..., 1:, :]) @ units.mT / step
    curvature = curvature.nan_to_num(0.0, 0.0, 0.0)
    strengths, directions = torch.linalg.eigh((curvature + curvature.mT) / 2)
    return (directions * strengths.clamp_min(PRIOR_DEVIATION**-2).rsqrt().unsqueeze(-2)).mT @ units


def _room(x: Tensor, direction: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Return how far each line runs backwards and forwards within the bounds."""
    one, other, still = (lower - x) / direction, (upper - x) / direction, direction == 0
    back = one.minimum(other).masked_fill(still, -math.inf).amax(-1)
    return back, one.maximum(other).masked_fill(still, math.inf).amin(-1)
