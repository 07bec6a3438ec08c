"""`minimize` and `maximize`: the ask/tell loop, driven to its end."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.execution.evaluation import ExecutorError
from kgdet.execution.ledger import close_folders, pass_on
from kgdet.execution.signals import uninterrupted
from kgdet.execution.workers import Workers
from kgdet.goals.problem import Problem
from kgdet.loop import own_journal
from kgdet.loop.mistakes import Streak, check_result
from kgdet.loop.result import Result
from kgdet.loop.run import Options, Run
from kgdet.loop.stop import Stop
from kgdet.planning.strategy import Strategy
from kgdet.records.outputs import Outcome
from kgdet.records.record import Doubt, Record
from kgdet.records.scoring import Fault
from kgdet.records.start import AllData
from kgdet.space.space import Bounds, Point
from kgdet.support.arguments import check_count, quoted
from kgdet.support.arrays import SAME_POINT
from kgdet.support.progress import progress_bar

if TYPE_CHECKING:
    import torch

# How many calls in a row must raise, at the least, before `f` is taken to have a mistake: in a run
# in which it has never worked, and on resuming one in which it has.
_PATIENCE, _RESUMED_PATIENCE = 3, 10
_OF_ANOTHER = Doubt.UNCHECKED, Doubt.CHANGED, Doubt.OLD_FAILURE, Doubt.GONE, Doubt.REMOVED
_LOST_CALLS = 3  # in a row, after which the executor is taken to be broken


def minimize(
    f: Callable[[Any], Any],
    bounds: Bounds,
    budget: int,
    *,
    objective: Any = None,
    constraints: Any = (),
    cases: Any = None,
    over: Any = "worst",
    reliability: float | None = None,
    uncertainty: bool = False,
    x0: Any = None,
    y0: Any = None,
    seed: int | None = None,
    strategy: Strategy | None = None,
    n_constraints: int = 0,
    input_constraints: Any = (),
    stop: Stop | None = None,
    timeout: float | None = None,
    executor: Any = None,
    workers: int | None = None,
    journal: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    device: "str | torch.device | None" = None,
) -> Result:
    """Find the least value of an expensive, deterministic function.

    An exception, NaN, inf or None from `f` is recorded as a failure, and the run goes on. Ctrl-C
    returns what has finished, and so does an outage, in which `f` fails even where it had worked.
    Any other error waits for the evaluations in flight, and carries all as its `result`.

    Args:
        f: The function of one point.
        bounds: A list of `(low, high)`, so that `f` takes a NumPy vector; or a dict from names to
            `(low, high)`, `Real`, `Integer` or `Choice`, so that `f` takes a dict.
        budget: The calls of `f` in all, with the start, failures and those in the journal.
        objective: What to optimise, if `f` returns a dict of outputs, or an array that is named y.
            A text such as `"sum((gain - measured)**2)"`, or a function of a dict of the outputs and
            the variables. A list of two to four finds their trade-off front.
        constraints: Limits on the outputs, which need `objective`. Each is a text such as
            `"stress <= 250"`, or a function that returns a g ≤ 0.
        cases: The loads or corners that a design must serve: a list of names, or a dict from names
            to dicts of numbers, texts and arrays. Each call of `f` is for one of them, and its
            dict also has that case's values, and its name as `case`. Limits hold in every case.
        over: What the objective's values in the cases become: `"worst"`, `"mean"`, `"sum"`, or
            their sum with a dict of weights by case.
        reliability: The share of parts that must meet every limit, if a `Real` has `scatter`: from
            0.5 to 0.999, and by default 0.95. The objective is then its mean over the parts.
        uncertainty: For a calibration. Once the fit has settled, the rest of the budget makes the
            model exact wherever `Result.uncertainty` needs it.
        x0: Points to evaluate first or, with `y0`, data in hand: an array, a list of dicts or a
            data frame. Or a `Result` alone. They take the place of as much of the start design.
        y0: The results at `x0`. They do not count towards the budget.
        seed: Makes a sequential run repeatable.
        strategy: How to choose points.
        n_constraints: With k, `f` returns `(y, g1, …, gk)`, and is feasible if every g ≤ 0.
        input_constraints: Known, cheap rules that every point asked for obeys. Each is a text such
            as `"a + 2*b <= 1"`, a function of x that returns a verdict or a g ≤ 0, or SciPy's
            `LinearConstraint`.
        stop: When to end before the budget.
        timeout: The seconds that one call of `f` may take. `f` then runs in a worker process,
            which is killed with its programs when the time is up; that is a failure.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. It needs `workers`.
        workers: How many evaluations to keep in flight; on local processes, without an executor.
        journal: A file that keeps every result. The same call resumes from it. Without one, a run
            whose `f` has taken a minute keeps its own until it ends, and says where.
        callback: Takes the `Result` after each evaluation. A true return stops the run, once
            the evaluations in flight have finished.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        device: The torch device for the model. By default, the CPU.

    Raises:
        RuntimeError: If `f` raises at every point of the start, or returns too many numbers before
            it has ever worked. It quotes the cause. Also if the executor breaks for good or loses
            three calls in a row, or an outside program cannot be started or fills the disk.
        ValueError: If a formula does not fit the first result, which is kept. It lists the outputs.
        OSError: If the journal cannot be written.

    Example:
        ```python
        result = kgdet.minimize(simulate, {"bore": (1, 5), "shaft": (2, 8)}, budget=30,
                                input_constraints=["bore + 0.5 <= shaft"], journal="run.jsonl")
        print(result.x, result.fun)
        ```
    """
    limits = constraints, n_constraints, input_constraints
    problem = Problem.of(bounds, objective, *limits, False, cases, over, reliability, uncertainty)
    options = Options(budget, x0, y0, seed, strategy, stop, journal, device)
    pool = Workers(f, problem.width, executor, workers, timeout)
    return optimize(problem, options, pool, callback, progress)


def maximize(
    f: Callable[[Any], Any],
    bounds: Bounds,
    budget: int,
    *,
    objective: Any = None,
    constraints: Any = (),
    cases: Any = None,
    over: Any = "worst",
    reliability: float | None = None,
    uncertainty: bool = False,
    x0: Any = None,
    y0: Any = None,
    seed: int | None = None,
    strategy: Strategy | None = None,
    n_constraints: int = 0,
    input_constraints: Any = (),
    stop: Stop | None = None,
    timeout: float | None = None,
    executor: Any = None,
    workers: int | None = None,
    journal: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    device: "str | torch.device | None" = None,
) -> Result:
    """Find the greatest value of a function. The arguments are those of `minimize`."""
    limits = constraints, n_constraints, input_constraints
    problem = Problem.of(bounds, objective, *limits, True, cases, over, reliability, uncertainty)
    options = Options(budget, x0, y0, seed, strategy, stop, journal, device)
    pool = Workers(f, problem.width, executor, workers, timeout)
    return optimize(problem, options, pool, callback, progress)


def optimize(
    problem: Problem,
    options: Options,
    pool: Workers,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Run a problem to its end, and close the pool."""
    with ExitStack() as stack:
        stack.callback(pool.close)
        has_data = bool(options.y0) if isinstance(options.y0, AllData) else options.y0 is not None
        has_data |= isinstance(options.x0, Result)
        check_count("budget", options.budget, least=0 if has_data else 1)
        if callback is not None and not callable(callback):
            raise TypeError(
                f"callback is {quoted(callback)}: give a function of the Result, or None."
            )
        run = stack.enter_context(closing(Run.begin(problem, options, pool)))
        counts = {"total": run.budget, "initial": run.history.nfev}
        with progress_bar(progress, unit="run", **counts) as bar:
            return _Driver(run, pool, callback, bar).drive()


