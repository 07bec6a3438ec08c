"""`minimize` and `maximize`: the ask/tell loop, driven to its end."""

import os
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import torch

from kgdet.execution.interrupts import uninterrupted
from kgdet.execution.workers import Workers
from kgdet.loop.optimizer import Optimizer
from kgdet.loop.result import Result
from kgdet.planning.strategy import Strategy
from kgdet.records.outcome import Outcome
from kgdet.space.space import Bounds
from kgdet.support.arguments import check_count

# How many calls in a row must raise, at the least, before `f` is taken to have a mistake: in a run
# in which it has never worked, and on resuming one in which it has.
_PATIENCE, _RESUMED_PATIENCE = 3, 10


def minimize(
    f: Callable[[Any], Any],
    bounds: Bounds,
    budget: int,
    *,
    x0: Any = None,
    y0: Any = None,
    seed: int | None = None,
    strategy: Strategy | None = None,
    n_constraints: int = 0,
    executor: Any = None,
    workers: int | None = None,
    journal: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    device: str | torch.device | None = None,
) -> Result:
    """Find the least value of an expensive, deterministic function.

    An exception, NaN, inf or None from `f` is recorded as a failure, and the run goes on. Ctrl-C
    returns what has finished. Any other error that ends the run carries that as its `result`.

    Args:
        f: The function of one point.
        bounds: A list of `(low, high)`, so that `f` takes a NumPy vector; or a dict from names to
            `(low, high)`, `Real`, `Integer` or `Choice`, so that `f` takes a dict.
        budget: The calls of `f` in all, with the start, failures and those in the journal.
        x0: Points to evaluate first or, with `y0`, data in hand: an array, a list of dicts or a
            data frame. They take the place of as much of the start design.
        y0: The results at `x0`. They do not count towards the budget.
        seed: Makes a sequential run repeatable.
        strategy: How to choose points.
        n_constraints: With k, `f` returns `(y, g1, …, gk)`, and is feasible if every g ≤ 0.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. It needs `workers`.
        workers: How many evaluations to keep in flight; on local processes, without an executor.
        journal: A file that keeps every result. The same call resumes from it.
        callback: Takes the `Result` after each evaluation. A true return stops the run, once
            the evaluations in flight have finished.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        device: The torch device for the model. By default, the CPU.

    Raises:
        RuntimeError: If `f` raises at every point of the start. It quotes the first traceback.
            Also if the executor breaks for good.
        OSError: If the journal cannot be written.
    """
    return _run(maximize=False, **locals())


def maximize(
    f: Callable[[Any], Any],
    bounds: Bounds,
    budget: int,
    *,
    x0: Any = None,
    y0: Any = None,
    seed: int | None = None,
    strategy: Strategy | None = None,
    n_constraints: int = 0,
    executor: Any = None,
    workers: int | None = None,
    journal: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    device: str | torch.device | None = None,
) -> Result:
    """Find the greatest value of a function. The arguments are those of `minimize`."""
    return _run(maximize=True, **locals())


def _run(
    f: Callable[[Any], Any],
    executor: Any,
    workers: int | None,
    callback: Callable[[Result], Any] | None,
    progress: bool | None,
    **problem: Any,
) -> Result:
    check_count("budget", problem["budget"], least=0 if problem["y0"] is not None else 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}: give a function of the Result, or None.")
    pool = Workers(f, problem["n_constraints"], executor, workers)
    with closing(pool), _Driver(pool, callback, **problem) as driver:
        return driver.run(_is_watched() if progress is None else progress)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Driver(Optimizer):
    """An optimizer that has its own points evaluated."""

    def __init__(
        self, pool: Workers, callback: Callable[[Result], Any] | None, **problem: Any
    ) -> None:
        super().__init__(**problem)
        self._pool, self._callback = pool, callback
        self._bar: Any = None
        self._stop: str | None = None  # why the run ends before its budget
        self._traces: list[str] | None = []  # None, once a call has ended without raising
        self._worked = any(r.values and not r.given for r in self._history.records)
        start = max(self._planner.start_size, _PATIENCE)
        self._patience = _RESUMED_PATIENCE if self._worked else start

    def run(self, progress: bool) -> Result:
        if progress:
            # Even a disabled bar would start a thread, and fix multiprocessing's start method.
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self._budget, initial=self._history.nfev, unit="run")
        try:
            while self._step():
                pass
            self._refuse_broken_function()
        except KeyboardInterrupt:
            self._stop = "Interrupted by Ctrl-C."
            # Ctrl-C reaches the simulators too, so their failures now say nothing of their points.
            self._salvage(failures=False)
        except Exception as error:
            self._salvage(failures=True)
            vars(error)["result"] = self._result(f"Stopped by {type(error).__name__}.")
            raise
        finally:
            if self._bar is not None:
                self._bar.close()
        return self.result() if self._stop is None else self._result(self._stop)

    def _step(self) -> bool:
        """Record a finished evaluation, or start one, or wait. Return whether there is more."""
        pool = self._pool
        if pool.has_finished():
            with uninterrupted():
                self._record(*pool.collect())
            self._report()
        elif len(pool) < pool.capacity and self._may_ask() and (x := self.ask()) is not None:
            pool.submit(x)
        elif len(pool):
            pool.wait()
        else:
            return False
        return True

    def _may_ask(self) -> bool:
        # Failures come back sooner than successes, so what is in flight may yet clear a suspect.
        return self._stop is None and not self._is_suspect()

    def _is_suspect(self) -> bool:
        return len(self._traces or ()) >= self._patience

    def _record(self, x: Any, outcome: Outcome) -> None:
        if outcome.trace is None:
            self._traces = None
        elif self._traces is not None:
            self._traces.append(outcome.trace)
        self.tell(x, outcome.values, error=outcome.error)

    def _report(self) -> None:
        if self._bar is not None:
            self._bar.set_postfix(best=self.result().fun, refresh=False)
            self._bar.update()
        if self._callback is not None and self._callback(self.result()):
            self._stop = "Stopped by the callback."

    def _refuse_broken_function(self) -> None:
        if self._traces and self._stop is None and (self._is_suspect() or not self._worked):
            self._discount(len(self._traces))
            raise RuntimeError(
                f"f raised at all {len(self._traces)} points that it was given, so it probably has "
                f"a mistake. Mend it, or give a point that works as x0.\n\n{self._traces[0]}"
            )

    def _salvage(self, *, failures: bool) -> None:
        """Record what has finished, on the way out. Other points stay open for the next run."""
        with suppress(KeyboardInterrupt), uninterrupted():
            while self._pool.has_finished():
                # A result that the disk refuses is in memory all the same.
                with suppress(KeyboardInterrupt, RuntimeError, OSError):
                    x, outcome = self._pool.collect()
                    if failures or outcome.values is not None:
                        self._record(x, outcome)
