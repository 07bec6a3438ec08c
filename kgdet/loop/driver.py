"""`minimize` and `maximize`: the ask/tell loop, driven to its end."""

import os
import sys
from collections.abc import Callable
from contextlib import closing
from typing import Any

import torch
from tqdm.auto import tqdm

from kgdet.loop.evaluation import Outcome
from kgdet.loop.optimizer import Optimizer
from kgdet.loop.result import Result
from kgdet.loop.space import Bounds
from kgdet.loop.strategy import Strategy, check_count
from kgdet.loop.workers import Workers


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
        callback: Takes the `Result` after each evaluation. A true return stops the run.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        device: The torch device for the model. By default, the CPU.

    Raises:
        RuntimeError: If `f` raises at every point of the start. It quotes the first traceback.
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
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with Optimizer(**problem) as optimizer, closing(pool):
        done = optimizer.result().nfev
        with tqdm(total=problem["budget"], initial=done, disable=not progress, unit="run") as bar:
            return _Run(optimizer, pool, callback, bar).finish()


class _Run:
    def __init__(
        self,
        optimizer: Optimizer,
        pool: Workers,
        callback: Callable[[Result], Any] | None,
        bar: Any,
    ) -> None:
        self.optimizer, self.pool, self.callback, self.bar = optimizer, pool, callback, bar
        self.outcomes: list[Outcome] = []
        self.reason: str | None = None  # why the run stops before its budget

    def finish(self) -> Result:
        try:
            while self._step():
                pass
        except KeyboardInterrupt:
            self.reason = "Interrupted by Ctrl-C."
            self._salvage()
        except Exception as error:
            self._salvage()
            error.result = self.optimizer.result()  # type: ignore[attr-defined]
            raise
        result = self.optimizer.result()
        return result if self.reason is None else result.stopped(self.reason)

    def _step(self) -> bool:
        """Record a finished evaluation, or start one, or wait. Return whether there is more."""
        free = len(self.pool) < self.pool.capacity and not self.pool.has_finished()
        if free and self.reason is None and (x := self.optimizer.ask()) is not None:
            self.pool.submit(x)
        elif len(self.pool):
            self._tell(*self.pool.collect())
            self._report()
        else:
            self._refuse_broken_function(at_least=1)
            return False
        return True

    def _tell(self, x: Any, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        self.optimizer.tell(x, outcome.values, error=outcome.error)

    def _report(self) -> None:
        if not self.bar.disable:
            self.bar.set_postfix(best=self.optimizer.result().fun, refresh=False)
            self.bar.update()
        if self.callback is not None and self.callback(self.optimizer.result()):
            self.reason = "Stopped by the callback."
        self._refuse_broken_function(at_least=self.optimizer._planner.start_size)

    def _refuse_broken_function(self, at_least: int) -> None:
        if len(self.outcomes) < at_least or not all(outcome.trace for outcome in self.outcomes):
            return
        if not any(r.values and not r.given for r in self.optimizer._history.records):
            raise RuntimeError(
                f"f raised at all {len(self.outcomes)} points of the start, so it probably has a "
                f"mistake. Mend it, or give a point that works as x0.\n\n{self.outcomes[0].trace}"
            )

    def _salvage(self) -> None:
        """Record what has finished, on the way out."""
        while self.pool.has_finished():
            try:
                self._tell(*self.pool.collect())
            except (KeyboardInterrupt, OSError):
                # Ctrl-C reaches the workers too, and those points stay open for the next run.
                # A result that the disk refuses is in memory all the same.
                continue
