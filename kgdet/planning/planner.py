"""Which point to evaluate next: the first new one among the schedule's candidates."""

import copy
import math
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch

from kgdet.planning import constants as c
from kgdet.planning import proposers, views
from kgdet.planning.designs import tplhd
from kgdet.planning.iteration import Iteration
from kgdet.planning.schedule import Schedule
from kgdet.planning.strategy import Strategy
from kgdet.planning.surrogate import Surrogate
from kgdet.records.history import History
from kgdet.space.space import Point
from kgdet.support.hardware import checked_device, computing, precise
from kgdet.support.limits import check_size

_FIT_ERRORS = FloatingPointError, torch.linalg.LinAlgError, np.linalg.LinAlgError
_SECTIONS = "schedule", "views"


class Planner:
    """Turns a history into the next point. Given `seed` and `memory`, it always gives the same.

    Attributes:
        seed: The root of all randomness.
        memory: The models' warm starts and the schedule after the last step, as JSON.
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
        half = c.START_SIZE if budget is None else max(budget // 2, 2)
        self.start_size = strategy.n_initial or min(c.START_SIZE, c.START_PER_VARIABLE * d, half)
        check_size(self.start_size, 0)
        if strategy.design == "tplhd":
            tplhd(self.start_size - len(first), d)  # refuses too large a design before any work
        self._fitted: dict[str, tuple[object, Surrogate]] = {}  # shared with snapshots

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
        now, schedule = self._recall()
        with self.computing():
            if len(taken) < self.start_size:
                point = history.first_new(proposers.start_design(now))
            else:
                point = self._modelled(now, schedule) if history.records else None
            point = point or history.first_new(proposers.space_filling(now))
        self._remember(now, schedule)
        if point is None and space.size < math.inf:
            return next((point for point in space if point not in taken), None)
        return point

    def surrogate(self) -> Surrogate | None:
        """Return the models of all results, on the search's scales; None without a success."""
        if all(record.values is None for record in self.history.records):
            return None
        now, schedule = self._recall()
        with self.computing():
            view = views.whole(self.history)
            return now.model((schedule.log_scale and views.log_scaled(view)) or view)

    def computing(self) -> AbstractContextManager[None]:
        return computing(len(self.history.records))

    def _modelled(self, now: Iteration, schedule: Schedule) -> Point | None:
        try:
            if all(record.values is None for record in self.history.records):
                raise FloatingPointError("every evaluation so far has failed")
            for view, rows in schedule.proposals(now):
                if len(rows) and (point := view.history.first_new(rows)):
                    return point
        except _FIT_ERRORS as error:
            self.history.warn_once(
                "fit",
                f"The model could not be fitted ({error}), so the next point fills space, "
                "as will any other that has no model.",
            )
        return None

    def _recall(self) -> tuple[Iteration, Schedule]:
        """Read the memory. The whole history's warm starts are at its top, in every release."""
        top = {name: each for name, each in self.memory.items() if name not in _SECTIONS}
        schedule, others = map(self.memory.get, _SECTIONS)
        starts = {"": top} | (others if isinstance(others, dict) else {})
        run = self.history, self.strategy, self.budget, self.seed, self.start_size, len(self.first)
        return Iteration(*run, self._like, starts, self._fitted), Schedule.restored(schedule)

    def _remember(self, now: Iteration, schedule: Schedule) -> None:
        others = {name: each for name, each in now.warm_starts.items() if name}
        sections = zip(_SECTIONS, (schedule.stored(), others), strict=True)
        self.memory = now.warm_starts[""] | {name: each for name, each in sections if each}
