"""What a design is worth, given its results or a model of them.

Costs are the objectives as the last axis, signed so that less is better, and gains are minus
those. What needs a model imports torch only when it is called, since a journal is read without.
"""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.support.arrays import Array

if TYPE_CHECKING:
    from torch import Tensor

    from kgdet.loop.stop import Stop
    from kgdet.planning.surrogate import Surrogate
    from kgdet.policy.policies import Policy
    from kgdet.policy.search import Merit
    from kgdet.records.history import History
    from kgdet.records.record import Record

# The width over which a gain fades in, in typical gaps: sharp, yet it ranks hopeless points.
GAIN_SOFTNESS = 1e-3


class Goal(ABC):
    """A goal that ranks each result by itself needs only `rank`. All else follows from that.

    Attributes:
        exploits: Whether the search spends some evaluations on the model's optimum.
        has_closed_form: Whether `score` has one, where each criterion is modelled by its values.
        decimals: To which the models round their scaled values, if they do.
    """

    exploits = True
    has_closed_form = False
    decimals: int | None = None

    @abstractmethod
    def rank(self, costs: Array) -> Array:
        """Map `… × objectives` costs to `…` numbers, of which less is better."""

    # The answer

    def unbeaten(self, costs: Array) -> np.ndarray:
        """Mark the rows that no other is better than."""
        ranks = self.rank(costs)
        return np.asarray(ranks == ranks.min(initial=math.inf))

    def preference(self, costs: Array) -> Array:
        """Order unbeaten rows. The least is the answer."""
        return np.zeros(len(costs))

    def answer(self, history: "History") -> "Record | None":
        """Return the design to recommend, with its values. It need be no row of the history."""
        leaders = [record for record in history.leaders() if record.confirmed]
        confirmed = [record for record in history.records if record.confirmed]
        return next(iter(leaders or history.leaders(confirmed)), None)

    # What `Stop` measures

    def check(self, stop: "Stop") -> None:  # noqa: B027
        """Refuse a rule that has no meaning for this goal."""

    def reaches(self, costs: Array, target: float) -> bool:
        return bool(self.rank(costs).min(initial=math.inf) <= target)

    def is_gain(self, cost: Array, earlier: Array, tolerance: float) -> bool:
        """Tell whether one row beats all the earlier ones by more than the tolerance."""
        return bool(self.rank(cost) < self.rank(earlier).min(initial=math.inf) - tolerance)

    def in_units(self, model: "Surrogate", gain: float) -> float:
        """Return an expected gain, as `score` measures it, in the units of `f`."""
        return gain

    # The search

    def incumbent(self, model: "Surrogate", pending: Array) -> float:
        """Return the best feasible gain, known or expected of a pending point; −inf with none."""
        return -float(self.rank(-model.attained(pending)).min(initial=math.inf))

    def unit(self, model: "Surrogate") -> float:
        """Return the typical gap of the best few results, which shrinks as a run converges."""
        return model.typical_gap(model.data.rank[: model.space.real.size + 2])

    def score(self, model: "Surrogate", policy: "Policy", pending: Array) -> "Merit":
        """Return the policy's score of new points, once the pending ones have given their means."""
        from kgdet.policy.sampled import FormulaScore

        believer = model.fantasized(pending)

        def draws(X: "Tensor", count: int) -> tuple["Tensor", "Tensor"]:
            gains, feasible = believer.draws(X, count)
            return model.tensor(-self.rank(-gains)[..., None]), feasible

        softness, penalty = GAIN_SOFTNESS * self.unit(model), float(np.ptp(model.data.rank))
        return FormulaScore(policy, draws, self.incumbent(model, pending), softness, penalty or 1.0)

    def pieces(self, model: "Surrogate", cube: Array) -> Array:
        """Return `m × p` smooth gains at the models' means. Their optimum maximises the least."""
        return -self.rank(-model.gains(cube))[:, None]

    def residuals(self, model: "Surrogate", cube: Array) -> Array | None:
        """Return the `m × k` r at the models' means, if their optimum minimises sum(r**2)."""
        return None

    # What is shown

    def remarks(self, history: "History") -> list[str]:
        """Return what a result's message must say of the answer."""
        return []

    def details(self, history: "History") -> list[str]:
        """Return the lines that a printed result has below the answer."""
        return []

    def standing(self, history: "History") -> tuple[str, str]:
        """Say how far a run has got, as a word and a figure."""
        return "best", self._value(history) or "none"

    def headline(self, history: "History") -> str:
        """Describe the answer, which must exist."""
        return (
            f"{'Largest' if history.problem.maximize else 'Smallest'} value {self._value(history)}"
        )

    def columns(self, history: "History") -> dict[str, list[Any]]:
        """Return what a table of the results has for this goal alone."""
        return {}

    def summary(self, history: "History") -> dict[str, Any]:
        """Return the same for `kgdet status`, in a form that JSON holds."""
        return {}

    def _value(self, history: "History") -> str | None:
        if (answer := self.answer(history)) is None:
            return None
        return f"{history.problem.sign * self.rank(history.costs([answer]))[0]:.8g}"
