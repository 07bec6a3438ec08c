"""Reports of long runs, and steps with many criteria."""

import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import kgdet
from benchmarks.common.harness import RESULTS, Row, markdown, publish, read_rows, rounded
from benchmarks.common.memory import fill_afresh, peak_megabytes

TABLE = RESULTS / "review_speed.jsonl"
NAMES = [f"x{i}" for i in range(6)]


def report(count: int, suffix: str) -> Row:
    X = np.random.default_rng(0).random((count, len(NAMES)))
    rows = np.column_stack([X, np.square(X - 0.3).sum(1) + np.sin(5 * X[:, 0]), 0.4 - X[:, 1]])
    variables = "".join(f"{name} = {{ low = 0, high = 1 }}\n" for name in NAMES)
    with tempfile.TemporaryDirectory() as folder:
        header = ",".join([*NAMES, "y", "g1"])
        np.savetxt(Path(folder, "old.csv"), rows, delimiter=",", header=header, comments="")
        study = 'budget = 0\nn_constraints = 1\ndata = "old.csv"\n[simulator]\nargs = ["true"]\n'
        Path(folder, "s.toml").write_text(f"{study}[variables]\n{variables}")
        for command in (["run", "s.toml"], ["report", "s.toml", f"out.{suffix}"]):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run(
                [sys.executable, "-m", "kgdet", *command],
                cwd=folder,
                check=True,
                capture_output=True,
            )
    return {"seconds": rounded(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, 3)}


def _steps(f, count: int, spread: float = 1.0, **formulas) -> Row:
    X = np.random.default_rng(0).random((count, len(NAMES)))
    X[:, 3:] = 0.5 + spread * (X[:, 3:] - 0.5)
    kgdet.minimize(sum, [(0, 1)], 6)  # pays for the imports
    optimizer = kgdet.Optimizer([(0, 1)] * len(NAMES), x0=X, y0=[*map(f, X)], seed=0, **formulas)
    memory, began = peak_megabytes(), time.process_time()
    for _ in range(6):
        optimizer.tell(x := optimizer.ask(), f(x))
    more = peak_megabytes() - memory
    return {"seconds": rounded((time.process_time() - began) / 6, 2), "mb": round(more)}


def limits(form: str) -> Row:
    slopes = np.random.default_rng(1).standard_normal((100, len(NAMES)))

    def f(x: np.ndarray):
        y, g = -x.sum(), np.sin(slopes @ (x - 0.5) / 2) - 0.7
        named = {"y": y} | {f"s{i}": value for i, value in enumerate(g)}
        return {"array": {"y": y, "s": g}, "texts": named, "plain": (y, *g)}[form]

    texts = {"array": ["s <= 0"], "texts": [f"s{i} <= 0" for i in range(100)]}
    how = (
        {"objective": "y", "constraints": texts[form]} if form in texts else {"n_constraints": 100}
    )
    return _steps(f, 60, **how)


def front() -> Row:
    def f(x: np.ndarray) -> dict:  # DTLZ2, with nearly every point on its front
        angles, radius = x[:3] * np.pi / 2, 1 + np.square(x[3:] - 0.5).sum()
        shares = np.cumprod([1, *np.cos(angles)]) * [*np.sin(angles), 1]
        return dict(zip("abcd", radius * shares, strict=True))

    return _steps(f, 300, 0.1, objective=[*"abcd"])


TASKS = {
    "`kgdet report` of 3,000 results, as PDF": partial(report, 3000, "pdf"),
    "`kgdet report` of 5,000 results, as HTML": partial(report, 5000, "html"),
    "a step with one limit on an array of 100": partial(limits, "array"),
    "a step with 100 limits, as texts": partial(limits, "texts"),
    "a step with `n_constraints=100`": partial(limits, "plain"),
    "a step with four objectives, at 300 points": front,
}


def measure(task: str) -> Row:
    return TASKS[task]()


def main() -> None:
    fill_afresh(TABLE, measure, [{"task": task} for task in TASKS])
    lines = [[row["task"], row["seconds"], row.get("mb", "")] for row in read_rows(TABLE)]
    text = markdown(["In six variables", "CPU seconds", "MB more"], lines)
    publish("evidence/review", "review speed", text)


if __name__ == "__main__":
    main()
