"""Time kgdet beside its peers, in one run on one thread.

Rows that exist are kept, so give a new `--out` for another machine or device.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from botorch import acquisition
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import kgdet
from benchmarks.common import peers
from benchmarks.common.harness import RESULTS, Row, fill, markdown, publish, read_rows, rounded
from benchmarks.designs import race
from benchmarks.problems import suite


def seconds(work: Callable[[], object], device: str, repeats: int = 1) -> float:
    """Return CPU seconds for each call; on a GPU, where the CPU only waits, wall seconds."""
    clock = time.process_time if device == "cpu" else time.perf_counter
    began = clock()
    for _ in range(repeats):
        work()
    if device != "cpu":
        torch.accelerator.synchronize()
    return rounded((clock() - began) / repeats, 3)


def sample(n: int, d: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return random points of the unit cube, and a test problem's values at them."""
    name = {2: "Schwefel", 6: "Hartmann", 10: "Truss"}[d]
    problem = getattr(kgdet.problems, name)()
    X = np.random.default_rng(seed).random((n, d))
    low, high = np.transpose(problem.bounds)
    y = np.array([problem(low + x * (high - low)) for x in X])
    return X, y if problem.maximize else -y


def tensors(X: np.ndarray, y: np.ndarray, device: str) -> tuple[torch.Tensor, ...]:
    box = [[0.0] * X.shape[1], [1.0] * X.shape[1]]
    return tuple(torch.tensor(a, dtype=torch.float64, device=device) for a in (X, y[:, None], box))


def fitted(name: str, X: torch.Tensor, Y: torch.Tensor, box: torch.Tensor):
    if name == "Kriging":
        return kgdet.Kriging(X, Y).fit()
    model = peers.single_task_gp(X, Y, box)
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def whole_run(case: str, who: str, seed: int, device: str) -> Row:
    optimiser = peers.OPTIMISERS[who]
    if device != "cpu" and who in ("kgdet", "drop-in", "botorch"):
        optimiser = partial(optimiser, device=device)
    return race.measure(optimiser, suite.load(case), seed)


def cold_fit(case: str, who: str, seed: int, device: str) -> Row:
    n, d = map(int, case.split(" × "))
    (X, y), (test_X, test_y) = sample(n, d, seed), sample(300, d, 999)
    data, points, models = tensors(X, y, device), tensors(test_X, test_y, device)[0], []
    if who == "libKriging":
        import pylibkriging

        took = seconds(lambda: models.append(pylibkriging.Kriging(y, X, "matern5_2")), "cpu")
        mean = models[0].predict(test_X, False, False, False)[0]
    else:
        took = seconds(lambda: models.append(fitted(who, *data)), device)
        mean = models[0].posterior(points).mean.numpy(force=True)
    error = np.sqrt(np.mean((mean.ravel() - test_y) ** 2)) / test_y.std()
    return {"seconds": took, "error": rounded(error, 3)}


def policy(name: str, model, Y: torch.Tensor):
    if name == "qKnowledgeGradient":
        return acquisition.qKnowledgeGradient(model)
    return (getattr(kgdet, name, None) or getattr(acquisition, name))(model, best_f=Y.max())


def value_and_gradient(case: str, who: str, seed: int, device: str) -> Row:
    X, Y, box = tensors(*sample(40, 6, seed), device)
    score = policy(who, fitted(case, X, Y, box), Y)
    points = torch.rand(10, 1, 6, dtype=X.dtype, device=device, requires_grad=True)
    score(points)
    return {
        "seconds": seconds(lambda: torch.autograd.grad(score(points).sum(), points), device, 50)
    }


def search(case: str, who: str, seed: int, device: str) -> Row:
    X, Y, box = tensors(*sample(40, 6, seed), device)
    score = policy(who, fitted("Kriging" if who == "LogKGCP" else "SingleTaskGP", X, Y, box), Y)
    work = partial(optimize_acqf, score, box, q=1, num_restarts=10, raw_samples=512)
    return {"seconds": seconds(work, device)}


