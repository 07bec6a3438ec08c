"""The best design over several cases, each of which is a run of its own.

One model of the variables and the case serves them all. So most designs are run in one case alone,
and only one that has been run in every case can be the answer.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kgdet.goals.goal import Goal, Ranking
from kgdet.goals.one_value import OneValue
from kgdet.space.ranges import is_number
from kgdet.space.space import Point
from kgdet.support.arguments import quoted
from kgdet.support.arrays import FAR, Array, distinct

if TYPE_CHECKING:
    from torch import Tensor

    from kgdet.planning.surrogate import Surrogate
    from kgdet.policy.policies import Policy
    from kgdet.policy.search import Merit
    from kgdet.records.history import History
    from kgdet.records.record import Record

_DRAWS = 128  # from which to tell how likely each case is to be the worst
_MOST_MEANS, _FEWEST_CASES = 5000, 5  # for each design that the policy scores
_RISKY = 5.0  # deviations; a limit nearer than that is tried before any other case
_SEARCH_PER_CASE, _LEAST_SEARCH = 3, 10  # runs between two designs that are completed


@dataclass
class Design:
    """A design, with the runs that count towards it and the cases that are pending."""

    point: Point
    runs: dict[int, "Record"] = field(default_factory=dict)
    pending: set[int] = field(default_factory=set)

    @property
    def has_failed(self) -> bool:
        return any(run.values is None for run in self.runs.values())

    @property
    def is_lost(self) -> bool:
        """Whether a run has failed, or has broken a limit."""
        return any(not r.values or max(r.values[1:], default=0) > 0 for r in self.runs.values())

    def missing(self, cases: int) -> list[int]:
        return [case for case in range(cases) if case not in self.runs and case not in self.pending]


@dataclass(frozen=True)
class OverCases(OneValue):
    """Its methods for the search also take parts, where variables scatter.

    Attributes:
        over: The argument of that name.
        weights: For each case; None for the worst of them.
        among: The cases that `draws` looks at, if all would take too long.
        offset: What the others add to the best design's gain.
    """

    over: str | dict[str, float] = "worst"
    weights: tuple[float, ...] | None = None
    among: tuple[int, ...] = field(default=(), kw_only=True)
    offset: float = field(default=0.0, kw_only=True)

    has_closed_form = False
    completes = True
    explores_every = 2

    @property
    def arguments(self) -> dict[str, Any]:
        return {} if self.weights is None else {"over": self.over}

    @property
    def rough(self) -> Self:
        return self

    def over_cases(self, gains: Array) -> Array:
        if self.weights is None:
            return np.asarray(gains.min(axis=0))
        return np.tensordot(self.weights, gains, 1)

    def interval(self, cases: int) -> int:
        """Return how many runs go to the search before another design is completed."""
        return max(_SEARCH_PER_CASE * cases, _LEAST_SEARCH)

    # The answer

    def designs(self, history: "History") -> dict[Point, Design]:
        """Return those that could be recommended, in the order of their first runs."""
        space, designs, told = history.space, dict[Point, Design](), dict[Point, Point]()
        for record in history.rows:
            if record.aside is None and record.confirmed and history.admits(record.point):
                point = space.design_of(record.point)
                told[space.design_of(record.asked or point)] = point
                designs.setdefault(point, Design(point)).runs[space.case_of(record.point)] = record
        for run in filter(space.contains, history.pending):
            point = told.get(space.design_of(run), space.design_of(run))
            designs.setdefault(point, Design(point)).pending.add(space.case_of(run))
        return designs

    def complete(self, history: "History") -> list[Design]:
        """Return those that have worked in every case."""
        k, designs = history.space.n_cases, self.designs(history).values()
        return [design for design in designs if len(design.runs) == k and not design.has_failed]

    def best(self, history: "History") -> Design | None:
        feasible = [design for design in self.complete(history) if not design.is_lost]
        return min(feasible, key=lambda design: self.cost(history, design), default=None)

    def cost(self, history: "History", design: Design) -> float:
        runs = [design.runs[case] for case in range(history.space.n_cases)]
        return -float(self.over_cases(-history.costs(runs)[:, 0]))

    def answer(self, history: "History") -> "Record | None":
        if (best := self.best(history)) is None:
            return None
        excesses = history.values([*best.runs.values()])[:, 1:].max(axis=0).tolist()
        values = history.problem.sign * self.cost(history, best), *excesses
        return replace(best.runs[0], point=best.point, values=values, outputs=None)

    def runs_at_the_answer(self, history: "History") -> list["Record"]:
        best = self.best(history)
        return [] if best is None else [best.runs[case] for case in sorted(best.runs)]

    best_runs = runs_at_the_answer

    def runs_to_review(self, history: "History") -> list["Record"]:
        """With no answer, it is the least violation among the designs with the most runs."""

        def order(design: Design) -> tuple[int, float]:
            excesses = history.values([*design.runs.values()])[:, 1:].max(axis=0)
            return -len(design.runs), float(np.maximum(excesses, 0).sum())

        designs = [d for d in self.designs(history).values() if d.runs and not d.has_failed]
        best = self.best(history) or min(designs, key=order, default=None)
        return [] if best is None else [best.runs[case] for case in sorted(best.runs)]

    def weights_of_squares(self, cases: int) -> Sequence[float]:
        weights = self.weights if isinstance(self.over, dict) else [1.0] * cases
        if weights is None or min(weights) < 0 or (self.weights is None and cases > 1):
            raise ValueError('the cases are not added up: give over="sum", or weights of 0 or more')
        return weights

    def shortfall(self, history: "History") -> str | None:
        k, open_ = history.space.n_cases, self.designs(history).values()
        tried = {history.space.case_of(record.point) for record in history.records}
        if history.space.cases and (never := tried & history.unknown_cases()):
            name = history.space.cases.options[min(never)]
            return f"No evaluation has succeeded in the case {quoted(name)}."
        hopeful = [k - len(design.runs) for design in open_ if not design.is_lost]
        if not hopeful or self.complete(history):
            return "No design was found that is feasible in every case."
        return (
            "No feasible design has been run in every case yet. The nearest lacks "
            f"{min(hopeful)}: go on, with a budget of {history.nfev + min(hopeful)} or more."
        )

    # What `Stop` measures

    def progress(self, history: "History", records: list["Record"]) -> tuple[Array, np.ndarray]:
        costs, rows = (
            np.full((len(records), 1), math.nan),
            {id(r): i for i, r in enumerate(records)},
        )
        for design in self.complete(history):
            if not design.is_lost:
                costs[max(rows[id(r)] for r in design.runs.values())] = self.cost(history, design)
        return costs, ~np.isnan(costs[:, 0])

    def reaches(self, history: "History", target: float) -> bool:
        answer = self.answer(history)
        return (
            answer is not None and self.is_met(history) and history.costs([answer])[0, 0] <= target
        )

    def least_patience(self, history: "History") -> int:
        return self.interval(history.space.n_cases) + 2 * history.space.n_cases

    def gain_left(self, model: "Surrogate", history: "History", gain: float) -> float:
        if (answer := self.answer(history)) is None or not self.is_met(history):
            return math.inf
        return gain + max(float(history.costs([answer])[0, 0] - model.ranking.rank[0]), 0.0)

    # The search

    def ranking(self, model: "Surrogate") -> Ranking:
        space, data = model.space, model.data
        designs = np.unique(space.designs.snap(space.design_rows(data.points)), axis=0)
        costs, misses = np.hstack(
            [self.rough.judged(model, each) for each in model.blocks(designs)]
        )
        order = np.lexsort((costs, misses))
        known = costs[order][np.isfinite(costs[order])]
        return Ranking(designs[order], known if len(known) else data.rank, not misses.min())

    def judged(
        self,
        model: "Surrogate",
        cube: Array,
        deviations: float = 0.0,
        met: np.ndarray | None = None,
    ) -> Array:
        """Return the costs at the means, and how far the designs are from feasible.

        `met` marks the cases in which a run has shown that each design is.
        """
        costs = -self.pieces(model, cube).min(axis=1)
        misses = np.maximum(-self.margins(model, cube, deviations), 0)
        if met is not None and not model.space.scattered:
            misses[np.repeat(met, misses.shape[1] // met.shape[1], axis=1)] = 0
        miss = misses.sum(axis=1)
        return np.array([costs, np.where(np.isnan(costs + miss), math.inf, miss)])

    def incumbent(self, model: "Surrogate", pending: Array) -> float:
        best = -float(model.ranking.rank[0]) if model.ranking.feasible else -math.inf
        if not len(pending):
            return best
        space = model.space
        costs, misses = self.rough.judged(model, space.designs.snap(space.design_rows(pending)))
        return float(np.max(-costs, where=misses == 0, initial=best))

    def score(self, model: "Surrogate", policy: "Policy", pending: Array) -> "Merit":
        count = max(model.block(_MOST_MEANS), _FEWEST_CASES)
        goal = self._of_a_few(model, count) if count < model.space.n_cases else self
        return Goal.score(goal, model, policy, pending)

    def _of_a_few(self, model: "Surrogate", count: int) -> Self:
        """Keep the cases that govern at the best design, or that span its values."""
        runs = model.space.nominal_runs(model.ranking.designs[:1])
        gains, margins = np.nan_to_num(model.gains(runs)[:, 0]), model.slack(runs)[0]
        tightest = margins.min(axis=1).argsort()[: count // 2] if margins.size else []
        spaced = np.linspace(0, len(gains) - 1, count - len(tightest)).round().astype(int)
        worst = gains.argsort()[np.arange(len(spaced)) if self.weights is None else spaced]
        goal = replace(self, among=tuple(sorted({*map(int, (*tightest, *worst))})))
        if self.weights is None:
            return goal
        offset = self.over_cases(gains) - sum(self.weights) * gains[[*goal.among]].mean()
        return replace(goal, offset=float(offset))

    def draws(self, model: "Surrogate", X: "Tensor", count: int) -> tuple[Array, "Tensor"]:
        runs = model.in_cases(X)[[*self.among] or slice(None)]
        gains, feasible = model.draws(runs.flatten(0, 1), count)
        gains = _coupled(gains.reshape(count, *runs.shape[:2]), model.normals(runs, count))
        if self.among and self.weights:
            gains = sum(self.weights) * gains.mean(axis=1) + self.offset
        else:
            gains = self.over_cases(gains.swapaxes(0, 1))
        # A design is no likelier to be feasible than in its hardest case.
        chance = feasible.mean(0).view(runs.shape[:2]).amin(0)
        return gains[..., None], chance.expand(count, -1)

    def spread(self, model: "Surrogate", runs: Array, gains: Array, deviations: Array) -> Array:
        X = model.tensor(runs).unflatten(0, gains.shape[:2])
        draws = gains + deviations * model.normals(X, _DRAWS).reshape(_DRAWS, *gains.shape)
        errors = self.over_cases(draws.swapaxes(0, 1)) - self.over_cases(gains)
        return np.asarray(np.sqrt(np.square(errors).mean(axis=0)))

    def pieces(self, model: "Surrogate", cube: Array) -> Array:
        pieces = super().pieces(model, model.space.in_cases(cube))
        if self.weights is None:
            return _side_by_side(pieces, len(cube))
        return self.over_cases(pieces.min(axis=1).reshape(-1, len(cube), 1))

    def margins(self, model: "Surrogate", cube: Array, deviations: float) -> Array:
        return _side_by_side(model.margins(model.space.in_cases(cube), deviations), len(cube))

    def residuals(self, model: "Surrogate", cube: Array) -> Array | None:
        """A weighted sum of the cases' values is one of squares, once each case's are scaled."""
        runs = model.space.in_cases(cube)
        if self.weights is None or (found := super().residuals(model, runs)) is None:
            return None
        costs = -model.gains(runs)[:, 0] * np.repeat(self.weights, len(cube))
        with np.errstate(all="ignore"):
            scales = np.sqrt(costs / np.square(found).sum(axis=1).clip(np.finfo(float).tiny))
        return _side_by_side(found * scales[:, None], len(cube))

    def runs(self, model: "Surrogate", designs: Array, pending: Array) -> Iterator[Array]:
        believer = model.reinterpolated().past_failures().fantasized(pending)
        for design in distinct(designs):
            runs = model.space.nominal_runs(design[None])
            yield from runs[np.argsort(-self._worth(believer, runs), kind="stable")]

    def riskiest_first(self, model: "Surrogate", design: Array) -> list[int]:
        """Order a design's cases so that a surprise comes soon."""
        runs = model.space.nominal_runs(design[None])
        margins, deviations = model.slack(runs)
        safety = (margins / deviations).min(axis=1, initial=_RISKY)
        return [*map(int, np.lexsort((-self._worth(model, runs), safety)))]

    def _worth(self, model: "Surrogate", runs: Array) -> Array:
        """Return how much of the doubt about one design each of its runs would remove.

        That is the fall in the variance of its value, and of each limit that it may be near. Each
        is in units of its own spread over the results.
        """
        from kgdet.policy.policies import kgcp

        X, n = model.tensor(runs)[:, None], len(runs)
        correlation = model.correlation(X)[0]
        gains = model.draws(X[:, 0], _DRAWS)[0]
        gains = _coupled(gains, model.normals(X, _DRAWS))[..., 0]
        shares = self.weights or np.bincount(gains.argmin(axis=1), minlength=n) / _DRAWS
        errors = gains.std(axis=0) / (model.data.costs.std() or 1.0)
        of_value = correlation @ (shares * errors) / np.abs(shares).sum()
        doubts = kgcp(*map(model.tensor, model.slack(runs))).cpu().numpy() * math.sqrt(2 * math.pi)
        of_limits = np.square(doubts.clip(0, FAR)).max(axis=1, initial=0.0)
        return np.nan_to_num(
            np.square(of_value) + np.square(model.correlation(X, of_limits=True)[0]) @ of_limits
        )

    # What is shown

    def remarks(self, history: "History") -> list[str]:
        return [f"x has been run in every case, and fun is their {self._how}."]

    @property
    def _how(self) -> str:
        return self.over if isinstance(self.over, str) else "weighted sum"

    def summary(self, history: "History") -> dict[str, Any]:
        if (cases := history.space.cases) is None:
            return {}
        rows, runs = (
            {id(r): row for row, r in enumerate(history.rows)},
            self.runs_at_the_answer(history),
        )
        each = zip(cases.options, runs, history.values(runs).tolist(), strict=False)
        return {"cases": {n: {"row": rows[id(r)], "y": y, "g": g} for n, r, (y, *g) in each}}


