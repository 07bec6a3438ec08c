"""Run the paper's Table 1. Rows that exist are kept.

A row is a chunk of replicates of one problem and one kind of fitting, under each policy.
`python -m benchmarks.experiments.paper_report` draws the tables and figures from the rows.
"""

import argparse
import itertools
import math
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

import kgdet
from benchmarks.common.harness import RESULTS, Row, fill, rounded
from kgdet import problems

BUDGETS = {
    "branin": 20,
    "hartmann": 40,
    "log-hartmann": 40,
    "schwefel": 100,
    "eggholder": 100,
    "truss": 250,
}
POLICIES = ("kgcp", "ei", "ucb")
NUM_SAMPLES = {"mle": None, "slice": 100}
# By budget: the replicates of a cell, and of a chunk, which takes a few minutes at most.
REPLICATES = {
    "mle": {20: 200, 40: 200, 100: 200, 250: 100},
    "slice": {20: 100, 40: 50, 100: 20, 250: 20},
}
CHUNKS = {"mle": {20: 200, 40: 100, 100: 50, 250: 10}, "slice": {20: 50, 40: 25, 100: 5, 250: 1}}
TABLE = RESULTS / "paper.jsonl"


class LogHartmann(problems.Hartmann):
    """−ln(−f), the form that the paper's figures suggest it used."""

    optimum = -math.log(-problems.Hartmann.optimum)

    def __call__(self, x) -> float:
        return -math.log(-super().__call__(x))


def problem_named(name: str):
    return LogHartmann() if name == "log-hartmann" else getattr(problems, name.title())()


def measures(f, policy: str, budget: int, **options) -> dict[str, np.ndarray]:
    """Return each measure as `replicates × steps`. Policies that are given one seed are paired."""
    e = kgdet.experiment(f, f.bounds, budget, policies=[policy], progress=False, **options)
    if e.evaluations < budget or "opportunity cost" not in e.measures():
        raise KeyboardInterrupt  # which `experiment` caught, to return the steps that it had
    return {name: arms[policy] for name, arms in e.measures().items()}


def opportunity_costs(f, policy: str, budget: int, **options) -> np.ndarray:
    return measures(f, policy, budget, **options)["opportunity cost"][:, -1]


def curve_measure(problem: str) -> str:
    """Solving the truss at the model's optimum in every step would nearly double its time."""
    return "regret" if problem == "truss" else "opportunity cost"


def compact(values: Iterable[float]) -> list[float]:
    return [rounded(value, 4) for value in values]


def with_interval(interval: Iterable[float]) -> str:
    mean, low, high = interval
    return f"{mean:.3g}" + ("" if np.isnan(low) else f" ({low:.3g} to {high:.3g})")


def policies_of(problem: str, hyperparameters: str) -> tuple[str, ...]:
    """The truss with samples costs as much as all the rest, so it leaves UCB out."""
    return POLICIES[:2] if (problem, hyperparameters) == ("truss", "slice") else POLICIES


def run(problem: str, hyperparameters: str, replicates: int, seed: int, device: str = "cpu") -> Row:
    """Return each replicate's last and mean cost, and each step's mean cost and its variance."""
    f, row = problem_named(problem), {}
    opportunity_costs(f, "kgcp", 11, replicates=1, device=device)  # first calls are slow
    policies = policies_of(problem, hyperparameters)
    for policy in np.random.default_rng(seed).permutation(policies).tolist():  # for fair times
        began = time.process_time()
        found = measures(
            f,
            policy,
            BUDGETS[problem],
            replicates=replicates,
            num_samples=NUM_SAMPLES[hyperparameters],
            x0="tplhd",
            track_model=curve_measure(problem) == "opportunity cost",
            seed=seed,
            device=device,
        )
        costs = found[curve_measure(problem)][:, 9 - BUDGETS[problem] :]  # from the start's end
        row[policy] = {
            "seconds": rounded((time.process_time() - began) / replicates, 3),
            "final": compact(found["opportunity cost"][:, -1]),
            "along": compact(costs.mean(axis=1)),
            "mean": compact(costs.mean(axis=0)),
            "variance": compact(costs.var(axis=0)),
        }
    return row


def chunks(names: list[str], fittings: list[str], replicates: int | None) -> list[Row]:
    """Return the jobs, in an order that fills all cells evenly."""
    shares = []
    for problem, fitting in itertools.product(names, fittings):
        wanted = replicates or REPLICATES[fitting][BUDGETS[problem]]
        size = min(CHUNKS[fitting][BUDGETS[problem]], wanted)
        cell = {"problem": problem, "hyperparameters": fitting, "replicates": size}
        # The size is in the seed, so that a trial with few replicates shares none with a full run.
        shares += [(k / wanted, cell | {"seed": 1000 * k + size}) for k in range(0, wanted, size)]
    return [job for _, job in sorted(shares, key=lambda pair: pair[0])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=BUDGETS, default=list(BUDGETS))
    parser.add_argument("--hyperparameters", nargs="+", choices=CHUNKS, default=list(CHUNKS))
    parser.add_argument("--replicates", type=int, help="in place of each cell's own number")
    parser.add_argument("--workers", type=int, default=1, help="local processes")
    parser.add_argument("--dask", metavar="ADDRESS", help="a Dask scheduler, in their place")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = chunks(args.problems, args.hyperparameters, args.replicates)
    chunk = partial(run, device=args.device)
    if args.dask is None:
        fill(args.out, chunk, jobs, args.workers)
        return
    from distributed import Client

    with Client(args.dask) as client:
        fill(args.out, chunk, jobs, executor=client.get_executor(pure=False))


if __name__ == "__main__":
    main()
