"""Which point to evaluate next: the first new one among the schedule's candidates."""

import copy
import math
import zlib
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from kgdet.goals.cases import OverCases
from kgdet.planning import constants as c
from kgdet.planning import proposers, views
from kgdet.planning.completion import Completion
from kgdet.planning.designs import tplhd
from kgdet.planning.iteration import Iteration, Purpose
from kgdet.planning.named_models import noise_of
from kgdet.planning.optimum import ModelOptimum
from kgdet.planning.pressing import pressed_bounds
from kgdet.planning.schedule import Schedule
from kgdet.planning.strategy import Strategy
from kgdet.planning.surrogate import Surrogate
from kgdet.planning.views import HistoryView
from kgdet.policy.optimum import LAST_STEPS
from kgdet.policy.policies import MEAN
from kgdet.records.checks import best_old_designs
from kgdet.records.doubts import worth_a_try
from kgdet.records.history import History
from kgdet.records.record import Doubt
from kgdet.space.space import Point
from kgdet.support.arguments import check_size
from kgdet.support.hardware import computing, precise

_FIT_ERRORS = FloatingPointError, torch.linalg.LinAlgError, np.linalg.LinAlgError
_OF_ANOTHER = Doubt.CHANGED, Doubt.OLD_FAILURE
_SECTIONS = "schedule", "views", "aside", "noise", "pressed"


