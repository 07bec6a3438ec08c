"""What a step of `experiment` costs, and whether its intervals hold.

Run `python -m benchmarks.experiments.experiment_checks`. Rows that exist are kept.
"""

import json
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np

import kgdet
from benchmarks.common.harness import (
    ONE_THREAD,
    RESULTS,
    Row,
    fill,
    markdown,
    publish,
    read_rows,
    rounded,
)
from benchmarks.experiments import traffic
from benchmarks.experiments.experiment import PAGE
from benchmarks.experiments.paper import compact
from kgdet.experiments.statistics import mean_interval, median_interval

TABLE = RESULTS / "experiment_checks.jsonl"
ROOT = Path(__file__).parents[2]
# The variables, the points before the first step, the model and its samples.
STEPS = [
    (2, 10, "kriging", None),
    (6, 40, "kriging", None),
    (20, 40, "kriging", None),
    (2, 100, "kriging", None),
    (2, 10, "adaptive", None),
    (2, 10, "kriging", 100),
]
COUNTED, TIMED = 4, 20  # replicates
# The GPU that the estimate assumes.
LAUNCH_SECONDS, BYTES_A_SECOND = 10e-6, 500e9
SEEDS, REPLICATES = 60, 50

# This runs in a process of its own, so that its peak memory is its own.
SCRIPT = """
import json, sys, time
import kgdet
from benchmarks.common.memory import peak_megabytes

f, policies = kgdet.problems.Branin(), {"KGCP": "kgcp", "mine": lambda g, s: g + s}
kgdet.experiment(f, f.bounds, 11, policies=policies, replicates=2)
began = time.process_time()
kgdet.experiment(f, f.bounds, 12, policies=policies, replicates=int(sys.argv[1]), seed=0)
seconds = round(time.process_time() - began, 3)
print(json.dumps({"seconds": seconds, "gigabytes": round(peak_megabytes() / 1000, 3)}))
"""


def memory(replicates: int) -> Row:
    command = [sys.executable, "-c", SCRIPT, str(replicates)]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | ONE_THREAD))


def clock():
    return nullcontext(SimpleNamespace(copy=lambda: Counter(seconds=time.process_time())))


def step(d: int, n: int, model: str, samples: int | None) -> Row:
    x0, budget = np.random.default_rng(0).random((n, d)), n + (3 if samples else 5)
    options = {"x0": x0, "model": model, "num_samples": samples, "seed": 0}
    counts = traffic.of_steps(d, budget, replicates=COUNTED, **options)
    times = traffic.of_steps(d, budget, replicates=TIMED, meter=clock, **options)
    row = {name: [each[name] for each in counts] for name in ("launches", "uploads", "reads")}
    return row | {
        "bytes": round(np.mean([each["bytes"] for each in counts]) / COUNTED),
        "seconds": rounded(np.mean([each["seconds"] for each in times]) / TIMED, 3),
    }


def coverage(seed: int) -> Row:
    options = {"policies": ["kgcp", "ei"], "replicates": REPLICATES, "x0": "tplhd", "seed": seed}
    e = kgdet.experiment(kgdet.problems.Branin(), None, 20, progress=False, **options)
    return {k: compact(v[:, -1]) for k, v in e.measures()["opportunity cost"].items()}


def run(check: str, **job) -> Row:
    return {"step": step, "memory": memory, "coverage": coverage}[check](**job)


def step_lines(row: Row) -> tuple[list[object], list[object]]:
    model = row["model"] + (f", {row['samples']} samples" if row["samples"] else "")
    case, launches = [model, row["d"], row["n"]], np.mean(row["launches"])
    counts = [f"{launches:,.0f} ({max(row['launches']):,})", max(row["uploads"]), max(row["reads"])]
    waiting, moving = launches * LAUNCH_SECONDS, row["bytes"] / BYTES_A_SECOND
    gains = [count * row["seconds"] / (waiting + count * moving) for count in (100, 1000, 10_000)]
    estimate = [f"{1000 * row['seconds']:.2g}", int(np.ceil(waiting / (row["seconds"] - moving)))]
    return (
        [*case, *counts, f"{row['bytes'] / 1e6:.0f}"],
        [*case, *estimate, *(f"{float(f'{gain:.2g}'):.0f}×" for gain in gains)],
    )


def coverage_line(name: str, values: np.ndarray) -> list[object]:
    """Judge `replicates × seeds` values. Those of all seeds together stand for the truth."""
    error = np.sqrt(values.var(axis=0, ddof=1).mean() / len(values))
    line: list[object] = [name, f"{values.mean(axis=0).std(ddof=1) / error:.2f}"]
    for interval, truth in ((median_interval, np.median(values)), (mean_interval, values.mean())):
        _, low, high = interval(values)
        line.append(f"{np.sum((low <= truth) & (truth <= high))} of {values.shape[1]}")
    return line


def report(rows: list[Row]) -> None:
    def of(check: str) -> list[Row]:
        return [row for row in rows if row["check"] == check]

    def table(name: str, header: list[str], lines) -> None:
        publish(PAGE, name, markdown(header, lines))

    counts, estimates = zip(*map(step_lines, of("step")), strict=True)
    case = ["Model", "Variables", "Points"]
    table("steps", [*case, "Launches (most)", "Uploads", "Reads", "MB for each replicate"], counts)
    header = ["CPU ms for each replicate", "Pays from", "Gain at 100", "At 1,000", "At 10,000"]
    table("estimate", case + header, estimates)
    kgcp, ei = (np.array([row[name] for row in of("coverage")]).T for name in ("kgcp", "ei"))
    samples = {"KGCP": kgcp, "EI": ei, "KGCP − EI": kgcp - ei}
    header = ["Opportunity cost of", "Spread", "The median's interval holds", "The mean's holds"]
    table("coverage", header, [coverage_line(*pair) for pair in samples.items()])
    lines = [[f"{r['replicates']:,}", r["seconds"], f"{r['gigabytes']:.2f}"] for r in of("memory")]
    table("memory", ["Replicates", "CPU seconds", "Peak memory, GB"], lines)


def main() -> None:
    jobs = [dict(zip(("d", "n", "model", "samples"), s, strict=True), check="step") for s in STEPS]
    jobs += [{"check": "memory", "replicates": count} for count in (100, 1000, 10_000)]
    jobs += [{"check": "coverage", "seed": seed} for seed in range(SEEDS)]
    fill(TABLE, run, jobs)
    report(read_rows(TABLE))


if __name__ == "__main__":
    main()