def _side_by_side(by_run: Array, designs: int) -> Array:
    """Give each design one row, with the columns of all its cases."""
    return np.hstack(np.split(by_run, len(by_run) // designs))


def _coupled(draws: Array, normals: Array) -> Array:
    """Order each case's draws as these normals: a Gaussian copula (Iman and Conover 1982)."""
    ranks = normals.argsort(axis=0, kind="stable").argsort(axis=0, kind="stable")
    return np.take_along_axis(np.sort(draws, axis=0), ranks, axis=0)


def read_over(over: Any, names: Sequence[str]) -> tuple[Any, tuple[float, ...] | None]:
    """Check the argument `over`, and return it as plain data, with each case's weight."""
    if isinstance(over, str) and over in ("worst", "mean", "sum"):
        weight = 1 / len(names) if over == "mean" else 1.0
        return over, None if over == "worst" else (weight,) * len(names)
    if not isinstance(over, Mapping):
        raise ValueError(
            f'over is {quoted(over)}: give "worst", "mean", "sum", or a dict of weights by case.'
        )
    if unknown := [name for name in over if name not in names]:
        raise ValueError(f"over has {quoted(unknown[0])}, which is none of {quoted([*names])}.")
    if lacking := [name for name in names if not is_number(over.get(name))]:
        raise ValueError(
            f"over has no number for the case {quoted(lacking[0])}: give each a weight, which is 0 "
            "if only its limits count."
        )
    if not any(weights := tuple(float(over[name]) for name in names)):
        raise ValueError("The weights in over are all 0: give at least one case another.")
    return dict(zip(names, weights, strict=True)), weights
