"""The knowledge gradient of any formula of the outputs, and of a batch, from draws.

Evaluating q points reveals the formula h there. With h* the best value so far,

    KG = E[max(h*, maxⱼ hⱼ)] − max(h*, maxⱼ E[hⱼ])

where an infeasible draw is worth h* − penalty. That is the least expected regret of the choices
that could be made now, a form with nothing to cancel. For q = 1 it is min(EI, ED).
"""

import torch
from torch import Tensor


def log_knowledge_gradient(
    gaps: Tensor,
    softness: Tensor | float,
    feasible: Tensor | None = None,
    penalty: Tensor | float = 0.0,
    *,
    rounding: float = 0.0,
) -> Tensor:
    """Map `s × … × q` draws of h − h* to `…` scores.

    Args:
        gaps: The draws.
        softness: The width over which a gain fades in. Its long tail ranks points at which no
            draw gains, and gives them a gradient.
        feasible: How far each draw meets the constraints, from 0 to 1.
        penalty: The loss from recommending an infeasible point.
        rounding: The maximum often lies on the kink where two choices are equally good. This rounds
            it, over log regrets that differ by about so much.
    """
    gain, loss = positive_part(gaps, softness), positive_part(-gaps, softness)
    if feasible is not None:
        gain, loss = feasible * gain, feasible * loss + (1 - feasible) * penalty
    best = smooth_max(gain, softness)
    regrets = torch.cat([best.mean(0), ((best - gain).relu() + loss).mean(0)], -1)
    logs = regrets.clamp_min(torch.finfo(gaps.dtype).tiny).log()
    return (logs / -rounding).logsumexp(-1) * -rounding if rounding else logs.amin(-1)


def smooth_max(gains: Tensor, softness: Tensor | float) -> Tensor:
    """Map `… × q` positive gains to `… × 1`: the largest, but those below `softness` add up.

    So every point has a gradient, and a repeat of a real gain adds no more than the softness.
    """
    if gains.shape[-1] == 1:
        return gains
    small = gains * (softness / (gains + softness))
    return (gains - small).amax(-1, keepdim=True) + small.sum(-1, keepdim=True)


def positive_part(x: Tensor, softness: Tensor | float) -> Tensor:
    """Return a smooth max(x, 0) that falls only as 1 / |x| below zero."""
    root = (x.square() + softness**2).sqrt()
    return torch.where(x > 0, x + root, softness**2 / (root + x.abs())) / 2


def mean_excess(draws: Tensor, levels: Tensor, softness: float) -> Tensor:
    """Map `s × m` draws to the `levels × m` means of `positive_part`, in place and so quicker."""
    x = draws - levels[:, None, None]
    size = x.abs()
    tail = x.square().add_(softness**2).sqrt_().add_(size).reciprocal_()
    return x.add_(size).add_(tail, alpha=softness**2).mean(1) / 2


def soft_step(x: Tensor, softness: Tensor | float) -> Tensor:
    """Return a smooth step from 0 to 1 at zero, whose tails fall as 1 / x²."""
    return positive_part(x, softness) / (x.square() + softness**2).sqrt()
