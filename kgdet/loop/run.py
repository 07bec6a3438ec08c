"""The state of one run, which `Optimizer` and `minimize` both step. It deals in `Point`s."""

import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.execution.evaluation import Origin
from kgdet.execution.folders import RunFolder
from kgdet.execution.ledger import Ledger, open_calls
from kgdet.execution.signals import uninterrupted
from kgdet.execution.templates import Undefined
from kgdet.goals.goal import Prices
from kgdet.goals.problem import Problem
from kgdet.loop.mistakes import warn_of_doubts, warn_of_gaps
from kgdet.loop.own_journal import OwnJournal
from kgdet.loop.result import Plan, Result, history_of, with_quick_model
from kgdet.loop.resuming import take_in
from kgdet.loop.stop import Stop, reason_to_stop
from kgdet.planning.strategy import Strategy
from kgdet.records.checks import awaits_check, next_check
from kgdet.records.disk import remedy_for
from kgdet.records.history import History
from kgdet.records.journal import Journal
from kgdet.records.margins import stored_prices
from kgdet.records.outputs import Outcome
from kgdet.records.record import Record
from kgdet.records.start import Start, read_start
from kgdet.space.space import Point
from kgdet.support.arguments import check_count, check_size, quoted, seed_or_fresh

if TYPE_CHECKING:
    from kgdet.execution.workers import Workers
    from kgdet.planning.planner import Planner


@dataclass(frozen=True)
class Options:
    """The arguments of `Optimizer` that say how to go about a `Problem`."""

    budget: int | None = None
    x0: Any = None
    y0: Any = None
    seed: int | None = None
    strategy: Strategy | None = None
    stop: Stop | None = None
    journal: str | os.PathLike[str] | None = None
    device: Any = None

    def __post_init__(self) -> None:
        for name in ("budget", "seed"):
            if (count := getattr(self, name)) is not None:
                check_count(name, count, least=0)
        for name, kinds, remedy in (
            ("strategy", Strategy | None, "a kgdet.Strategy(...), or None"),
            ("stop", Stop | None, "a kgdet.Stop(...), or None"),
            ("journal", str | os.PathLike | None, "a file's path, or None"),
        ):
            if not isinstance(value := getattr(self, name), kinds):
                raise TypeError(f"{name} is {quoted(value)}: give {remedy}.")


