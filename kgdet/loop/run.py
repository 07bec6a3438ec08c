"""The state of one run, which `Optimizer` and `minimize` both step. It deals in `Point`s."""

import math
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.execution.interrupts import uninterrupted
from kgdet.loop.mistakes import misfit, warn_of_unscored
from kgdet.loop.plan import Plan
from kgdet.loop.result import Result
from kgdet.loop.stop import Stop, check_serves_a_front, reason_to_stop
from kgdet.planning.strategy import Strategy
from kgdet.records.history import History, Record
from kgdet.records.journal import Journal
from kgdet.records.reconcile import reconcile
from kgdet.records.sources import Source
from kgdet.records.start import read_start
from kgdet.space.criteria import Criteria
from kgdet.space.space import Bounds, Point, Space
from kgdet.support.arguments import check_count, quoted, seed_or_fresh
from kgdet.support.limits import check_size

if TYPE_CHECKING:
    from kgdet.planning.planner import Planner


class Run:
    """Hands out points and takes results, and keeps the journal in step with the history.

    Attributes:
        start_size: How many points come before the model takes over.
    """

    def __init__(self, planner: "Planner", stop: Stop | None, began: float) -> None:
        self.history, self.budget = planner.history, planner.budget
        self.start_size = planner.start_size
        self._planner, self._stop, self._began = planner, stop, began
        self._journal: Journal | None = None
        self._unclaimed: list[Point] = []  # pending points that no caller has in hand
        self._gains: dict[int, float] = {}  # the expected gain, by the number of results
        self._had_score: list[bool] = []  # for each of the journal's results, under its last call
        self._stopped: str | None = None
        self._exhausted = False

    @classmethod
    def begin(
        cls,
        bounds: Bounds,
        *,
        maximize: bool,
        budget: int | None,
        objective: Any,
        constraints: Any,
        x0: Any,
        y0: Any,
        seed: int | None,
        strategy: Strategy | None,
        n_constraints: int,
        input_constraints: Any,
        stop: Stop | None,
        journal: str | os.PathLike[str] | None,
        device: Any,
    ) -> "Run":
        """Check the arguments of `Optimizer`, and start or resume their run."""
        began = time.monotonic()
        check_count("n_constraints", n_constraints, least=0)
        for name, count in (("budget", budget), ("seed", seed)):
            if count is not None:
                check_count(name, count, least=0)
        for name, value, kinds, remedy in (
            ("strategy", strategy, Strategy | None, "a kgdet.Strategy(...), or None"),
            ("stop", stop, Stop | None, "a kgdet.Stop(...), or None"),
            ("maximize", maximize, bool | np.bool_, "True or False"),
            ("journal", journal, str | os.PathLike | None, "a file's path, or None"),
        ):
            if not isinstance(value, kinds):
                raise TypeError(f"{name} is {quoted(value)}: give {remedy}.")
        history = History(
            space := Space(bounds, input_constraints), int(n_constraints), bool(maximize)
        )
        if criteria := Criteria.read(space, objective, constraints):
            if n_constraints:
                raise ValueError(
                    f"n_constraints is {n_constraints}, but objective is given: leave it out, and "
                    'write the limits as constraints, as in ["stress <= 250"].'
                )
            history = History.scored_by(criteria, space, bool(maximize))
        if stop is not None and history.n_objectives > 1:
            check_serves_a_front(stop)
        first, given = read_start(history, x0.history if isinstance(x0, Result) else x0, y0)
        _check_size(history, budget, given)
        given = [*map(history.scored, given)]
        if reason := misfit(given):
            raise ValueError(reason)
        plan = Plan(seed_or_fresh(seed), {}, strategy or Strategy(), budget, first, device)
        run = cls(plan.planner(history), stop, began)
        if journal is None:
            for record in given:
                history.add(record.as_told())
            return run
        run._journal = Journal(journal, history)
        try:
            run._resume(run._journal, given, keep_seed=seed is not None)
        except BaseException:
            run.close()
            raise
        return run

    def _resume(self, journal: Journal, given: list[Record], *, keep_seed: bool) -> None:
        history, planner, past = self.history, self._planner, journal.past
        given, corrections = reconcile(given, history)
        _check_size(history, self.budget, given)
        if not keep_seed and past.seed is not None:
            planner.seed = past.seed
        planner.memory, self._gains = past.memory, past.gains
        self._had_score = [score.get("y") is not None for score in past.scores.rows]
        with self._saving("its first lines"):
            journal.begin(planner.seed)
            # Formulas that do not fit must not replace the scores, unless a folder is read again.
            if not self._misfit() and journal.scored():
                self._gains.clear()
            rows = {id(record): row for row, record in enumerate(history.log)}
            corrected = [(rows[id(old)], new.as_told()) for old, new in corrections]
            for row, record in corrected:
                history.correct(row, record)
            if corrected:
                journal.corrected(corrected)
            if told := [record.as_told() for record in given]:
                journal.told(*[(record, history.add(record)) for record in told])
        if forbidden := [point for point in history.pending if not history.space.allows(point)]:
            warnings.warn(
                f"{len(forbidden)} of the journal's open points break input_constraints, and are "
                "cancelled.",
                stacklevel=2,
            )
        for point in forbidden:
            self.cancel(point)
        self._unclaimed = [*history.pending]

    def check_old_results(self) -> None:
        """Refuse formulas that fit none of the results that had a score, and warn of any others."""
        if reason := self._misfit():
            raise ValueError(reason)
        if self._journal is not None:
            with self._saving("the scores"):
                self._journal.scored()
        log = self.history.log
        warn_of_unscored(
            self.history, [*compress(log, self._had_score), *log[len(self._had_score) :]]
        )

    def _misfit(self) -> str | None:
        return misfit(self.history.log) if any(self._had_score) else None

    @property
    def journal(self) -> Journal | None:
        return self._journal

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()

    def ask(self, probe: Point | None = None) -> Point | None:
        """Hand out a point, or None if the run is over. `probe` takes the planner's turn."""
        if not self._has_budget():
            return None
        self._measure_gain()
        self._stopped = self._stopped or self._stop_reason(time.monotonic() - self._began)
        if self._stopped:
            return None
        if self._unclaimed:
            return self._unclaimed.pop(0)
        point = probe or self._planner.next_point()
        self._exhausted = point is None
        if point is None:
            return None
        with uninterrupted():
            self.history.pending.append(point)
            self._unclaimed.append(point)  # for the next call, if this one does not return
            if self._journal is not None:
                with self._saving("the next point"):
                    gain = self._gains.get(len(self.history.log))
                    self._journal.asked(point, self._planner.memory, gain)
        return self._unclaimed.pop()

    def claim(self, point: Point) -> None:
        """Take an open point of the journal in hand, whatever the budget: it is paid for."""
        self._unclaimed.remove(point)

    def ask_many(self, count: int) -> list[Point]:
        points: list[Point] = []
        try:
            while len(points) < count and (point := self.ask()) is not None:
                points.append(point)
        except BaseException:
            self._unclaimed[:0] = points
            raise
        return points

    def tell(self, record: Record, source: Source | None = None) -> Record:
        """Take a result, and return it as it is kept."""
        history, open_points = self.history, len(self.history.pending)
        with uninterrupted():
            kept = history.add(record)
            self._exhausted &= kept.asked is None  # finer digits may leave room for more points
            if self._journal is not None:
                with self._saving(replace(kept, point=record.point)):
                    self._journal.told((record, kept), source=source)
        _warn_of_rounding(history, record, kept, missed=0 < open_points == len(history.pending))
        return kept

    def cancel(self, point: Point) -> None:
        with uninterrupted():
            self.history.pending.remove(point)
            self._exhausted = False
            if self._journal is not None:
                with self._saving("the cancellation"):
                    self._journal.cancelled(point)

    def discount(self, count: int) -> None:
        """Have the search ignore the last failures, which were no fault of their points."""
        with uninterrupted():
            self.history.discount(count)
            if self._journal is not None:
                with self._saving("a note of the failures to ignore"):
                    self._journal.discounted(count)

    def result(self, reason: str | None = None) -> Result:
        planner, history = self._planner.snapshot(), self.history.snapshot(pending=True)
        return Result(history, Plan.of(planner), reason or self._reason(), planner)

    def _has_budget(self) -> bool:
        pending = self.history.pending
        self._unclaimed = [point for point in self._unclaimed if point in pending]
        in_hand = len(pending) - len(self._unclaimed)
        return self.budget is None or self.history.nfev + in_hand < self.budget

    def _measure_gain(self) -> None:
        """Note the expected gain once for each new result after the start, if a rule needs it."""
        history = self.history
        if self._stopped or self._stop is None or not self._stop.expected_gain:
            return
        if len(history.log) in self._gains or len(history.records) < self.start_size:
            return
        result = self.result()
        try:
            gain = result.expected_gain if result.success else math.nan
        except (FloatingPointError, np.linalg.LinAlgError, RuntimeError):
            # The last is torch's LinAlgError. The planner meets this fault next, and reports it.
            gain = math.nan
        if math.isfinite(gain):
            self._gains[len(history.log)] = gain
        else:
            self._gains.clear()

    def _stop_reason(self, seconds: float) -> str | None:
        if self._stop is None:
            return None
        start_size = max(self.start_size, len(self._planner.first))
        return reason_to_stop(
            self._stop, self.history, start_size, seconds, [*self._gains.values()]
        )

    def _reason(self) -> str:
        """Say why `ask` gives no more points, or that it does."""
        history, budget, size = self.history, self.budget, self.history.space.size
        spent = budget is not None and history.nfev >= budget
        seconds = -math.inf if spent else time.monotonic() - self._began
        if reason := self._stopped or self._stop_reason(seconds):
            return reason
        if spent:
            return f"The budget of {budget} evaluations is used up."
        open_points = f"{len(history.pending)} pending: tell or cancel them."
        if not self._has_budget():
            return f"The budget of {budget} evaluations is handed out, with {open_points}"
        if self._unclaimed or not (self._exhausted or len(history.taken) >= size):
            return "The run can go on."
        if history.pending:
            return f"The space has no point left to hand out, with {open_points}"
        if len(history.taken) >= size:
            return f"The space is used up: all {size} of its points are evaluated."
        return "The space is used up: no other point was found that is allowed and distinct enough."

    @contextmanager
    def _saving(self, what: str | Record) -> Iterator[None]:
        try:
            yield
        except OSError as cause:
            if isinstance(what, Record):
                values = ", ".join(map(repr, what.values or [None]))
                what = f"the result {values} at {self.history.space.present(what.point)!r}"
            error = OSError(
                cause.errno,
                f"The journal could not save {what}: {cause.strerror}. Free some disk space and "
                "resume. This error's `result` holds every result so far.",
            )
            error.result = self.result()  # type: ignore[attr-defined]
            raise error from cause

    def to_plain(self) -> dict[str, Any]:
        if self._journal is not None:
            raise TypeError(
                "An Optimizer with a journal cannot be pickled or copied, since a journal has one "
                "writer. Open a new Optimizer on the journal, or pickle its result()."
            )
        return {
            "history": self.history.to_plain(),
            "plan": {**vars(Plan.of(self._planner))},
            "unclaimed": [*self._unclaimed],
            "exhausted": self._exhausted,
            "stop": self._stop,
            "stopped": self._stopped,
            "seconds": time.monotonic() - self._began,
            "gains": {**self._gains},
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Run":
        planner = Plan(**plain["plan"]).planner(History.from_plain(plain["history"]))
        run = cls(planner, plain["stop"], time.monotonic() - plain["seconds"])
        run._unclaimed, run._exhausted = plain["unclaimed"], plain["exhausted"]
        run._stopped, run._gains = plain["stopped"], plain["gains"]
        if run.history.has_outputs and run.history.criteria is None:
            run._stopped = "The formulas were lost in pickling: give result() as x0 to go on."
        return run


def _warn_of_rounding(history: History, told: Record, kept: Record, *, missed: bool) -> None:
    """Say what the digits told have cost. `missed` is whether they fit none of the open points."""

    def shown(record: Record) -> str:
        return quoted(history.space.present(record.point))

    if kept.point != told.point:
        history.warn_once(
            "rounded out",
            f"Rounding took {shown(told)} outside the bounds or off their steps, so its result is "
            f"kept at {shown(kept)}, as will be any more like it. Tell more digits to avoid that.",
        )
    elif kept.asked is not None and not history.admits(kept.point):
        history.warn_once(
            "rounded across",
            f"After rounding, {shown(kept)} breaks input_constraints, so it cannot be the answer. "
            "Evaluate and tell more digits.",
        )
    elif missed and any(r.point == told.point and not r.given for r in history.records[:-1]):
        history.warn_once(
            "told again",
            f"{shown(told)} is told again, and no pending point rounds to it, so it is extra data "
            "and they stay open. If it stands for one of them, round to the nearest digit, or "
            "cancel that point.",
        )


def _check_size(history: History, budget: int | None, given: list[Record]) -> None:
    to_come = max(int(min(budget or 0, history.space.size)) - history.nfev, 0)
    check_size(len(history.log) + len(given) + to_come, 0)
