"""Local worker processes, each of which can die alone. They import this, so it loads no torch."""

import multiprocessing
import os
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import loky

from kgdet.execution.evaluation import LoadError, load, load_and_call
from kgdet.execution.signals import ProcessFamily, uninterrupted
from kgdet.records.outputs import Outcome

_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class LocalProcesses:
    """Runs each call on an idle process, or on a new one. `count` of them share the cores."""

    def __init__(self, count: int, timeout: float | None) -> None:
        if multiprocessing.current_process().daemon:
            raise RuntimeError(
                "workers and timeout need processes of their own, which a daemonic process cannot "
                "start, as in a multiprocessing.Pool. Use a ProcessPoolExecutor in place of that "
                "pool, or leave them out."
            )
        share = str(max(loky.cpu_count() // count, 1))
        self._environment = {name: os.environ.get(name, share) for name in _THREAD_COUNTS}
        self._timeout = timeout and min(timeout, threading.TIMEOUT_MAX)
        self._latest: dict[_Worker, Future[Outcome]] = {}
        # A thread here times each call, since a function that hangs may hold its process's GIL.
        self._threads = ThreadPoolExecutor(count, "kgdet")

    def submit(self, pickled: bytes) -> Future[Outcome]:
        with uninterrupted():
            idle = (worker for worker, latest in self._latest.items() if latest.done())
            worker = next(idle, None) or _Worker(self._environment)
            self._latest[worker] = self._threads.submit(worker.run, pickled, self._timeout)
            return self._latest[worker]

    def close(self) -> None:
        """Kill the busy processes, with the programs that they started, and dismiss the rest."""
        with uninterrupted():
            for worker, latest in self._latest.items():
                worker.close(kill=not latest.done())
            self._threads.shutdown()


class _Worker:
    """One process, replaced when it dies. A death breaks a whole pool, so it is a pool of one."""

    def __init__(self, environment: dict[str, str]) -> None:
        self._environment = environment
        self._process: tuple[loky.ProcessPoolExecutor, ProcessFamily] | None = None
        self._pid = 0  # known once the process has loaded a call
        self._lock, self._closed = threading.RLock(), False

    def run(self, pickled: bytes, timeout: float | None) -> Outcome:
        try:
            self._pid = self._load(pickled)
            return self._submit(_call_loaded, pickled).result(timeout)
        except TimeoutError:
            self._end(kill=True)
            return Outcome(None, f"timed out after {timeout:g} s")
        except BaseException:
            self._end(kill=True)
            raise

    def close(self, *, kill: bool) -> None:
        with self._lock:
            self._closed = True
            self._end(kill=kill)

    def _load(self, pickled: bytes) -> int:
        """Start the process and import what f needs, before the clock starts. Return its id."""
        with suppress(BrokenExecutor):  # one death may be chance
            return self._submit(_preload, pickled).result()
        self._end(kill=True)
        try:
            return self._submit(_preload, pickled).result()
        except BrokenExecutor as error:
            raise LoadError.because(error) from error

    def _submit(self, step: Callable[[bytes], Any], pickled: bytes) -> Future[Any]:
        with self._lock:
            if self._closed:
                raise CancelledError
            if self._process is None:
                family = ProcessFamily()
                pool = loky.ProcessPoolExecutor(1, env=self._environment | family.environment)
                self._process = pool, family
            return self._process[0].submit(step, pickled)

    def _end(self, *, kill: bool) -> None:
        with self._lock:
            if self._process is not None:
                (pool, family), self._process = self._process, None
                if kill:
                    family.kill()
                    pool.shutdown(kill_workers=True)
                    family.close()
                else:
                    # The run need not wait for an idle process to go. Nor may a thread wait in
                    # loky, which holds a global lock meanwhile: a fork would inherit it, and hang.
                    pool.shutdown(wait=False)
                    family.close_after(self._pid)


# In a worker process: the call that is about to be made.
_loaded: list[Callable[[], Outcome]] = []


def _preload(pickled: bytes) -> int:
    _loaded.append(load(pickled))
    return os.getpid()


def _call_loaded(pickled: bytes) -> Outcome:
    # loky replaces a process whose memory has grown, and may have done so since the last step.
    return _loaded.pop()() if _loaded else load_and_call(pickled)
