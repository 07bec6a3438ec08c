"""Look for why two cells disagree with the paper: `python -m benchmarks.paper_variants`."""

import itertools
from dataclasses import replace

import numpy as np

import kgdet
from benchmarks import paper
from benchmarks.harness import (
    RESULTS,
    Row,
    fill,
    interval,
    latin_hypercube,
    markdown,
    publish,
    read_rows,
    rounded,
)
from kgdet.planning.designs import tplhd

CENTRED, RANDOM = "the TPLHD at the centres of its cells", "a random Latin hypercube"
SWARM, TWO_MORE, TEN_MORE = "a particle swarm", "2 more evaluations", "10 more evaluations"
VARIANTS = {"branin": (CENTRED, RANDOM, TWO_MORE, TEN_MORE), "schwefel": (CENTRED, RANDOM, SWARM)}
REPLICATES = 20
TABLE = RESULTS / "paper_variants.jsonl"


def run(problem: str, variant: str, policy: str, seed: int) -> Row:
    f = getattr(kgdet.problems, problem.title())()
    low, high = np.transpose(f.bounds)
    starts = {
        CENTRED: low + (high - low) * (0.05 + 0.9 * tplhd(10, 2)),
        RANDOM: latin_hypercube(f.bounds, seed),
    }
    strategy = kgdet.Strategy.paper(policy)
    if variant == SWARM:
        strategy = replace(strategy, search="swarm")
    optimizer = kgdet.Optimizer(f.bounds, x0=starts.get(variant), seed=seed, strategy=strategy)
    for _ in range(paper.BUDGETS[problem] + {TWO_MORE: 2, TEN_MORE: 10}.get(variant, 0)):
        x = optimizer.ask()
        optimizer.tell(x, f(x))
    return {"cost": rounded(f(optimizer.result().x_model) - f.optimum, 3)}


def cell(rows: list[Row], **wanted: str) -> str:
    costs = [row["cost"] for row in rows if wanted.items() <= row.items()]
    return "{:.3g} ({:.3g} to {:.3g})".format(*interval(costs))


def main() -> None:
    cases = [(problem, variant) for problem in VARIANTS for variant in VARIANTS[problem]]
    jobs = [
        {"problem": problem, "variant": variant, "policy": policy, "seed": seed}
        for seed, (problem, variant), policy in itertools.product(
            range(REPLICATES), cases, paper.POLICIES
        )
    ]
    fill(TABLE, run, jobs)
    rows = read_rows(TABLE)
    lines = [
        [p, v, *(cell(rows, problem=p, variant=v, policy=policy) for policy in paper.POLICIES)]
        for p, v in cases
    ]
    header = ["Problem", "With", *map(str.upper, paper.POLICIES)]
    publish("paper", "variants", markdown(header, lines))


if __name__ == "__main__":
    main()
