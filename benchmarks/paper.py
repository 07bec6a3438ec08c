"""Run the paper's Table 1: `python -m benchmarks.paper`. Rows that exist are kept.

`python -m benchmarks.paper_report` draws the tables and figures from the rows.
"""

import argparse
import itertools
import math
import time
from functools import partial
from pathlib import Path

import kgdet
from benchmarks.harness import RESULTS, Row, fill, rounded
from kgdet import problems

BUDGETS = {
    "branin": 20,
    "hartmann": 40,
    "log-hartmann": 40,
    "schwefel": 100,
    "eggholder": 100,
    "truss": 250,
}
POLICIES, HYPERPARAMETERS = ("kgcp", "ei", "ucb"), ("mle", "slice")


class LogHartmann(problems.Hartmann):
    """−ln(−f), the form that the paper's figures suggest it used."""

    optimum = -math.log(-problems.Hartmann.optimum)

    def __call__(self, x) -> float:
        return -math.log(-super().__call__(x))


def run(problem: str, policy: str, hyperparameters: str, seed: int, device: str = "cpu") -> Row:
    """Return the opportunity cost after each evaluation from the 10th, and the time to choose."""
    f = LogHartmann() if problem == "log-hartmann" else getattr(problems, problem.title())()
    strategy = kgdet.Strategy.paper(policy, hyperparameters)
    optimizer = kgdet.Optimizer(
        f.bounds, maximize=f.maximize, seed=seed, strategy=strategy, device=device
    )
    costs, seconds = [], 0.0
    for n in range(BUDGETS[problem] + 1):
        began = time.process_time()
        x = optimizer.ask() if n < BUDGETS[problem] else None
        seconds += time.process_time() - began
        if n >= strategy.n_initial:
            shortfall = f(optimizer.result().x_model) - f.optimum
            costs.append(rounded(-shortfall if f.maximize else shortfall, 3))
        if x is not None:
            optimizer.tell(x, f(x))
    return {"seconds": rounded(seconds, 3), "costs": costs}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--hyperparameters", nargs="+", default=HYPERPARAMETERS)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--workers", type=int, default=1, help="local processes")
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler, in their place")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=RESULTS / "paper.jsonl")
    args = parser.parse_args()
    jobs = [
        {"problem": problem, "policy": policy, "hyperparameters": fitting, "seed": seed}
        for seed, problem, fitting, policy in itertools.product(
            range(args.replicates), args.problems, args.hyperparameters, POLICIES
        )
    ]
    replicate = partial(run, device=args.device)
    if args.dask is None:
        fill(args.out, replicate, jobs, args.workers)
        return
    from distributed import Client

    with Client(args.dask) as client:
        fill(args.out, replicate, jobs, executor=client.get_executor(pure=False))


if __name__ == "__main__":
    main()
