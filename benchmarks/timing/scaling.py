"""Time and memory at large sizes, and with torch's own threads.

Each measurement has a process of its own, so that its peak memory and its threads are its own.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from loky import ProcessPoolExecutor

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
from benchmarks.common.memory import peak_megabytes

SIZES = [(250, 10, None), (250, 100, None), (2500, 10, None), (250, 10, 100)]
PREDICTIONS = 20_000


def function(X: np.ndarray) -> np.ndarray:
    """Return a smooth function in which each variable matters less than the one before."""
    return np.sin(6 * X + np.roll(X, 1, axis=-1)) @ (1 / np.arange(1, X.shape[-1] + 1))


def data(n: int, d: int, device: str):
    import torch

    X = np.random.default_rng(0).random((n, d))
    return torch.tensor(X, device=device), torch.tensor(function(X)[:, None], device=device)


def timed(work) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def scale(n: int, d: int, samples: int | None, device: str) -> Row:
    """Return the wall time of each stage, and the process's peak memory after it."""
    X, Y = data(n, d, device)
    kgdet.Kriging(X[:5], Y[:5]).fit()
    model, points = kgdet.Kriging(X, Y, num_samples=samples), data(PREDICTIONS, d, device)[0]
    strategy = kgdet.Strategy(hyperparameters="slice" if samples else "mle")
    optimizer = kgdet.Optimizer([(0, 1)] * d, x0=X, y0=Y, seed=0, strategy=strategy, device=device)

    def step() -> None:
        x = optimizer.ask()
        optimizer.tell(x, function(x))

    def stage(work) -> tuple[float, float]:
        return rounded(timed(work), 2), round(peak_megabytes() / 1000, 2)

    works = [model.fit, lambda: model.marginals(points)[1].cpu(), step, step]
    return {"seconds and gigabytes": list(map(stage, works))}


def small_run() -> float:
    f = kgdet.problems.Hartmann()
    return min(timed(lambda: kgdet.minimize(f, f.bounds, 60, seed=0)) for _ in range(4))


def fit(n: int) -> float:
    X, Y = data(n, 6, "cpu")
    return min(timed(lambda: kgdet.Kriging(X, Y).fit()) for _ in range(2))


def in_processes(count: int, env: dict[str, str], work, *arguments) -> list:
    with ProcessPoolExecutor(count, env=env) as pool:
        return [future.result() for future in [pool.submit(work, *arguments) for _ in range(count)]]


SETUPS = {
    "One thread": (1, ONE_THREAD),
    "Default threads": (1, {}),
    "Two at once, default threads": (2, {}),
}
WORKS = {"Hartmann, 60 evaluations": small_run, "Fit, 2500 × 6": partial(fit, 2500)}


def threads(work: str) -> Row:
    return {
        title: rounded(max(in_processes(*setup, WORKS[work])), 3) for title, setup in SETUPS.items()
    }


def size(n: int, d: int, samples: int | None, device: str) -> Row:
    return in_processes(1, ONE_THREAD, scale, n, d, samples, device)[0]


def sizes_table(rows: list[Row]) -> str:
    lines = [
        [
            "{n} × {d}".format(**row) + (f", {row['samples']} θ" if row["samples"] else ""),
            *("{:g} s, {:.2f} GB".format(*stage) for stage in row["seconds and gigabytes"]),
        ]
        for row in rows
    ]
    return markdown(
        ["n × d", "Fit", f"{PREDICTIONS:,} predictions", "First step", "Next step"], lines
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--tables", nargs="+", default=["sizes", "threads"])
    parser.add_argument("--out", type=Path, default=RESULTS / "scaling.jsonl")
    args = parser.parse_args()
    ours = (args.out, args.device) == (parser.get_default("out"), "cpu")
    show = partial(publish, "evidence/speed") if ours else lambda _, text: print(text)
    with ThreadPoolExecutor(1) as in_turn:
        if "sizes" in args.tables:
            jobs = [{"n": n, "d": d, "samples": h, "device": args.device} for n, d, h in SIZES]
            fill(args.out, size, jobs, executor=in_turn)
            show(
                "sizes",
                sizes_table([r for r in read_rows(args.out) if r.get("device") == args.device]),
            )
        if "threads" in args.tables and args.device == "cpu":
            fill(args.out, threads, [{"work": work} for work in WORKS], executor=in_turn)
            lines = [list(row.values()) for row in read_rows(args.out) if "work" in row]
            show("threads", markdown(["Wall seconds", *SETUPS], lines))


if __name__ == "__main__":
    main()
