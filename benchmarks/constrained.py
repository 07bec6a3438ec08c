"""Constrained engineering designs beside BoTorch: `python -m benchmarks.constrained`."""

import argparse
import math
import warnings

import numpy as np
import torch
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogProbabilityOfFeasibility,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.test_functions import synthetic
from gpytorch.mlls import SumMarginalLogLikelihood

import kgdet
from benchmarks.harness import (
    RESULTS,
    Row,
    fill,
    latin_hypercube,
    markdown,
    publish,
    read_rows,
    rounded,
)
from benchmarks.peers import single_task_gp

PROBLEMS = ("PressureVessel", "WeldedBeamSO", "TensionCompressionString")
BUDGET = 30
TABLE = RESULTS / "constrained.jsonl"


def botorch(f, bounds, start: np.ndarray, seed: int) -> np.ndarray:
    """Return the rows (y, g1, …) that constrained LogEI evaluates."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    box, X = torch.tensor(bounds, dtype=torch.float64).T, torch.tensor(start)
    Y = torch.tensor(np.array([f(x) for x in start]))
    limits = dict.fromkeys(range(1, Y.shape[1]), (None, 0.0))
    while len(X) < BUDGET:
        model = ModelListGP(*(single_task_gp(X, y, box) for y in Y.split(1, dim=1)))
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        feasible = Y[(Y[:, 1:] <= 0).all(dim=1), 0]
        if len(feasible):
            policy = LogConstrainedExpectedImprovement(model, feasible.min(), 0, limits, False)
        else:
            policy = LogProbabilityOfFeasibility(model, limits)
        x, _ = optimize_acqf(policy, box, q=1, num_restarts=10, raw_samples=512)
        X, Y = torch.cat([X, x]), torch.cat([Y, torch.tensor(f(x[0].numpy()))[None]])
    return Y.numpy()


def run(optimiser: str, problem: str, seed: int) -> Row:
    task = getattr(synthetic, problem)()
    bounds = task.bounds.T.tolist()

    def f(x: np.ndarray) -> np.ndarray:
        X = torch.tensor(x)[None].clamp(*task.bounds)
        return np.append(task.evaluate_true(X), -task.evaluate_slack_true(X))

    start = latin_hypercube(bounds, seed)
    if optimiser == "kgdet":
        k = task.num_constraints
        best = kgdet.minimize(f, bounds, BUDGET, x0=start, seed=seed, n_constraints=k).fun
    else:
        Y = botorch(f, bounds, start, seed)
        best = min(Y[(Y[:, 1:] <= 0).all(axis=1), 0], default=math.nan)
    return {"best": None if math.isnan(best) else rounded(best)}


def table(rows: list[Row]) -> str:
    lines = []
    for problem in PROBLEMS:
        ours, theirs = (
            {
                row["seed"]: row["best"] or math.inf
                for row in rows
                if (row["optimiser"], row["problem"]) == (optimiser, problem)
            }
            for optimiser in ("kgdet", "botorch")
        )
        seeds = ours.keys() & theirs.keys()
        medians = [f"{np.median([best[seed] for seed in seeds]):.4g}" for best in (ours, theirs)]
        wins = sum(ours[seed] < theirs[seed] for seed in seeds)
        lines.append([problem, *medians, f"{wins} of {len(seeds)}"])
    return markdown(["Problem", "kgdet", "Constrained LogEI", "Seeds that kgdet wins"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    jobs = [
        {"optimiser": optimiser, "problem": problem, "seed": seed}
        for seed in range(args.seeds)
        for problem in PROBLEMS
        for optimiser in ("kgdet", "botorch")
    ]
    fill(TABLE, run, jobs, args.workers)
    publish("studies", "constrained", table(read_rows(TABLE)))


if __name__ == "__main__":
    main()