def step(case: str, who: str, seed: int, device: str) -> Row:
    """Time the six steps up to the given size, in the course of a run."""
    n, problem = int(case.removeprefix("n = ")), kgdet.problems.Hartmann()
    past = kgdet.minimize(problem, problem.bounds, n - 8, seed=seed)
    strategy = kgdet.Strategy(hyperparameters=who)
    optimizer = kgdet.Optimizer(
        problem.bounds, x0=past.X, y0=past.y, seed=seed, strategy=strategy, device=device
    )

    def advance() -> None:
        x = optimizer.ask()
        optimizer.tell(x, problem(x))

    seconds(advance, device, 2)
    return {"seconds": seconds(advance, device, 6)}


RUNS, FITS = (
    ("branin", "hartmann", "schwefel"),
    ("40 × 6", "100 × 2", "250 × 10", "1000 × 6"),
)
MODELS = ("Kriging", "SingleTaskGP")
# The work, its cases with their numbers of seeds, ours, and theirs.
COMPARISONS = [
    (whole_run, dict(zip(RUNS, (10, 5, 5), strict=True)), "kgdet", ("botorch", "optuna", "egobox")),
    (whole_run, dict(zip(RUNS, (10, 5, 5), strict=True)), "drop-in", ("botorch",)),
    (
        cold_fit,
        dict(zip(FITS, (10, 10, 5, 3), strict=True)),
        "Kriging",
        ("SingleTaskGP", "libKriging"),
    ),
    (value_and_gradient, dict.fromkeys(MODELS, 5), "KGCP", ("ExpectedImprovement",)),
    (value_and_gradient, dict.fromkeys(MODELS, 5), "LogKGCP", ("LogExpectedImprovement",)),
    (search, {"40 × 6": 30}, "LogKGCP", ("LogExpectedImprovement",)),
    (search, {"40 × 6, fewer seeds": 2}, "LogKGCP", ("qKnowledgeGradient",)),
    (step, {"n = 40": 3, "n = 100": 3}, "mle", ("slice",)),
]
WORKS = {work.__name__: work for work, *_ in COMPARISONS}


@cache
def warm_up(device: str) -> None:
    warnings.simplefilter("ignore")
    for who in ("LogKGCP", "LogExpectedImprovement"):
        search("", who, 0, device)


def run(work: str, case: str, who: str, seed: int, device: str) -> Row:
    warm_up(device)
    torch.manual_seed(seed)
    return WORKS[work](case, who, seed, device)


def table(rows: list[Row]) -> str:
    groups = defaultdict(list)
    for row in rows:
        groups[row["work"], row["case"], row["who"]].append(row)

    def mean(group: list[Row], key: str) -> float:
        return float(np.mean([row[key] for row in group]))

    lines = []
    for work, cases, ours, others in COMPARISONS:
        for other in others:
            for case in cases:
                a, b = (groups[work.__name__, case, who] for who in (ours, other))
                if not (a and b):
                    continue
                own, peer = mean(a, "seconds"), mean(b, "seconds")
                errors = f"{mean(a, 'error') / mean(b, 'error'):.2f}" if work is cold_fit else ""
                title = f"{work.__name__.replace('_', ' ')}, {case}"
                times = [f"{ours} {own:.3g}", f"{other} {peer:.3g}", f"{peer / own:.3g}"]
                lines.append([title, len(b), *times, errors])
    return markdown(["Work", "Seeds", "Seconds", "Beside", "Ratio", "Test error ratio"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--work", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--out", type=Path, default=RESULTS / "speed.jsonl")
    args = parser.parse_args()
    jobs = [
        {"work": work.__name__, "case": case, "who": who, "seed": seed, "device": args.device}
        for work, cases, ours, others in COMPARISONS
        for case, seeds in cases.items()
        for seed in range(seeds)
        for who in (ours, *others)
        if work.__name__ in args.work
    ]
    fill(args.out, run, jobs)
    text = table([row for row in read_rows(args.out) if row["device"] == args.device])
    if (args.out, args.device) == (parser.get_default("out"), "cpu"):
        publish("evidence/speed", "ratios", text)
    else:
        print(text)


if __name__ == "__main__":
    main()
