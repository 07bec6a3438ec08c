"""What a run's models say of its outputs, and of formulas or several objectives of them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch

from kgdet.gp.fit import interpolating
from kgdet.gp.likelihood import Family
from kgdet.gp.parameters import Parameters
from kgdet.gp.process import GaussianProcess
from kgdet.planning import constants as c
from kgdet.planning.beliefs import Beliefs, Moments
from kgdet.planning.final_model import FinalModel
from kgdet.planning.formula_optimum import FormulaOptimum
from kgdet.planning.output_model import OutputModel
from kgdet.planning.planner import Planner
from kgdet.planning.response_surrogate import ResponseSurrogate
from kgdet.policy.policies import POLICIES
from kgdet.records import fronts
from kgdet.records.output_table import stacks_of
from kgdet.records.outputs import is_real
from kgdet.space.criteria import Criterion
from kgdet.space.space import Point
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array, mixture
from kgdet.support.ascent import Effort

if TYPE_CHECKING:  # importing BoTorch takes seconds, and the loop itself never needs it
    from kgdet.models.kriging import Kriging


def final_model(planner: Planner) -> FinalModel | None:
    """Fit the planner's history; None if nothing in it has succeeded."""
    if (surrogate := planner.surrogate()) is None:
        return None
    if isinstance(surrogate, ResponseSurrogate):
        return FinalFormulas(planner, surrogate)
    return (FinalOutputs if planner.history.has_outputs else FinalModel)(planner, surrogate)


class FinalOutputs(FinalModel):
    """Adds a model of each output, which is fitted when it is first asked for."""

    def predict_output(self, name: str, cube: Array) -> tuple[Array, Array]:
        with self._planner.computing():
            model = self._model_of(name)
            mean, relative = model.moments(self._surrogate.tensor(self._rescaled(cube)))
            mean, variance = mixture(mean, model.deviation(relative) ** 2)
        return dict(model.named(mean))[name], dict(model.named(np.sqrt(variance)))[name]

    def internal(self) -> "Kriging":
        return self.to_botorch()

    def to_botorch(self) -> "Kriging":
        """Return a model with a column for each element of the outputs that are used."""
        from kgdet.models.adaptive import AdaptiveKriging

        history, surrogate = self._planner.history, self._surrogate
        records = [history.records[row] for row in surrogate.data.records]
        used = dict.fromkeys(name for record in records for name in record.read)
        whole = {n: v for n, v in self._stacks.items() if is_real(v) and np.isfinite(v).all()}
        if not (names := [name for name in used if name in whole]):
            return super().to_botorch()
        columns = [whole[name].reshape(len(records), -1) for name in names]
        with self._planner.computing():
            processes = [self._model_of(name).fitted for name in names]
        X = surrogate.tensor(history.space.features([record.point for record in records]))
        Y, to_cube = surrogate.tensor(np.hstack(columns)), self._to_cube().to(X.device)
        model = AdaptiveKriging(X, Y, None, to_cube, warp=False, nugget=0.0)
        parameters = _by_column(processes, [each.shape[1] for each in columns])
        with torch.inference_mode(False):
            observations = model.eval().observations()
            model.hyperparameters.store(parameters, observations, processes[0].likelihood.jitter)
        return model

    @cached_property
    def _stacks(self) -> dict[str, np.ndarray]:
        records = self._planner.history.records
        return stacks_of([records[row] for row in self._surrogate.data.records])

    @cached_property
    def _models(self) -> dict[str, OutputModel]:
        return {}

    def _model_of(self, name: str) -> OutputModel:
        if name not in self._models:
            self._models[name] = _interpolating(self._fit(name))
        return self._models[name]

    def _fit(self, name: str) -> OutputModel:
        known = {
            n: np.isfinite(v).reshape(len(v), -1).all(axis=1)
            for n, v in self._stacks.items()
            if is_real(v) and v.size
        }
        if name not in known or not known[name].any():
            raise ValueError(
                f"output is {quoted(name)}, but the successful results have numbers only for "
                f"{quoted([n for n, rows in known.items() if rows.any()])}: give one of those."
            )
        rows, surrogate = known[name], self._surrogate.apart(self._planner.seed)
        return surrogate.fit_outputs({name: self._stacks[name][rows]}, surrogate.data.points[rows])


