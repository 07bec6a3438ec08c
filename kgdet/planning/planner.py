"""Which point to evaluate next: the first new one that the rules propose, in their order."""

import copy
import math
from contextlib import AbstractContextManager
from itertools import chain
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
            point = self._first_new(step, len(taken))
        memory = self.memory | {rule.name: rule.stored() for rule in rules}
        self.memory = {name: state for name, state in memory.items() if state}
        if point is None and space.size < math.inf:
            return next((point for point in space if point not in taken), None)
        return point

    def surrogate(self, data: TrainingSet | None = None) -> Surrogate | None:
        """Return the models of the results so far, or None if nothing has succeeded."""
        history = self.history
        if all(record.values is None for record in history.records):
            return None
        if (key := (len(history.records), len(history.log))) not in self._fitted:
            self._fitted.clear()
            with self.computing():
                data, rng = data or TrainingSet.of(history), Purpose.FIT.rng(self.seed, key[0])
                self._fitted[key] = Surrogate(
                    history.space, data, self.strategy, self.memory, self._like, rng
                )
        return self._fitted[key]

    def computing(self) -> AbstractContextManager[None]:
        return computing(len(self.history.records))

    def _refit(self, data: TrainingSet) -> Surrogate:
        """Return the models, and keep their estimates as the next warm starts."""
        surrogate = self.surrogate(data)
        assert surrogate is not None
        self.memory = self.memory | surrogate.memory
        return surrogate

    def _first_new(self, step: Step, taken: int) -> Point | None:
        """Ask the rules in order, each only if those before it had no new point."""
        modelled = taken >= self.start_size and bool(self.history.records)
        for rule in step.rules:
            if rule.needs_model and not modelled:
                continue
            try:
                if rule.needs_model and all(r.values is None for r in self.history.records):
                    raise FloatingPointError("every evaluation so far has failed")
                proposals = rule.proposals(step)
                if (first := next(proposals, None)) is None:
                    continue
                # An earlier rule may have changed the scale, so the step's own history decodes.
                if (point := step.history.first_new(chain([first], proposals))) is not None:
                    return point
            except _FIT_ERRORS as error:
                if not rule.needs_model:
                    raise
                modelled = False
                self.history.warn_once(
                    "fit",
                    f"The model could not be fitted ({error}), so the next point fills space, "
                    "as will any other that has no model.",
                )
        return None
