"""Climbing a score within the unit cube, for one run or for a batch of them."""

import torch
from torch import Tensor

from kgdet.gp.correlation import distance
from kgdet.gp.process import Process
from kgdet.policy.policies import Policy
from kgdet.support.ascent import Differentiable, Effort, ascend

# The paper's search: this many uniform points are screened, and the best few are climbed.
UNIFORM_CANDIDATES, UNIFORM_STARTS = 1000, 10
# An ensemble is searched on a few of its members. All of them then choose among the peaks found.
ROUGH_CALLS, POLISH = 10, Effort(6, 1e-3, heat=1)
# The model's optimum is an answer, and must be found to many digits.
OPTIMUM = Effort(25, 1e-11)


def thorough(policy: Policy) -> Effort:
    return Effort(25, 1e-3 if policy.log else 1e-6)


def step_lengths(process: Process) -> Tensor:
    """Return how far a step along each axis stays correlated, at most half the cube."""
    lengths = process.lengthscales
    return (lengths.mean(-3) if process.ensemble else lengths).clamp_max(0.5)


def climb(
    f: Differentiable, starts: Tensor, known: Tensor, lengths: Tensor, upper: Tensor, effort: Effort
) -> tuple[Tensor, Tensor]:
    """Climb from `… × s × d` starts, and return the points reached and their values.

    Args:
        f: A score with its gradient.
        starts: The starting points.
        known: The `… × n × d` points evaluated.
        lengths: The `step_lengths`.
        upper: For each coordinate 1, or 0 to hold it there.
        effort: When to stop.
    """
    # A peak is no wider than its distance from the nearest data. With the extra dimension a batch
    # takes a GPU's path on every device.
    room = distance(starts[None] / lengths, known / lengths)[0].amin(-1, keepdim=True)
    first_step = (0.3 * room).clamp(1e-3, 0.3) * lengths
    lower = torch.zeros_like(upper)
    return ascend(f, starts, lower, upper, effort, first_step=first_step, longest_step=0.5)
