"""Constrained engineering designs beside COBYQA."""

import argparse
import math
from pathlib import Path

import numpy as np

import kgdet
from benchmarks.common import peers
from benchmarks.common.harness import (
    RESULTS,
    Row,
    fill,
    latin_hypercube,
    markdown,
    publish,
    read_rows,
    rounded,
)
from benchmarks.designs import ablation
from benchmarks.problems.constrained_problems import PLATE, PROBLEMS, load, optimum

NAMES = {
    "kgdet": "kgdet",
    "linear": "kgdet with no log scale",
    "cobyqa": "COBYQA",
}
PER_VARIABLE = 15
TABLE = RESULTS / "constrained.jsonl"


def run(optimiser: str, problem: str, seed: int) -> Row:
    (simulate, bounds), results = load(problem), []
    start, budget = latin_hypercube(bounds, seed), PER_VARIABLE * len(bounds)

    def f(x: np.ndarray) -> np.ndarray:
        results.append(simulate(x))
        return results[-1]

    if optimiser in ("kgdet", "linear"):
        if problem == "pressure vessel":
            start[:, :2] = (start[:, :2] / PLATE).round() * PLATE
            bounds = [kgdet.Real(*ends, step=PLATE) for ends in bounds[:2]] + bounds[2:]
        count = len(simulate(start[0])) - 1
        strategy = ablation.strategy(log_scale=optimiser == "kgdet")
        peers.kgdet(f, bounds, start, budget, seed, n_constraints=count, strategy=strategy)
    else:
        peers.cobyqa(f, bounds, start, budget, seed)
    feasible = [y for y, *g in results[:budget] if max(g) <= 0]
    return {"best": rounded(min(feasible), 7) if feasible else None}


def table(rows: list[Row]) -> str:
    def cell(optimiser: str, problem: str) -> str:
        chosen = [row for row in rows if (row["optimiser"], row["problem"]) == (optimiser, problem)]
        excess = np.median([row["best"] or math.inf for row in chosen]) / optimum(problem) - 1
        share = (
            f"{100 * excess:.2g}%"
            if excess < 1
            else f"{excess:.0%}"
            if excess < math.inf
            else "none"
        )
        return f"{share} ({len(chosen)})"

    entrants = [who for who in NAMES if any(row["optimiser"] == who for row in rows)]
    lines = [
        [problem, f"{optimum(problem):.6g}", *(cell(who, problem) for who in entrants)]
        for problem in PROBLEMS
    ]
    return markdown(["Problem", "Optimum", *map(NAMES.get, entrants)], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimisers", nargs="+", default=list(NAMES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = [
        {"optimiser": optimiser, "problem": problem, "seed": seed}
        for seed in range(args.seeds)
        for problem in PROBLEMS
        for optimiser in args.optimisers
    ]
    fill(args.out, run, jobs, args.workers)
    if args.out == TABLE:
        publish("evidence/studies", "constrained", table(read_rows(TABLE)))


if __name__ == "__main__":
    main()
