"""The loop's models of the objective, the constraints and the failures, fitted to its history."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.data import Observations
from kgdet.gp.fit import fit
from kgdet.gp.process import GaussianProcess
from kgdet.gp.settings import ADAPTIVE, PAPER, Settings
from kgdet.planning import constants as c
from kgdet.planning import warm_starts
from kgdet.planning.output_model import OutputModel
from kgdet.planning.search import SpaceSearch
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
        self._processes: list[GaussianProcess] = []
        parts = strategy.heuristics.model
        settings = replace(
            PAPER if parts is None else replace(ADAPTIVE, **{**parts, **changes}),
            groups=tuple(space.groups.tolist()),
            shearable=tuple(np.flatnonzero(space.ordered).tolist()),
            distinct=True,
            continue_chains=strategy.heuristics.quick,
        )
        members = strategy.num_samples if strategy.hyperparameters == "slice" else None
        self._sampled = replace(settings, num_samples=members)
        self.objective = self._fit_objective(self._sampled)
        noise = self.objective.inputs.noise
        self.nugget = 0.0 if noise is None else float(noise.mean())
        self._constraints = [
            self._fit_constraint(f"g{i}", g, settings) for i, g in enumerate(data.limits.T, 1)
        ]
        if len(data.failed):
            self._constraints.append(self._fit_failures(settings))

    def search(self, rng: np.random.Generator) -> SpaceSearch:
        return SpaceSearch(self.space, self.data.points, step_lengths(self.objective), rng)

    def evidence(self) -> float:
        """Return the log density of all the models' fits, up to a constant of the values alone."""
        return sum(process.evidence() for process in self._processes)

    def tensor(self, array: Array) -> Tensor:
        return to_tensor(array, self._like)

    def score(
        self,
        policy: Policy,
        pending: Array | None = None,
        *,
        pessimistic: bool = True,
    ) -> Score:
        """Score points as if the pending ones had returned the model's mean.

        Args:
            policy: What to score.
            pending: Points in the unit cube.
            pessimistic: Whether to expect the worst value far from the data, if the strategy does.
        """
        objective, y = self.objective, self.objective.observed
        if pessimistic and self._strategy.heuristics.pessimism:
            # Good points crowd the data, so the fitted trend flatters what nothing has visited.
            objective = objective.pessimistic()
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

    def may_fail(self, points: Array) -> np.ndarray:
        """Mark the points that the failures keep the model's optimum from."""
        failure = self._constraints[-1]
        margins = failure.margin(*failure.output.moments(self.tensor(points)), c.LIMIT_DEVIATIONS)
        return to_numpy(margins) < 0

    def without_failures(self) -> Self:
        """Return the models of a run that has failures, as if it had none."""
        twin = copy.copy(self)
        twin.data = replace(self.data, failed=self.data.failed[:0])
        twin._constraints = self._constraints[:-1]
        return twin

    def apart(self, seed: int) -> Self:
        """Return a copy for further fits, which leaves the search's models and memory alone."""
        twin = copy.copy(self)
        twin.memory, twin._processes, twin._rng = {}, [], np.random.default_rng(seed)
        return twin

    def fit_outputs(self, outputs: dict[str, Array], points: Array) -> OutputModel:
        """Return one model of these outputs, which have a row for each point."""
        members = self._sampled.num_samples and min(self._sampled.num_samples, c.OUTPUT_MEMBERS)
        settings = replace(self._sampled, array=True, warp=False, num_samples=members)
        name = f"[{next(iter(outputs))}]"  # apart from the names of the other models
        return OutputModel.of(
            outputs, partial(self._fit, name, points, settings=settings), self._rng
        )

    def _fit_objective(self, settings: Settings) -> GaussianProcess:
        return self._fit("y", self.data.points, -self.data.cost, settings)

    def _fit_constraint(self, name: str, g: Array, settings: Settings) -> Constraint:
        """Model g or −g, so that the warp compresses its longer tail."""
        low, middle, high = np.quantile(g, [0, 0.5, 1])
        if middle - low >= high - middle:
            return _at_most_zero(self._fit(name, self.data.points, g, settings))
        process = self._fit(name, self.data.points, -g, settings)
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
        process = self._fit("failure", np.vstack(points), labels, settings)
        process.solver.variance = process.solver.variance * _FAILURE_DEVIATION**2
        return _at_most_zero(process)

    def _fit(self, name: str, points: Array, y: Array, settings: Settings) -> GaussianProcess:
        if not math.isfinite(float(y.max()) - float(y.min())):
            raise FloatingPointError(f"the values of {name} overflow")
        X, start = self.tensor(points), warm_starts.from_json(self._last.get(name), self._like)
        process = fit(settings, Observations(X, self.tensor(y)), self._rng, start, origin=X[:1])
        if not process.solver.variance.isfinite().all():
            raise FloatingPointError(f"the values of {name} overflow")
        assert process.estimate is not None
        self.memory[name] = warm_starts.to_json(process.estimate)
        self._processes.append(process)
        return process


def _at_most_zero(process: GaussianProcess) -> Constraint:
    return Constraint(process, upper=process.latent(process.data.y.new_zeros(1)))
