"""Completing a design: its nominal run in every case, without which it cannot be the answer.

That is done now and then, so that a run which is stopped has an answer, and at the end. The last
design has a rehearsal: a few runs in the riskiest cases of an earlier one, which show most
surprises in time. If the last still fails in one of its first cases, that one can be finished.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from kgdet.goals.cases import Design, OverCases
from kgdet.planning import constants as c
from kgdet.planning import proposers
from kgdet.planning.iteration import Iteration
from kgdet.planning.optimum import ModelOptimum
from kgdet.planning.schedule import Schedule
from kgdet.planning.surrogate import Surrogate
from kgdet.space.space import Point
from kgdet.support.arrays import SAME_POINT


class Completion:
    """One step of it.

    Args:
        now: The step.
        schedule: Holds the design in hand, and when the last was done.
        goal: The problem's.
        fit: Returns the model of all the results, or None if that fails.
    """

    def __init__(
        self,
        now: Iteration,
        schedule: Schedule,
        goal: OverCases,
        fit: Callable[[], Surrogate | None],
    ) -> None:
        self._now, self._schedule, self._goal, self._fit = now, schedule, goal, fit
        history, self._space = now.history, now.history.space
        self._k, self._designs = self._space.n_cases, goal.designs(history)
        self._left = math.inf if now.remaining is None else now.remaining
        self._has_answer = any(
            not d.is_lost and not self._missing(d) for d in self._designs.values()
        )
        self._unknown = history.unknown_cases()
        self._order = np.argsort(self._space.designs.names)  # a resumed run may reorder them

    def next_run(self) -> Point | None:
        """Return a run, or None if the search has this step."""
        held, schedule = self._held(), self._schedule
        if not (held or self._is_closing or self._is_due):
            return None
        design = self._choose(held)
        missing = self._missing(design) if design else []
        if len(missing) <= 1:
            schedule.completing, schedule.completed = [], self._now.size + len(missing)
        if design is None or not missing:
            return None
        if len(missing) > 1:
            schedule.completing = [design.point[i] for i in self._order]
        return self._space.runs_of(design.point)[self._first_of(design, missing)]

    def _missing(self, design: Design) -> list[int]:
        return design.missing(self._k)

    def _held(self) -> Design | None:
        stored, space = self._schedule.completing, self._space
        if len(stored) != len(self._order):
            return None
        point = tuple(stored[i] for i in np.argsort(self._order))
        rounded = (
            r.point for r in self._now.history.records if (r.asked or ())[: len(point)] == point
        )
        return self._designs.get(space.design_of(next(rounded, point)), Design(point, pending={-1}))

    @cached_property
    def _rehearsal(self) -> int:
        now, k = self._now, self._k
        wanted = min(k, max(c.LEAST_REHEARSAL, int(c.REHEARSAL * k))) + len(now.history.pending)
        return int(min(wanted, (now.length - now.start_size - k) / 2))

    @property
    def _is_closing(self) -> bool:
        return self._left <= self._k + max(self._rehearsal, 0)

    @property
    def _is_due(self) -> bool:
        now, interval = self._now, self._goal.interval(self._k)
        if now.size < now.start_size or not now.history.records:
            return False
        if self._unknown:
            return not self._unknown <= {*map(self._space.case_of, now.history.pending)}
        waited = now.size - max(self._schedule.completed, now.start_size)
        if not self._has_answer:
            return waited >= c.FIRST_ANSWER * interval
        return waited >= interval and self._left >= 2 * self._k + self._rehearsal + interval / 2

    @cached_property
    def _model(self) -> Surrogate | None:
        return None if self._unknown else self._fit()

    def _choose(self, held: Design | None) -> Design | None:
        """Return the design to go on with. One that is complete means that none is better."""
        is_last_call = self._is_closing and not self._has_answer
        affordable = [d for d in self._designs.values() if len(self._missing(d)) <= self._left]
        hopeful = [d for d in affordable if not d.is_lost]
        if is_last_call and not hopeful and self._left < self._k:
            hopeful = [d for d in affordable if not d.has_failed]
        if self._model is None:
            return self._without_a_model(hopeful)
        if held in hopeful and self._left != self._k:
            assert held is not None
            done = [design for design in hopeful if not self._missing(design)]
            if self._best(self._model, [held, *done], 0.0, surely=True) is held:
                return held
        # Every part must keep clear of the failures, but a design's own run shows if it does.
        model = self._model.calibrated(of_failures=bool(self._space.scattered))
        fresh = [*self._fresh(model)] if self._left >= self._k else []
        return self._best(model, hopeful + fresh, c.FINAL_DEVIATIONS, surely=not self._is_closing)

    def _without_a_model(self, hopeful: list[Design]) -> Design | None:
        history = self._now.history

        def order(design: Design) -> tuple[int, float]:
            costs = history.costs([*design.runs.values()])
            return len(self._missing(design)), costs.max(initial=-math.inf)

        if self._has_answer or hopeful or self._left < self._k:
            return min(hopeful, key=order, default=None)
        rows = self._space.design_rows(proposers.space_filling(self._now))
        points = (
            p for row in rows for p in self._written(self._space.designs.decode(row[None])[0])
        )
        return next((Design(point) for point in points if point not in self._designs), None)

    def _fresh(self, model: Surrogate) -> Iterator[Design]:
        """Yield the model's optimum, as the program would get it, unless it has been run."""
        designs, search = model.space.designs, model.search(self._now.rng)
        optimum = ModelOptimum(model, search, certainty=c.FINAL_DEVIATIONS)
        known = designs.encode([*self._designs])
        for point in self._written(designs.decode(optimum.feasible()[None])[0]):
            if not (np.abs(known - designs.encode([point])) <= SAME_POINT).all(axis=1).any():
                yield Design(point)

    def _written(self, design: Point) -> Iterator[Point]:
        return islice(self._now.history.nominal.roundings(design), c.ROUNDINGS)

    def _best(
        self, model: Surrogate, designs: list[Design], certainty: float, *, surely: bool
    ) -> Design | None:
        """Return the one of most merit. With `surely`, the model must expect it to be feasible."""
        if not designs:
            return None
        goal, deviations = self._goal, max(certainty - c.NEAR_MISS, 0.0)
        cube = model.space.designs.encode([design.point for design in designs])
        met = np.array([[case in design.runs for case in range(self._k)] for design in designs])
        lots = np.split(met, np.cumsum([len(each) for each in model.blocks(cube)])[:-1])
        pairs = zip(model.blocks(cube), lots, strict=True)
        rough = np.hstack([goal.rough.judged(model, rows, deviations, lot) for rows, lot in pairs])
        few = np.union1d(np.lexsort(rough)[: c.FINALISTS], np.flatnonzero(~met.any(axis=1)))
        costs, misses = goal.judged(model, cube[few], deviations, met[few])
        # A gain that is only rounding is not worth a run.
        costs += c.GAIN_PER_RUN * goal.unit(model) * (~met[few]).sum(axis=1)
        best = np.lexsort((costs, misses))[0]
        return None if surely and misses[best] else designs[few[best]]

    def _first_of(self, design: Design, missing: list[int]) -> int:
        if (model := self._model) is None:
            history = self._now.history
            tried = [
                *map(self._space.case_of, (*(r.point for r in history.records), *history.pending))
            ]
            return min(missing, key=lambda case: (case not in self._unknown, tried.count(case)))
        believer = model.reinterpolated().fantasized(model.space.encode(self._now.history.pending))
        order = self._goal.riskiest_first(believer, model.space.designs.encode([design.point])[0])
        return next(case for case in order if case in missing)