def evaluate_one(run: Run, pool: Workers, point: Point) -> tuple[Record, bool]:
    """Return the result at a point, and whether it had to be run. A mistake in it is not raised."""
    history, space = run.history, run.history.space
    here = space.encode([point])
    for record in reversed(history.log):
        is_usable = record.confirmed and record.aside not in _OF_ANOTHER
        if is_usable and np.abs(space.encode([record.point]) - here).max() <= SAME_POINT:
            return record, False
    if point in history.by_hand:
        raise ValueError("That point is handed out: tell its result, or cancel it.")
    _Driver(run, pool, None, None).evaluate(point)
    return history.log[-1], True


class _Driver:
    """Has a run's points evaluated, and ends it early if `f` is broken."""

    def __init__(
        self, run: Run, pool: Workers, callback: Callable[[Result], Any] | None, bar: Any
    ) -> None:
        self._run, self._history, self._pool, self._callback = run, run.history, pool, callback
        self._bar = bar
        self._reason: str | None = None  # why the run ends before its budget
        self._calls: list[tuple[Point, Outcome]] = []  # of this call
        self._worked = any(r.values and not r.given for r in run.history.told)
        self._patience = _RESUMED_PATIENCE if self._worked else max(run.start_size, _PATIENCE)
        self._lost = 0  # calls in a row, by the executor
        self._to_run_alone: set[Point] = set()  # any of them may have killed their worker

    def drive(self) -> Result:
        try:
            self._resume()
            while self._step():
                pass
            self._refuse_broken_function()
            self._reason = self._discount_outage() or self._reason
        except KeyboardInterrupt:
            # Ctrl-C reaches the simulators too, so their failures now are no fault of their points.
            self._salvage(failures=False)
            return self._run.result(f"Interrupted by Ctrl-C. {self._pool.jobs_left()}".strip())
        except Exception as error:
            self._finish_despite(error)
            vars(error)["result"] = self._run.result(f"Stopped by {type(error).__name__}.")
            raise
        return self._result()

    def evaluate(self, point: Point) -> None:
        """Run one point, or take up its call, and leave any other open."""
        run, x = self._run, self._history.space.present(point)
        folder = dict(run.open_calls()).get(point)
        run.hand_out(point)
        if folder is None:
            self._pool.submit(x, run.origin(point))
        else:
            self._pool.take_up(x, folder)
        self._pool.wait()
        with uninterrupted():
            self._record(*(found := self._pool.collect()))
        pass_on(found[1], self._history)

    def _resume(self) -> None:
        """Take up all that earlier runs have paid for."""
        run = self._run
        if run.ledger is not None:
            run.ledger.close_told()
        self._discount_outage()  # one that the last run was killed too soon to note
        for point, folder in run.open_calls():
            run.claim(point)
            self._pool.take_up(self._history.space.present(point), folder)

    def _result(self) -> Result:
        if self._reason is None:
            self._run.drop_own_journal()
        result, streak = self._run.result(self._reason), Streak(self._history)
        if (count := len(streak.failures)) > 1 and self._worked:
            result.message += f" The last {count} calls of f failed. {streak.cause()}"
        self._run.note_prices(result)
        return result

    def _step(self) -> bool:
        """Record a finished evaluation, or start one, or wait. Return whether there is more."""
        pool, capacity = self._pool, 1 if self._to_run_alone else self._pool.capacity
        if pool.has_finished():
            try:
                self._take_result()
            except ExecutorError as error:
                self._take_back(error)
        elif len(pool) < capacity and (point := self._next_point()) is not None:
            pool.submit(self._history.space.present(point), self._run.origin(point))
        elif len(pool):
            pool.wait(meanwhile=self._safeguard)
        else:
            return False
        return True

    def _take_result(self) -> None:
        with uninterrupted():
            x, outcome = self._pool.collect()
            record = self._record(x, outcome)
        self._lost = 0
        self._to_run_alone.discard(record.point)
        pass_on(outcome, self._history)
        check_result(self._history, record, self._run.start_size)
        self._report()

    def _take_back(self, error: ExecutorError) -> None:
        """Have a point run again whose call the executor has lost."""
        self._run.release(point := self._history.space.point(error.x))
        if error.may_be_its_doing:
            self._to_run_alone.add(point)
            return
        self._lost += 1
        if self._lost >= _LOST_CALLS:
            raise RuntimeError(
                f"The executor lost {self._lost} calls in a row, which cost no budget. Mend the "
                "cause, and resume from the journal, or from this error's `result` as x0. The "
                f"last: {error}"
            ) from error.__cause__

    def _safeguard(self) -> None:
        if self._pool.seconds >= own_journal.SLOW:
            self._run.keep_own_journal()

    def _next_point(self) -> Point | None:
        # Failures come back sooner than successes, so what is in flight may yet clear a suspect.
        streak, in_flight = Streak(self._history), len(self._pool)
        if self._reason or self._mistake(self._patience) or streak.is_outage(in_flight):
            return None
        return None if self._run.is_checking() else self._run.ask(streak.next_probe(in_flight))

    def _record(self, x: Any, outcome: Outcome) -> Record:
        point, ledger = self._history.space.point(x), self._run.ledger
        self._calls.append((point, outcome))
        source = None if ledger is None else ledger.source(outcome)
        record = self._run.tell(Record.of(point, outcome, source=source))
        self._safeguard()
        close_folders(outcome)
        self._worked |= record.values is not None
        if record.fault is Fault.UNREAD:  # as if the program had raised
            self._calls[-1] = point, Outcome(None, record.error, record.error)
        elif record.fault is Fault.RAISED and not self._worked:
            self._calls[-1] = point, replace(outcome, trace=record.error)
        return record

    def _report(self) -> None:
        if self._bar is not None:
            self._run.estimate()
            standing = self._history.problem.goal.standing(self._history)
            self._bar.set_postfix(dict([standing]), refresh=False)
            with suppress(OSError):  # nobody is watching any more
                self._bar.update()
        if self._callback is not None and self._callback(self._run.result()):
            self._reason = "Stopped by the callback."

    def _mistake(self, patience: int) -> str | None:
        """Describe the mistake in `f` that this call's outcomes show, if they do."""
        outcomes = [outcome for _, outcome in self._calls]
        if not self._worked and (wrong := next((o for o in outcomes if o.too_many), None)):
            return (
                "f returned too many numbers. If those after the first are constraints, set "
                f"n_constraints to their count.\n\n{wrong.error}"
            )
        if len(outcomes) >= patience and all(outcome.trace for outcome in outcomes):
            culprit = "f" if outcomes[0].outputs is None else "A formula"
            return (
                f"{culprit} raised at all {len(outcomes)} points that it was given, so it probably "
                f"has a mistake. Mend it, or give a point that works as x0.\n\n{outcomes[0].trace}"
            )
        return None

    def _refuse_broken_function(self) -> None:
        # If f has never worked, a budget that ends before the patience excuses nothing.
        if not self._reason and (mistake := self._mistake(self._patience if self._worked else 1)):
            self._run.put_down_to_a_mistake([point for point, _ in self._calls])
            raise RuntimeError(mistake)

    def _discount_outage(self) -> str | None:
        """If the latest failures are an outage, have the search ignore them, and describe it."""
        if not (streak := Streak(self._history)).is_outage():
            return None
        self._run.put_down_to_a_mistake([record.point for record in streak.failures])
        return (
            f"Stopped by an outage: f failed {len(streak.failures)} times in a row, even right "
            f"beside points where it had worked. Mend the cause, and resume. {streak.cause()}"
        )

    def _finish_despite(self, error: Exception) -> None:
        """Let the evaluations in flight finish, since each may have run for a day."""
        self._salvage(failures=True)
        if jobs := self._pool.jobs_left():
            error.add_note(jobs)
        elif self._pool.can_finish():
            with suppress(Warning):
                warnings.warn(
                    f"The run ends once its {len(self._pool)} evaluations in flight have finished, "
                    f"or at Ctrl-C. The cause: {Outcome.raised(error).error}",
                    stacklevel=2,
                )
            with suppress(KeyboardInterrupt, RuntimeError):
                while len(self._pool):
                    self._pool.wait()
                    self._salvage(failures=True)

    def _salvage(self, *, failures: bool) -> None:
        """Record what has finished, on the way out. Other points stay open for the next run."""
        with suppress(KeyboardInterrupt), uninterrupted():
            while self._pool.has_finished():
                # A result that the disk refuses is in memory all the same.
                with suppress(KeyboardInterrupt, RuntimeError, OSError, Warning):
                    x, outcome = self._pool.collect()
                    if failures or outcome.error is None:
                        self._record(x, outcome)
                    else:
                        self._pool.disown(outcome)
