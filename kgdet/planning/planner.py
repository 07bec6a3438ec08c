"""Which point to evaluate next: the first new one that the rules propose, in their order."""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch

from kgdet.planning.designs import tplhd
from kgdet.planning.rules import RULES
from kgdet.planning.step import Purpose, Step
from kgdet.planning.strategy import Strategy
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.records.training_set import TrainingSet
from kgdet.space.space import Point
from kgdet.support.arrays import Array
from kgdet.support.hardware import checked_device, computing, precise
from kgdet.support.limits import check_size

_FIT_ERRORS = FloatingPointError, torch.linalg.LinAlgError, np.linalg.LinAlgError


class Planner:
    """Turns a history into the next point. Given `seed` and `memory`, it always gives the same.

    Attributes:
        seed: The root of all randomness.
        memory: The models' warm starts and the rules' states after the last step, as JSON.
        start_size: How many points come before the model takes over.
    """

    def __init__(
        self,
        history: History,
        strategy: Strategy,
        budget: int | None,
        first: list[Point],
        device: str | torch.device | None,
    ) -> None:
        self.history, self.strategy, self.budget, self.first = history, strategy, budget, first
        self.seed, self.device = 0, checked_device(device)
        self._like = precise(torch.zeros((), device=self.device))
        self.memory: dict[str, Any] = {}
        d = len(history.space.variables)
        half = 10 if budget is None else max(budget // 2, 2)
        self.start_size = strategy.n_initial or min(10, 5 * d, half)
        check_size(self.start_size, 0)
        if strategy.design == "tplhd":
            tplhd(self.start_size - len(first), d)  # refuses too large a design before any work
        self._fitted: dict[tuple[int, int], Surrogate] = {}  # the latest, shared with snapshots

    def snapshot(self) -> "Planner":
        """Return a planner that later results leave alone."""
        planner = copy.copy(self)
        planner.history = self.history.snapshot()
        return planner

    def next_point(self) -> Point | None:
        """Return a point that is neither evaluated nor pending, or None if there is none."""
        history, space = self.history, self.history.space
        taken = history.taken
        if len(taken) >= space.size:
            return None
        if fresh := [point for point in self.first if point not in taken]:
            return fresh[0]
        check_size(len(history.records), 0)
        rules = [rule.restored(self.memory) for rule in RULES]
        sizes = self.start_size, len(self.first)
        step = Step(
            history, self.strategy, self.budget, self.seed, *sizes, rules, self._refit, self._like
        )
        with self.computing():
            point = history.first_new(self._proposals(step, len(taken)))
        for rule in rules:
            self.memory = self.memory | rule.stored()
        if point is None and space.size < math.inf:
            return next((point for point in space if point not in taken), None)
        return point

    def surrogate(self) -> Surrogate | None:
        """Return the models of the results so far, or None if nothing has succeeded."""
        history = self.history
        if all(record.values is None for record in history.records):
            return None
        if (key := (len(history.records), len(history.log))) not in self._fitted:
            self._fitted.clear()
            with self.computing():
                data, rng = TrainingSet.of(history), Purpose.FIT.rng(self.seed, key[0])
                self._fitted[key] = Surrogate(
                    history.space, data, self.strategy, self.memory, self._like, rng
                )
        return self._fitted[key]

    def computing(self) -> AbstractContextManager[None]:
        return computing(len(self.history.records))

    def _refit(self) -> Surrogate:
        """Return the models, and keep their estimates as the next warm starts."""
        surrogate = self.surrogate()
        assert surrogate is not None
        self.memory = self.memory | surrogate.memory
        return surrogate

    def _proposals(self, step: Step, taken: int) -> Iterator[Array]:
        """Yield points of the unit cube in order of preference, working out each only if asked."""
        modelled = taken >= self.start_size and bool(self.history.records)
        for rule in step.rules:
            if not rule.needs_model:
                yield from rule.proposals(step)
            elif modelled:
                try:
                    if all(record.values is None for record in self.history.records):
                        raise FloatingPointError("every evaluation so far has failed")
                    yield from rule.proposals(step)
                except _FIT_ERRORS as error:
                    modelled = False
                    self.history.warn_once(
                        "fit",
                        f"The model could not be fitted ({error}), so the next point fills space, "
                        "as will any other that has no model.",
                    )
