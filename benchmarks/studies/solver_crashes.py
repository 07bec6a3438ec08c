"""The crash benchmark's studies of an outside solver, here and on Slurm."""

import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

from benchmarks.studies.cluster import running_cluster
from benchmarks.studies.kills import live, whole_lines
from kgdet import Command, load, minimize

# It keeps its own log of starts, takes from 0.1 to 1 s, and fails in one region.
SOLVER = """\
echo "$0" >> ../../starts
sleep "$(awk "BEGIN { print 0.1 + 0.9 * ($0 * 1000 % 1) }")"
awk "BEGIN { if ($0 > 0.9) exit 3; printf \\"y = %.17g\\n\\", ($0 - 0.3)^2 + $1 }"
"""
BUDGET, DELAY = 30, 1.0
COUNTS = (
    *("runs", "kills", "results", "results that a kill left only in a folder"),
    *(
        "solvers cut short and run again",
        "results lost or wrong",
        "ended solvers or jobs run again",
    ),
)
QUEUE_SECONDS = 180
LOADS = ("memory, MB", "processes", "threads", "sbatch calls", "squeue calls a minute")
STUDY = """\
budget = {jobs}
workers = {jobs}
variables = {{ a = {{ low = 0, high = 1 }} }}
simulator = {{ args = ["echo", "{{{{a}}}}"], slurm = ["--hold"] }}
"""


def measure(kills: int, slurm: list[str] | None = None) -> Counter[str]:
    counts, rng = Counter(dict.fromkeys(COUNTS, 0)), random.Random(0)
    minimize(sum, [(0, 1)], 12, progress=False)  # so that no fork has anything to import
    while counts["kills"] < kills:
        with tempfile.TemporaryDirectory() as folder:
            _study(Path(folder), kills, slurm, counts, rng)
    return counts


def measure_on_slurm(kills: int) -> Counter[str]:
    with running_cluster():
        return measure(kills, slurm=[])


def _study(
    folder: Path, kills: int, slurm: list[str] | None, counts: Counter[str], rng: random.Random
) -> None:
    args = ["sh", "-c", SOLVER, "{{a}}", "{{b}}"]
    f = Command(args, patterns=[r"y\s*=\s*(\S+)"], folder=folder / "runs", slurm=slurm)
    call = {"f": f, "bounds": {"a": (0, 1), "b": (0, 1)}, "budget": BUDGET, "workers": 4}
    call |= {"seed": counts["runs"], "progress": False}
    journal, ended, untold = folder / "run.jsonl", {}, set()
    while live(call, journal, rng if counts["kills"] < kills else None, DELAY):
        counts["kills"] += 1
        told = [_key(e["x"]) for e in whole_lines(journal)[1:] if e["event"] == "tell"]
        for point, number in _ended(folder):
            ended.setdefault(point, number)
            untold |= {point} - {*told}

    result = load(journal)
    values = dict(zip(map(_key, result.X), result.y.tolist(), strict=True))
    seen = [_key(x) for x, _ in whole_lines(journal.with_suffix(".seen"))]
    right = {(a, b) for (a, b), y in values.items() if _is_right(a, b, y)}
    repeats = len((folder / "starts").read_text().split()) - result.nfev
    again = sum(number > ended.get(point, number) for point, number in _calls(folder))
    counts["runs"] += 1
    counts["results"] += result.nfev
    counts["results that a kill left only in a folder"] += len(untold)
    counts["results lost or wrong"] += len({*seen, *ended, *values} - right) + BUDGET - result.nfev
    # A job outlives the kill, so none has a reason to start twice.
    counts["solvers cut short and run again"] += repeats - again if slurm is None else 0
    counts["ended solvers or jobs run again"] += again if slurm is None else repeats


def _key(x: dict[str, float]) -> tuple[float, float]:
    return x["a"], x["b"]


def _is_right(a: float, b: float, y: float) -> bool:
    return y != y if a > 0.9 else abs(y - ((a - 0.3) ** 2 + b)) < 1e-12


def _calls(folder: Path, record: str = "call.json") -> list[tuple[tuple[float, float], int]]:
    """Return the point and the number of each folder that has this record."""
    calls = sorted(path.parents[1] for path in folder.glob(f"runs/*/.kgdet/{record}"))
    return [(_key(json.loads((c / "point.json").read_text())), int(c.name)) for c in calls]


def _ended(folder: Path) -> list[tuple[tuple[float, float], int]]:
    return _calls(folder, "end.json") + _calls(folder, "exit")


def measure_queue() -> dict[str, Any]:
    with running_cluster() as cluster:
        loads = {}
        for jobs in (4, 200):
            with tempfile.TemporaryDirectory() as folder:
                loads[f"{jobs} jobs"] = _load(Path(folder), jobs)
            cluster.cancel_all()
    return loads


def _load(folder: Path, jobs: int) -> dict[str, float]:
    """Watch `kgdet run` while its jobs wait in the queue."""
    (log := folder / "calls").touch()
    for name in ("sbatch", "squeue"):
        (folder / name).write_text(
            f'#!/bin/sh\necho {name} >> {log}\nexec {shutil.which(name)} "$@"'
        )
        (folder / name).chmod(0o755)
    (folder / "study.toml").write_text(STUDY.format(jobs=jobs))
    command = [sys.executable, "-m", "kgdet", "run", folder / "study.toml"]
    with subprocess.Popen(
        command, env=os.environ | {"PATH": f"{folder}:{os.environ['PATH']}"}
    ) as run:
        try:
            while log.read_text().count("sbatch") < jobs and run.poll() is None:
                time.sleep(0.2)
            process, before, samples = psutil.Process(run.pid), log.read_text().count("squeue"), []
            deadline = time.monotonic() + QUEUE_SECONDS
            while time.monotonic() < deadline:
                time.sleep(1)
                family = 1 + len(process.children(recursive=True))
                samples.append((process.memory_info().rss >> 20, family, process.num_threads()))
        finally:
            run.kill()
    calls = Counter(log.read_text().split())
    rate = round((calls["squeue"] - before) * 60 / QUEUE_SECONDS, 1)
    medians = [sorted(column)[len(column) // 2] for column in zip(*samples, strict=True)]
    return dict(zip(LOADS, [*medians, calls["sbatch"], rate], strict=True))
