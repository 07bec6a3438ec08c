"""What pending points cost in regret, at the same budget: `python -m benchmarks.parallel_regret`.

The clock is simulated: each evaluation takes from 1 to 3 units, and a free worker asks at once.
"""

import heapq

import numpy as np

import kgdet
from benchmarks import suite
from benchmarks.harness import RESULTS, Row, fill, markdown, publish, read_rows, rounded

PROBLEMS = ("branin", "hartmann", "f8-rosenbrock-2", "f10-rotated-ellipsoid-5", "schwefel")
WORKERS, SEEDS = (1, 4, 8), 10
TABLE = RESULTS / "parallel_regret.jsonl"


def run(problem: str, workers: int, seed: int) -> Row:
    task, rng = suite.load(problem), np.random.default_rng(seed)
    optimizer = kgdet.Optimizer(task.bounds, budget=task.budget, seed=seed)
    now, flights = 0.0, []
    while True:
        while len(flights) < workers and (x := optimizer.ask()) is not None:
            heapq.heappush(flights, (now + rng.uniform(1, 3), x))
        if not flights:
            return {"regret": rounded(optimizer.result().fun - task.optimum)}
        now, x = heapq.heappop(flights)
        optimizer.tell(x, task.f(x))


def table(rows: list[Row]) -> str:
    def median(problem: str, workers: int) -> str:
        chosen = [r["regret"] for r in rows if (r["problem"], r["workers"]) == (problem, workers)]
        return f"{np.median(chosen):.2g}"

    lines = [[problem, *(median(problem, k) for k in WORKERS)] for problem in PROBLEMS]
    return markdown(["Problem", *(f"workers={k}" for k in WORKERS)], lines)


def main() -> None:
    jobs = [
        {"problem": problem, "workers": workers, "seed": seed}
        for seed in range(SEEDS)
        for problem in PROBLEMS
        for workers in WORKERS
    ]
    fill(TABLE, run, jobs)
    publish("studies", "workers", table(read_rows(TABLE)))


if __name__ == "__main__":
    main()
