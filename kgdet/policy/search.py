"""Maximising any score within the unit cube, for one run or for a batch of them.

A score maps `… × m × d` points to `… × m` values. It may also have `with_gradient`, which returns
their gradients too, and `rough`, a cheaper score with the same peaks.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.correlation import distance
from kgdet.gp.process import GaussianProcess
from kgdet.policy.policies import Policy
from kgdet.support.arrays import SAME_POINT, Array
from kgdet.support.ascent import Differentiable, Effort, ascend, best_rows
from kgdet.support.hardware import to_tensor
from kgdet.support.streams import Random

Merit = Callable[[Tensor], Tensor]

# The paper's search: this many uniform points are screened, and the best few are climbed.
UNIFORM_CANDIDATES, UNIFORM_STARTS = 1000, 10
# The model's optimum is an answer, and must be found to many digits.
OPTIMUM = Effort(25, 1e-11)
# The calls that a rough score gets. The score itself then chooses among the peaks, and polishes.
_ROUGH_CALLS = 10
# A cloud's radii, as multiples of the last step that gained. It shrinks if none gains.
_CLOUD, _SHRINKAGE = np.geomspace(0.1, 4, 24), 0.3
# Clouds pay for every point, so on a rough score too only the leader goes on from this round.
_CLOUD_RACE = 4

# The constriction coefficients of Clerc and Kennedy (2002).
_INERTIA, _ATTRACTION = 0.7298, 1.49618


def thorough(policy: Policy) -> Effort:
    return Effort(25, 1e-3 if policy.log else 1e-6)


@dataclass(frozen=True)
class Search:
    """Searches the scores of one step.

    Attributes:
        known: The `… × n × d` points evaluated.
        lengths: How far a step along each axis stays correlated: `… × 1 × d`.
        upper: For each coordinate 1, or 0 to hold it there.
        rng: Draws the candidates.
    """

    known: Tensor
    lengths: Tensor
    upper: Tensor
    rng: Random

    def uniform(self, count: int) -> Tensor:
        """Draw points, independently for each run of a batch."""
        *batch, _, d = self.known.shape
        return to_tensor(self.rng.random((*batch, count, d)), self.known) * self.upper

    def screen(self, score: Merit, candidates: Tensor, count: int) -> Tensor:
        """Return the best few candidates, best first."""
        return best_rows(candidates, rough(score)(candidates), count)

    def refine(
        self, score: Merit, starts: Tensor, effort: Effort, movable: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the peaks above `… × s × d` starts, and their values.

        Args:
            score: What to maximise.
            starts: The starting points.
            effort: When to stop.
            movable: For each coordinate 1, or 0 to leave it as it is.
        """
        has_gradient = hasattr(score, "with_gradient")
        if rough(score) is not score:
            few = Effort(_ROUGH_CALLS, effort.tolerance, None if has_gradient else _CLOUD_RACE)
            starts = self.refine(rough(score), starts, few, movable)[0]
            effort = effort._replace(calls=effort.calls // 2, race=1)
        if (f := getattr(score, "with_gradient", None)) is None:
            return self.contract(score, starts, effort, movable)
        f = f if movable is None else _masked(f, movable)
        box, first_step = (torch.zeros_like(self.upper), self.upper), self._first_step(starts)
        return ascend(
            f, starts, *box, effort, first_step=first_step * self.lengths, longest_step=0.5
        )

    def contract(
        self,
        score: Merit,
        starts: Tensor,
        effort: Effort,
        movable: Tensor | None = None,
        snap: Callable[[Tensor], Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Refine with no gradient: each start moves to the best of a random cloud round it.

        `snap` moves `m × d` points to allowed ones.
        """

        def graded(points: Tensor) -> Tensor:
            return score(points).nan_to_num(-torch.inf)

        x, value, radius = starts, graded(starts), self._first_step(starts)
        lengths = (self.lengths if movable is None else self.lengths * movable).unsqueeze(-2)
        cloud = to_tensor(_CLOUD, x)
        for done in range(effort.calls):
            if done + 1 == effort.race:
                leader = value.argmax(-1, keepdim=True)
                x, radius = (each.take_along_dim(leader.unsqueeze(-1), -2) for each in (x, radius))
                value = value.gather(-1, leader)
            shape = (*x.shape[:-1], len(_CLOUD), x.shape[-1])
            steps = to_tensor(self.rng.standard_normal(shape), x) * lengths
            trials = x.unsqueeze(-2) + steps * (radius * cloud).unsqueeze(-1)
            trials = trials.clamp_min(0).minimum(self.upper).flatten(-3, -2)
            trials = trials if snap is None else snap(trials)
            found, place = graded(trials).view(shape[:-1]).max(-1, True)
            gained = found > value.unsqueeze(-1)
            best = trials.view(shape).take_along_dim(place.unsqueeze(-1), -2).squeeze(-2)
            x, value = best.where(gained, x), value.maximum(found.squeeze(-1))
            radius = (radius * cloud[place].where(gained, _SHRINKAGE)).clamp_min(SAME_POINT)
        return x, value

    def _first_step(self, starts: Tensor) -> Tensor:
        """A peak is no wider than its distance from the nearest data, in lengthscales."""
        # With the extra dimension a batch takes a GPU's path on every device.
        room = distance(starts[None] / self.lengths, self.known[None] / self.lengths)[0]
        return (0.3 * room.amin(-1, keepdim=True)).clamp(1e-3, 0.3)


def step_lengths(model: GaussianProcess) -> Tensor:
    """Return how far a step along each axis stays correlated, at most half the cube."""
    lengths = model.rough.lengthscales
    return (lengths.mean(-3) if model.ensemble else lengths).clamp_max(0.5)


def rough(score: Merit) -> Merit:
    return getattr(score, "rough", score)


def _masked(f: Differentiable, movable: Tensor) -> Differentiable:
    def masked(x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = f(x)
        return value, gradient * movable

    return masked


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
