"""Time and memory against the number of outputs."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common import contest
from benchmarks.common.harness import RESULTS, Row, markdown, publish, read_rows, rounded
from benchmarks.common.memory import fill_afresh, peak_megabytes
from benchmarks.designs.response_entrants import ENTRANTS
from benchmarks.designs.responses import NAMES
from benchmarks.problems.response_problems import Calibration

SIZES = {"scalar": [100], "text": [100, 2000, 6000, 20000], "function": [100, 2000, 6000, 20000]}
BUDGET, STEPS = 40, 30  # the rest is the start
TABLE = RESULTS / "response_sizes.jsonl"


def ringing(x: np.ndarray, size: int) -> np.ndarray:
    t = np.linspace(0, 4, size)
    return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) + x[4] * t


def fit(size: int) -> Calibration:
    bounds = [(0.5, 2), (0.1, 1), (1, 3), (-1, 1), (-0.3, 0.3)]
    return Calibration(partial(ringing, size=size), bounds, BUDGET, 0, [1.3, 0.4, 2.2, 0.3, 0.1])


def run(entrant: str, problem: int, seed: int) -> Row:
    """Fit a curve of that many points, in a new process. Memory is what that adds to its peak."""
    contest.warm_up(ENTRANTS[entrant], fit(10))
    before = peak_megabytes()
    with threadpool_limits(1):
        _, seconds = contest.timed(ENTRANTS[entrant], fit(problem), seed)
    return {"seconds": seconds, "megabytes": rounded(peak_megabytes() - before, 3)}


def report(rows: list[Row]) -> str:
    def cell(entrant: str, size: int, key: str) -> str:
        return contest.cell(contest.by_seed(rows, entrant, size, key), ".3g")

    def within(target: str, key: str, ours: tuple, most: float, base: tuple | None = None) -> list:
        figures = [contest.by_seed(rows, *which, key) for which in (ours, base or ours)]
        if not all(figures):
            return [target, "not run", ""]
        figure = np.divide(
            contest.median(figures[0]), contest.median(figures[1]) if base else STEPS
        )
        return [target, "met" if figure <= most else "**missed**", f"{figure:.2g}"]

    lines = [
        [NAMES[entrant], size, cell(entrant, size, "seconds"), cell(entrant, size, "megabytes")]
        for entrant in SIZES
        for size in SIZES[entrant]
    ]
    verdicts = [
        within(
            "100 outputs, a text: at most 3 times the scalar run",
            "seconds",
            ("text", 100),
            3,
            ("scalar", 100),
        ),
        within("100 outputs, a function: at most 1 s a step", "seconds", ("function", 100), 1),
    ] + [
        within(
            f"2,000 to 20,000 outputs, a {who}: at most 10 times the {key}",
            key,
            (who, 20000),
            10,
            (who, 2000),
        )
        for who in ("text", "function")
        for key in ("seconds", "megabytes")
    ]
    header = ["Entrant", "Outputs", "Median CPU seconds (seeds)", "MB added to the peak (seeds)"]
    return markdown(header, lines) + "\n" + markdown(["Target", "Verdict", "Figure"], verdicts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entrants", nargs="+", default=list(SIZES), choices=list(SIZES))
    parser.add_argument("--sizes", nargs="+", type=int, choices=SIZES["text"])
    parser.add_argument("--seeds", type=int, default=3, help="how many; with 0 it only reports")
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = [
        {"entrant": entrant, "problem": size, "seed": seed}
        for seed in range(args.seeds)
        for entrant in args.entrants
        for size in SIZES[entrant]
        if not args.sizes or size in args.sizes
    ]
    fill_afresh(args.out, run, jobs)
    publish("evidence/responses", "sizes", report(read_rows(args.out)))


if __name__ == "__main__":
    main()
