"""Measuring peak memory, which only Linux and macOS report in this way."""

import resource
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common.harness import Row, fill


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def fill_afresh(path: Path, run: Callable[..., Row], jobs: Iterable[Row]) -> None:
    """Fill the table with a new process for each job, so that its peak is its own."""
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as executor:
        fill(path, run, jobs, executor=executor)
