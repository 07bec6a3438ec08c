"""Run the default loop with one heuristic off at a time.

Each run is compared with the race's run of the default, which is made too if it is missing.
"""

import argparse
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import kgdet
from benchmarks.common import peers
from benchmarks.common.harness import RESULTS, Row, fill
from benchmarks.designs import race
from benchmarks.problems import suite

# The truss would cost more than all the others together.
SHORT = [problem for problem in suite.TUNING if problem != "truss"]
KINDS = {
    "short runs": SHORT,
    "long valleys": list(suite.LONG_VALLEYS),
    "long, many peaks": list(suite.LONG_PEAKS),
    "simulators": list(suite.SIMULATORS),
    "ODE fit": ["kinetics-4"],
    "truss": ["truss"],
    "idle variables": list(suite.IDLE_TUNING),
}
SEEDS = dict.fromkeys(KINDS, 30) | {"short runs": 40, "truss": 80}
LONG = ["long valleys", "long, many peaks", "simulators"]
# Each change, with the kinds of problem on which it can act.
CHANGES = {
    "no coarse start": ({"coarse_start": False}, [*LONG, "truss"]),
    "no restart": ({"restart": False}, LONG),
    "no local model": ({"local": False}, LONG),
    "no log scale": ({"log_scale": False}, ["ODE fit"]),
    "no screening": ({"idle": False}, ["short runs", "idle variables"]),
    "no shear": ({"model": {"shear": False}}, ["short runs", "simulators"]),
    "no pooling": ({"model": {"pool": False}}, ["short runs", "simulators"]),
    "no evaluation of the model's optimum": ({"exploit": False}, ["short runs"]),
    "no pessimism": ({"pessimism": False}, ["short runs"]),
    "no warp": ({"model": {"warp": False}}, ["short runs"]),
    "no prior": ({"model": {"prior": False}}, ["short runs"]),
    "Matérn 5/2 only": ({"model": {"choose_smoothness": False}}, ["short runs"]),
    "uniform candidates only": ({"near_best": False}, ["short runs"]),
    "EI in place of KGCP": ({"policy": "ei"}, ["short runs"]),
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
    parser.add_argument("--seeds", type=int, help="in place of each kind of problem's own number")
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=list(CHANGES))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=RESULTS / "ablation.jsonl")
    args = parser.parse_args()
    jobs = [
        {"change": change, "problem": problem, "seed": seed}
        for change in args.changes
        for kind in CHANGES[change][1]
        for problem in KINDS[kind]
        for seed in range(args.seeds or SEEDS[kind])
    ]
    jobs.sort(key=lambda job: job["seed"])  # so that a table cut short is still balanced
    defaults = [{"optimiser": "kgdet", "problem": j["problem"], "seed": j["seed"]} for j in jobs]
    fill(race.TABLE, race.run, defaults, args.workers)
    fill(args.out, run, jobs, args.workers)


if __name__ == "__main__":
    main()
