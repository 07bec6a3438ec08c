"""Kill runs with SIGKILL at random moments, resume them, and count what was lost.

python -m benchmarks.studies.crashes [--only plain study "4 workers" "4 Slurm jobs" queue]
"""

import argparse
import json
import math
import os
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common.harness import RESULTS, markdown, publish
from benchmarks.studies import solver_crashes
from benchmarks.studies.kills import live, rows, whole_lines
from kgdet import Choice, Integer, Real, Stop, minimize

BOUNDS = {
    "width": (0, 1),
    "gap": Real(1e-6, 1e-2, log=True),
    "ribs": Integer(1, 6),
    "metal": Choice(["steel", "brass"]),
}
PROBLEMS: dict[str, dict[str, Any]] = {
    "plain": {"bounds": BOUNDS},
    "study": {
        "bounds": BOUNDS
        | {"sheet": Real(0.5, 3, step=0.1), "bolt": Choice([4, 5, 8, 12], ordered=True)},
        "input_constraints": ["width * sheet >= 0.1", lambda x: x["ribs"] <= x["bolt"]],
        "stop": Stop(patience=8, expected_gain=0.05),
        "timeout": 2,
    },
}
COUNTS = (
    *("runs", "kills", "kills with a point in flight"),
    *("acknowledged results lost", "runs unlike the unbroken one"),
)


def simulator() -> Callable[[dict[str, Any]], tuple[float, float]]:
    """Return a local function, which a worker loads without importing this module."""

    def simulate(x: dict[str, Any]) -> tuple[float, float]:
        time.sleep(600 if x.get("bolt") == 12 and x["width"] < 0.3 else 0.02)
        if x["width"] > 0.8:
            raise ArithmeticError("the mesh folds")
        cost = math.sin(6 * x["width"]) + (math.log10(x["gap"]) + 4) ** 2 + x["ribs"] / 5
        return cost + (x["metal"] == "steel") + x.get("sheet", 0), 1 - x["ribs"] * x["width"]

    return simulate


def measure(problem: str, kills: int, budget: int = 25) -> Counter[str]:
    """Return the counts. A result is acknowledged once the callback has seen it."""
    counts = Counter(dict.fromkeys(COUNTS, 0))
    rng = random.Random(0)
    with tempfile.TemporaryDirectory() as folder:
        while counts["kills"] < kills:
            seed = counts["runs"]
            call = {"f": simulator(), "budget": budget, "seed": seed, "n_constraints": 1}
            call |= PROBLEMS[problem] | {"progress": False}
            unbroken = minimize(**call)
            journal = Path(folder) / f"{seed}.jsonl"
            while live(call, journal, rng if counts["kills"] < kills else None):
                events = whole_lines(journal)[1:]
                saved = [[e["x"], e["y"]] for e in events if e["event"] == "tell"]
                seen = whole_lines(journal.with_suffix(".seen"))
                counts["kills"] += 1
                asked = sum(event["event"] == "ask" for event in events)
                counts["kills with a point in flight"] += asked > len(saved)
                counts["acknowledged results lost"] += sum(row not in saved for row in seen)
            resumed = minimize(**call, journal=journal)
            ends = [(rows(run), run.x_model, run.message) for run in (resumed, unbroken)]
            counts["runs"] += 1
            counts["runs unlike the unbroken one"] += ends[0] != ends[1]
    return counts


def main() -> None:
    cases: dict[str, Callable[[], Any]] = {name: partial(measure, name, 100) for name in PROBLEMS}
    cases["4 workers"] = partial(solver_crashes.measure, 100)
    cases["4 Slurm jobs"] = partial(solver_crashes.measure_on_slurm, 20)
    cases["queue"] = solver_crashes.measure_queue
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=cases, default=[*cases])
    options, path = parser.parse_args(), RESULTS / "crashes.json"
    # A killed run leaves its workers' semaphores, which loky removes with a long complaint.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    for name in options.only:
        measured = cases[name]()
        stored = json.loads(path.read_text()) | {name: measured}
        path.write_text(json.dumps(stored, indent=2, sort_keys=True) + "\n")

    stored = json.loads(path.read_text())
    solvers = {name: stored[name] for name in ("4 workers", "4 Slurm jobs")}
    tables = [
        ("kills", COUNTS, {name: stored[name] for name in PROBLEMS}),
        ("solver kills", solver_crashes.COUNTS, solvers),
        ("queue", solver_crashes.LOADS, dict(sorted(stored["queue"].items())[::-1])),
    ]
    for name, labels, columns in tables:
        lines = [[what, *(each[what] for each in columns.values())] for what in labels]
        publish("evidence/studies", name, markdown(["Count", *columns], lines))
    faults = [*COUNTS[-2:], *solver_crashes.COUNTS[-2:]]
    if any(each.get(what) for each in stored.values() for what in faults):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
