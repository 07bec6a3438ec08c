"""The models of a run's outputs, and what they say of its objectives and its constraints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from kgdet.goals.goal import Ranking
from kgdet.gp.calibration import held_out
from kgdet.gp.data import typical_gap
from kgdet.gp.linalg import cholesky_or_nan
from kgdet.gp.process import GaussianProcess
from kgdet.planning import constants as c
from kgdet.planning.fitting import FAILURE_DEVIATION, Fitter, OutputModel
from kgdet.planning.search import SpaceSearch
from kgdet.policy.monte_carlo import soft_step
from kgdet.policy.policies import Policy
from kgdet.policy.score import Constraint
from kgdet.policy.search import Merit, step_lengths
from kgdet.records.training_set import POOL, TrainingSet
from kgdet.space.criteria import Criterion, Sample, TextCriterion
from kgdet.space.space import Space
from kgdet.support.arrays import FAR, Array
from kgdet.support.hardware import to_numpy, to_tensor

# The most numbers in the means, and in the draws, that are held at once. Draws stay in the cache.
MEANS, _DRAWS = 2**21, 2**17

_COUPLING_JITTER = 1e-8  # of a correlation between runs

Moments = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Surrogate:
    """Points are rows of the runs' cube. Gains are the objectives, signed so that more is better.

    Attributes:
        fitter: What has fitted the models.
        objectives: For each, its own model, or else its criterion.
        outputs: The models of the outputs that the criteria read.
        limits: The constraints that have models of their own, and then that of any failures.
        formulas: The other constraints. A pool of many limits is one more, the last.
        softness: For each of those, the excess over which feasibility fades out.
        ranking: What the goal makes of the designs that have had a run.
        eases: By its place among `formulas`, what is added to a constraint's margins.
    """

    data: TrainingSet
    fitter: Fitter
    objectives: Sequence[GaussianProcess | Criterion]
    outputs: Sequence[OutputModel]
    limits: Sequence[Constraint]
    formulas: Sequence[Criterion]
    softness: Array
    ranking: Ranking
    eases: Mapping[int, Array | float] = field(default_factory=dict)

    @classmethod
    def fit(cls, data: TrainingSet, fitter: Fitter) -> Self:
        points, names = data.points, data.problem.value_names
        objectives = [
            criterion or fitter.objective(name, points, -costs)
            for criterion, costs, name in zip(data.objectives, data.costs.T, names, strict=False)
        ]
        stacks, formulas, columns = data.varying, data.constraints, data.limits.T
        if (ranges := data.pool) is not None:
            pooled = TextCriterion(f"`{POOL}` <= 0", "constraint", fitter.space)
            stacks, formulas = stacks | {POOL: data.limits / ranges}, (*formulas, pooled)
            columns = columns[:0]
        outputs = fitter.outputs(stacks, points)
        if not fitter.processes:  # criteria of the variables alone, but a search needs lengthscales
            fitter.objective("y", points, -data.rank)
        limits = [fitter.limit(f"g{i}", points, g) for i, g in enumerate(columns, 1)]
        limits += [fitter.failures(points, data.failed)] if len(data.failed) else []
        sample = Sample(
            {n: v[None] for n, v in stacks.items()}, data.fixed, fitter.space.values(points)
        )
        excesses = (formula.largest(sample)[0] for formula in formulas)
        gaps = np.array([cls.typical_gap(g[np.isfinite(g)]) for g in excesses])
        softness, runs = c.EXCESS_SOFTNESS * gaps, Ranking(points, data.rank, data.feasible)
        model = cls(data, fitter, objectives, outputs, limits, formulas, softness, runs)
        return replace(model, ranking=data.problem.goal.ranking(model))

    @property
    def space(self) -> Space:
        return self.fitter.space

    @property
    def like(self) -> Tensor:
        """A tensor with the device and dtype to work in."""
        return self.fitter.like

    @property
    def closed_form(self) -> GaussianProcess | None:
        """The objective's model, if the goal's score has a closed form on it."""
        own = self.objectives[0]
        return own if self.data.has_closed_form and isinstance(own, GaussianProcess) else None

    @property
    def own_processes(self) -> list[GaussianProcess]:
        """Those of the objectives and the constraints that are modelled by their own values."""
        limits: list[Any] = [limit.output for limit in self._own_limits]
        return [o for o in self.objectives if isinstance(o, GaussianProcess)] + limits

    @property
    def _own_limits(self) -> Sequence[Constraint]:
        return self.limits[:-1] if len(self.data.failed) else self.limits

    @property
    def nugget(self) -> float:
        """The first model's noise, as a share of its variance."""
        noise = self.fitter.processes[0].inputs.noise
        return 0.0 if noise is None else float(noise.mean())

    @property
    def is_noisy(self) -> bool:
        """Whether any model has chosen a nugget."""
        return any(process.has_chosen_nugget for process in self.fitter.processes)

    def evidence(self) -> float:
        """Return the log density of all the models' fits, up to a constant of the values alone."""
        return sum(process.evidence() for process in self.fitter.processes)

    def tensor(self, array: Array) -> Tensor:
        return to_tensor(array, self.like)

    @staticmethod
    def typical_gap(costs: Array) -> float:
        values = torch.from_numpy(costs.copy() if len(costs) else np.zeros(1))
        return float(typical_gap(values, values.min()))

    # The search

    def search(self, rng: np.random.Generator) -> SpaceSearch:
        lengths = torch.cat([*map(step_lengths, self.fitter.processes)])
        lengths = lengths.pow(1 / len(lengths)).prod(0, keepdim=True)
        designs, leaders = self.space.designs, int(np.count_nonzero(self.data.unbeaten))
        ranked = self.ranking.designs
        lengths, leaders = lengths[:, : ranked.shape[1]], min(leaders, len(ranked))
        return SpaceSearch(designs, ranked, lengths, rng, leaders)

    def score(
        self, policy: Policy, pending: Array | None = None, *, pessimistic: bool = True
    ) -> Merit:
        """Return the goal's score of new designs.

        Args:
            policy: What to score.
            pending: Points that are being evaluated.
            pessimistic: Whether to expect the worst value far from the data, if the strategy does.
        """
        model = self.reinterpolated()
        if pessimistic and self.fitter.strategy.heuristics.pessimism:
            # Good points crowd the data, so the fitted trend flatters what nothing has visited.
            own = [o if isinstance(o, Criterion) else o.pessimistic() for o in model.objectives]
            model = replace(model, objectives=own)
        pending = self.data.points[:0] if pending is None else pending
        return self.data.problem.goal.score(model.past_failures(), policy, pending)

    def fantasized(self, cube: Array) -> Self:
        """Return the Kriging believer of these points: see `Score.with_pending`."""
        if not len(cube):
            return self
        X = self.tensor(cube)
        return self._changed(lambda model: model.fantasized(X))

    def reinterpolated(self) -> Self:
        """Return the models as the policies see them: see `GaussianProcess.reinterpolated`."""
        return self._changed(lambda model: model.reinterpolated()) if self.is_noisy else self

    def with_noise(self) -> Self:
        """Return those models, with the variances of what a new run would give."""
        return self._changed(lambda model: model.with_noise())

    def calibrated(self, *, of_failures: bool = True) -> Self:
        """Return the models whose limits have deviations as large as a new run's surprise.

        That is their error on points that they have not seen, and any noise. The search narrows
        the deviation of the failures, and `of_failures` undoes that.
        """

        def widened(process: Any) -> Any:
            return process.widened(max(held_out(process).widening, 1.0)).with_noise()

        count, factor = len(self._own_limits), 1 / FAILURE_DEVIATION if of_failures else 1.0
        failures: list[Any] = [*self.limits[count:]]
        limits = [each._replace(output=widened(each.output)) for each in self.limits[:count]]
        limits += [each._replace(output=each.output.widened(factor)) for each in failures]
        outputs = self.outputs
        if self.formulas:
            outputs = [each.with_process(widened(each.fitted)) for each in outputs]
        return replace(self, limits=limits, outputs=outputs)

    def eased(self, index: int, amount: float) -> Self:
        """Return the models whose margins have one constraint eased by this, in its own units."""
        counts = self.data.pieces
        if not counts[index]:
            return replace(self, eases={counts[:index].count(0): amount})
        marks = np.repeat(np.arange(len(counts)) == index, counts)
        if (ranges := self.data.pool) is not None:
            return replace(self, eases={len(self.formulas) - 1: amount * marks / ranges})
        limits: list[Any] = [*self.limits]
        for place in np.flatnonzero(marks):
            process, sign = limits[place].output, 1 if limits[place].lower is None else -1
            bound = process.latent(self.like.new_full((1,), sign * amount))
            limits[place] = Constraint(process, *((None, bound) if sign > 0 else (bound, None)))
        return replace(self, limits=limits)

    def _changed(self, change: Callable[[Any], Any]) -> Self:
        return replace(
            self,
            outputs=[*map(change, self.outputs)],
            objectives=[o if isinstance(o, Criterion) else change(o) for o in self.objectives],
            limits=[k._replace(output=change(k.output)) for k in self.limits],
        )

    def attained(self, pending: Array) -> Array:
        """Return the feasible gains, a row for each, with those expected of the pending points."""
        gains = -self.data.costs[self.data.eligible]
        if self.is_noisy:  # the best of those are partly luck
            gains = smoothed if len(smoothed := self._expected(self.data.points)) else gains
        return np.vstack([gains, self._expected(pending)]) if len(pending) else gains

    def _expected(self, cube: Array) -> Array:
        gains = self.gains(cube)[(self.margins(cube, 0.0) >= 0).all(axis=1)]
        return gains[np.isfinite(gains).all(axis=1)]

    # Failures

    def past_failures(self) -> Self:
        """Condition on the failed points, where the uncertainty left is not worth a second try."""
        return replace(replace(self, limits=()).fantasized(self.data.failed), limits=self.limits)

    def without_failures(self) -> Self:
        """Return the models of a run that has failures, as if it had none."""
        data = replace(self.data, failed=self.data.failed[:0])
        return replace(self, data=data, limits=self.limits[:-1])

    def may_fail(self, cube: Array, deviations: float) -> np.ndarray:
        """Mark the designs that are expected to fail, or are within so many deviations of that."""
        if not len(self.data.failed):
            return np.zeros(len(cube), dtype=bool)
        failure, runs = self.limits[-1], self.tensor(self.space.nominal_runs(cube))
        margins = to_numpy(failure.margin(*failure.output.moments(runs), deviations))
        return np.asarray((margins.reshape(self.space.n_cases, -1) < 0).any(axis=0))

    # Means and draws

    def draws(self, X: Tensor, count: int) -> tuple[Array, Tensor]:
        """Return `count × m × objectives` gains, and how far each is feasible, from 0 to 1."""
        gains, excesses = self.drawn(X, count)
        defined = np.asarray(np.isfinite(gains).all(-1) & ~np.isnan(excesses).any(-1))
        feasible = to_tensor(defined, X)
        if excesses.shape[-1]:
            room = np.nan_to_num(-excesses / self.softness).clip(-FAR, FAR)
            feasible = feasible * soft_step(to_tensor(room, X), 1.0).prod(-1)
        for limit in self.limits:
            feasible = feasible * limit.log_probability(*limit.output.moments(X)).exp()
        gains = np.where(defined[..., None], gains, -self.data.costs.max(axis=0))
        return gains, feasible.clamp_min(c.LEAST_CHANCE)

    def drawn(self, X: Tensor, count: int, moments: Moments | None = None) -> tuple[Array, Array]:
        """Return draws of the objectives, and of the largest excess of each formula constraint."""
        constraints, sign = self.formulas, self.data.problem.sign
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
        X = self.tensor(cube)
        if moments is None:
            return self._sample([model.mean(X) for model in self.outputs], cube)
        return self._sample([mean.mean(axis=0, keepdims=True) for mean, _ in moments], cube)

    def gains(self, cube: Array, moments: Moments | None = None) -> Array:
        """Return the `m × objectives` values at the outputs' means."""
        if len(cube) > (size := self.block(MEANS)) and moments is None:
            return np.vstack([self.gains(cube[i : i + size]) for i in range(0, len(cube), size)])
        sample = self.at_mean(cube, moments) if any(self.data.objectives) else None
        columns = [
            -each.largest(sample, self.data.problem.sign)[0]
            if sample and isinstance(each, Criterion)
            else _median(each, self.tensor(cube))
            for each in self.objectives
        ]
        return np.column_stack(columns)

    def margins(self, cube: Array, deviations: float) -> Array:
        """Return how far each piece of each constraint lies within its limit, less deviations."""
        X, parts = self.tensor(cube), [np.empty((len(cube), 0))]
        parts += [
            to_numpy(k.margin(*k.output.moments(X), deviations))[:, None] for k in self.limits
        ]
        if not self.formulas:
            return np.hstack(parts)
        moments = [model.moments(X) for model in self.outputs] if deviations else None
        at_mean = self.at_mean(cube, moments)
        samples = [*self._samples(X, c.MARGIN_DRAWS, moments)] if deviations else []
        for index, constraint in enumerate(self.formulas):
            excess = constraint.pieces(at_mean)[0].copy()
            for rows, sample in samples:
                if (drawn := constraint.pieces(sample)).shape[-1] == excess.shape[-1]:
                    with np.errstate(all="ignore"):
                        spread = np.sqrt(np.square(drawn - excess[rows]).mean(axis=0))
                    excess[rows] += deviations * np.where(np.isfinite(spread), spread, 0.0)
            parts.append(self.eases.get(index, 0.0) - excess)
        return np.hstack(parts)

    def excesses(self, cube: Array) -> Array:
        """Return each constraint's largest excess at the models' means, in its own units."""
        X, sample, formulas = self.tensor(cube), self.at_mean(cube), iter(self.formulas)
        own = (_median(k.output, X) * (1 if k.lower is None else -1) for k in self._own_limits)
        if (ranges := self.data.pool) is not None:
            own = (column for column in (sample.drawn[POOL][0] * ranges).T)
        columns = [
            np.max([*islice(own, count)], axis=0) if count else next(formulas).largest(sample)[0]
            for count in self.data.pieces
        ]
        return np.column_stack([cube[:, :0], *columns])

    def slack(self, cube: Array) -> tuple[Array, Array]:
        """Return the margins and their deviations, each in units of its spread over the results."""
        known = self.data.points[:: -(-len(self.data.points) // c.SPREAD_POINTS)]
        cube = np.vstack([known, cube])
        with np.errstate(all="ignore"):
            margins = np.nan_to_num(self.margins(cube, 0.0), nan=-(FAR**2)).clip(-(FAR**2), FAR**2)
            deviations = np.nan_to_num(margins - self.margins(cube, 1.0), nan=0.0)
            spreads = margins[: len(known)].std(axis=0)
            spreads = np.where(spreads > 0, spreads, 1.0)
            margins, deviations = (each[len(known) :] / spreads for each in (margins, deviations))
        return margins.clip(-FAR, FAR), deviations.clip(1 / FAR, FAR)

    def in_cases(self, parts: Tensor) -> Tensor:
        """Return the `cases × m` runs of m parts."""
        return self.tensor(self.space.in_cases(to_numpy(parts))).unflatten(0, (-1, len(parts)))

    def correlation(self, runs: Tensor, *, of_limits: bool = False) -> Array:
        """Map `q × m` runs to the `m × q × q` correlations of the models' errors."""
        own: list[Any] = [k.output for k in self.limits] if of_limits else [*self.objectives]
        processes = [each for each in own if isinstance(each, GaussianProcess)]
        processes += [each.process for each in self.outputs] if of_limits or not processes else []
        processes = processes or self.fitter.processes
        shared = torch.stack([each.rough.unexplained(runs.swapaxes(0, 1)) for each in processes])
        covariance = to_numpy(shared.sum(0))
        s = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
        return np.asarray((covariance / s[..., None] / s[..., None, :]).clip(-1, 1))

    def normals(self, runs: Tensor, count: int) -> Array:
        """Return `count × q × m` standard normals that are so correlated, in antithetic pairs."""
        half = np.random.default_rng(0).standard_normal((count // 2, len(runs)))
        factor = to_numpy(cholesky_or_nan(self.tensor(self.correlation(runs)), _COUPLING_JITTER))
        # Rounding spoils the factor only where the runs are all but known.
        factor[~np.isfinite(factor).all(axis=(1, 2))] = np.eye(len(runs))
        return np.asarray((factor @ np.vstack([half, -half]).T).transpose(2, 1, 0))

    def _samples(
        self, X: Tensor, count: int, moments: Moments | None = None
    ) -> Iterator[tuple[slice, Sample]]:
        """Draw at a block of points at a time."""
        cube, step = to_numpy(X), self.block(_DRAWS // count)
        size = len(X) if moments is not None else max(self.block(MEANS) // step, 1) * step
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
        return Sample(drawn, self.data.fixed, self.space.values(cube))

    def blocks(self, cube: Array) -> list[Array]:
        """Split designs or parts into lots whose means, in all the cases, may be held at once."""
        size = max(self.block(MEANS) // self.space.n_cases, 1)
        return np.split(cube, range(size, len(cube), size))

    def block(self, numbers: int) -> int:
        """Return at how many points the outputs make this many numbers."""
        return max(numbers // max(sum(model.size for model in self.outputs), 1), 1)


def _quantiles(process: GaussianProcess, X: Tensor, count: int) -> Array:
    """Return evenly spread quantiles, which serve as draws. An ensemble's members take turns."""
    mean, s = (part.reshape(-1, len(X)) for part in process.moments(X))
    turns = torch.arange(count, device=X.device) % len(mean)
    normals = to_tensor(ndtri((np.arange(count) + 0.5) / count)[:, None], X)
    return to_numpy(process.value(mean[turns] + s[turns] * normals))


def _median(process: Any, X: Tensor) -> Array:
    return to_numpy(process.value(process.mean(X).reshape(-1, len(X)).mean(0)))
