"""The loop's models of the objective, the constraints and the failures, fitted to its history."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from kgdet.acquisition.score import Output, Policy, Score
from kgdet.kriging.likelihood import Likelihood
from kgdet.kriging.slice_sampling import CHAINS, sample
from kgdet.planning.selection import Family, Fit, select
from kgdet.planning.shaping import ShapedLikelihood
from kgdet.planning.strategy import Levers, Strategy
from kgdet.records.history import History
from kgdet.records.training_set import TrainingSet
from kgdet.support.arrays import Array, mixture
from kgdet.support.hardware import to_numpy

if TYPE_CHECKING:
    from kgdet.kriging.model import Kriging

# Success and failure meet at a cliff. With a nugget and a least lengthscale, its model still
# reaches far enough to tell where else the simulator would fail.
_FAILURE_NUGGET, _FAILURE_LENGTHSCALE = 0.01, 0.3
# The objective stays unknown where the simulator fails, which draws the policy there. A label
# above 1 moves the border towards the successes, and less doubt makes the border a wall.
_FAILURE_LABEL, _FAILURE_DOUBT = 2.0, 0.1


class Surrogate:
    """Fits every model at once. Inside, the objective is maximised, and has no units.

    Args:
        history: The results, of which at least one is a success.
        strategy: How to fit.
        memory: The warm starts from the last step.
        like: A tensor with the device and dtype to work in.
        rng: The source of fresh starts and samples.

    Attributes:
        ranked: The successful points in the unit cube, best first.
        reach: For each column, how far a step can go and stay correlated with where it began.
        memory: The warm starts for the next step, in a form that JSON holds.
    """

    def __init__(
        self,
        history: History,
        strategy: Strategy,
        memory: dict[str, Any],
        like: Tensor,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._like, self._rng, self._last = history.space, like, rng, memory
        self.memory: dict[str, Any] = {}
        evidence = TrainingSet.of(history)
        self.ranked, self._failed = evidence.points, evidence.failed
        self._has_best, self._pessimism = evidence.feasible, strategy._levers.pessimism
        self._fit_objective(evidence.cost, strategy)
        levers = replace(strategy._levers, warp=False)
        self._constraints = [
            self._fit(f"g{i}", self.ranked, -_compressed(g), levers)[0]
            for i, g in enumerate(evidence.limits.T, 1)
        ]
        if len(self._failed):
            self._constraints.append(self._fit_failures(levers))

    def score(
        self, policy: Policy, pending: Array, *, margin: float = 0.0, rough: bool = False
    ) -> Score:
        """Score points as if the pending ones had returned the model's mean.

        The value to beat is raised by `margin` standard deviations of the data. That is a search
        for other basins, so it is spared the pessimism about places far from the data.
        A `rough` score uses only a few members of an ensemble, which is enough for screening.
        """
        objective, constraints = self._rough if rough else self._objective, self._constraints
        if self._pessimism and not margin:
            objective = _pessimistic(objective)
        known = self._has_best or not constraints
        y = objective.solver.y
        best = y[0] + margin * y.std(correction=0) if known else None
        if len(pending):
            hopes = objective.moments(pending)[0]
            for constraint in constraints:
                hopes = hopes.masked_fill(constraint.moments(pending)[0] > 0, -torch.inf)
            hope = hopes.amax(-1, keepdim=True)
            best = None if best is None else torch.maximum(best, hope)
            constraints = [constraint.believing(pending) for constraint in constraints]
        # A failure gives no value, but the doubt that it leaves is not worth a second try.
        if len(settled := np.vstack([pending, self._failed])):
            objective = objective.believing(settled)
        return Score(policy, objective, best, constraints)

    def safe_first(self, points: Array) -> Array:
        """Move the points that are expected to fail to the end, however well they scored."""
        if not len(self._failed):
            return points
        failing = to_numpy(self._constraints[-1].moments(points)[0]) > 0
        return points[np.argsort(failing, kind="stable")]

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the mean and deviation of the maximised objective, in its own units."""
        mean, s = (np.atleast_2d(to_numpy(part)) for part in self._objective.moments(points))
        mean, variance = mixture(mean, s**2)
        s = np.sqrt(variance)
        if self._offset is not None:
            c = self._offset
            mean, s = -c * np.expm1(-mean / c), c * np.exp(-mean / c) * np.sinh(s / c)
        return self._top + self._unit * mean, self._unit * s

    def kriging(self) -> "Kriging":
        # Importing BoTorch takes seconds, and the loop itself never needs it.
        from kgdet.kriging.model import Kriging

        solver = self._objective.solver
        X, Y, theta = solver.X.clone(), solver.y.clone().unsqueeze(-1), solver.theta.clone()
        return Kriging(X, Y, nu=solver.nu, theta=theta).eval()

    def _fit_objective(self, cost: Array, strategy: Strategy) -> None:
        gaps = cost - cost.min()
        self._top = -cost.min()
        self._unit = np.median(gaps[gaps > 0]) if gaps.any() else abs(self._top) or 1.0
        mode, likelihood, parameters = self._fit(
            "y", self.ranked, gaps / self._unit, strategy._levers
        )
        self._offset = likelihood.offset(parameters)
        self._objective = self._rough = mode
        self.reach = np.minimum(to_numpy(mode.solver.theta) ** -0.5, 0.5)
        if strategy.hyperparameters == "slice" and gaps.any():
            frozen = likelihood.frozen(parameters)
            draws = self._sample(frozen, parameters[: frozen.thetas], strategy)
            self._objective = replace(mode, solver=frozen.solver(draws))
            self._rough = replace(mode, solver=frozen.solver(draws[-CHAINS:]))

    def _sample(self, likelihood: Likelihood, mode: Array, strategy: Strategy) -> Array:
        """Draw θ, continuing the last step's chains if there are any."""
        count, chains = strategy.num_samples, np.array(self._last.get("chains", []), dtype=float)
        warm = strategy._levers.warm and chains.shape == (min(CHAINS, count), len(mode))
        draws = sample(
            likelihood,
            mode,
            count,
            self._rng,
            burn_in=0 if warm else len(mode),
            thinning=1,
            chains=chains if warm else None,
        )
        self.memory["chains"] = draws[-CHAINS:].round(2).tolist()
        return draws

    def _fit_failures(self, levers: Levers) -> Output:
        """Model an output that is −1 where the simulator works, and positive where it fails."""
        labels = np.repeat([-1.0, _FAILURE_LABEL], [len(self.ranked), len(self._failed)])
        points, levers = (
            np.vstack([self.ranked, self._failed]),
            replace(levers, smoothnesses=(2.5,)),
        )
        output = self._fit("failure", points, -labels, levers, cliff=True)[0]
        output.solver.variance = output.solver.variance * _FAILURE_DOUBT**2
        return output

    def _fit(
        self, name: str, points: Array, cost: Array, levers: Levers, *, cliff: bool = False
    ) -> tuple[Output, ShapedLikelihood, Array]:
        """Model minus the cost."""
        # Points crowd round the best one, and differences lose fewest digits near the origin.
        origin, ordered = self.ranked[0], self._space.ordered

        def build(family: Family) -> ShapedLikelihood:
            likelihood = ShapedLikelihood(
                points - origin,
                cost,
                self._like,
                family.nu,
                groups=self._space.groups,
                prior=levers.prior,
                pool=levers.pool,
                warp=levers.warp,
                sheared=ordered & family.sheared,
                nugget=_FAILURE_NUGGET if cliff else 0.0,
            )
            if cliff:
                likelihood.upper[: likelihood.thetas] = -2 * np.log(_FAILURE_LENGTHSCALE)
            return likelihood

        last = Fit.from_json(self._last.get(name))
        likelihood, fit = select(build, last, levers, int(ordered.sum()), self._rng)
        solver = likelihood.solver(fit.parameters)
        if not solver.variance.isfinite():
            raise FloatingPointError(f"the values of {name} overflow")
        self.memory[name] = fit.to_json()
        return Output(solver, origin, likelihood.shear(fit.parameters)), likelihood, fit.parameters


def _pessimistic(output: Output) -> Output:
    """Let the mean fall to the worst value far from the data.

    Good points crowd the data, so the fitted trend flatters the corners that nothing has visited.
    """
    solver = output.solver
    return replace(output, solver=solver.with_trend(solver.coefficients.minimum(solver.y.min())))


def _compressed(g: Array) -> Array:
    """Rein in a constraint's extremes. Its sign, which is all that matters, stays as it is."""
    return np.arcsinh(g / (np.median(np.abs(g)) or np.abs(g).max() or 1.0))
