"""Where evaluations run: here, on local processes, or on the user's executor."""

import os
import queue
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from typing import Any

import cloudpickle
from loky import ProcessPoolExecutor

from kgdet.loop.evaluation import Outcome, evaluate
from kgdet.loop.strategy import check_count

_THREAD_POOLS = ("OMP", "MKL", "OPENBLAS")


class Workers:
    """Keeps up to `capacity` evaluations in flight, and hands back each as it finishes."""

    def __init__(
        self, f: Callable[[Any], Any], n_constraints: int, executor: Any, workers: int | None
    ) -> None:
        if not callable(f):
            raise TypeError(f"f is {f!r}: give a function of one point.")
        if workers is not None:
            check_count("workers", workers, least=1)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor is {executor!r}: give an Executor or a Dask Client.")
        if executor is not None and workers is None:
            raise ValueError(
                "executor is given without workers: pass workers=k, the number of evaluations to "
                "keep in flight, so that none of the executor's workers idles."
            )
        self.capacity = workers or 1
        self._f, self._n_constraints = f, n_constraints
        self._local = executor is None and self.capacity > 1
        if self._local:
            _check_picklable(f)
        # Dask would otherwise treat equal calls as one, and reuse an earlier run's result.
        dask = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if dask else executor
        self._flights: dict[Future[Outcome], tuple[Any, Any]] = {}
        self._landed: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        self._idle: list[ProcessPoolExecutor] = []

    def __len__(self) -> int:
        return len(self._flights)

    def submit(self, x: Any) -> None:
        # The function gets a copy, which it is free to change.
        call = (evaluate, self._f, x.copy(), self._n_constraints)
        executor = self._executor
        if self._local:
            executor, future = self._submit_locally(call)
        elif executor is not None:
            future = executor.submit(*call)
        else:
            future = Future()
            future.set_result(evaluate(*call[1:]))
        self._flights[future] = (x, executor)
        future.add_done_callback(self._landed.put)

    def has_finished(self) -> bool:
        return not self._landed.empty()

    def collect(self) -> tuple[Any, Outcome]:
        """Wait for an evaluation to finish, and return its point and outcome."""
        future = self._landed.get()
        x, executor = self._flights.pop(future)
        if self._local:
            self._idle.append(executor)
        try:
            return x, future.result()
        except (
            Exception,
            CancelledError,
        ) as error:  # the worker died, or the call never reached it
            return x, Outcome.raised(error)

    def close(self) -> None:
        """Abandon what is in flight. The user's executor stays open."""
        for future, (_, executor) in self._flights.items():
            if self._local:
                executor.shutdown(kill_workers=True)
            else:
                future.cancel()
        for executor in self._idle:
            executor.shutdown(wait=False)

    def _submit_locally(self, call: tuple[Any, ...]) -> tuple[Any, Future[Outcome]]:
        # A death breaks a whole pool, so each worker is a pool of its own.
        while self._idle:
            executor = self._idle.pop()
            try:
                return executor, executor.submit(*call)
            except BrokenExecutor:
                executor.shutdown(wait=False)
        share = str(max((os.cpu_count() or 1) // self.capacity, 1))
        names = [f"{pool}_NUM_THREADS" for pool in _THREAD_POOLS]
        executor = ProcessPoolExecutor(1, env={name: os.environ.get(name, share) for name in names})
        return executor, executor.submit(*call)


def _check_picklable(f: Callable[[Any], Any]) -> None:
    try:
        cloudpickle.dumps(f)
    except Exception as error:
        raise TypeError(
            f"f cannot be sent to another process ({error}). Open its files and connections "
            "inside it, or pass executor=ThreadPoolExecutor(workers)."
        ) from error
