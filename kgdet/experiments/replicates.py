"""A block of replicates of one policy, which take each step together on the device."""

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.data import Observations
from kgdet.gp.fit import fit
from kgdet.gp.process import GaussianProcess
from kgdet.gp.selection import Estimate
from kgdet.gp.settings import Settings
from kgdet.policy import exploitation
from kgdet.policy.policies import MEAN, Policy
from kgdet.policy.score import Score
from kgdet.policy.search import (
    OPTIMUM,
    UNIFORM_CANDIDATES,
    UNIFORM_STARTS,
    Search,
    step_lengths,
    thorough,
)
from kgdet.support.ascent import Effort, best_rows

# A batch pays for every point, where one run pays for every call. So a search keeps its best
# candidates for the next step and adds only a few fresh ones, and its starts have a short race.
_KEPT, _FRESH = 64, 256
_CALLS, _RACE = 20, 9
# The mean is smooth and has few peaks, so fewer starts find its highest.
_OPTIMUM_STARTS = 4


class Replicates:
    """Holds what each replicate keeps between steps. Points are in the unit cube.

    Args:
        settings: The model's parts.
        upper: For each variable 1, or 0 if it is held fixed.
    """

    def __init__(self, settings: Settings, upper: Tensor) -> None:
        self._settings, self._upper = settings, upper
        self._estimate: Estimate | None = None
        self._kept: dict[str, Tensor] = {}

    def step(
        self, X: Tensor, y: Tensor, for_fit: np.random.Generator, for_search: np.random.Generator
    ) -> "Searches":
        """Fit `replicates × n × d` points and their values, which are maximised."""
        observations = Observations(X.unsqueeze(-3), y.unsqueeze(-2))
        origin = best_rows(X, y).unsqueeze(-3)
        model = fit(self._settings, observations, for_fit, self._estimate, origin=origin)
        self._estimate = model.estimate
        return Searches(
            model, Search(X, step_lengths(model), self._upper, for_search), y, self._kept
        )


class Searches:
    """One step's searches on the models of a block.

    Args:
        kept: The best candidates of each search at the last step, which this step replaces.
    """

    def __init__(
        self, model: GaussianProcess, search: Search, y: Tensor, kept: dict[str, Tensor]
    ) -> None:
        self.model, self._search, self._y, self._kept = model, search, y, kept
        self._incumbent = model.observed.amax(-1, keepdim=True)

    def policy_maximum(self, policy: Policy) -> tuple[Tensor, Tensor]:
        """Return each replicate's `1 × d` best new point, and whether it had a score at all."""
        score = Score(policy, self.model, self._incumbent)
        starts = self._screened("policy", score)[:, :UNIFORM_STARTS]
        effort = Effort(_CALLS, thorough(policy).tolerance, _RACE)
        peak, value = self._search.refine(score, starts, effort)
        return starts[..., :1, :].where(self._is_known(peak), peak), value.squeeze(-1) > -torch.inf

    def optimum(self, name: str = "optimum") -> tuple[Tensor, Tensor]:
        """Return each replicate's `1 × d` optimum of the mean, and the gain that it promises."""
        score = Score(MEAN, self.model, self._incumbent)
        best = best_rows(self._search.known, self._y, _OPTIMUM_STARTS)
        starts = torch.cat([best, self._screened(name, score)[:, :_OPTIMUM_STARTS]], -2)
        return self._search.refine(score, starts, Effort(_CALLS, OPTIMUM.tolerance, _RACE))

    def optimum_or(self, other: Tensor, least_gain: float) -> Tensor:
        """Return the optimum where that is new and promises this gain, and elsewhere the other."""
        optimum, gain = self.optimum("exploitation")  # apart, so tracking changes no point
        unit = exploitation.gain_unit(self.model, self.model.observed)
        return optimum.where(
            (gain > least_gain * unit).unsqueeze(-1) & ~self._is_known(optimum), other
        )

    def _screened(self, name: str, score: Score) -> Tensor:
        """Return the best few of the uniform points that this search has seen, best first."""
        kept = self._kept.get(name)
        points = self._search.uniform(UNIFORM_CANDIDATES if kept is None else _FRESH)
        if kept is not None:  # one that has since been evaluated gives way to a fresh one
            points = torch.cat([points[:, :_KEPT].where(self._is_known(kept), kept), points], -2)
        self._kept[name] = self._search.screen(score, points, _KEPT)
        return self._kept[name]

    def _is_known(self, points: Tensor) -> Tensor:
        return self.model.is_known(points).unsqueeze(-1)