class Planner:
    """Turns a history into the next point. Given `seed` and `memory`, it always gives the same.

    Attributes:
        seed: The root of all randomness.
        memory: The models' warm starts, the schedule, and what the last step found of the
            noise and the bounds, as JSON.
    """

    def __init__(
        self,
        history: History,
        strategy: Strategy,
        budget: int | None,
        first: list[Point],
        device: torch.device,
    ) -> None:
        self.history, self.strategy, self.budget, self.first = history, strategy, budget, first
        self.seed, self.device = 0, device
        self._like = precise(torch.zeros((), device=self.device))
        self.memory: dict[str, Any] = {}
        check_size(self.start_size, 0)
        if strategy.design == "tplhd":  # refuses too large a design before any work
            tplhd(max(self.start_size - len(first), 0), len(history.space.designs.variables))
        self._fitted: dict[str, tuple[object, Surrogate]] = {}  # shared with snapshots

    @property
    def start_size(self) -> int:
        """How many points come before the model takes over."""
        history, half = self.history, c.START_SIZE
        if self.budget is not None:  # less what was spent on another simulator
            lost = sum(record.aside in _OF_ANOTHER for record in history.log)
            half = max((self.budget - lost) // 2, 2)
        most = c.START_PER_VARIABLE * len(history.space.variables)
        return self.strategy.n_initial or max(min(c.START_SIZE, most, half), history.space.n_cases)

    def snapshot(self) -> "Planner":
        """Return a planner that later results leave alone."""
        planner = copy.copy(self)
        planner.history = self.history.snapshot()
        return planner

    def next_point(self) -> Point | None:
        """Return a new point, or a failed one to try again, or None if there is neither."""
        history = self.history
        point = self._chosen(taken) if len(taken := history.taken) < history.space.size else None
        return point or last_resort(history)

    def _chosen(self, taken: set[Point]) -> Point | None:
        history, space, prescribed = self.history, self.history.space, self._prescribed()
        for wanted in (each for each in prescribed if history.written.nearest(each) not in taken):
            if (point := next(history.written.roundings(wanted), None)) and point not in taken:
                return point
        check_size(len(history.records), 0)
        now, schedule = self._recall(len(prescribed))
        with self.computing():
            point = self._completing(now, schedule)
            if point is None and len(taken) < now.start_size:
                point = history.first_new(proposers.start_design(now))
            elif point is None and history.records:
                point = self._modelled(now, schedule)
            point = point or history.first_new(proposers.space_filling(now), or_beside=True)
            self._remember(now, schedule)
        if point is None and space.size < math.inf:
            return next((point for point in space if point not in taken), None)
        return point

    def surrogate(self) -> Surrogate | None:
        """Return the models of all results, on the search's scales; None without a success."""
        if all(record.values is None for record in self.history.records):
            return None
        now, schedule = self._recall(len(self.first))
        with self.computing():
            return now.model(_on_its_scale(now.whole, schedule))

    def estimate_for(self, history: History) -> None:
        """Give the goal's estimate to a history with these results, and to this one."""
        with suppress(*_FIT_ERRORS):  # there is then no claim to make
            if not history.unknown_cases() and (model := self.surrogate()) is not None:
                with self.computing():
                    found = history.problem.goal.estimate(model.calibrated(), history)
                self.history.estimates = history.estimates = (*history.estimates, found)

    def computing(self) -> AbstractContextManager[None]:
        return computing(len(self.history.records))

    def _prescribed(self) -> list[Point]:
        """Return the points that take the place of as much of the start design."""
        history, size = self.history, self.start_size
        runs = sum(not record.given for record in history.records) + len(history.pending)
        return self.first + (best_old_designs(history, size // 2) if runs < size else [])

    def _completing(self, now: Iteration, schedule: Schedule) -> Point | None:
        if not isinstance(goal := self.history.problem.goal, OverCases):
            return None
        completion = partial(Completion, now, schedule, goal)
        try:
            return completion(lambda: now.model(_on_its_scale(now.whole, schedule))).next_run()
        except _FIT_ERRORS:  # which the search meets too, and reports
            return completion(lambda: None).next_run()

    def _modelled(self, now: Iteration, schedule: Schedule) -> Point | None:
        history = self.history
        try:
            if all(record.values is None for record in history.records):
                raise FloatingPointError("every evaluation so far has failed")
            if history.unknown_cases():
                return None
            # While f goes on failing, a retry would be uninformative.
            works = history.records[-1].values or history.records[-1].given
            suspects = suspects_of(history) if works else []
            if suspects and (point := retry(now, _on_its_scale(now.whole, schedule), suspects)):
                return point
            for view, rows in schedule.proposals(now):
                runs = history.problem.goal.runs(now.model(view), rows, view.pending)
                if len(rows) and (point := view.history.first_new(runs, or_beside=True)):
                    return point
        except _FIT_ERRORS as error:
            history.warn_once(
                "fit",
                f"The model could not be fitted ({error}), so the next point fills space, "
                "as will any other that has no model.",
            )
        return None

    def _recall(self, prescribed: int) -> tuple[Iteration, Schedule]:
        """Read the memory. The whole history's warm starts are at its top."""
        top = {name: each for name, each in self.memory.items() if name not in _SECTIONS}
        schedule, others, aside, *_ = map(self.memory.get, _SECTIONS)
        starts = {"": top} | (others if isinstance(others, dict) else {})
        if (aside or 0) != self._aside():  # the schedule knows the results by their places
            schedule, starts = None, {"": {}}
        run = self.history, self.strategy, self.budget, self.seed, self.start_size, prescribed
        return Iteration(*run, self._like, starts, self._fitted), Schedule.restored(schedule)

    def _remember(self, now: Iteration, schedule: Schedule) -> None:
        others = {name: each for name, each in now.warm_starts.items() if name}
        noise = self.memory.get("noise") if self.memory.get("aside", 0) == self._aside() else None
        if now.latest is not None:
            with suppress(
                *_FIT_ERRORS
            ):  # of an output's own model, which the search can do without
                noise = [len(self.history.records), noise_of(now.latest, self.history, self.seed)]
        found = schedule.stored(), others, self._aside(), noise, self._pressed(now)
        sections = zip(_SECTIONS, found, strict=True)
        self.memory = now.warm_starts[""] | {name: each for name, each in sections if each}

    def _pressed(self, now: Iteration) -> Any:
        """Look at the bounds now and then, and on the last steps."""
        is_due = not now.size % c.BOUNDS_EVERY or (now.remaining or math.inf) <= LAST_STEPS
        if now.latest is not None and is_due:
            with suppress(*_FIT_ERRORS):
                return pressed_bounds(now.latest, Purpose.RETRY.rng(self.seed))
        return self.memory.get("pressed")

    def _aside(self) -> int:
        """Return a checksum of which results are set aside, which is 0 if none is."""
        rows = [row for row, record in enumerate(self.history.log) if record.aside]
        return zlib.crc32(" ".join(map(str, rows)).encode())


def _on_its_scale(view: HistoryView, schedule: Schedule) -> HistoryView:
    return (schedule.log_scale and views.log_scaled(view)) or view


def suspects_of(history: History) -> list[Point]:
    points = map(history.rerun_at, worth_a_try(history.log, history.pending))
    return [point for point in points if point is not None]


def last_resort(history: History) -> Point | None:
    """Return the suspect nearest the answer, for a space that has no new point left."""
    if not (suspects := suspects_of(history)):
        return None
    best, space = history.answer(), history.space
    designs = space.designs.encode([*map(space.design_of, suspects)])
    distances = cdist(designs, space.designs.encode([best.point]) if best else designs[:1])
    return suspects[distances.argmin()]


def retry(now: Iteration, view: HistoryView, suspects: list[Point]) -> Point | None:
    """Return the suspect nearest the model's optimum, if suspects keep the search from there."""
    model, space = now.model(view), view.space
    rows = space.design_rows(space.encode(suspects))
    hopeful = model.without_failures()
    score, search = hopeful.score(MEAN), hopeful.search(Purpose.RETRY.rng(now.seed, now.size))
    likeliest = rows[[search.values(score, rows).argmax()]]
    ends = np.vstack([ModelOptimum(hopeful, search).find(likeliest)[0], likeliest])
    optimum = ends[[search.values(score, ends).argmax()]]
    # Successes all round outvote the smooth model of the failures, but the point is still taken.
    for run in space.runs_of(view.history.nominal.nearest(*space.designs.decode(optimum))):
        if run in suspects:
            return run
    distances = cdist(optimum, rows)[0]
    is_theirs = (
        distances.min()
        <= c.SUSPECT_REACH * cdist(optimum, space.design_rows(view.data.failed)).min()
    )
    is_barred = model.may_fail(optimum, c.KEPT_DEVIATIONS)[0]
    return suspects[distances.argmin()] if is_theirs and is_barred else None
