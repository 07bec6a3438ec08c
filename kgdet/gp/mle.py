"""The mode of the parameters' density, from several starts or from a warm one.

Each function serves one data set or a batch, and returns `… × 1 × P` parameters.
"""

import torch
from torch import Tensor

from kgdet.gp.likelihood import Likelihood
from kgdet.support.ascent import Effort, ascend, best_rows
from kgdet.support.hardware import constants, to_tensor
from kgdet.support.streams import Random

# With few points the likelihood often has several peaks, so several starts climb. With more, the
# starts are compared and only the best climbs. With many, a fit to a sample gives the start.
_FEW, _MANY = 64, 400
_TOLERANCE_PER_POINT = 2e-4
_MOST_DIRECTIONS = 4
# The equal lengthscales that are compared, as shifts of ln θ from the prior's median.
_SHIFTS = (-3.0, -1.0, 1.0, 2.5, 4.0, 6.0)


def climb(
    likelihood: Likelihood, starts: Tensor, effort: Effort, first_step: float = 1.0
) -> tuple[Tensor, Tensor]:
    """Climb from each start, and return the best parameters reached and their log density."""
    f, box = likelihood.value_and_gradient, (likelihood.lower, likelihood.upper)
    ends, values = ascend(f, starts, *box, effort, first_step=first_step, longest_step=3.0)
    return best_rows(ends, values), values.amax(-1, keepdim=True)


def directions(likelihood: Likelihood) -> int:
    """Return how many calls a warm climb adds, since BFGS learns a direction at a time.

    Replicates in lock step pay for every call, and their next step's climb goes on from this one.
    """
    most = _MOST_DIRECTIONS if likelihood.settings.replicates else likelihood.size
    return min(likelihood.size, most)


def shifted(likelihood: Likelihood, row: Tensor, shifts: tuple[float, ...]) -> Tensor:
    """Return the row with each of these added to every ln θ, within the bounds."""
    along = likelihood.row(lambda part: float(part is likelihood.lengthscales))
    rows = torch.addcmul(row, constants(shifts, row).unsqueeze(-1), along)
    return rows.clamp(likelihood.lower, likelihood.upper)


def screened_starts(likelihood: Likelihood, rng: Random, count: int) -> Tensor:
    """Return the best equal lengthscales, then the best `count − 1` of some random ones."""
    centre = likelihood.centre
    batch = centre.shape[:-2] if likelihood.settings.replicates else ()
    shape = (*batch, 4 * (count - 1), likelihood.size)
    scattered = centre + to_tensor(rng.normal(1.0, 2.0, shape), centre)
    groups = (
        shifted(likelihood, centre, _SHIFTS),
        scattered.clamp(likelihood.lower, likelihood.upper),
    )
    equal, random = likelihood.value(torch.cat(groups, -2)).tensor_split([len(_SHIFTS)], -1)
    return torch.cat([best_rows(groups[0], equal), best_rows(groups[1], random, count - 1)], -2)


def estimate(likelihood: Likelihood, rng: Random, tolerance: float) -> Tensor:
    """Return the most likely parameters, with no earlier fit to start from."""
    n, calls = likelihood.n, 40 + 2 * likelihood.size
    if n <= _FEW:
        return climb(likelihood, screened_starts(likelihood, rng, 3), Effort(calls, tolerance))[0]
    if n <= _MANY:
        start = screened_starts(likelihood, rng, 1)
    else:
        # A sample can miss fine structure, so shorter lengthscales get a hearing on all the data.
        sample = likelihood.data.sample(n // 3, rng, own=likelihood.settings.replicates)
        found = estimate(likelihood.like(data=sample), rng, tolerance)
        floor = likelihood.row(lambda p: p.centre if p is likelihood.lengthscales else p.lower)
        starts = torch.cat([found, shifted(likelihood, found, (2.0,)).maximum(floor)], -2)
        start = best_rows(starts, likelihood.value(starts))
    return climb(likelihood, start, Effort(calls, _TOLERANCE_PER_POINT * n), first_step=0.5)[0]


def reestimate(likelihood: Likelihood, last: Tensor, rng: Random, tolerance: float) -> Tensor:
    """Return the most likely parameters, from the last ones and from fresh starts."""
    starts = last
    if likelihood.n <= _MANY:
        starts = torch.cat([last, screened_starts(likelihood, rng, 2)], -2)
    # One data set pays by the call. A batch pays by the row, so its starts have only a short race.
    size = directions(likelihood)
    effort = Effort((race := 4 + size // 2) + 6 + size, tolerance, race)
    return climb(likelihood, starts, Effort(30, tolerance) if last.dim() == 2 else effort)[0]
