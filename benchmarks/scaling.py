"""Time and memory at large sizes, and with torch's own threads: `python -m benchmarks.scaling`.

Each measurement has a process of its own, so that its peak memory and its threads are its own.
"""

import argparse
import resource
import sys
import time
from functools import partial

import numpy as np
from loky import ProcessPoolExecutor

import kgdet
from benchmarks.harness import ONE_THREAD, markdown, publish, rounded

SIZES = [(250, 10, None), (250, 100, None), (2500, 10, None), (2500, 100, None), (250, 10, 100)]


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


def scale(n: int, d: int, samples: int | None, device: str) -> list[str]:
    """Return the wall time of each stage, and the process's peak memory after it."""
    X, Y = data(n, d, device)
    kgdet.Kriging(X[:5], Y[:5]).fit()
    model, points = kgdet.Kriging(X, Y, num_samples=samples), data(100_000, d, device)[0]
    strategy = kgdet.Strategy(hyperparameters="slice" if samples else "mle")
    optimizer = kgdet.Optimizer([(0, 1)] * d, x0=X, y0=Y, seed=0, strategy=strategy, device=device)

    def step() -> None:
        x = optimizer.ask()
        optimizer.tell(x, function(x))

    def stage(work) -> str:
        took, peak = timed(work), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return f"{rounded(took, 2):g} s, {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB"

    works = [model.fit, lambda: model.marginals(points)[1].cpu(), step, step]
    return [f"{n} × {d}" + (f", {samples} θ" if samples else ""), *map(stage, works)]


def small_run() -> float:
    f = kgdet.problems.Hartmann()
    return min(timed(lambda: kgdet.minimize(f, f.bounds, 60, seed=0)) for _ in range(4))


def fit(n: int) -> float:
    X, Y = data(n, 6, "cpu")
    return min(timed(lambda: kgdet.Kriging(X, Y).fit()) for _ in range(2))


def in_processes(count: int, env: dict[str, str], work, *arguments) -> list:
    with ProcessPoolExecutor(count, env=env) as pool:
        return [future.result() for future in [pool.submit(work, *arguments) for _ in range(count)]]


def threads_table() -> str:
    setups = [(1, ONE_THREAD), (1, {}), (2, {})]
    works = {
        "Hartmann, 60 evaluations": small_run,
        "Fit, 1200 × 6": partial(fit, 1200),
        "Fit, 2500 × 6": partial(fit, 2500),
    }
    lines = [
        [title, *(f"{max(in_processes(*setup, work)):.2f}" for setup in setups)]
        for title, work in works.items()
    ]
    header = ["Wall seconds", "One thread", "Default threads", "Two at once, default threads"]
    return markdown(header, lines)


def sizes_table(device: str) -> str:
    lines = [in_processes(1, ONE_THREAD, scale, *size, device)[0] for size in SIZES]
    return markdown(["n × d", "Fit", "100,000 predictions", "First step", "Next step"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--tables", nargs="+", default=["sizes", "threads"])
    args = parser.parse_args()
    if args.device != "cpu":
        print(sizes_table(args.device))
        return
    for name in args.tables:
        publish("speed", name, sizes_table("cpu") if name == "sizes" else threads_table())


if __name__ == "__main__":
    main()
