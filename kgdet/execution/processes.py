"""Local worker processes, each of which can die alone. They import this, so it loads no torch."""

import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from typing import Any

import loky

from kgdet.execution.interrupts import uninterrupted

_THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class LocalProcesses:
    """Runs each call on an idle process, or on a new one. `count` of them share the cores."""

    def __init__(self, count: int) -> None:
        share = str(max(loky.cpu_count() // count, 1))
        self._environment = {name: os.environ.get(name, share) for name in _THREAD_COUNTS}
        # A death breaks a whole pool, so each process is a pool of its own, with its latest call.
        self._pools: dict[loky.ProcessPoolExecutor, Future[Any]] = {}

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        with uninterrupted():
            for pool in [pool for pool, latest in self._pools.items() if latest.done()]:
                try:
                    return self._submit_to(pool, call)
                except BrokenExecutor:
                    del self._pools[pool]
                    pool.shutdown(wait=False)
            pool = loky.ProcessPoolExecutor(
                1, initializer=_follow, initargs=(os.getpid(),), env=self._environment
            )
            return self._submit_to(pool, call)

    def close(self) -> None:
        """Kill the busy processes, with the programs that they started, and dismiss the rest."""
        with uninterrupted():
            for pool, latest in self._pools.items():
                busy = not latest.done()
                pool.shutdown(wait=busy, kill_workers=busy)

    def _submit_to(self, pool: loky.ProcessPoolExecutor, call: Callable[[], Any]) -> Future[Any]:
        self._pools[pool] = pool.submit(call)
        return self._pools[pool]


def _follow(parent: int) -> None:
    """End this worker when its run is killed, since it would otherwise wait for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
