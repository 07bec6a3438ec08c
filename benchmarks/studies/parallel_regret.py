"""Regret against wall time with several workers.

The clock is simulated: each evaluation takes from 0.5 to 1.5 rounds, and a free worker asks
at once.
"""

import argparse
import heapq
import warnings
from pathlib import Path

import numpy as np

from benchmarks.common import peers
from benchmarks.common.harness import RESULTS, Row, fill, latin_hypercube, rounded
from benchmarks.problems import suite

WORKERS = (1, 4, 8)
TABLE = RESULTS / "parallel_regret.jsonl"


def kgdet(task: suite.Task, start: np.ndarray, seed: int):
    """Each of these returns `ask() -> (ticket, x)` and `tell(ticket, y)`."""
    import kgdet

    optimizer = kgdet.Optimizer(task.bounds, budget=task.budget, x0=start, seed=seed)
    return lambda: 2 * (optimizer.ask(),), optimizer.tell


def optuna(task: suite.Task, start: np.ndarray, seed: int):
    study = peers.optuna_study(start, seed)

    def ask():
        trial = study.ask()
        return trial, peers.suggested(trial, task.bounds)

    return ask, study.tell


def botorch(task: suite.Task, start: np.ndarray, seed: int):
    import torch
    from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    box, points, values = torch.tensor(task.bounds, dtype=torch.float64).T, [], {}

    def choose() -> np.ndarray:
        X = box.new_tensor(np.array(points))
        Y = -box.new_tensor(list(values.values())).unsqueeze(-1)
        model = peers.single_task_gp(X[list(values)], Y, box)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if pending := [i for i in range(len(X)) if i not in values]:
            policy = qLogExpectedImprovement(model, Y.max(), X_pending=X[pending])
        else:
            policy = LogExpectedImprovement(model, Y.max())
        return optimize_acqf(policy, box, q=1, num_restarts=10, raw_samples=512)[0][0].numpy()

    def ask():
        points.append(start[len(points)] if len(points) < len(start) else choose())
        return len(points) - 1, points[-1]

    return ask, values.__setitem__


OPTIMISERS = {optimiser.__name__: optimiser for optimiser in (kgdet, optuna, botorch)}


def run(optimiser: str, problem: str, workers: int, seed: int) -> Row:
    """Return each [round, regret] at which the regret fell, and the last round."""
    task, rng = suite.load(problem), np.random.default_rng(seed)
    ask, tell = OPTIMISERS[optimiser](task, latin_hypercube(task.bounds, seed), seed)
    now, asked, running, falls = 0.0, 0, [], []
    while asked < task.budget or running:
        while len(running) < workers and asked < task.budget:
            heapq.heappush(running, (now + rng.uniform(0.5, 1.5), *ask()))
            asked += 1
        now, ticket, x = heapq.heappop(running)
        tell(ticket, y := float(task.f(x)))
        if not falls or y - task.optimum < falls[-1][1]:
            falls.append([round(now, 2), rounded(y - task.optimum, 4)])
    return {"rounds": round(now, 2), "falls": falls}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimisers", nargs="+", default=list(OPTIMISERS))
    parser.add_argument("--problems", nargs="+", default=list(suite.REPORTED))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = [
        {"optimiser": optimiser, "problem": problem, "workers": workers, "seed": seed}
        for seed in range(args.seeds)
        for problem in args.problems
        for workers in WORKERS
        for optimiser in args.optimisers
    ]
    fill(args.out, run, jobs)


if __name__ == "__main__":
    main()
