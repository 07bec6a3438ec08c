"""What a design is worth, given its results or a model of them.

Costs are the objectives as the last axis, signed so that less is better, and gains are minus
those. The search is among designs, which are rows of the cube of `space.designs`.
What needs a model imports torch only when it is called, since a journal is read without.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from kgdet.space.space import Point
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


class Ranking(NamedTuple):
    """The designs that have had a run, best first.

    Attributes:
        designs: Their rows.
        rank: What the goal makes of them, of which less is better.
        feasible: Whether the first meets the limits.
    """

    designs: Array
    rank: Array
    feasible: bool


class Reliability(NamedTuple):
    """The share of parts that meet every limit, and its 95% interval."""

    estimate: float
    low: float
    high: float


class Estimate(NamedTuple):
    """An answer that only a model can give. It is stored, so that reading it needs no torch.

    Attributes:
        results: How many there were.
        basis: A checksum of those and of the problem.
        design: None if the model could not judge any.
    """

    results: int
    basis: int
    design: Point | None
    fun: float
    reliability: Reliability

    def to_plain(self) -> tuple[Any, ...]:
        return *self[:-1], (*self.reliability,)

    @classmethod
    def from_plain(cls, plain: tuple[Any, ...]) -> "Estimate":
        return cls(*plain)._replace(reliability=Reliability(*plain[-1]))


class Prices(NamedTuple):
    """What easing each limit would gain, with its `basis`. It is stored for the same reason."""

    basis: int
    values: tuple[float, ...]


class Goal(ABC):
    """A goal that ranks each result by itself needs only `rank`. All else follows from that.

    Attributes:
        exploits: Whether the search spends some evaluations on the model's optimum.
        has_closed_form: Whether `score` has one, where each criterion is modelled by its values.
        completes: Whether a design needs runs of its own to be the answer: see `Completion`.
        explores_every: If so, every so many steps are the policy's, and the rest the optimum's.
        changes: To the settings of the models.
    """

    exploits = True
    has_closed_form = False
    completes = False
    explores_every = 0
    changes: ClassVar[Mapping[str, Any]] = {}

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of `minimize` that it was made from, but for defaults."""
        return {}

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

    def is_met(self, history: "History") -> bool:
        """Tell whether the answer, which must exist, is all that was asked."""
        return True

    def runs_at_the_answer(self, history: "History") -> list["Record"]:
        """Return them in the order of the cases."""
        return [] if (answer := self.answer(history)) is None else [answer]

    def runs_to_review(self, history: "History") -> list["Record"]:
        """Return those at the answer or, with none, the successes of the least violation."""
        if runs := self.runs_at_the_answer(history):
            return runs
        usable = [
            r for r in history.records if r.values and r.confirmed and history.admits(r.point)
        ]
        excesses = history.values(usable)[:, history.problem.n_objectives :]
        return [usable[np.maximum(excesses, 0).sum(axis=1).argmin()]] if usable else []

    def weights_of_squares(self, cases: int) -> Sequence[float]:
        """Return each case's in a calibration, or say why this goal is none."""
        return [1.0]

    def best_runs(self, history: "History") -> list["Record"]:
        """Return those of every design that no other is better than."""
        return history.unbeaten()

    def shortfall(self, history: "History") -> str | None:
        """Say why there is no answer, if that is not for want of a feasible result."""
        return None

    def share(self, history: "History") -> Reliability | None:
        return None

    def lacks_estimate(self, history: "History", *, of_all: bool) -> bool:
        """Tell whether the answer awaits `estimate`: any, or one of all the results."""
        return False

    def estimate(self, model: "Surrogate", history: "History") -> Estimate:
        raise NotImplementedError

    def over_cases(self, gains: Array) -> Array:
        """Map a design's gains, with the cases as their first axis, to its own."""
        return np.asarray(gains[0])

    def spread(self, model: "Surrogate", runs: Array, gains: Array, deviations: Array) -> Array:
        """Do the same for the deviations of those gains, which are at these runs."""
        return np.asarray(deviations[0])

    # What `Stop` measures

    def progress(self, history: "History", records: list["Record"]) -> tuple[Array, np.ndarray]:
        """Return the costs of the design that each record makes known, and which could be x."""
        return history.costs(records), history.eligible(records)

    def least_patience(self, history: "History") -> int:
        """Return how many runs it may take for a gain to show."""
        return 1

    def check(self, stop: "Stop") -> None:  # noqa: B027
        """Refuse a rule that has no meaning for this goal."""

    def reaches(self, history: "History", target: float) -> bool:
        costs = history.costs()[history.eligible()]
        return bool(self.rank(costs).min(initial=math.inf) <= target)

    def is_gain(self, cost: Array, earlier: Array, tolerance: float) -> bool:
        """Tell whether one row beats all the earlier ones by more than the tolerance."""
        return bool(self.rank(cost) < self.rank(earlier).min(initial=math.inf) - tolerance)

    def gain_left(self, model: "Surrogate", history: "History", gain: float) -> float:
        """Map an expected gain, as `score` measures it, to one over the answer in f's units."""
        return gain

    # The search

    @property
    def rough(self) -> "Goal":
        """The same goal with cheaper pieces and margins, which are enough to screen designs."""
        return self

    def ranking(self, model: "Surrogate") -> Ranking:
        return Ranking(model.data.points, model.data.rank, model.data.feasible)

    def incumbent(self, model: "Surrogate", pending: Array) -> float:
        """Return the best feasible gain, known or expected of a pending point; −inf with none."""
        return -float(self.rank(-model.attained(pending)).min(initial=math.inf))

    def unit(self, model: "Surrogate") -> float:
        """Return the typical gap of the best few results, which shrinks as a run converges."""
        return model.typical_gap(model.ranking.rank[: model.space.designs.real.size + 2])

    def score(self, model: "Surrogate", policy: "Policy", pending: Array) -> "Merit":
        """Return the policy's score of new points, once the pending ones have given their means."""
        from kgdet.policy.sampled import FormulaScore

        believer = model.fantasized(pending)

        def draws(X: "Tensor", count: int) -> tuple["Tensor", "Tensor"]:
            gains, feasible = self.draws(believer, X, count)
            return model.tensor(-self.rank(-gains)[..., None]), feasible

        softness, penalty = GAIN_SOFTNESS * self.unit(model), float(np.ptp(model.ranking.rank))
        return FormulaScore(policy, draws, self.incumbent(model, pending), softness, penalty or 1.0)

    def draws(self, model: "Surrogate", X: "Tensor", count: int) -> tuple[Array, "Tensor"]:
        """Return those of designs, as `Surrogate.draws` does of runs."""
        return model.draws(X, count)

    def runs(self, model: "Surrogate", designs: Array, pending: Array) -> Iterator[Array]:
        """Yield the runs of each design in turn, beginning with the one that teaches most."""
        return iter(designs)

    def margins(self, model: "Surrogate", cube: Array, deviations: float) -> Array:
        """Return those of designs, as `Surrogate.margins` does of runs."""
        return model.margins(cube, deviations)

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
