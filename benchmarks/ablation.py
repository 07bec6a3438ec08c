"""Run the default loop with one lever off at a time: `python -m benchmarks.ablation`."""

import argparse
from dataclasses import replace
from functools import cache, partial

import kgdet
from benchmarks import peers, race, suite
from benchmarks.harness import RESULTS, Row, fill

CHANGES = {
    "EI in place of KGCP": {},
    "no warp": {"warp": False},
    "no shear": {"shear": False},
    "Matérn 5/2 only": {"smoothnesses": (2.5,)},
    "no evaluation of the model's optimum": {"exploit": False},
    "no pooling": {"pool": False},
    "no pessimism": {"pessimism": False},
    "no restart": {"restart": False},
    "no prior": {"prior": False},
    "uniform candidates only": {"near_best": False},
}
# The truss would cost more than all the others together.
PROBLEMS = [problem for problem in suite.TUNING if problem != "truss"]


@cache
def optimiser(change: str):
    class Changed(kgdet.Strategy):
        _levers = replace(kgdet.Strategy._levers, **CHANGES[change])

    return partial(peers.kgdet, strategy=Changed(policy="kgcp" if CHANGES[change] else "ei"))


def run(change: str, problem: str, seed: int) -> Row:
    return race.measure(optimiser(change), suite.load(problem), seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    jobs = [
        {"change": change, "problem": problem, "seed": seed}
        for seed in range(args.seeds)
        for problem in PROBLEMS
        for change in CHANGES
    ]
    fill(RESULTS / "ablation.jsonl", run, jobs, args.workers)


if __name__ == "__main__":
    main()
