"""What the benchmarks share: resumable tables of rows, a common start, and reporting."""

import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import as_completed
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from loky import get_reusable_executor
from scipy.stats import qmc

RESULTS = Path(__file__).parents[1] / "results"
DOCS = Path(__file__).parents[2] / "docs"
ONE_THREAD = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "MKL", "OPENBLAS", "RAYON")}
FLOOR = 1e-8  # of a regret: BBOB counts anything nearer than this as the optimum
Row = dict[str, Any]


def read_rows(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def fill(
    path: Path, run: Callable[..., Row], jobs: Iterable[Row], workers: int = 1, executor: Any = None
) -> None:
    """Append `job | run(**job)` to the table at `path` for each job that it lacks.

    A job that fails costs no other its row: its error is raised when all have ended.
    """
    rows = read_rows(path)
    jobs = {json.dumps(job): job for job in jobs}.values()  # each once
    missing = [job for job in jobs if not any(job.items() <= row.items() for row in rows)]
    executor = executor or get_reusable_executor(workers, "loky_init_main", env=ONE_THREAD)
    futures = {executor.submit(run, **job): job for job in missing}
    for count, future in enumerate(as_completed(futures), 1):
        if future.exception() is not None:
            continue
        row = futures[future] | future.result()
        with FileLock(f"{path}.lock"), path.open("a") as table:
            table.write(json.dumps(row, separators=(",", ":")) + "\n")
            table.flush()
            os.fsync(table.fileno())
        print(f"{count}/{len(missing)}", *futures[future].values(), flush=True)
    for future in futures:
        future.result()


def latin_hypercube(bounds: Sequence[tuple[float, float]], seed: int, n: int = 10) -> np.ndarray:
    """Return the start that every optimiser gets for this seed."""
    return qmc.scale(qmc.LatinHypercube(len(bounds), rng=seed).random(n), *np.transpose(bounds))


def rounded(value: float, digits: int = 5) -> float:
    return float(f"{value:.{digits}g}")


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def publish(page: str, name: str, text: str) -> None:
    """Print the text, and put it between the marks of that name in a page of the docs."""
    print(text)
    path, opening, closing = DOCS / f"{page}.md", f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, after = re.split(f"{opening}.*{closing}", path.read_text("utf-8"), flags=re.S)
    path.write_text(f"{before}{opening}\n\n{text}\n{closing}{after}", "utf-8")
