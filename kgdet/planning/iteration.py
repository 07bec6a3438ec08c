"""One choice of a point: how far the run has got, its random numbers, and the views' models."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from kgdet.planning.fitting import Fitter, aged
from kgdet.planning.strategy import Heuristics, Strategy
from kgdet.planning.surrogate import Surrogate
from kgdet.planning.views import HistoryView, whole
from kgdet.records.history import History


class Purpose(IntEnum):
    """Each use of randomness has a stream of its own at each step, and disturbs no other."""

    DESIGN, FIT, SEARCH, RETRY = range(4)

    def rng(self, seed: int, step: int = 0) -> np.random.Generator:
        return np.random.default_rng([seed, self, step])


@dataclass
class Iteration:
    """What the schedule and the proposers may consult while one point is chosen.

    Attributes:
        start_size: How many points come before the model takes over.
        prescribed: How many of those the user gave.
        like: A tensor with the device and dtype to work in.
        warm_starts: Each view's last estimates, by its name. A fit renews them.
        fitted: Each view's last model, which serves for as long as its results are the same.
        latest: The last model of all the results that this step has used.
    """

    history: History
    strategy: Strategy
    budget: int | None
    seed: int
    start_size: int
    prescribed: int
    like: Tensor
    warm_starts: dict[str, dict[str, Any]]
    fitted: dict[str, tuple[object, Surrogate]]
    latest: Surrogate | None = None

    @cached_property
    def whole(self) -> HistoryView:
        """All the results, of which one must be a success."""
        return whole(self.history)

    @cached_property
    def heuristics(self) -> Heuristics:
        """The parts of the schedule that this step may use."""
        if self.whole.data.has_closed_form:
            return self.strategy.heuristics
        # These views mend a model of one rugged value. Outputs are smooth where a formula is not.
        parts = self.strategy.heuristics
        return replace(parts, idle=False, coarse_start=False, restart=False, local=False)

    @cached_property
    def count(self) -> int:
        """The evaluations of this run so far, finished or not."""
        return self.history.nfev + len(self.history.pending)

    @property
    def remaining(self) -> int | None:
        """The evaluations left, this one included."""
        return None if self.budget is None else self.budget - self.count

    @property
    def size(self) -> int:
        """The points so far, with those that were given and those that are pending."""
        return len(self.history.records) + len(self.history.pending)

    @property
    def length(self) -> float:
        """The size at the end of the budget."""
        return math.inf if self.remaining is None else self.size + self.remaining

    @cached_property
    def rng(self) -> np.random.Generator:
        return Purpose.SEARCH.rng(self.seed, self.size)

    def model(self, view: HistoryView) -> Surrogate:
        """Return the models of a view."""
        name, n = view.name, len(self.history.records)
        key = n, len(self.history.log), view.data.points.tobytes()
        if name not in self.fitted or self.fitted[name][0] != key:
            last, rng = self.warm_starts.get(name, {}), Purpose.FIT.rng(self.seed, n)
            changes = {**self.history.problem.goal.changes, **view.settings}
            fitter = Fitter(view.space, self.strategy, last, self.like, rng, **changes)
            self.fitted[name] = key, Surrogate.fit(view.data, fitter)
        surrogate = self.fitted[name][1]
        self.warm_starts[name] = surrogate.fitter.memory
        if len(view.data.points) == len(self.whole.data.points):
            self.latest = surrogate
        return surrogate

    def age(self, view: HistoryView, *, challenge: bool) -> None:
        """Make a view's fit due, since its points are replaced and do not grow in number."""
        self.warm_starts[view.name] = aged(self.warm_starts.get(view.name, {}), challenge=challenge)

    def forget(self, kind: str) -> None:
        """Drop the warm starts of a kind of view, and of those made from it."""
        self.warm_starts = {n: s for n, s in self.warm_starts.items() if kind not in n.split()}
