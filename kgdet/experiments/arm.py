"""All the replicates of one policy, with what they have evaluated."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments.objective import Objective
from kgdet.experiments.policies import ALTERNATING, NAMED, OwnPolicy
from kgdet.experiments.replicates import Replicates, Searches
from kgdet.gp.data import Data, Observations
from kgdet.gp.likelihood import blocks_of
from kgdet.gp.settings import Settings
from kgdet.planning.iteration import Purpose
from kgdet.policy import exploitation
from kgdet.support.arguments import quoted
from kgdet.support.hardware import computing


class Arm:
    """Computes a block of replicates at a time, and evaluates all blocks together.

    Attributes:
        X: The points in the user's units, with room for the whole budget.
        y: Their values.
        model_y: In column n, the value at the optimum of the model of n points; NaN if not known.
        unscored: Marks the replicates whose policy had no score at the last step.
    """

    def __init__(
        self,
        label: Any,
        policy: str | OwnPolicy,
        f: Objective,
        settings: Settings,
        start: Tensor,
        budget: int,
        seed: int,
    ) -> None:
        self.name, self._policy, self._f, self._seed = f"policy {quoted(label)}", policy, f, seed
        replicates, size, d = start.shape
        self.X, self.y = start.new_zeros(replicates, budget, d), start.new_zeros(replicates, budget)
        self.X[:, :size] = start
        self.model_y = start.new_full((replicates, budget + 1), math.nan)
        self.unscored, self._recorded = start.new_zeros(replicates, dtype=torch.bool), 0
        settings = replace(settings, replicates=True, distinct=_distinct(f.bounds.encode(start)))
        self._blocks = [
            (rows, Replicates(settings, f.bounds.upper))
            for rows in blocks_of(replicates, budget, settings.num_samples, start.device)
        ]

    def advance(self, n: int, track_model: bool) -> None:
        """Choose and evaluate each replicate's next point, from its first n."""
        policy, least_gain = self._policy, None
        if policy == ALTERNATING:
            least_gain = exploitation.least_gain(n, exploitation.EVERY, self.y.shape[-1] - n)
        points, optima = [], []
        with computing(n):
            for rows, step in self._steps(n):
                score = (
                    NAMED[policy] if isinstance(policy, str) else policy.on_models(step.model.scale)
                )
                point, scored = step.policy_maximum(score)
                self.unscored[rows] = ~scored
                if least_gain is not None:
                    point = step.optimum_or(point, least_gain)
                points.append(point)
                if track_model:
                    optima.append(step.optimum()[0])
        if track_model:
            self._record_optima(n, optima)
        self.X[:, n : n + 1] = X = self._f.bounds.decode(torch.cat(points))
        self.y[:, n : n + 1] = self._f(X, self.name)

    def conclude(self, n: int) -> None:
        """Evaluate the optima of the models of n points, unless that is done."""
        if self._recorded != n:
            with computing(n):
                optima = [step.optimum()[0] for _, step in self._steps(n)]
            self._record_optima(n, optima)

    def _steps(self, n: int) -> Iterator[tuple[slice, Searches]]:
        """Fit one block at a time. Policies share their random numbers, which pairs them."""
        cube, y = self._f.bounds.encode(self.X[:, :n]), self._f.sign * self.y[:, :n]
        for rows, replicates in self._blocks:
            fit, search = (
                np.random.default_rng([self._seed, purpose, n, rows.start])
                for purpose in (Purpose.FIT, Purpose.SEARCH)
            )
            yield rows, replicates.step(cube[rows], y[rows], fit, search)

    def _record_optima(self, n: int, optima: list[Tensor]) -> None:
        X = self._f.bounds.decode(torch.cat(optima))
        self.model_y[:, n : n + 1] = self._f(X, f"the model's optimum under {self.name}")
        self._recorded = n


def _distinct(cube: Tensor) -> bool:
    """Say whether no replicate repeats a point."""
    return Data.scaled(Observations(cube, cube[..., 0]), origin=cube[:, :1]).merged().twin is None
