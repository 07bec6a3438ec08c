"""Run the default loop with one heuristic off at a time: `python -m benchmarks.ablation`."""

import argparse
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import kgdet
from benchmarks import peers, race, suite
from benchmarks.harness import RESULTS, Row, fill

# The truss would cost more than all the others together.
SHORT = [problem for problem in suite.TUNING if problem != "truss"]
LONG = list(suite.LONG_TUNING)
# Each change, and the problems on which it can act.
CHANGES = {
    "EI in place of KGCP": ({"policy": "ei"}, SHORT),
    "no evaluation of the model's optimum": ({"exploit": False}, SHORT),
    "no local model": ({"local": False}, LONG),
    "no restart": ({"restart": False}, LONG),
    "no opening": ({"coarse_start": False}, LONG),
    "no opening, on the truss": ({"coarse_start": False}, ["truss"]),
    "no trial of idle variables": ({"idle": False}, SHORT),
    "no trial, where there are some": ({"idle": False}, list(suite.IDLE_TUNING)),
    "no pessimism": ({"pessimism": False}, SHORT),
    "uniform candidates only": ({"near_best": False}, SHORT),
    "no warp": ({"model": {"warp": False}}, SHORT),
    "no shear": ({"model": {"shear": False}}, SHORT),
    "Matérn 5/2 only": ({"model": {"choose_smoothness": False}}, SHORT),
    "no prior": ({"model": {"prior": False}}, SHORT),
    "no pooling": ({"model": {"pool": False}}, SHORT),
}


def strategy(policy: str = "kgcp", **switches) -> kgdet.Strategy:
    class Changed(kgdet.Strategy):
        heuristics = replace(kgdet.Strategy.heuristics, **switches)

    return Changed(policy=policy)


@cache
def optimiser(change: str):
    return partial(peers.kgdet, strategy=strategy(**CHANGES[change][0]))


def run(change: str, problem: str, seed: int) -> Row:
    return {"regret": race.measure(optimiser(change), suite.load(problem), seed)["regret"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=list(CHANGES))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=RESULTS / "ablation.jsonl")
    args = parser.parse_args()
    jobs = [
        {"change": change, "problem": problem, "seed": seed}
        for seed in range(args.seeds)
        for change in args.changes
        for problem in CHANGES[change][1]
    ]
    fill(args.out, run, jobs, args.workers)


if __name__ == "__main__":
    main()
