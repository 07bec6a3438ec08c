"""Measuring peak memory, on Linux."""

import re
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common.harness import Row, fill


def peak_megabytes() -> float:
    """Return this process's own. That of `getrusage` begins at its parent's."""
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e6


def fill_afresh(path: Path, run: Callable[..., Row], jobs: Iterable[Row]) -> None:
    """Fill the table with a new process for each job, so that its peak is its own."""
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as executor:
        fill(path, run, jobs, executor=executor)
