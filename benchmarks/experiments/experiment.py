"""Time `experiment` against runs made one by one.

Rows that exist are kept.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from scipy.stats import ks_2samp

import kgdet
from benchmarks.common import peers
from benchmarks.common.harness import (
    RESULTS,
    Row,
    fill,
    markdown,
    publish,
    read_rows,
    rounded,
)
from benchmarks.experiments.paper import (
    BUDGETS,
    compact,
    opportunity_costs,
    problem_named,
    with_interval,
)
from kgdet import Experiment
from kgdet.planning.designs import tplhd

PROBLEMS = ("branin", "hartmann", "eggholder")
# On this problem runs from one start differ least, so a comparison of their costs is the keenest.
COMPARED = "branin"
BOTORCH_RUNS = 2
PAGE = "evidence/experiments"


def batched(f, budget: int, replicates: int) -> list[float]:
    return list(opportunity_costs(f, "kgcp", budget, replicates=replicates, x0="tplhd", seed=0))


def one_by_one(f, budget: int, replicates: int) -> list[float]:
    options = {"strategy": kgdet.Strategy.paper(), "progress": False}
    results = (kgdet.minimize(f, f.bounds, budget, seed=k, **options) for k in range(replicates))
    return [f(result.x_model) - f.optimum for result in results]


def botorch(f, budget: int, replicates: int) -> list[float]:
    """Only its time counts: it has another model, so its costs are not comparable."""
    low, high = np.transpose(f.bounds)
    for seed in range(replicates):
        peers.botorch_loop(f, f.bounds, low + (high - low) * tplhd(10, len(low)), budget, seed)
    return []


METHODS = {"experiment": batched, "one by one": one_by_one, "botorch": botorch}


def run(problem: str, method: str, replicates: int) -> Row:
    f = problem_named(problem)
    METHODS[method](f, 11, 1)  # first calls are slow
    began = time.process_time()
    costs = METHODS[method](f, BUDGETS[problem], replicates)
    seconds = (time.process_time() - began) / replicates
    return {"seconds": rounded(seconds, 3), "costs": compact(costs)}


def speed_line(ours: Row, *others: Row) -> list[object]:
    times = [f"{row['seconds']:.3g} ({row['seconds'] / ours['seconds']:.3g}×)" for row in others]
    return [ours["problem"], BUDGETS[ours["problem"]], f"{ours['seconds']:.3g}", *times]


def quality_line(ours: Row, theirs: Row) -> list[object]:
    samples = ours["costs"], theirs["costs"]
    cells = [f"{with_interval(Experiment.interval(c))}; {np.median(c):.3g}" for c in samples]
    difference = with_interval(Experiment.paired(*samples))
    return [ours["problem"], *cells, difference, f"{ks_2samp(*samples).pvalue:.2g}"]


def measure(names: list[str], replicates: int, out: Path) -> None:
    def job(problem: str, method: str, count: int) -> Row:
        return {"problem": problem, "method": method, "replicates": count}

    def row(wanted: Row) -> Row:
        return next(row for row in read_rows(out) if wanted.items() <= row.items())

    counts = dict.fromkeys(METHODS, replicates) | {"botorch": min(BOTORCH_RUNS, replicates)}
    compared = [[job(name, *pair) for pair in counts.items()] for name in names]
    for jobs in compared:
        fill(out, run, jobs)

    header = ["Problem", "Evaluations", "`experiment`", "One by one", "The BoTorch loop"]
    lines = [speed_line(*map(row, jobs)) for jobs in compared]
    publish(PAGE, "speed", markdown(header, lines))
    header = ["Problem", "`experiment`", "One by one", "Difference of the means", "p"]
    lines = [
        quality_line(*map(row, jobs[:2])) for jobs in compared if jobs[0]["problem"] == COMPARED
    ]
    publish(PAGE, "quality", markdown(header, lines))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--out", type=Path, default=RESULTS / "experiment.jsonl")
    args = parser.parse_args()
    if args.replicates < 2:
        parser.error("an interval needs 2 replicates or more")
    measure(args.problems, args.replicates, args.out)


if __name__ == "__main__":
    main()
