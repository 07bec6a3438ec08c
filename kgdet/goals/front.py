"""The Pareto front of several objectives. Only moocore's routines compare its rows.

The score is the expected hypervolume improvement, EHVI (Emmerich et al. 2006).
"""

import math
from collections.abc import Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.goals.goal import GAIN_SOFTNESS, Goal
from kgdet.support.arrays import Array

if TYPE_CHECKING:
    from torch import Tensor

    from kgdet.loop.stop import Stop
    from kgdet.planning.surrogate import Surrogate
    from kgdet.policy.policies import Policy
    from kgdet.policy.search import Merit
    from kgdet.records.history import History

# How far past the front's worst values volume counts, in its spans. With less, a search is slow to
# find the ends and the other parts of a front. With more, it looks for nothing else.
_REFERENCE_OFFSETS = 0.3, 2.0
_PAST_BOUND = 0.02  # of a gain past a bound counts: a smooth model overshoots it, but may be right
_LEAST_SPAN = 1e-6  # of the typical gap: a narrower front is one point, and has no span
_COMPROMISE = "x is the point of the front nearest the ideal, with each objective scaled 0 to 1."


class Front(Goal):
    """The answer is the compromise solution (Zeleny 1973): the point nearest the ideal."""

    exploits = False  # EHVI counts a gain that the model is sure of
    changes = MappingProxyType({"decimals": 7})  # the fit of a plane would turn on the last digits

    def rank(self, costs: Array) -> Array:
        """Number the rows by non-dominated sorting, from 0 for the front."""
        import moocore  # runs with one objective are spared its import

        ranks = moocore.pareto_rank(costs) if len(costs) else np.zeros(0)
        return np.asarray(ranks - ranks.min(initial=len(costs)), dtype=float)

    def preference(self, costs: Array) -> Array:
        spans = np.ptp(costs, axis=0)
        scaled = (costs - costs.min(axis=0)) / np.where(spans > 0, spans, 1)
        return np.asarray(np.square(scaled).sum(axis=1).round(12))

    def weights_of_squares(self, cases: int) -> Sequence[float]:
        raise ValueError(
            "there are several objectives: give one, which is the sum of their squares"
        )

    def check(self, stop: "Stop") -> None:
        for name in ("target", "expected_gain"):
            if getattr(stop, name) is not None:
                raise ValueError(
                    f"stop has {name}, which is one number, but there are several objectives: use "
                    "patience or seconds, or a callback."
                )

    def is_gain(self, cost: Array, earlier: Array, tolerance: float) -> bool:
        return bool((cost < earlier - tolerance).any(axis=1).all())

    def gain_left(self, model: "Surrogate", history: "History", gain: float) -> float:
        return math.nan

    def score(self, model: "Surrogate", policy: "Policy", pending: Array) -> "Merit":
        from kgdet.policy.sampled import HypervolumeScore

        believer, costs, gains = (
            model.fantasized(pending),
            model.data.costs,
            model.attained(pending),
        )
        front = gains[self.unbeaten(-gains)]
        # Where the front has no extent yet, the other results show the objective's scale.
        spans = np.ptp(front, axis=0) if len(front) else np.zeros(gains.shape[1])
        typical = np.array([model.typical_gap(column) for column in costs.T])
        spans = np.where(spans > _LEAST_SPAN * typical, spans, typical)
        # The front may go on past its known ends, at most as far as the other results have gone.
        ends, (least, most) = front.min(axis=0, initial=math.inf), _REFERENCE_OFFSETS
        beyond = ends - gains.min(axis=0) if len(front) else 0.0
        reference = ends - np.clip(beyond, least * spans, most * spans)
        # A best value that several results share is often a physical bound, such as 0.
        shared = (costs - costs.min(axis=0) <= _LEAST_SPAN * spans).sum(axis=0) > 1
        bounds = np.where(shared, -costs.min(axis=0), math.inf)

        def draws(X: "Tensor", count: int) -> tuple["Tensor", "Tensor"]:
            drawn, feasible = believer.draws(X, count)
            return model.tensor(drawn - (1 - _PAST_BOUND) * np.maximum(drawn - bounds, 0)), feasible

        return HypervolumeScore(draws, front, reference, GAIN_SOFTNESS * spans, model.like)

    def pieces(self, model: "Surrogate", cube: Array) -> Array:
        data = model.data
        found = -data.costs[data.eligible] if data.feasible else -data.costs
        front, ranges = found[self.unbeaten(-found)], np.ptp(found, axis=0)
        spans = np.ptp(front, axis=0)
        spans = np.where(spans > 0, spans, ranges + (ranges == 0))
        shortfall = np.maximum(front.max(axis=0) - model.gains(cube), 0) / spans
        return -np.square(shortfall).sum(axis=1, keepdims=True)

    def remarks(self, history: "History") -> list[str]:
        count = sum(not record.confirmed for record in history.unbeaten())
        doubt = f"{count} of the front are from before the simulator changed: not confirmed."
        return [doubt, _COMPROMISE] if count else [_COMPROMISE]

    def details(self, history: "History") -> list[str]:
        return [f"front: {len(history.unbeaten())} points"]

    def standing(self, history: "History") -> tuple[str, str]:
        return "front", str(len(history.unbeaten()))

    def headline(self, history: "History") -> str:
        return f"A front of {(count := len(history.unbeaten()))} point{'s' * (count != 1)}"

    def columns(self, history: "History") -> dict[str, list[Any]]:
        rows, front = history.rows, {*map(id, history.unbeaten())}
        columns = {"pareto": [id(record) in front for record in rows]}
        if not all(record.confirmed for record in rows):
            columns["confirmed"] = [record.confirmed and not record.aside for record in rows]
        return columns

    def summary(self, history: "History") -> dict[str, Any]:
        front, m = history.unbeaten(), history.problem.n_objectives
        points = [
            {"x": history.space.present(record.point), "fun": values[:m].tolist()}
            | ({} if record.confirmed else {"confirmed": False})
            for record, values in zip(front, history.values(front), strict=True)
        ]
        return {"pareto": points}


def hypervolumes(costs: Array, eligible: np.ndarray) -> Array:
    """Return, after each row, the share of the final front's volume that the rows so far dominate.

    Volume counts from a tenth of each objective's range past its worst eligible value.
    """
    import moocore

    volumes = np.zeros(len(costs))
    if not eligible.any():
        return volumes
    low, spans = costs[eligible].min(axis=0), np.ptp(costs[eligible], axis=0)
    scaled, front = (costs - low) / np.where(spans > 0, spans, 1), np.empty((0, costs.shape[1]))
    for row in np.flatnonzero(eligible):
        if not (front <= scaled[row]).all(axis=1).any():
            front = np.vstack([front[(front < scaled[row]).any(axis=1)], scaled[row]])
            volumes[row:] = moocore.hypervolume(front, ref=np.full(costs.shape[1], 1.1))
    return volumes / volumes[-1]
