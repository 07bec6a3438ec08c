"""The loop's models of the objective, the constraints and the failures, fitted to its history."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.gp import slice_sampling
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Likelihood
from kgdet.gp.process import Process
from kgdet.gp.selection import Fit
from kgdet.gp.settings import ADAPTIVE, PAPER, Settings
from kgdet.planning import warm_starts
from kgdet.planning.search import Search
from kgdet.planning.strategy import Strategy
from kgdet.policy.policies import Policy
from kgdet.policy.score import Constraint, Score
from kgdet.policy.search import step_lengths
from kgdet.records.training_set import TrainingSet
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

# Success and failure meet at a cliff. With a nugget and a least lengthscale, its model still
# reaches far enough to tell where else the simulator would fail.
_FAILURE_NUGGET, _FAILURE_LENGTHSCALE = 0.01, 0.3
# The objective stays unknown where the simulator fails, which draws the policy there. A label
# above 1 moves the border towards the successes, and a smaller deviation makes the border a wall.
_FAILURE_LABEL, _FAILURE_DEVIATION = 2.0, 0.1


class Surrogate:
    """Fits every model at once, on the unit cube. The objective is maximised.

    Args:
        space: The variables.
        data: The results.
        strategy: How to fit.
        memory: The warm starts from the last step.
        like: A tensor with the device and dtype to work in.
        rng: The source of fresh starts and samples.
        changes: Settings that replace the strategy's.

    Attributes:
        objective: The model of the objective.
        fit: Its estimate.
        nugget: Its noise, as a share of its variance.
        memory: The warm starts for the next step, in a form that JSON holds.
    """

    def __init__(
        self,
        space: Space,
        data: TrainingSet,
        strategy: Strategy,
        memory: dict[str, Any],
        like: Tensor,
        rng: np.random.Generator,
        **changes: Any,
    ) -> None:
        self.space, self.data, self._strategy = space, data, strategy
        self._like, self._rng, self._last = like, rng, memory
        self.memory: dict[str, Any] = {}
        self._modes: list[tuple[Likelihood, Tensor]] = []
        parts = strategy.heuristics.model
        settings = replace(
            PAPER if parts is None else replace(ADAPTIVE, **{**parts, **changes}),
            groups=tuple(space.groups.tolist()),
            shearable=tuple(np.flatnonzero(space.ordered).tolist()),
        )
        self.objective, self.fit = self._fit("y", data.points, -data.cost, settings)
        noise = self.objective.inputs.noise
        self.nugget = 0.0 if noise is None else float(noise)
        self._rough, self._lengths = self.objective, step_lengths(self.objective)
        if strategy.hyperparameters == "slice" and self.fit.fitted:
            self._sample(self.objective.likelihood)
        self._constraints = [
            self._fit_constraint(f"g{i}", g, settings) for i, g in enumerate(data.limits.T, 1)
        ]
        if len(data.failed):
            self._constraints.append(self._fit_failures(settings))

    def search(self, rng: np.random.Generator) -> Search:
        return Search(self.space, self.data.points, self._lengths, rng)

    def evidence(self) -> float:
        """Return the log density of all the models' fits, up to a constant of the values alone."""
        return sum(float(likelihood.value(mode)) for likelihood, mode in self._modes)

    def tensor(self, array: Array) -> Tensor:
        return to_tensor(array, self._like)

    def score(
        self,
        policy: Policy,
        pending: Array | None = None,
        *,
        pessimistic: bool = True,
        rough: bool = False,
    ) -> Score:
        """Score points as if the pending ones had returned the model's mean.

        Args:
            policy: What to score.
            pending: Points in the unit cube.
            pessimistic: Whether to expect the worst value far from the data, if the strategy does.
            rough: Use only a few members of an ensemble, which is enough for a search.
        """
        objective = self._rough if rough else self.objective
        y = objective.solver.y
        if pessimistic and self._strategy.heuristics.pessimism:
            # Good points crowd the data, so the fitted trend flatters what nothing has visited.
            worst = objective.solver.coefficients.minimum(y.min())
            objective = objective.with_solver(objective.solver.with_trend(worst))
        incumbent = y[:1]
        if self._constraints and not self.data.feasible:
            incumbent = torch.full_like(incumbent, -math.inf)
        # A failure gives no value, but the uncertainty that it leaves is not worth a second try.
        if len(self.data.failed):
            objective = objective.fantasized(self.tensor(self.data.failed))
        penalty = (y.max() - y.min()).clamp_min(1e-6) if self._constraints else None
        score = Score(policy, objective, incumbent, self._constraints, penalty)
        if self.nugget:  # the best value seen is then partly luck
            score = replace(score, incumbent=score.best_feasible(self.tensor(self.data.points)))
        return (
            score
            if pending is None or not len(pending)
            else score.with_pending(self.tensor(pending))
        )

    def safe_first(self, points: Array) -> Array:
        """Move the points that are expected to fail to the end, however well they scored."""
        if not len(self.data.failed):
            return points
        failure = self._constraints[-1]
        safe = failure.is_met(failure.output.mean(self.tensor(points)))
        return points[np.argsort(-to_numpy(safe), kind="stable")]

    def _sample(self, likelihood: Likelihood) -> None:
        """Draw θ, continuing the last step's chains if the strategy allows."""
        count, mode = self._strategy.num_samples, self.fit.parameters
        size, chains = (
            likelihood.lengthscales.size,
            np.array(self._last.get("chains", []), dtype=float),
        )
        warm = self._strategy.heuristics.quick and chains.shape == (
            min(slice_sampling.CHAINS, count),
            size,
        )
        starts = (
            self.tensor(np.pad(chains, [(0, 0), (0, likelihood.size - size)])) if warm else None
        )
        draws = slice_sampling.sample(
            likelihood, mode, count, self._rng, burn_in=0 if warm else size, chains=starts
        )
        last = draws[-slice_sampling.CHAINS :]
        self.memory["chains"] = last[:, :size].round(decimals=2).tolist()
        self.objective, self._rough = (Process.of_rows(likelihood, rows) for rows in (draws, last))

    def _fit_constraint(self, name: str, g: Array, settings: Settings) -> Constraint:
        """Model g or −g, so that the warp compresses its longer tail."""
        low, middle, high = np.quantile(g, [0, 0.5, 1])
        if middle - low >= high - middle:
            return _at_most_zero(self._fit(name, self.data.points, g, settings)[0])
        process = self._fit(name, self.data.points, -g, settings)[0]
        return Constraint(process, lower=process.latent(self._like.new_zeros(1)))

    def _fit_failures(self, settings: Settings) -> Constraint:
        """Model an output that is −1 where the simulator works, and positive where it fails."""
        points = [self.data.points, self.data.failed]
        labels = np.repeat([-1.0, _FAILURE_LABEL], list(map(len, points)))
        settings = replace(
            settings,
            choose_smoothness=False,
            warp=False,
            nugget=_FAILURE_NUGGET,
            shortest_lengthscale=_FAILURE_LENGTHSCALE,
        )
        process = self._fit("failure", np.vstack(points), labels, settings)[0]
        process.solver.variance = process.solver.variance * _FAILURE_DEVIATION**2
        return _at_most_zero(process)

    def _fit(self, name: str, points: Array, y: Array, settings: Settings) -> tuple[Process, Fit]:
        X = self.tensor(points)
        data = settings.scale(Observations(X, self.tensor(y)), origin=X[:1], distinct=True)
        if not (data.y.isfinite() & data.y_scale.isfinite()).all():
            raise FloatingPointError(f"the values of {name} overflow")
        likelihood, fit = warm_starts.refit(settings, data, self._last.get(name), self._rng)
        process = Process.of_rows(likelihood, fit.parameters)
        if not process.solver.variance.isfinite():
            raise FloatingPointError(f"the values of {name} overflow")
        self.memory[name] = warm_starts.to_json(fit)
        if fit.fitted:  # constant values are no evidence for anything
            self._modes.append((likelihood, fit.parameters))
        return process, fit


def _at_most_zero(process: Process) -> Constraint:
    return Constraint(process, upper=process.latent(process.data.y.new_zeros(1)))
