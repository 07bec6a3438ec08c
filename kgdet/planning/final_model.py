"""What a run's models say, in the units and the sign of `f`."""

import math
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from kgdet.gp.fit import interpolating
from kgdet.gp.process import GaussianProcess
from kgdet.planning import constants as c
from kgdet.planning.iteration import Purpose
from kgdet.planning.planner import Planner
from kgdet.planning.search import SpaceSearch
from kgdet.planning.surrogate import Surrogate
from kgdet.policy.policies import MEAN, POLICIES
from kgdet.policy.search import OPTIMUM, thorough
from kgdet.space.space import Point
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array, mixture
from kgdet.support.hardware import to_numpy
from kgdet.support.proximity import MERGE_RADIUS

if TYPE_CHECKING:  # importing BoTorch takes seconds, and the loop itself never needs it
    from botorch.models.transforms.input import ChainedInputTransform, Normalize

    from kgdet.models.kriging import Kriging


class FinalModel:
    """The models of a history that no longer changes, on the scales that the search had.

    Points are rows of the history's own unit cube.
    """

    def __init__(self, planner: Planner, surrogate: Surrogate) -> None:
        self._planner, self._surrogate = planner, surrogate
        self.policy = planner.strategy.policy

    @cached_property
    def _process(self) -> GaussianProcess:
        """The search's model of the objective, with lengthscales short enough to interpolate."""
        with self._planner.computing():
            return interpolating(self._surrogate.objective, c.TOLERATED_MISS)

    def predict(self, cube: Array) -> tuple[Array, Array]:
        """Return the mean and the deviation at each point."""
        with self._planner.computing():
            return self._in_units(self._process, self._surrogate.tensor(self._rescaled(cube)))

    def centre(self, cube: Array) -> Array:
        """Return the mean alone, which is far cheaper."""
        process, rows = self._process, self._surrogate.tensor(self._rescaled(cube))
        with self._planner.computing():
            values = to_numpy(process.value(process.mean(rows).reshape(-1, len(rows)).mean(0)))
        return values if self._planner.history.maximize else -values

    def predict_output(self, name: str, cube: Array) -> tuple[Array, Array]:
        raise ValueError(f"output is {quoted(name)}, but a run has outputs only with objective.")

    def leave_one_out(self, cube: Array) -> tuple[Array, Array]:
        """Predict each point, without its own value if the model holds that."""
        mean, deviation = self.predict(cube)
        distances = cdist(self._rescaled(cube), self._surrogate.data.points)
        held, rows = distances.min(axis=1) <= MERGE_RADIUS, distances.argmin(axis=1)
        if distances.shape[1] < 2:
            mean[held], deviation[held] = np.nan, np.inf
            return mean, deviation
        with self._planner.computing():
            left_mean, left_deviation = self._left_out()
        mean[held], deviation[held] = left_mean[rows[held]], left_deviation[rows[held]]
        return mean, deviation

    def optimum(self) -> Point:
        """Return the optimum of the mean, among the points that are very likely feasible."""
        surrogate = self._surrogate
        with self._planner.computing():
            search, score = self._search(), surrogate.score(MEAN)
            starts = search.screen(score, near_best=True)[0]
            starts = np.vstack([search.best_points(2), starts])
            if score.constraints and surrogate.data.feasible:
                starts = np.vstack([search.constrained_optima(score), starts])
            ends = np.vstack([search.climb(score, starts, OPTIMUM), starts])
            return surrogate.space.decode(ends[[search.values(score, ends).argmax()]])[0]

    def expected_gain(self) -> float:
        """Return the largest expected improvement; infinite while no point is feasible."""
        policy, process = POLICIES["ei"], self._surrogate.objective
        with self._planner.computing():
            search = self._search()
            score = self._surrogate.score(policy, pessimistic=False).rough
            if not self._surrogate.data.feasible:
                return math.inf
            ends = search.climb(score, search.screen(score, near_best=True)[0], thorough(policy))
            gain = math.exp(search.values(score, ends).max())
            levels = score.incumbent + score.incumbent.new_tensor([0.0, gain])
            before, after = process.value(levels).tolist()
        # The warp only ever stretches a gain, but rounding may swallow a small one.
        return max(after - before, gain * float(process.scale))

    def policy_scores(self, cube: Array) -> Array:
        """Return the policy's score at each point, scaled to run from 0 to 1."""
        with self._planner.computing():
            score = self._surrogate.score(POLICIES[self.policy])
            values = self._search().values(score, self._rescaled(cube))
        if score.is_log:
            values = np.exp(values - values.max())
        # The loop scores a transformed output, whose units would mean nothing to the user.
        return (values - values.min()) / (np.ptp(values) or 1)

    def internal(self) -> "Kriging":
        """Return a Gaussian model of the latent values, in the solver's own coordinates."""
        from kgdet.models.kriging import Kriging

        solver, nu = self._process.solver, float(self._process.likelihood.family.nu)
        X, Y, theta = solver.X.clone(), solver.y.clone().unsqueeze(-1), solver.theta.clone()
        return Kriging(X, Y, nu=nu, theta=theta).eval()

    def to_botorch(self) -> "Kriging":
        """Return the objective's model, with an input transform from the user's values."""
        from kgdet.models.adaptive import AdaptiveKriging
        from kgdet.models.kriging import Kriging

        history, surrogate, process = self._planner.history, self._surrogate, self._process
        points = [history.records[row].point for row in surrogate.data.records]
        X = surrogate.tensor(history.space.features(points))
        Y = surrogate.tensor(-surrogate.data.cost if history.maximize else surrogate.data.cost)
        data = X, Y.clone().unsqueeze(-1), None, self._to_cube().to(X.device)
        settings, members = process.likelihood.settings, len(process.solver.theta)
        options: dict[str, Any] = {"num_samples": members if process.ensemble else None}
        if settings.selects or settings.warp:
            options |= {"maximize": history.maximize, "warp": settings.warp, "nugget": 0.0}
            model: Kriging = AdaptiveKriging(*data, **options)
        else:
            model = Kriging(*data, prior=settings.prior, **options)
        log_theta = {"log_theta": process.solver.theta.log()}  # one for each column
        estimates = replace(process.parameters, values=process.parameters.values | log_theta)
        with torch.inference_mode(False):
            observations = model.eval().observations()
            model.hyperparameters.store(estimates, observations, process.likelihood.jitter)
        return model

    def _to_cube(self) -> "ChainedInputTransform | Normalize":
        from botorch.models.transforms.input import ChainedInputTransform, Log10, Normalize

        log, start, span = self._surrogate.space.scales()
        ends = np.array([start, start + span]) / np.where(log, math.log(10), 1)
        normalize = Normalize(len(log), bounds=self._surrogate.tensor(ends), min_range=0.0)
        if not log.any():
            return normalize
        return ChainedInputTransform(log=Log10(np.flatnonzero(log).tolist()), cube=normalize)

    def _rescaled(self, cube: Array) -> Array:
        """Map rows of the history's cube to the model's, which may have more logarithms."""
        given, start, span = self._planner.history.space.scales()
        log, log_start, log_span = self._surrogate.space.scales()
        # At and below zero, which is out of bounds, the model is as far from its data as can be.
        logarithms = np.log(np.maximum(start + cube * span, np.finfo(float).tiny))
        return np.where(log & ~given, (logarithms - log_start) / log_span, cube)

    def _search(self) -> SpaceSearch:
        return self._surrogate.search(Purpose.SEARCH.rng(self._planner.seed))

    def _left_out(self) -> tuple[Array, Array]:
        return self._of_others(self._process)

    def _of_others(self, process: GaussianProcess) -> tuple[Array, Array]:
        latent, variance, _ = process.leave_one_out()
        return self._pooled(process, latent, variance.sqrt())

    def _in_units(self, process: GaussianProcess, X: Tensor) -> tuple[Array, Array]:
        return self._pooled(process, *process.moments(X))

    def _pooled(self, process: GaussianProcess, mean: Tensor, s: Tensor) -> tuple[Array, Array]:
        pooled, variance = mixture(to_numpy(mean), to_numpy(s.expand_as(mean)) ** 2)
        moments = map(self._surrogate.tensor, (pooled, np.sqrt(variance)))
        median, spread = map(to_numpy, process.median_and_spread(*moments))
        return (median if self._planner.history.maximize else -median), spread