class FinalFormulas(FinalOutputs):
    """An objective's mean is its value at the outputs' means. Its deviation comes from draws."""

    _surrogate: ResponseSurrogate

    def centre(self, cube: Array) -> Array:
        with self._planner.computing():
            return self._signed(self._beliefs.gains(self._rescaled(cube)))

    def predict(self, cube: Array) -> tuple[Array, Array]:
        with self._planner.computing():
            return self._moments(self._rescaled(cube), self._in_units)

    def expected_gain(self) -> float:
        if len(self._beliefs.objectives) > 1:
            return math.nan
        if not self._surrogate.data.feasible:
            return math.inf
        with self._planner.computing():
            search, score = self._search(), self._surrogate.score(POLICIES["ei"], pessimistic=False)
            starts = search.screen(score, near_best=True)[0]
            ends = search.climb(score, starts, Effort(c.QUICK_CALLS, c.QUICK_TOLERANCE))
            optimum = FormulaOptimum(self._surrogate.beliefs(), search).find()[0]
            return math.exp(search.values(score, np.vstack([ends, optimum])).max())

    def optimum(self) -> Point:
        """With several objectives, it is the optimum of the distance that picks `Result.x`."""
        beliefs, gains = self._beliefs, None
        if len(beliefs.objectives) > 1:
            found = -beliefs.responses.costs
            found = found[beliefs.responses.eligible] if self._surrogate.data.feasible else found
            front = found[fronts.undominated(found, maximize=True)]
            ideal, spans = front.max(axis=0), np.ptp(front, axis=0)
            spans = np.where(spans > 0, spans, np.ptp(found, axis=0) + (np.ptp(found, axis=0) == 0))

            def gains(cube: Array) -> Array:
                shortfall = np.maximum(ideal - beliefs.gains(cube), 0) / spans
                return -np.square(shortfall).sum(axis=1, keepdims=True)

        with self._planner.computing():
            search = self._search()
            optimum = FormulaOptimum(beliefs, search, gains)
            rival = search.screen(optimum, near_best=True)[1][0]
            rows = np.vstack([optimum.find()[0], search.best_points(1), optimum.descend(rival)])
            return self._surrogate.space.decode(rows[[search.values(optimum, rows).argmax()]])[0]

    @cached_property
    def _beliefs(self) -> Beliefs:
        beliefs = self._surrogate.beliefs(failures=False)
        with self._planner.computing():
            return replace(
                beliefs,
                outputs=[*map(_interpolating, beliefs.outputs)],
                objectives=[
                    each if isinstance(each, Criterion) else interpolating(each, c.TOLERATED_MISS)
                    for each in beliefs.objectives
                ],
            )

    def _fit(self, name: str) -> OutputModel:
        return next(
            (each for each in self._beliefs.outputs if name in each.shapes), None
        ) or super()._fit(name)

    def _left_out(self) -> tuple[Array, Array]:
        moments = [model.leave_one_out() for model in self._beliefs.outputs]
        return self._moments(
            self._surrogate.data.points, lambda own, _: self._of_others(own), moments
        )

    def _moments(
        self,
        rows: Array,
        direct: Callable[[GaussianProcess, torch.Tensor], tuple[Array, Array]],
        moments: Moments | None = None,
    ) -> tuple[Array, Array]:
        """`direct` gives those of an objective that has a model of its own."""
        beliefs, X = self._beliefs, self._surrogate.tensor(rows)
        beliefs = replace(beliefs, responses=replace(beliefs.responses, constraints=()))
        centre = beliefs.gains(rows, moments)
        with np.errstate(all="ignore"):
            squares = np.square(beliefs.drawn(X, c.MOST_DRAWS, moments)[0] - centre)
            counted = np.isfinite(squares)
            spread = np.sqrt(np.where(counted, squares, 0).sum(axis=0) / counted.sum(axis=0))
        mean = -beliefs.responses.sign * centre
        for i, own in enumerate(beliefs.objectives):
            if isinstance(own, GaussianProcess):
                mean[:, i], spread[:, i] = direct(own, X)
        return (mean, spread) if mean.shape[1] > 1 else (mean[:, 0], spread[:, 0])

    def _signed(self, gains: Array) -> Array:
        values = -self._beliefs.responses.sign * gains
        return values if values.shape[1] > 1 else values[:, 0]


def _interpolating(model: OutputModel) -> OutputModel:
    return model.with_process(interpolating(model.fitted, c.TOLERATED_MISS))


def _by_column(processes: list[GaussianProcess], counts: list[int]) -> Parameters:
    """Give each column the parameters of its output. An ensemble's first member stands for it."""
    parts: dict[str, list[torch.Tensor]] = {"log_theta": [], "shear": [], "nu": []}
    for process, count in zip(processes, counts, strict=True):
        theta = process.solver.theta.reshape(-1, process.solver.theta.shape[-1])[0]
        shear = process.parameters.values.get("shear", theta.new_zeros(len(theta), len(theta)))
        nu = theta.new_tensor(process.likelihood.family.nu)
        for name, value in zip(parts, (theta.log(), shear, nu), strict=True):
            parts[name].append(value.expand(count, *value.shape))
    values = {name: torch.cat(each).squeeze(0) for name, each in parts.items()}
    return Parameters(values, Family(values.pop("nu"), True), (0, 0, 0))
