"""What the models of a run's whole responses say of its objectives and its constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from kgdet.gp.process import GaussianProcess
from kgdet.planning import constants as c
from kgdet.planning.output_model import OutputModel
from kgdet.policy.monte_carlo import soft_step
from kgdet.policy.score import Constraint
from kgdet.records.responses import Responses
from kgdet.space.criteria import Criterion, Sample
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

# The most numbers in the means, and in the draws, that are held at once. Draws stay in the cache.
_MEANS, _DRAWS = 2**21, 2**17

Moments = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Beliefs:
    """Points are rows of the unit cube, and objectives are signed so that larger is better.

    Attributes:
        responses: The data, with the criteria.
        outputs: The models of the outputs that the criteria read.
        objectives: For each, its own model, or else its criterion.
        limits: The constraints that have models of their own, and the failures.
        softness: For each other constraint, the excess over which feasibility fades out.
        like: A tensor with the device and dtype to work in.
    """

    space: Space
    responses: Responses
    outputs: Sequence[OutputModel]
    objectives: Sequence[GaussianProcess | Criterion]
    limits: Sequence[Constraint]
    softness: Array
    like: Tensor

    def fantasized(self, cube: Array, *, limits: bool = True) -> Self:
        """Return the beliefs once these points have been observed at the models' own means."""
        if not len(cube):
            return self
        X = to_tensor(cube, self.like)
        return replace(
            self,
            outputs=[model.fantasized(X) for model in self.outputs],
            objectives=[
                o if isinstance(o, Criterion) else o.fantasized(X) for o in self.objectives
            ],
            limits=[
                k._replace(output=k.output.fantasized(X)) if limits else k for k in self.limits
            ],
        )

    def draws(self, X: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return `count × m × objectives` draws, and how far each is feasible, from 0 to 1."""
        gains, excesses = self.drawn(X, count)
        defined = np.asarray(np.isfinite(gains).all(-1) & ~np.isnan(excesses).any(-1))
        feasible = to_tensor(defined, X)
        if excesses.shape[-1]:
            room = np.nan_to_num(-excesses / self.softness).clip(-c.FAR_EXCESS, c.FAR_EXCESS)
            feasible = feasible * soft_step(to_tensor(room, X), 1.0).prod(-1)
        for limit in self.limits:
            feasible = feasible * limit.log_probability(*limit.output.moments(X)).exp()
        gains = np.where(defined[..., None], gains, -self.responses.costs.max(axis=0))
        return to_tensor(gains, X), feasible.clamp_min(c.LEAST_CHANCE)

    def drawn(self, X: Tensor, count: int, moments: Moments | None = None) -> tuple[Array, Array]:
        """Return draws of the objectives, and of the largest excess of each formula constraint."""
        constraints, sign = self.responses.constraints, self.responses.sign
        gains = np.empty((count, len(X), len(self.objectives)))
        excesses = np.empty((count, len(X), len(constraints)))
        for i, own in enumerate(self.objectives):
            if isinstance(own, GaussianProcess):
                gains[..., i] = _quantiles(own, X, count)
        formulas = [
            (i, each) for i, each in enumerate(self.objectives) if isinstance(each, Criterion)
        ]
        for rows, sample in self._samples(X, count, moments) if formulas or constraints else ():
            for i, objective in formulas:
                gains[:, rows, i] = -objective.largest(sample, sign)
            for i, constraint in enumerate(constraints):
                excesses[:, rows, i] = constraint.largest(sample)
        return gains, excesses

    def at_mean(self, cube: Array, moments: Moments | None = None) -> Sample:
        X = to_tensor(cube, self.like)
        if moments is None:
            return self._sample([model.mean(X) for model in self.outputs], cube)
        return self._sample([mean.mean(axis=0, keepdims=True) for mean, _ in moments], cube)

    def gains(self, cube: Array, moments: Moments | None = None) -> Array:
        """Return the `m × objectives` values at the outputs' means."""
        if len(cube) > (size := self._block(_MEANS)) and moments is None:
            return np.vstack([self.gains(cube[i : i + size]) for i in range(0, len(cube), size)])
        sample, X = self.at_mean(cube, moments), to_tensor(cube, self.like)
        columns = [
            -each.largest(sample, self.responses.sign)[0]
            if isinstance(each, Criterion)
            else _median(each, X)
            for each in self.objectives
        ]
        return np.column_stack(columns)

    def gain_pieces(self, cube: Array) -> Array:
        """Return the `m × p` smooth pieces of the one objective, which is the least of them."""
        (objective,) = self.objectives
        if isinstance(objective, GaussianProcess):
            return _median(objective, to_tensor(cube, self.like))[:, None]
        return -objective.pieces(self.at_mean(cube), self.responses.sign)[0]

    def margins(self, cube: Array, deviations: float) -> Array:
        """Return how far each piece of each constraint lies within its limit, less deviations."""
        X, parts = to_tensor(cube, self.like), [np.empty((len(cube), 0))]
        parts += [
            to_numpy(k.margin(*k.output.moments(X), deviations))[:, None] for k in self.limits
        ]
        if not self.responses.constraints:
            return np.hstack(parts)
        moments = [model.moments(X) for model in self.outputs] if deviations else None
        at_mean = self.at_mean(cube, moments)
        samples = [*self._samples(X, c.MARGIN_DRAWS, moments)] if deviations else []
        for constraint in self.responses.constraints:
            excess = constraint.pieces(at_mean)[0].copy()
            for rows, sample in samples:
                if (drawn := constraint.pieces(sample)).shape[-1] == excess.shape[-1]:
                    with np.errstate(all="ignore"):
                        spread = np.sqrt(np.square(drawn - excess[rows]).mean(axis=0))
                    excess[rows] += deviations * np.where(np.isfinite(spread), spread, 0.0)
            parts.append(-excess)
        return np.hstack(parts)

    def _samples(
        self, X: Tensor, count: int, moments: Moments | None = None
    ) -> Iterator[tuple[slice, Sample]]:
        """Draw at a block of points at a time."""
        cube, step = to_numpy(X), self._block(_DRAWS // count)
        size = len(X) if moments is not None else max(self._block(_MEANS) // step, 1) * step
        for first in range(0, len(X), size):
            found = moments or [model.moments(X[first : first + size]) for model in self.outputs]
            for i in range(0, min(size, len(X) - first), step):
                draws = [
                    model.draws(mean[:, i : i + step], relative[:, i : i + step], count)
                    for model, (mean, relative) in zip(self.outputs, found, strict=True)
                ]
                rows = slice(first + i, first + i + step)
                yield rows, self._sample(draws, cube[rows])

    def _sample(self, elements: list[Array], cube: Array) -> Sample:
        pairs = zip(self.outputs, elements, strict=True)
        drawn = dict(named for model, each in pairs for named in model.named(each))
        return Sample(drawn, self.responses.fixed, self.space.values(cube))

    def _block(self, numbers: int) -> int:
        return max(numbers // max(sum(model.size for model in self.outputs), 1), 1)


def _quantiles(process: GaussianProcess, X: Tensor, count: int) -> Array:
    """Return evenly spread quantiles, which serve as draws. An ensemble's members take turns."""
    mean, s = (part.reshape(-1, len(X)) for part in process.moments(X))
    turns = torch.arange(count, device=X.device) % len(mean)
    normals = to_tensor(ndtri((np.arange(count) + 0.5) / count)[:, None], X)
    return to_numpy(process.value(mean[turns] + s[turns] * normals))


def _median(process: GaussianProcess, X: Tensor) -> Array:
    return to_numpy(process.value(process.mean(X).reshape(-1, len(X)).mean(0)))
