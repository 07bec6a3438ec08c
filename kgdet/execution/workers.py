"""Where evaluations run: here, on local processes, or on the user's executor."""

import inspect
import pickle
import queue
from collections import deque
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle

from kgdet.execution.evaluation import evaluate
from kgdet.execution.processes import LocalProcesses
from kgdet.records.outcome import Outcome
from kgdet.support.arguments import check_count


class Workers:
    """Keeps up to `capacity` evaluations in flight, and hands back each as it finishes."""

    def __init__(
        self, f: Callable[[Any], Any], n_constraints: int, executor: Any, workers: int | None
    ) -> None:
        _check_function(f)
        _check_executor(executor, workers)
        self.capacity = workers or 1
        self._f, self._n_constraints = f, n_constraints
        self._local = executor is None and self.capacity > 1
        self._client = executor if hasattr(executor, "get_executor") else None
        if self._local:
            remedy = "Open its files and connections inside it, or pass a ThreadPoolExecutor."
            _check_sendable(f, cloudpickle.dumps, remedy)
            executor = LocalProcesses(self.capacity)
        elif isinstance(executor, ProcessPoolExecutor):
            remedy = "Define it at the top level of a module, or pass workers without executor."
            _check_sendable(f, pickle.dumps, remedy)
        elif self._client is not None:
            # Dask would otherwise treat equal calls as one, and reuse an earlier run's result.
            executor = self._client.get_executor(pure=False)
        self._executor = executor
        self._flights: dict[Future[Outcome], Any] = {}
        self._landed: deque[Future[Outcome]] = deque()
        # Waiting takes from the bell and not from the results, so that Ctrl-C can drop none.
        self._bell: queue.SimpleQueue[object] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._flights)

    def submit(self, x: Any) -> None:
        # The function gets a copy, which it is free to change.
        call = partial(evaluate, self._f, x.copy(), self._n_constraints)
        try:
            future = Future() if self._executor is None else self._executor.submit(call)
        except Exception as error:
            raise _lost(error) from error
        self._flights[future] = x
        future.add_done_callback(self._landed.append)
        if self._executor is None:
            future.set_result(call())
        else:
            future.add_done_callback(self._bell.put)

    def has_finished(self) -> bool:
        return bool(self._landed)

    def wait(self) -> None:
        """Return once an evaluation has finished."""
        while not self._landed:
            # A closed client may never settle its futures.
            if self._client is not None and self._client.status == "closed":
                raise _lost(ConnectionError("the Dask client is closed"))
            with suppress(queue.Empty):
                self._bell.get(timeout=0.25)

    def collect(self) -> tuple[Any, Outcome]:
        """Return the point and the outcome of a finished evaluation.

        Raises:
            RuntimeError: If the executor dropped the call, which says nothing about its point.
        """
        future = self._landed.popleft()
        x = self._flights.pop(future)
        try:
            return x, future.result()
        except Exception as error:
            if not self._local and isinstance(error, BrokenExecutor | CancelledError):
                raise _lost(error) from error
            return x, Outcome.raised(error)  # its worker died

    def close(self) -> None:
        """Abandon what is in flight. The user's executor stays open."""
        if self._local:
            self._executor.close()
        elif self._executor is not None:
            for future in self._flights:
                future.cancel()


def _lost(error: Exception) -> RuntimeError:
    return RuntimeError(
        f"The executor can run no more evaluations ({error!r}). Those in flight were not counted, "
        "and this error's `result` holds all that finished. Resume from the journal, or from that "
        "result as x0 and y0, on a new executor. With workers and no executor, or with a Dask "
        "Client, a run outlives the death of a worker."
    )


def _check_function(f: Any) -> None:
    if not callable(f):
        raise TypeError(f"f is {f!r}: give a function of one point.")
    try:
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may show none
        return
    try:
        signature.bind("x")
    except TypeError:
        raise TypeError(
            f"f takes {signature}, but is called with one vector or dict: wrap it, as in "
            "lambda x: f(*x) or lambda x: f(**x)."
        ) from None


def _check_executor(executor: Any, workers: int | None) -> None:
    if workers is not None:
        check_count("workers", workers, least=1)
    if executor is None:
        return
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(f"executor is {executor!r}: give a running Executor or a Dask Client.")
    if workers is None:
        raise ValueError(
            "executor is given without workers: pass workers=k, the number of evaluations to "
            "keep in flight, so that none of the executor's workers idles."
        )


def _check_sendable(f: Callable[[Any], Any], dumps: Callable[[Any], bytes], remedy: str) -> None:
    try:
        dumps(f)
    except Exception as error:
        raise TypeError(f"f cannot be sent to another process ({error}). {remedy}") from error
