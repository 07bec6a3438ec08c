"""What `Stop(expected_gain=…)` saves, and how often it stops too soon.

python -m benchmarks.studies.stopping [--seeds 30] [--problems ...]

The rule changes no point, so one run to the full budget shows where each threshold would stop.
"""

import argparse
from pathlib import Path

import numpy as np

import kgdet
from benchmarks.common.harness import RESULTS, Row, fill, markdown, publish, read_rows, rounded
from benchmarks.problems import suite
from kgdet.loop.stop import LOW_GAIN_STEPS

TABLE = RESULTS / "stopping.jsonl"
START = 10
# Each threshold is this share of the start's median value less its best, which a user can see.
SHARES = (1e-2, 1e-3, 1e-4)


def run(problem: str, seed: int) -> Row:
    """Return each evaluation's regret, and the expected gain after each from the start's last."""
    task, gains = suite.load(problem), []

    def note(result: kgdet.Result) -> None:
        if result.nfev >= START:
            gains.append(rounded(result.expected_gain, 3))

    result = kgdet.minimize(task.f, task.bounds, task.budget, seed=seed, callback=note)
    return {"regrets": [rounded(y - task.optimum) for y in result.y], "gains": gains}


def verdict(row: Row, share: float) -> tuple[float, float]:
    """Return the share of the budget saved, and the gain forgone as a multiple of the threshold."""
    regrets, gains = np.array(row["regrets"]), np.array(row["gains"])
    threshold = share * (np.median(regrets[:START]) - regrets[:START].min())
    low = np.lib.stride_tricks.sliding_window_view(gains < threshold, LOW_GAIN_STEPS).all(axis=1)
    used = START + LOW_GAIN_STEPS - 1 + low.argmax() if low.any() else len(regrets)
    return 1 - used / len(regrets), (regrets[:used].min() - regrets.min()) / threshold


def table(rows: list[Row]) -> str:
    lines = []
    for share in SHARES:
        saved, forgone = np.transpose([verdict(row, share) for row in rows])
        counts = [
            f"{marks.sum()} of {len(rows)}" for marks in (saved > 0, forgone > 1, forgone > 10)
        ]
        lines.append([f"{share:g}", f"{saved.mean():.0%}", *counts])
    header = ["Threshold", "Budget saved", "Runs stopped", "Too soon", "Far too soon"]
    return markdown(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(suite.REPORTED))
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = [{"problem": name, "seed": seed} for seed in range(args.seeds) for name in args.problems]
    fill(args.out, run, jobs, args.workers)
    if args.out == TABLE:
        publish("evidence/studies", "stopping", table(read_rows(TABLE)))
    else:
        print(table(read_rows(args.out)))


if __name__ == "__main__":
    main()
