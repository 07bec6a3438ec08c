"""How busy the loop keeps local workers whose simulator sleeps for 1 to 3 seconds.

python -m benchmarks.studies.parallel [--workers 8] [--budget 160]
"""

import argparse
import json
import os
import random
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common.harness import RESULTS, Row, markdown, rounded
from kgdet import minimize


def busy_share(workers: int, budget: int, seed: int = 0) -> Row:
    """Measure until the last point is begun: from the call, and from when all have started."""
    with tempfile.TemporaryDirectory() as folder:
        log, journal = Path(folder) / "spans.txt", Path(folder) / "run.jsonl"

        def simulate(x: np.ndarray) -> float:
            began = time.time()
            time.sleep(random.Random(x.tobytes()).uniform(1, 3))
            with log.open("a") as spans:
                print(began, time.time(), file=spans)
            # Styblinski and Tang's function, written out so that workers import only NumPy.
            return float(np.sum(x**4 - 16 * x**2 + 5 * x) / 2)

        called = time.time()
        minimize(simulate, [(-5, 5)] * 6, budget, workers=workers, journal=journal, seed=seed)
        starts, ends = np.loadtxt(log, ndmin=2).T
    last = starts.max()

    def share(since: float) -> float:
        busy = (ends.clip(since, last) - starts.clip(since, last)).sum()
        return rounded(busy / (workers * (last - since)), 3)

    return {
        "workers": workers,
        "budget": budget,
        "seconds": rounded(last - called, 3),
        "busy": share(called),
        "busy after start-up": share(np.sort(starts)[workers - 1]),
        "load": rounded(os.getloadavg()[0], 2),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=8)
    parser.add_argument("--budget", type=int, default=160)
    row = busy_share(**vars(parser.parse_args()))
    (RESULTS / "busy.json").write_text(json.dumps(row) + "\n")
    print(markdown(list(row), [list(row.values())]))


if __name__ == "__main__":
    main()
