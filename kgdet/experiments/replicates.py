"""A block of replicates of one policy, which take each step together on the device."""

import numpy as np
import torch
from torch import Tensor

from kgdet.gp import slice_sampling
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Likelihood
from kgdet.gp.process import Process
from kgdet.gp.selection import Fit, select
from kgdet.gp.settings import Settings
from kgdet.policy import exploitation, search
from kgdet.policy.policies import MEAN, Policy
from kgdet.policy.score import Score
from kgdet.support.ascent import Effort, best_rows
from kgdet.support.hardware import to_tensor

# A batch pays for every point, where one run pays for every call. So a search keeps its best
# candidates for the next step and adds only a few fresh ones, and its starts have a short race.
_KEPT, _FRESH = 64, 256
_CALLS, _HEAT = 20, 9
# The mean is smooth and has few peaks, so fewer starts find its highest.
_OPTIMUM_STARTS = 4


class Replicates:
    """Holds the last fit of each replicate. Points are in the unit cube, and values are maximised.

    Args:
        settings: The model's parts.
        upper: For each variable 1, or 0 if it is held fixed.
        distinct: Whether no replicate's start repeats a point. No later step does.
    """

    def __init__(self, settings: Settings, upper: Tensor, distinct: bool) -> None:
        self._settings, self._upper, self._distinct = settings, upper, distinct
        self._fit: Fit | None = None
        self._kept: dict[str, Tensor] = {}

    def step(self, X: Tensor, y: Tensor, rng: np.random.Generator) -> "Step":
        """Fit `replicates × n × d` points and their values."""
        settings, last = self._settings, self._fit
        observations = Observations(X.unsqueeze(-3), y.unsqueeze(-2))
        origin = best_rows(X, y).unsqueeze(-3)
        data = settings.scale(observations, origin=origin, distinct=self._distinct)
        likelihood = Likelihood(settings, data, last.family if last else None)
        self._fit = fit = select(likelihood, last, rng)
        likelihood, rows = likelihood.like(family=fit.family), fit.parameters
        if settings.num_samples is not None:
            burn_in = likelihood.lengthscales.size
            rows = slice_sampling.sample(
                likelihood, rows, settings.num_samples, rng, burn_in=burn_in
            )
        return Step(X, y, likelihood, rows, self._upper, self._kept)


class Step:
    """The models of a block's replicates, and the searches on them.

    Args:
        kept: The best candidates of each search at the last step, which this step replaces.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        likelihood: Likelihood,
        rows: Tensor,
        upper: Tensor,
        kept: dict[str, Tensor],
    ) -> None:
        self._X, self._y, self._upper, self._kept = X, y, upper, kept
        self._process = self._rough = Process.of_rows(likelihood, rows)
        if rows.shape[-2] > slice_sampling.CHAINS:
            self._rough = Process.of_rows(likelihood, rows[..., -slice_sampling.CHAINS :, :])
        self._lengths = search.step_lengths(self._rough)
        self._incumbent = self._process.solver.y.amax(-1, keepdim=True)

    @property
    def unit(self) -> Tensor:
        """The `replicates × 1 × 1` size of one unit of the models' values."""
        return self._process.data.y_scale

    def policy_maximum(self, policy: Policy, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return each replicate's `1 × d` best new point, and whether it had a score at all."""
        starts = self._screened("policy", policy, rng)[:, : search.UNIFORM_STARTS]
        peak, value = self._peak(policy, starts, search.thorough(policy).tolerance)
        return starts[..., :1, :].where(self._is_known(peak), peak), value.squeeze(-1) > -torch.inf

    def optimum(self, rng: np.random.Generator, name: str = "optimum") -> tuple[Tensor, Tensor]:
        """Return each replicate's `1 × d` optimum of the mean, and the gain that it promises."""
        screened = self._screened(name, MEAN, rng)[:, :_OPTIMUM_STARTS]
        starts = torch.cat([best_rows(self._X, self._y, _OPTIMUM_STARTS), screened], -2)
        return self._peak(MEAN, starts, search.OPTIMUM.tolerance)

    def optimum_or(self, other: Tensor, least_gain: float, rng: np.random.Generator) -> Tensor:
        """Return the optimum where that is new and promises this gain, and elsewhere the other."""
        optimum, gain = self.optimum(rng, "exploitation")  # apart, so tracking changes no point
        unit = exploitation.gain_unit(self._process, self._process.solver.y)
        return optimum.where(
            (gain > least_gain * unit).unsqueeze(-1) & ~self._is_known(optimum), other
        )

    def _screened(self, name: str, policy: Policy, rng: np.random.Generator) -> Tensor:
        """Return the best few of the uniform points that this search has seen, best first."""
        (replicates, _, d), kept = self._X.shape, self._kept.get(name)
        # Each replicate shifts one uniform sample round the cube by an offset of its own. That is
        # a uniform sample too, and the host need draw and send far fewer numbers.
        sizes = (search.UNIFORM_CANDIDATES if kept is None else _FRESH, d), (replicates, 1, d)
        sample, offsets = (to_tensor(rng.random(size), self._X) for size in sizes)
        points = (sample + offsets).frac_() * self._upper
        if kept is not None:  # one that has since been evaluated gives way to a fresh one
            points = torch.cat([points[:, :_KEPT].where(self._is_known(kept).mT, kept), points], -2)
        values = Score(policy, self._rough, self._incumbent)(points)
        self._kept[name] = best_rows(points, values, _KEPT)
        return self._kept[name]

    def _peak(self, policy: Policy, starts: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        frame, effort = (self._X, self._lengths, self._upper), Effort(_CALLS, tolerance, _HEAT)
        if self._rough is not self._process:
            rough = Score(policy, self._rough, self._incumbent).with_gradient
            starts = search.climb(rough, starts, *frame, Effort(search.ROUGH_CALLS, tolerance))[0]
            effort = search.POLISH._replace(tolerance=tolerance)
        score = Score(policy, self._process, self._incumbent)
        return search.climb(score.with_gradient, starts, *frame, effort)

    def _is_known(self, points: Tensor) -> Tensor:
        return self._process.is_known(points)  # its dimension for members serves for coordinates