class Run:
    """Hands out points and takes results, and keeps the journal in step with the history.

    Attributes:
        ledger: None unless `f` is just an outside program.
    """

    def __init__(self, planner: "Planner", stop: Stop | None, began: float) -> None:
        self.history, self.budget = planner.history, planner.budget
        self.ledger: Ledger | None = None
        self._planner, self._stop, self._began = planner, stop, began
        self._journal: Journal | None = None
        self._own: OwnJournal | None = None
        self._left_open: set[Point] = set()  # by the journal's earlier runs
        self._unclaimed: list[Point] = []  # pending points that no caller has in hand
        self._gains: dict[int, float] = {}  # the expected gain, by the number of results
        self._stopped: str | None = None
        self._exhausted, self._estimated = False, -1  # how many results there were at the last try

    @classmethod
    def begin(cls, problem: Problem, options: Options, pool: "Workers | None" = None) -> "Run":
        """Start or resume a run, perhaps on a pool."""
        began, history = time.monotonic(), History(problem)
        x0, seed, journal = options.x0, options.seed, options.journal
        if options.stop is not None:
            problem.goal.check(options.stop)
        start = read_start(history, history_of(x0) if isinstance(x0, Result) else x0, options.y0)
        how = options.strategy or Strategy(), options.budget, start.first, options.device
        run = cls(Plan(seed_or_fresh(seed), {}, *how).planner(history), options.stop, began)
        if pool is not None:
            pool.check(problem.space, problem.criteria.variables(problem.space))
            run._own = OwnJournal(history) if journal is None else None
        run._journal = None if journal is None else Journal(journal, history)
        try:
            if pool is not None and pool.program is not None:
                run.ledger = Ledger(pool.program, history, run._journal_path)
            run._resume(start, keep_seed=seed is not None)
        except BaseException:
            if run._journal is not None:
                run._journal.close()
            raise
        return run

    def _resume(self, start: Start, *, keep_seed: bool) -> None:
        history, planner, journal = self.history, self._planner, self._journal
        if journal is not None:
            if not keep_seed and journal.past.seed is not None:
                planner.seed = journal.past.seed
            self._gains = journal.past.gains
        setups = history.setups
        with self._saving("its first lines"):
            take_in(history, start, journal, self.ledger, planner.seed, self.budget)
        planner.memory = {} if journal is None else journal.past.memory
        warn_of_gaps(history)
        if history.setups != setups:
            self._gains.clear()
        # A call that has ended is paid for, and a batch job goes on, whatever has changed since.
        started = dict(self.open_calls())
        for point in [point for point in history.pending if point not in started]:
            is_written = history.written.nearest(point) == point
            if not (is_written and history.space.contains(point) and history.written.allows(point)):
                self.cancel(point)
        self._unclaimed = [point for point in history.pending if point not in history.by_hand]
        self._left_open = {*self._unclaimed}

    @property
    def start_size(self) -> int:
        """How many points come before the model takes over."""
        return self._planner.start_size

    @property
    def _journal_path(self) -> Path:
        journal = self._journal or self._own
        assert journal is not None
        return journal.path

    def origin(self, point: Point) -> Origin:
        return Origin(str(self._journal_path), point in self._left_open, self._was_torn)

    def open_calls(self) -> list[tuple[Point, RunFolder]]:
        """Return the open points that an outside program has answered, or is at work on."""
        if self.ledger is None:
            return []
        calls = open_calls(self.history, self._journal_path, even_closed=self._was_torn)
        return [(point, folder) for point, folder in calls if point not in self.history.by_hand]

    @property
    def _was_torn(self) -> bool:
        return self._journal is not None and self._journal.torn_line is not None

    def keep_own_journal(self) -> None:
        """Begin one, if the call has named none."""
        if self._journal is None and self._own is not None:
            with uninterrupted():
                self._journal = self._own.open(self._planner.seed, self._planner.memory)

    def drop_own_journal(self) -> None:
        if self._journal is not None and self._own is not None:
            self.close()
            self._own.remove()
            self._journal = None

    def close(self) -> None:
        if self._journal is not None:
            try:
                self.estimate()
            finally:
                self._journal.close()

    def note_prices(self, result: Result | None = None) -> None:
        """Put those of the present result in the journal, for `kgdet status` to read."""
        history = self.history
        if self._journal is None or self._own is not None or not history.problem.n_constraints:
            return
        if stored_prices(history) is None and (result := result or self.result()).x is not None:
            # The results are safe, and a price is never worth an error.
            with suppress(KeyboardInterrupt, OSError, RuntimeError, ArithmeticError, ValueError):
                prices = tuple(each["price"] for each in with_quick_model(result).margins)
                history.prices = Prices(history.checksums()[-1], prices)
                self._journal.priced(history.prices)

    def estimate(self) -> None:
        """Bring an answer that only the model can give up to date, in the journal too."""
        history, count = self.history, len(self.history.told)
        if count != self._estimated and history.problem.goal.lacks_estimate(history, of_all=True):
            self._estimated = count
            self._planner.snapshot().estimate_for(history)
            if self._journal is not None:
                # The journal may be closed, and a line that the disk refuses goes with the next.
                with uninterrupted(), suppress(OSError, RuntimeError):
                    self._journal.estimated()

    def is_checking(self) -> bool:
        """Tell whether a check is in hand, whose result decides what else is worth running."""
        history = self.history
        return awaits_check(history) and self._is_in_hand(next_check(history))

    def ask(self, probe: Point | None = None) -> Point | None:
        """Hand out a point, or None if the run is over. `probe` takes the planner's turn."""
        if self._stopped or not self._has_budget():
            return None
        check = next_check(self.history)
        if check is not None and not self._is_in_hand(check):
            return self.hand_out(check)
        if self._stop is not None or self._journal is not None:
            self.estimate()
        self._measure_gain()
        self._stopped = self._stop_reason(time.monotonic() - self._began)
        if self._stopped:
            return None
        point = next(iter(self._unclaimed), None) or probe or self._planner.next_point()
        self._exhausted = point is None
        return point and self.hand_out(point)

    def hand_over(self, count: int) -> list[Point]:
        """Hand out points for someone else to run. They stay open until told or cancelled."""
        for point, _ in self.open_calls():  # which the next run reads
            self.claim(point)
        handed: list[Point] = []
        while len(handed) < count and (points := self.ask_many(count - len(handed))):
            handed += filter(self._is_handed_over, points)
        return handed

    def _is_handed_over(self, point: Point) -> bool:
        """One whose deck cannot be written has failed, as it would in a run."""
        assert self._journal is not None
        try:
            folder = self.ledger.filled_for(point, self.origin(point)) if self.ledger else None
        except Undefined as error:
            self.tell(Record.of(point, Outcome.raised(error)))
            return False
        with uninterrupted(), self._saving("a point that is handed out"):
            self.history.hand_over(point, folder)
            self._journal.handed(point, folder)
        return True

    def correct(self, row: int, record: Record) -> None:
        """Replace an evaluation. With no folder of its own, the new one is never read again."""
        history, old = self.history, self.history.told[row]
        source = record.source or (old.source and replace(old.source, folder="", edited=True))
        record = replace(record, point=old.point, source=source)
        with uninterrupted():
            history.correct(row, record)
            self._estimated = -1
            if self._journal is not None:
                with self._saving(history.told[row]):
                    self._journal.retold(row, record)

    def hand_out(self, point: Point) -> Point:
        """Take this point in hand, whatever the budget."""
        if point not in self._unclaimed:
            with uninterrupted():
                self.history.open(point)
                self._unclaimed.append(point)  # for the next call, if this one does not return
                if self._journal is not None:
                    with self._saving("the next point"):
                        gain = self._gains.get(len(self.history.told))
                        self._journal.asked(point, self._planner.memory, gain)
        self.claim(point)
        return point

    def _is_in_hand(self, point: Point | None) -> bool:
        return point in self.history.pending and point not in self._unclaimed

    def release(self, point: Point) -> None:
        """Take back a point whose call was lost. It is the next to be handed out."""
        self._unclaimed.insert(0, point)

    def claim(self, point: Point) -> None:
        """Take an open point of the journal in hand, whatever the budget: it is paid for."""
        self._unclaimed.remove(point)

    def ask_many(self, count: int) -> list[Point]:
        if self.budget is None:  # a budget has been checked, and holds the count down
            check_size(len(self.history.records) + len(self.history.pending) + count, 0)
        points: list[Point] = []
        try:
            while len(points) < count and (point := self.ask()) is not None:
                points.append(point)
        except BaseException:
            self._unclaimed[:0] = points
            raise
        return points

    def tell(self, record: Record) -> Record:
        """Take a result, and return it as it is kept."""
        history, open_points = self.history, len(self.history.pending)
        before = history.log
        with uninterrupted():
            if self._journal is not None:
                self._journal.telling(record)
            kept = history.add(record)
            self._exhausted &= kept.asked is None  # finer digits may leave room for more points
            if self._journal is not None:
                with self._saving(replace(kept, point=record.point)):
                    self._journal.told(record)
        warn_of_doubts(history, before)
        _warn_of_rounding(history, record, kept, missed=0 < open_points == len(history.pending))
        return kept

    def cancel(self, point: Point) -> None:
        with uninterrupted():
            self.history.pending.remove(point)
            self._exhausted = False
            if self._journal is not None:
                with self._saving("the cancellation"):
                    self._journal.cancelled(point)

    def put_down_to_a_mistake(self, points: list[Point]) -> None:
        """Set aside the latest failures at these points, which were no fault of theirs."""
        with uninterrupted():
            self.history.put_down_to_a_mistake(points)
            if self._journal is not None:
                with self._saving("a note of the failures to set aside"):
                    self._journal.mistaken(points)

    def result(self, reason: str | None = None) -> Result:
        self.estimate()
        planner, history = self._planner.snapshot(), self.history.snapshot(pending=True)
        if reason and self._own is not None and self._journal is not None:
            reason += f" To resume, give journal={str(self._own.path)!r}."
        return Result(history, Plan.of(planner), reason or self.reason(), planner)

    def _has_budget(self) -> bool:
        pending = self.history.pending
        self._unclaimed = [point for point in self._unclaimed if point in pending]
        in_hand = len(pending) - len(self._unclaimed)
        return self.budget is None or self.history.nfev + in_hand < self.budget

    def _measure_gain(self) -> None:
        """Note the expected gain once for each new result after the start, if a rule needs it."""
        history = self.history
        if self._stop is None or not self._stop.expected_gain:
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

    def reason(self) -> str:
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
            if self._own is not None:
                self._own.note_failure(cause)
                return
            if isinstance(what, Record):
                values = ", ".join(map(repr, what.values or [None]))
                what = f"the result {values} at {self.history.space.present(what.point)!r}"
            error = OSError(
                cause.errno,
                f"The journal could not save {what}: {cause.strerror}. {remedy_for(cause)}, and "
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
        planner = Plan(**plain["plan"]).planner(
            History.from_plain(plain["history"]), is_stored=True
        )
        run = cls(planner, plain["stop"], time.monotonic() - plain["seconds"])
        run._unclaimed, run._exhausted = plain["unclaimed"], plain["exhausted"]
        run._stopped, run._gains = plain["stopped"], plain["gains"]
        if run.history.problem.lacks_rules:
            run._stopped = "An input constraint was lost in pickling: give result() as x0 to go on."
        if run.history.problem.lacks_formulas:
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
