"""Penalties in a model's data. The fit leaves them out, and its values fall away to them.

Where the nearest point has a true value, the model is as if there were no penalty. From the border
of those cells it is blended with the nearest penalty, which it meets at that point.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.correlation import distance
from kgdet.gp.data import Data, Observations
from kgdet.support.hardware import to_numpy, to_tensor
from kgdet.support.penalties import penalised

_BLOCK = 4096
_LEAST_SHARE = 1e-6  # of the deviation, since a score divides by that


class Cliffs(NamedTuple):
    """All `… × n × d` scaled points, their `… × n` values, and which of those are penalties."""

    X: Tensor
    values: Tensor
    marks: Tensor

    def blend(self, X: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the blend at `… × m × d` points, and the share that these values have in it."""
        blocks = (self._nearest(block) for block in X.detach().split(_BLOCK, -2))
        true, penalty = (torch.cat(rows, -1) for rows in zip(*blocks, strict=True))
        known = self.X.expand(*true.shape[:-1], -1, -1)
        to_true, to_penalty = (
            (X - known.gather(-2, rows.unsqueeze(-1).expand(*rows.shape, X.shape[-1])))
            .square()
            .sum(-1)
            for rows in (true, penalty)
        )
        total = (to_true + to_penalty).clamp_min(torch.finfo(X.dtype).eps)
        share = ((to_true - to_penalty) / total).relu().square() * self.marks.any(-1, keepdim=True)
        depth = self.values.expand(*true.shape[:-1], -1).gather(-1, penalty)
        return (1 - share) * values + share * depth, (1 - share).clamp_min(_LEAST_SHARE)

    def _nearest(self, X: Tensor) -> tuple[Tensor, ...]:
        lengths, marks = distance(X, self.X.detach()), self.marks.unsqueeze(-2)
        return tuple(lengths.where(kind, math.inf).argmin(-1) for kind in (~marks, marks))


def true_range(observations: Observations, sign: Tensor | int) -> Tensor | None:
    """Return the `… × 2` limits past which a value is a penalty; None if none is.

    `sign` is −1 where the poor values are the large ones.
    """
    costs, X = -sign * observations.y, Data.scaled(observations).X + 0.5
    cubes = to_numpy(X.expand(*costs.shape, -1).reshape(-1, *X.shape[-2:]))
    limits = np.full(len(cubes), np.inf)
    for i, (row, cube) in enumerate(
        zip(to_numpy(costs).reshape(len(cubes), -1), cubes, strict=True)
    ):
        if (marks := penalised(row, cube)).any():
            limits[i] = row[~marks].max() / 2 + row[marks].min() / 2
    if np.isinf(limits).all():
        return None
    limit = to_tensor(limits, costs).view(*costs.shape[:-1], 1)
    return (-sign * torch.cat([limit, torch.full_like(limit, -math.inf)], -1)).sort().values


def without(observations: Observations, marks: Tensor) -> Observations:
    """Put a repeat of a true row in the place of each marked one. A fit merges repeats."""
    X, y, _ = observations
    first = marks.to(torch.uint8).argmin(-1, keepdim=True)
    point = X.expand(*marks.shape, -1).take_along_dim(first.unsqueeze(-1), -2)
    return Observations(point.where(marks.unsqueeze(-1), X), y.gather(-1, first).where(marks, y))
