"""What a run's models say, in the units and the sign of `f`."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from kgdet.goals.parts import at_parts, deviates
from kgdet.gp.calibration import HeldOut, held_out
from kgdet.gp.fit import interpolating
from kgdet.gp.process import GaussianProcess
from kgdet.gp.warp import WarpWidth
from kgdet.planning import constants as c
from kgdet.planning.iteration import Purpose
from kgdet.planning.named_models import FIRST, NamedModel, named_models, noise_of
from kgdet.planning.optimum import ModelOptimum
from kgdet.planning.planner import Planner
from kgdet.planning.posterior import Posterior
from kgdet.planning.prices import prices_at
from kgdet.planning.search import SpaceSearch
from kgdet.planning.surrogate import Surrogate
from kgdet.policy.policies import POLICIES
from kgdet.records.output_table import shapes_of, shown_outputs
from kgdet.records.outputs import has_numbers
from kgdet.space.criteria import Criterion
from kgdet.space.ragged import padded, stretched, unstretched
from kgdet.space.space import Point
from kgdet.support.arguments import quoted
from kgdet.support.arrays import MERGE_RADIUS, Array
from kgdet.support.ascent import Effort


class FinalModel:
    """The models of a history that no longer changes, on the scales that the search had.

    Points are rows of the history's own unit cube: the runs', or the designs' where a method
    says so. A formula's mean is its value at the outputs'
    means, and its deviation comes from their draws. Deviations are widened by `gp.calibration`.

    Attributes:
        surrogate: The search's own.
        records: Those that it has learnt from, in its order.
    """

    def __init__(self, planner: Planner, surrogate: Surrogate) -> None:
        self.history, self.surrogate = planner.history, surrogate
        self.records = [self.history.records[row] for row in surrogate.data.records]
        self.policy = planner.strategy.policy
        self._problem, self._seed = self.history.problem, planner.seed
        self.computing = planner.computing
        self._models: dict[str, list[NamedModel]] = {}
        self._held_out: dict[GaussianProcess, HeldOut] = {}

    @cached_property
    def outputs(self) -> dict[str, np.ndarray]:
        return shown_outputs(self.history, self.records, stretched)

    @cached_property
    def noise(self) -> dict[str, float]:
        with self.computing():
            return noise_of(self.surrogate, self.history, self._seed)

    def predict(self, cube: Array) -> tuple[Array, Array]:
        """Return the mean and the deviation at each point."""
        with self.computing():
            return self._moments(self._rescaled(cube))

    def predict_designs(self, cube: Array) -> tuple[Array, Array]:
        """Do the same for designs, over their cases and with no scatter."""
        runs, goal, sign = (
            self.history.space.nominal_runs(cube),
            self._problem.goal,
            self._problem.sign,
        )
        mean, deviation = (self._by_case(each) for each in self.predict(runs))
        with self.computing():
            spread = goal.spread(self._exact, self._rescaled(runs), -sign * mean, deviation)
        return -sign * goal.over_cases(-sign * mean), spread

    def centre(self, cube: Array) -> Array:
        """Return the mean alone of designs, which is far cheaper."""
        with self.computing():
            gains = self._exact.gains(self._rescaled(self.history.space.nominal_runs(cube)))
        gains = self._problem.goal.over_cases(self._by_case(gains))
        return np.asarray(self._problem.shown(-self._problem.sign * gains))

    def _by_case(self, values: Array) -> Array:
        cases = self.history.space.n_cases
        return values.reshape(cases, len(values) // cases, *values.shape[1:])

    def excesses_of_parts(self, design: Point, count: int) -> Array:
        """Return each limit's largest excess in any case, with a row for each part of a design."""
        model = self.surrogate

        def largest(parts: Array) -> Array:
            return self._by_case(model.excesses(model.space.in_cases(parts))).max(axis=0)

        normals = deviates(count, len(model.space.scattered))
        with self.computing():
            return at_parts(largest, model, model.space.designs.encode([design]), normals)[0]

    def predict_output(self, name: str, cube: Array) -> tuple[Array, Array]:
        models, shape = self.models_of(name), self.outputs[name].shape[1:]
        mean, deviation = np.full((2, math.prod(shape), len(cube)), np.nan)
        with self.computing():
            X = self.surrogate.tensor(self._rescaled(cube))
            for model in models:
                median, spread = _moments_of(self.calibrated(model.process), X)
                mean[model.places] = model.offset + model.gain * median[model.elements]
                deviation[model.places] = abs(model.gain) * spread[model.elements]
        shapes, space = shapes_of(self.history, self.records, name), self.history.space
        if {*shapes.values()} == {shape}:
            return mean.T.reshape(len(cube), *shape), deviation.T.reshape(len(cube), *shape)
        own = [shapes.get(case, shape) for case in space.cases_of(space.values(cube))]
        return padded([*map(unstretched, mean.T, own)]), padded(
            [*map(unstretched, deviation.T, own)]
        )

    def predict_elements(self, name: str, cube: Array) -> tuple[Array, Array]:
        """Do the same for designs, with all the elements of all the cases in one row."""
        found = self.predict_output(name, self.history.space.nominal_runs(cube))
        mean, deviation = (
            self._by_case(each).swapaxes(0, 1).reshape(len(cube), -1) for each in found
        )
        return mean, deviation

    def leave_one_out(self, cube: Array) -> tuple[Array, Array]:
        """Predict each point, without its own value if the model holds that."""
        (mean, deviation), points = self.predict(cube), self.surrogate.data.points
        distances = cdist(self._rescaled(cube), points)
        held, rows = distances.min(axis=1) <= MERGE_RADIUS, distances.argmin(axis=1)
        if len(points) < 2:
            mean[held], deviation[held] = np.nan, np.inf
            return mean, deviation
        with self.computing():
            left_mean, left_deviation = self._moments(points, left_out=True)
        mean[held], deviation[held] = left_mean[rows[held]], left_deviation[rows[held]]
        return mean, deviation

    def cross_validation(self) -> tuple[Array, Array]:
        """Return the objectives at one point of each cluster, and as the others predict them."""
        model, gains = self._exact, self.surrogate.data.costs * np.nan
        with self.computing():
            if checks := [self.held_out(each.fitted) for each in model.outputs]:
                rows = min((check.rows for check in checks), key=len)
                means = [(check.median.T[None, : len(rows)], np.empty(0)) for check in checks]
                gains[rows] = model.gains(model.data.points[rows], means) if len(rows) else np.nan
            for i, own in enumerate(model.objectives):
                if isinstance(own, GaussianProcess):
                    gains[self.held_out(own).rows, i] = self.held_out(own).median[0]
        judged = np.isfinite(gains).all(axis=1)
        return self._problem.sign * model.data.costs[judged], -self._problem.sign * gains[judged]

    def optimum(self) -> Point:
        """Return the optimum of the mean, among the designs that are likely to be feasible."""
        with self.computing():
            search = self._search()
            optimum = ModelOptimum(self._exact, search)
            peaks = search.screen(optimum.merit, near_best=True)[0]
            rivals = search.best_first(optimum.merit, peaks)[: c.OPTIMUM_STARTS]
            rows = np.vstack([optimum.find(rivals)[0], search.best_points(1)])
            return self.surrogate.space.designs.decode(search.best_first(optimum.merit, rows)[:1])[
                0
            ]

    def expected_gain(self) -> float:
        """Return the largest expected improvement; infinite while no point is feasible."""
        with self.computing():
            # What the model takes for noise may be true ripples, among which a run can still gain.
            model, gain = self.surrogate.with_noise(), math.inf
            if model.ranking.feasible:
                search, score = self._search(), model.score(POLICIES["ei"], pessimistic=False)
                starts = search.screen(score, near_best=True)[0]
                ends = search.climb(score, starts, Effort(c.QUICK_CALLS, c.QUICK_TOLERANCE))
                if model.closed_form is None:  # draws have no gradient to lead to a narrow peak
                    ends = np.vstack([ends, ModelOptimum(model, search).find()[0]])
                gain = math.exp(search.values(score, ends).max())
            return self._problem.goal.gain_left(model, self.history, gain)

    def prices(self, design: Point) -> list[float]:
        with self.computing():
            row = self.surrogate.space.designs.encode([design])[0]
            return prices_at(self._exact.reinterpolated(), row, Purpose.SEARCH.rng(self._seed))

    def posterior(self, design: Point) -> Posterior:
        with self.computing():
            return Posterior.of(self.history, self.surrogate, design, self._seed)

    def policy_scores(self, cube: Array) -> Array:
        """Return the policy's score at each design, scaled to run from 0 to 1."""
        with self.computing():
            score = self.surrogate.score(POLICIES[self.policy])
            rows = self.surrogate.space.designs.rescaled(cube, self.history.space.designs)
            values = self._search().values(score, rows)
        if getattr(score, "is_log", False):
            values = np.exp(values - values.max())
        # The loop scores a transformed output, whose units would mean nothing to the user.
        return (values - values.min()) / (np.ptp(values) or 1)

    def models_of(self, name: str) -> list[NamedModel]:
        """Return an output's models. What the search lacks is fitted when it is first used."""
        if name not in self._models:
            self._check_output(name)
            with self.computing():
                self._models[name] = [
                    each
                    if each.process in self._searched
                    else each._replace(process=interpolating(each.process, c.TOLERATED_MISS))
                    for each in named_models(self._exact, name, self.outputs[name], self._seed)
                ]
        return self._models[name]

    def objective_model(self) -> NamedModel:
        """Return the first objective's, where it has no formula."""
        own = self._exact.objectives[0]
        assert isinstance(own, GaussianProcess)
        return NamedModel(own, FIRST, gain=-self._problem.sign)

    def held_out(self, process: GaussianProcess) -> HeldOut:
        if process not in self._held_out:
            with self.computing():
                self._held_out[process] = held_out(process)
        return self._held_out[process]

    def calibrated(self, process: GaussianProcess) -> GaussianProcess:
        return process.widened(self.held_out(process).widening)

    @cached_property
    def _exact(self) -> Surrogate:
        """The surrogate, with lengthscales short enough to interpolate what has no noise."""
        model = self.surrogate
        with self.computing():
            objectives = [
                each if isinstance(each, Criterion) else self._for_predictions(each, -costs)
                for each, costs in zip(model.objectives, model.data.costs.T, strict=True)
            ]
            outputs = [
                o.with_process(interpolating(o.fitted, c.TOLERATED_MISS)) for o in model.outputs
            ]
        return replace(model, objectives=objectives, outputs=outputs)

    @property
    def _searched(self) -> list[GaussianProcess]:
        own = [each for each in self._exact.objectives if isinstance(each, GaussianProcess)]
        return own + [each.fitted for each in self._exact.outputs]

    @cached_property
    def _calibrated(self) -> Surrogate:
        """The models of the objectives alone."""
        model = self._exact
        outputs = [each.with_process(self.calibrated(each.fitted)) for each in model.outputs]
        objectives = [
            o if isinstance(o, Criterion) else self.calibrated(o) for o in model.objectives
        ]
        return replace(model, formulas=(), objectives=objectives, outputs=outputs)

    def _for_predictions(self, process: GaussianProcess, gains: Array) -> GaussianProcess:
        """Where many values tie with the best, the warp resolves those and distorts the others."""
        gaps = gains.max() - gains
        far = gaps > math.exp(WarpWidth.upper) * np.quantile(
            gaps[gaps > 0] if gaps.any() else 0, 0.25
        )

        def error(model: GaussianProcess) -> float:
            return float(np.abs(_moments_of(model, None)[0][0] - gains)[far].mean())

        if process.warp is not None and far.any():
            fitter = self.surrogate.fitter.apart(self._seed, warp=False)
            unwarped = fitter.objective("", self.surrogate.data.points, gains)
            process = unwarped if c.UNWARPED_GAIN * error(unwarped) < error(process) else process
        return interpolating(process, c.TOLERATED_MISS)

    def _check_output(self, name: str) -> None:
        if not self.outputs:
            raise ValueError(
                f"output is {quoted(name)}, but a run has outputs only with objective."
            )
        known = [other for other, stack in self.outputs.items() if has_numbers(stack)]
        if name not in known:
            raise ValueError(
                f"output is {quoted(name)}, but the successful results have numbers only for "
                f"{quoted(known)}: give one of those."
            )

    def _moments(self, rows: Array, *, left_out: bool = False) -> tuple[Array, Array]:
        """Predict at these rows. With `left_out` they are the data, each from the others."""
        model, X = self._calibrated, self.surrogate.tensor(rows)
        gains, spread = np.empty((2, len(rows), len(model.objectives)))
        if any(model.data.objectives):
            moments = [each.leave_one_out() for each in model.outputs] if left_out else None
            gains = model.gains(rows, moments)
            with np.errstate(all="ignore"):
                squares = np.square(model.drawn(X, c.MOST_DRAWS, moments)[0] - gains)
                counted = np.isfinite(squares)
                spread = np.sqrt(np.where(counted, squares, 0).sum(axis=0) / counted.sum(axis=0))
        for i, own in enumerate(model.objectives):
            if isinstance(own, GaussianProcess):
                (gains[:, i],), (spread[:, i],) = _moments_of(own, None if left_out else X)
        return self._problem.shown(-self._problem.sign * gains), self._problem.shown(spread)

    def _rescaled(self, cube: Array) -> Array:
        return self.surrogate.space.rescaled(cube, self.history.space)

    def _search(self) -> SpaceSearch:
        return self.surrogate.search(Purpose.SEARCH.rng(self._seed))


def _moments_of(process: GaussianProcess, X: Tensor | None) -> tuple[Array, Array]:
    """Return the median and the spread at X, or else at each of the data from the others."""
    if X is None:
        return process.pooled(*process.leave_one_out()[:2])
    mean, s = process.moments(X)
    return process.pooled(mean, s.square())
