"""Race kgdet against its peers. Rows that exist are kept."""

import argparse
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from scipy.spatial.distance import pdist

from benchmarks.common.harness import RESULTS, Row, fill, latin_hypercube, rounded
from benchmarks.common.peers import OPTIMISERS
from benchmarks.problems import suite

TABLE = RESULTS / "race.jsonl"


@cache
def warm_up(optimiser: Callable[..., None]) -> None:
    """Pay for imports and first calls outside the clock."""
    task = suite.load("branin")
    optimiser(task.f, task.bounds, latin_hypercube(task.bounds, 0), 12, 0)


def measure(optimiser: Callable[..., None], task: suite.Task, seed: int) -> Row:
    """Return the regret of the best value evaluated, and the CPU time outside the simulator.

    `closest` is the least distance between two points in the unit cube, which shows any repeat.
    """
    points: list[np.ndarray] = []
    values: list[float] = []
    simulating = 0.0

    def f(x: np.ndarray) -> float:
        nonlocal simulating
        began = time.process_time()
        points.append(np.array(x))
        values.append(float(task.f(np.asarray(x))))
        simulating += time.process_time() - began
        return values[-1]

    warm_up(optimiser)
    began = time.process_time()
    optimiser(f, task.bounds, latin_hypercube(task.bounds, seed), task.budget, seed)
    return {
        "regret": rounded(min(values[: task.budget]) - task.optimum),
        "half": rounded(min(values[: task.budget // 2]) - task.optimum),
        "evaluations": len(values),
        "closest": rounded(pdist(points / np.ptp(task.bounds, axis=1), "chebyshev").min(), 2),
        "seconds": rounded(time.process_time() - began - simulating, 3),
    }


def run(optimiser: str, problem: str, seed: int) -> Row:
    return measure(OPTIMISERS[optimiser], suite.load(problem), seed)


def seeds_of(problem: str) -> int:
    return 30 if problem in suite.REAL_REPORTED else 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimisers", nargs="+", default=list(OPTIMISERS))
    reported = [*suite.REPORTED, *suite.LONG_REPORTED, *suite.REAL_REPORTED]
    parser.add_argument("--problems", nargs="+", default=reported)
    parser.add_argument("--seeds", type=int, help="by default 30 on the real simulators, or 10")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = [
        {"optimiser": optimiser, "problem": problem, "seed": seed}
        for problem in args.problems
        for seed in range(args.seeds or seeds_of(problem))
        for optimiser in args.optimisers
    ]
    jobs.sort(key=lambda job: job["seed"])  # so that a table cut short is still balanced
    fill(args.out, run, jobs, args.workers)


if __name__ == "__main__":
    main()
