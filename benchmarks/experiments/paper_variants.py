"""Change the paper's start or its budget."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common.harness import RESULTS, Row, fill, markdown, publish, read_rows
from benchmarks.experiments import paper
from kgdet import Experiment
from kgdet.planning.designs import tplhd

CENTRED, RANDOM = "the TPLHD at the centres of its cells", "a random Latin hypercube"
MORE = {"2 more evaluations": 2, "10 more evaluations": 10}
VARIANTS = {"branin": (CENTRED, RANDOM, *MORE), "schwefel": (CENTRED, RANDOM)}


def run(problem: str, variant: str, replicates: int) -> Row:
    f, budget = paper.problem_named(problem), paper.BUDGETS[problem] + MORE.get(variant, 0)
    low, high = np.transpose(f.bounds)
    starts = {CENTRED: low + (high - low) * (0.05 + 0.9 * tplhd(10, 2)), RANDOM: None}
    options = {"x0": starts.get(variant, "tplhd"), "replicates": replicates, "seed": 0}
    return {
        policy: paper.compact(paper.opportunity_costs(f, policy, budget, **options))
        for policy in paper.POLICIES
    }


def line(row: Row) -> list[object]:
    intervals = [Experiment.interval(row[policy]) for policy in paper.POLICIES]
    intervals.append(Experiment.paired(row["kgcp"], row["ei"]))
    return [row["problem"], row["variant"], row["replicates"], *map(paper.with_interval, intervals)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--out", type=Path, default=RESULTS / "paper_variants.jsonl")
    args = parser.parse_args()
    jobs = [
        {"problem": problem, "variant": variant, "replicates": args.replicates}
        for problem in args.problems
        for variant in VARIANTS[problem]
    ]
    fill(args.out, run, jobs)
    header = ["Problem", "With", "Replicates", *map(str.upper, paper.POLICIES), "KGCP − EI"]
    publish("evidence/paper", "variants", markdown(header, map(line, read_rows(args.out))))


if __name__ == "__main__":
    main()
