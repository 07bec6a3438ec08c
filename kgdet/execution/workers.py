"""Where evaluations run: here, on local processes, as batch jobs, or on the user's executor."""

import copy
import inspect
import pickle
import queue
import time
from collections import deque
from collections.abc import Callable, Collection
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing.reduction import ForkingPickler
from typing import Any

import cloudpickle

from kgdet.execution.evaluation import (
    Call,
    CallOnLoad,
    ExecutorError,
    LoadError,
    Origin,
    SetupError,
    evaluate,
    kinds_of,
    read_timeout,
)
from kgdet.execution.folders import RunFolder
from kgdet.execution.jobs import Jobs
from kgdet.execution.processes import LocalProcesses
from kgdet.execution.program import Program
from kgdet.execution.signals import kill_marked, new_mark, uninterrupted
from kgdet.execution.templates import Undefined
from kgdet.records.outputs import Outcome
from kgdet.space.space import Space
from kgdet.support.arguments import check_count


class Workers:
    """Keeps up to `capacity` evaluations in flight, and hands back each as it finishes.

    Attributes:
        program: `f`, with its inputs as they are now, if it is just an outside program.
    """

    def __init__(
        self,
        f: Callable[[Any], Any],
        n_constraints: int | None,
        executor: Any,
        workers: int | None,
        timeout: float | None = None,
    ) -> None:
        _check_function(f)
        _check_executor(executor, workers, timeout)
        timeout = read_timeout(timeout)
        self.capacity = workers or 1
        # A subclass that has its own __call__ may do anything with the point and the values.
        is_plain = type(f).__call__ is Program.__call__
        self.program = f.for_a_run() if isinstance(f, Program) and is_plain else None
        self._f, self._n_constraints, self._timeout = self.program or f, n_constraints, timeout
        options = self.program and self.program.slurm
        self._jobs, self._as_jobs = Jobs(options or []), options is not None and executor is None
        is_parallel = self.capacity > 1 or timeout is not None
        self._local = executor is None and is_parallel and not self._as_jobs
        self._client = executor if hasattr(executor, "get_executor") else None
        if self._local:
            executor = LocalProcesses(self.capacity, timeout)
        elif self._client is not None:
            # Dask would otherwise treat equal calls as one, and reuse an earlier run's result.
            executor = self._client.get_executor(pure=False)
        self._executor = executor
        self._dumps = _pickler_of(executor)
        if self._dumps is not None:
            _check_sendable(f, self._dumps, executor)
        self._mark = new_mark()
        self._kinds: dict[str, tuple[bool, bool]] = {}
        self._shared: set[Future[Outcome]] = set()  # those that were ever in flight with another
        self._seconds = 0.0  # the ends of all calls that are over, less the starts of all calls
        self._in_flight: dict[Future[Outcome], Any] = {}
        self._finished: deque[Future[Outcome]] = deque()
        # Waiting takes from this queue and not from the results, so that Ctrl-C can drop none.
        self._wakeups: queue.SimpleQueue[object] = queue.SimpleQueue()

    def __len__(self) -> int:
        return len(self._in_flight)

    @property
    def seconds(self) -> float:
        """How long all calls have taken so far."""
        return self._seconds + len(self) * time.monotonic()

    def check(self, space: Space, read: Collection[str]) -> None:
        """Refuse a program that does not suit the space. Formulas `read` some of its variables."""
        self._kinds = kinds_of(space)
        if isinstance(self._f, Program):  # here, its mistakes end the run and cost no budget
            self._f.check(space, self._n_constraints, read)

    def submit(self, x: Any, origin: Origin | None = None) -> None:
        if self._as_jobs and self.program is not None:
            try:
                self.take_up(x, self.program.prepare(x, origin, self._timeout))
            except Undefined as error:
                self._expect(x, future := Future[Outcome]())
                future.set_result(Outcome.raised(error))
            self._jobs.poll()
            return
        # The function gets a copy, which it is free to change.
        shared = Call(self._mark, origin, self._kinds)
        call = partial(evaluate, self._f, _copied(x, self._kinds), self._n_constraints, shared)
        try:
            future = Future() if self._executor is None else self._send(call)
        except Exception as error:
            raise _lost(error) from error
        self._expect(x, future)
        if self._executor is None:
            _settle(future, call)

    def take_up(self, x: Any, folder: RunFolder) -> None:
        """Count in a call that has its folder: one that has ended, or a batch job."""
        assert self.program is not None
        read = partial(self.program.outcome_in, folder, self._n_constraints)
        self._expect(x, future := Future[Outcome]())
        if folder.end is None:
            self._jobs.follow(folder, lambda: _settle(future, read))
        else:
            _settle(future, read)

    def _expect(self, x: Any, future: Future[Outcome]) -> None:
        self._in_flight[future] = x
        self._shared.update(self._in_flight if len(self) > 1 else ())
        self._seconds -= time.monotonic()
        future.add_done_callback(self._finished.append)
        future.add_done_callback(self._wakeups.put)

    def _send(self, call: Callable[[], Outcome]) -> Future[Outcome]:
        if self._dumps is None:
            return self._executor.submit(call)
        pickled = bytes(self._dumps(call))
        if self._local:
            return self._executor.submit(pickled)
        return self._executor.submit(partial(pickle.loads, pickle.dumps(CallOnLoad(pickled))))

    def has_finished(self) -> bool:
        return bool(self._finished)

    def wait(self, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Return once an evaluation has finished."""
        while not self._finished:
            meanwhile()
            if self._is_cut_off():
                raise _lost(ConnectionError("the Dask client is closed"))
            self._jobs.poll()
            with suppress(queue.Empty):
                self._wakeups.get(timeout=0.25)

    def _is_cut_off(self) -> bool:
        # A closed client may never settle its futures.
        return self._client is not None and self._client.status == "closed"

    def can_finish(self) -> bool:
        """Return whether there are evaluations in flight that are worth waiting for."""
        return bool(self._in_flight) and not (self._as_jobs or self._is_cut_off())

    def jobs_left(self) -> str:
        """Say which batch jobs go on after the run, if any do."""
        return self._jobs.describe()

    def collect(self) -> tuple[Any, Outcome]:
        """Return the point and the outcome of a finished evaluation.

        Raises:
            ExecutorError: If the executor lost the call.
            RuntimeError: If it is broken for good, or the call could not be made. None of these
                says anything about the point.
        """
        future = self._finished.popleft()
        x, was_alone = self._in_flight.pop(future), future not in self._shared
        self._shared.discard(future)
        self._seconds += time.monotonic()
        try:
            return x, future.result()
        except SetupError:
            raise
        except ImportError as error:  # of kgdet itself, since what f raises is in its outcome
            raise LoadError.because(error) from error
        except BrokenExecutor as error:
            if not self._local:
                raise _lost(error) from error
            return x, Outcome.raised(error)  # it killed a process that it had to itself
        except Exception as error:
            killed = self._client is not None and hasattr(error, "last_worker")
            if killed and (was_alone or _had_its_worker_to_itself(error)):
                return x, Outcome.raised(error)
            raise ExecutorError(error, x, may_be_its_doing=killed) from error

    @staticmethod
    def disown(outcome: Outcome) -> None:
        """Keep the next run from reading a failure that Ctrl-C may have caused."""
        for folder in map(RunFolder, outcome.folders if outcome.error else ()):
            if not folder.is_job:
                folder.close()

    def _disown_later(self, future: Future[Outcome]) -> None:
        with suppress(Exception, KeyboardInterrupt):
            self.disown(future.result())

    def close(self) -> None:
        """Abandon what is in flight. The user's executor stays open."""
        if self._local:
            self._executor.close()
        elif self._executor is not None and self._in_flight:
            for future in self._in_flight:
                future.cancel()
                future.add_done_callback(self._disown_later)
            # No executor can stop a call that has begun, but an outside program can be killed.
            with uninterrupted():
                kill_marked(self._mark)
            if self._client is not None and isinstance(self._f, Program):
                with suppress(Exception):  # the cluster may be why the run ends
                    self._client.run(kill_marked, self._mark, callback_timeout=30)


def _copied(x: Any, kinds: dict[str, tuple[bool, bool]]) -> Any:
    """An option is the user's own object, but a case's array must outlast the call."""
    if not isinstance(x, dict):
        return x.copy()
    return {name: v if kinds.get(name, (0, 1))[1] else copy.deepcopy(v) for name, v in x.items()}


def _settle(future: Future[Outcome], call: Callable[[], Outcome]) -> None:
    try:
        future.set_result(call())
    except SetupError as error:
        future.set_exception(error)


def _had_its_worker_to_itself(killed: Any) -> bool:
    """Dask's KilledWorker blames all that a worker had, even the calls that only waited there."""
    return killed.last_worker.nthreads == 1 and [*killed.last_worker.executing] == [killed.task]


def _pickler_of(executor: Any) -> Callable[[Any], Any] | None:
    """Return how the executor pickles its calls, where that is known."""
    package = type(executor).__module__.partition(".")[0]
    if isinstance(executor, LocalProcesses) or package == "loky":
        return cloudpickle.dumps
    if package == "distributed":
        from distributed.protocol.pickle import dumps

        return dumps
    return ForkingPickler.dumps if isinstance(executor, ProcessPoolExecutor) else None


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


def _check_executor(executor: Any, workers: int | None, timeout: float | None) -> None:
    if workers is not None:
        check_count("workers", workers, least=1)
    if executor is None:
        return
    if isinstance(executor, type) or not hasattr(executor, "submit"):
        raise TypeError(f"executor is {executor!r}: give a running Executor or a Dask Client.")
    if timeout is not None:
        raise ValueError(
            "timeout is given with executor, whose workers cannot be killed from here. Leave out "
            "executor and keep workers=k, or have f time itself out, as Command(…, timeout=…) does."
        )
    if workers is None:
        raise ValueError(
            "executor is given without workers: pass workers=k, the number of evaluations to "
            "keep in flight, so that none of the executor's workers idles."
        )


def _check_sendable(f: Callable[[Any], Any], dumps: Callable[[Any], Any], executor: Any) -> None:
    try:
        dumps(f)
    except Exception as error:
        remedy = (
            "Define it at the top level of a module, or pass workers without executor."
            if isinstance(executor, ProcessPoolExecutor)
            else "Open its files and connections inside it, or pass a ThreadPoolExecutor."
        )
        raise TypeError(f"f cannot be sent to another process ({error}). {remedy}") from error
