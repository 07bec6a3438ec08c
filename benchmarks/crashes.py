"""Kill runs with SIGKILL at random moments, resume them, and count what was lost.

python -m benchmarks.crashes [--kills 100]
"""

import argparse
import json
import math
import os
import random
import signal
import tempfile
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from benchmarks.harness import RESULTS, markdown, publish
from kgdet import Choice, Integer, Real, Result, Stop, minimize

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
# A kill waits for up to so many results and then up to so many seconds, about one step. So kills
# fall all through a run, however busy the machine is.
MOST_RESULTS, LONGEST_DELAY = 4, 0.05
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


def rows(result: Result) -> list[list[Any]]:
    """Return the history as the journal holds it."""
    pairs = zip(result.X, result.y.tolist(), strict=True)
    return [[x, None if math.isnan(y) else y] for x, y in pairs]


def whole_lines(path: Path) -> list[Any]:
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def live(call: dict[str, Any], journal: Path, rng: random.Random | None) -> bool:
    """Run in a forked child, which needs no imports, and with `rng` kill it. Return if it was."""
    reader, writer = os.pipe()

    def acknowledge(result: Result) -> None:
        with journal.with_suffix(".seen").open("a") as seen:
            print(json.dumps(rows(result)[-1]), file=seen)
        os.write(writer, b".")

    if (pid := os.fork()) == 0:
        try:
            os.setpgid(0, 0)
            warnings.simplefilter("ignore")
            minimize(**call, journal=journal, callback=acknowledge)
            os._exit(0)
        finally:
            traceback.print_exc()
            os._exit(1)
    os.close(writer)
    if rng is not None:
        for _ in range(rng.randint(0, MOST_RESULTS)):
            os.read(reader, 1)
        time.sleep(rng.uniform(0, LONGEST_DELAY))
        os.kill(pid, signal.SIGKILL)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    os.close(reader)
    with suppress(ProcessLookupError, PermissionError):  # `_exit` waits for no idle worker
        os.killpg(pid, signal.SIGKILL)
    if code not in (0, -signal.SIGKILL):
        raise RuntimeError(f"The run with seed {call['seed']} ended with code {code}.")
    return code != 0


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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    # A killed run leaves its workers' semaphores, which loky removes with a long complaint.
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    counts = {problem: measure(problem, parser.parse_args().kills) for problem in PROBLEMS}
    (RESULTS / "crashes.json").write_text(json.dumps(counts, indent=2, sort_keys=True) + "\n")
    lines = [[what, *(each[what] for each in counts.values())] for what in COUNTS]
    publish("studies", "kills", markdown(["Count", *counts], lines))
    if any(each[what] for each in counts.values() for what in COUNTS[-2:]):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
