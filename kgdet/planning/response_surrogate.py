"""The loop's models of whole responses, and of several objectives."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.process import GaussianProcess
from kgdet.gp.settings import Settings
from kgdet.planning import constants as c
from kgdet.planning.beliefs import Beliefs
from kgdet.planning.output_model import OutputModel
from kgdet.planning.search import SpaceSearch
from kgdet.planning.surrogate import Surrogate
from kgdet.policy.formula import Draws, FormulaScore
from kgdet.policy.hypervolume import HypervolumeScore
from kgdet.policy.policies import Policy
from kgdet.policy.search import step_lengths
from kgdet.records import fronts
from kgdet.records.responses import Responses
from kgdet.space.criteria import Criterion, Sample
from kgdet.support.arrays import Array


class ResponseSurrogate(Surrogate):
    """Applies the criteria to draws of the outputs."""

    _outputs: list[OutputModel]
    _objectives: list[GaussianProcess | Criterion]

    @property
    def responses(self) -> Responses:
        assert self.data.responses is not None
        return self.data.responses

    def search(self, rng: np.random.Generator) -> SpaceSearch:
        data, several = self.data, len(self.responses.objectives) > 1
        leaders = np.count_nonzero(self.responses.eligible & (data.cost == 0)) if several else 1
        lengths = torch.cat([*map(step_lengths, self._processes)]).log().mean(0, keepdim=True)
        return SpaceSearch(self.space, data.points, lengths.exp(), rng, int(leaders))

    def beliefs(
        self, pending: Array | None = None, *, pessimistic: bool = False, failures: bool = True
    ) -> Beliefs:
        """Return what the models say, as if the pending points had returned their means."""
        objectives = self._objectives
        if pessimistic and self._strategy.heuristics.pessimism:
            objectives = [o if isinstance(o, Criterion) else o.pessimistic() for o in objectives]
        models = self._outputs, objectives, self._constraints, self._excess_softness()
        beliefs = Beliefs(self.space, self.responses, *models, self._like)
        # A failure gives no value, but the uncertainty that it leaves is not worth a second try.
        beliefs = beliefs.fantasized(self.data.failed, limits=False) if failures else beliefs
        return beliefs if pending is None else beliefs.fantasized(pending)

    def attained(self, pending: Array | None = None) -> Array:
        """Return the feasible gains, a row for each, with those expected of the pending points."""
        gains = -self.responses.costs[self.responses.eligible]
        if pending is None or not len(pending):
            return gains
        beliefs = self.beliefs()
        expected = beliefs.gains(pending)[(beliefs.margins(pending, 0.0) >= 0).all(axis=1)]
        return np.vstack([gains, expected[np.isfinite(expected).all(axis=1)]])

    def score(
        self, policy: Policy, pending: Array | None = None, *, pessimistic: bool = True
    ) -> Any:
        draws, gains = self.beliefs(pending, pessimistic=pessimistic).draws, self.attained(pending)
        if gains.shape[1] == 1:
            best, penalty = gains.max(initial=-math.inf), float(np.ptp(self.responses.costs))
            softness = c.GAIN_SOFTNESS * self.gain_unit()
            return FormulaScore(policy, draws, best, softness, penalty or 1.0)
        front = gains[fronts.undominated(gains, maximize=True)]
        # Where the front has no extent yet, the other results show the objective's scale.
        spans = np.ptp(front, axis=0) if len(front) else np.zeros(gains.shape[1])
        typical = np.array([_typical_gap(column) for column in self.responses.costs.T])
        spans = np.where(spans > c.LEAST_SPAN * typical, spans, typical)
        # The front may go on past its known ends, at most as far as the other results have gone.
        ends, (least, most) = front.min(axis=0, initial=math.inf), c.REFERENCE_OFFSETS
        beyond = ends - gains.min(axis=0) if len(front) else 0.0
        reference = ends - np.clip(beyond, least * spans, most * spans)
        return HypervolumeScore(
            self._floored(draws, spans), front, reference, c.GAIN_SOFTNESS * spans, self._like
        )

    def _floored(self, draws: Draws, spans: Array) -> Draws:
        """Discount gains past a best value that several results share, which is often a floor."""
        costs = self.responses.costs
        least = costs.min(axis=0)
        shared = (costs - least <= c.LEAST_SPAN * spans).sum(axis=0) > 1
        limits = self.tensor(np.where(shared, -least, math.inf))

        def floored(X: Tensor, count: int) -> tuple[Tensor, Tensor]:
            gains, feasible = draws(X, count)
            return gains - (1 - c.PAST_FLOOR) * (gains - limits).relu(), feasible

        return floored

    def gain_unit(self) -> float:
        """Return the typical gap of the best few results, which shrinks as a run converges."""
        return _typical_gap(self.responses.costs[: self.space.real.size + 2, 0])

    def _fit_objective(self, settings: Settings) -> GaussianProcess:
        responses, points = self.responses, self.data.points
        self._objectives = [
            criterion or self._fit(f"y{i}", points, -costs, settings)
            for i, (criterion, costs) in enumerate(
                zip(responses.objectives, responses.costs.T, strict=True), 1
            )
        ]
        self._outputs = [self.fit_outputs(each, points) for each in _groups(responses.varying)]
        # Criteria of the variables alone need no model, but a search needs lengthscales.
        return next(iter(self._processes), None) or self._fit(
            "y", points, -self.data.cost, settings
        )

    def _fit(self, name: str, points: Array, y: Array, settings: Settings) -> GaussianProcess:
        if len(self.responses.objectives) > 1:
            settings = replace(settings, decimals=c.FRONT_DECIMALS)
        return super()._fit(name, points, y, settings)

    def _excess_softness(self) -> Array:
        responses = self.responses
        varying = {name: stack[None] for name, stack in responses.varying.items()}
        data = Sample(varying, responses.fixed, self.space.values(self.data.points))
        excesses = [constraint.largest(data)[0] for constraint in responses.constraints]
        return c.EXCESS_SOFTNESS * np.array([_typical_gap(g[np.isfinite(g)]) for g in excesses])


def _groups(outputs: dict[str, Array]) -> Iterator[dict[str, Array]]:
    """Each output has a model of its own, but for a crowd of single numbers."""
    numbers = {name: stack for name, stack in outputs.items() if stack[0].size == 1}
    crowd = numbers if len(numbers) > c.MOST_SINGLE_OUTPUTS else {}
    yield from ({name: stack} for name, stack in outputs.items() if name not in crowd)
    yield from [crowd] if crowd else []


def _typical_gap(costs: Array) -> float:
    gaps = costs - costs.min(initial=math.inf)
    return (
        float(np.median(gaps[gaps > 0])) if gaps.any() else float(np.abs(costs).max(initial=0) or 1)
    )
