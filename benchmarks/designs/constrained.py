"""Constrained engineering designs beside BoTorch and COBYQA."""

import argparse
import itertools
import math
import warnings
from functools import cache
from pathlib import Path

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
from scipy.optimize import minimize

import kgdet
from benchmarks.common import peers
from benchmarks.common.harness import (
    RESULTS,
    Row,
    fill,
    latin_hypercube,
    markdown,
    publish,
    read_rows,
    rounded,
)
from benchmarks.designs import ablation

PROBLEMS = {
    "pressure vessel": synthetic.PressureVessel,
    "welded beam": synthetic.WeldedBeamSO,
    "spring": synthetic.TensionCompressionString,
}
NAMES = {
    "kgdet": "kgdet",
    "linear": "kgdet with no log scale",
    "botorch": "Constrained LogEI",
    "cobyqa": "COBYQA",
}
PER_VARIABLE = 15
PLATE = 0.0625  # the vessel's first two variables are thicknesses, in multiples of this
TABLE = RESULTS / "constrained.jsonl"


@cache
def load(problem: str):
    """Return the function from x to (y, g1, …), and its bounds."""
    task = PROBLEMS[problem]()

    def f(x: np.ndarray) -> np.ndarray:
        X = torch.tensor(x, dtype=torch.float64)[None].clamp(*task.bounds)
        if problem == "pressure vessel":
            # BoTorch rounds these in the objective alone, which lets a thin plate pass as thick.
            X[:, :2] = (X[:, :2] / PLATE).round() * PLATE
        return np.append(task.evaluate_true(X), -task.evaluate_slack_true(X))

    return f, [tuple(ends) for ends in task.bounds.T.tolist()]


@cache
def optimum(problem: str) -> float:
    """Return the best of many SLSQP searches, which is below some of the published values."""
    f, bounds = load(problem)
    low, high = np.transpose(bounds)
    starts, held = np.random.default_rng(0).random((30, len(low))), [()]
    if problem == "pressure vessel":
        starts, held = (
            starts[:1, 2:],
            PLATE * np.array([*itertools.product(range(12, 17), range(6, 9))]),
        )
    scale, found = np.abs(f((low + high) / 2)) + 1e-9, []
    for plates, start in itertools.product(held, starts):

        def at(u, plates=plates):
            free = slice(len(plates), None)
            return f(np.r_[plates, low[free] + u * (high - low)[free]]) / scale

        limits = {"type": "ineq", "fun": lambda u, at=at: -at(u)[1:]}
        box = [(0, 1)] * len(start)
        end = at(
            minimize(lambda u, at=at: at(u)[0], start, bounds=box, constraints=limits, tol=1e-13).x
        )
        found += [end[0] * scale[0]] if end[1:].max() < 1e-9 else []
    return min(found)


def botorch(f, bounds, start: np.ndarray, budget: int, seed: int) -> None:
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    box, X = torch.tensor(bounds, dtype=torch.float64).T, torch.tensor(start)
    Y = torch.tensor(np.array([f(x) for x in start]))
    limits = dict.fromkeys(range(1, Y.shape[1]), (None, 0.0))
    while len(X) < budget:
        model = ModelListGP(*(peers.single_task_gp(X, y, box) for y in Y.split(1, dim=1)))
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        feasible = Y[(Y[:, 1:] <= 0).all(dim=1), 0]
        if len(feasible):
            policy = LogConstrainedExpectedImprovement(model, feasible.min(), 0, limits, False)
        else:
            policy = LogProbabilityOfFeasibility(model, limits)
        x, _ = optimize_acqf(policy, box, q=1, num_restarts=10, raw_samples=512)
        X, Y = torch.cat([X, x]), torch.cat([Y, torch.tensor(f(x[0].numpy()))[None]])


def run(optimiser: str, problem: str, seed: int) -> Row:
    (simulate, bounds), results = load(problem), []
    start, budget = latin_hypercube(bounds, seed), PER_VARIABLE * len(bounds)

    def f(x: np.ndarray) -> np.ndarray:
        results.append(simulate(x))
        return results[-1]

    if optimiser in ("kgdet", "linear"):
        if problem == "pressure vessel":
            start[:, :2] = (start[:, :2] / PLATE).round() * PLATE
            bounds = [kgdet.Real(*ends, step=PLATE) for ends in bounds[:2]] + bounds[2:]
        count = len(simulate(start[0])) - 1
        strategy = ablation.strategy(log_scale=optimiser == "kgdet")
        peers.kgdet(f, bounds, start, budget, seed, n_constraints=count, strategy=strategy)
    else:
        {"botorch": botorch, "cobyqa": peers.cobyqa}[optimiser](f, bounds, start, budget, seed)
    feasible = [y for y, *g in results[:budget] if max(g) <= 0]
    return {"best": rounded(min(feasible), 7) if feasible else None}


def table(rows: list[Row]) -> str:
    def cell(optimiser: str, problem: str) -> str:
        chosen = [row for row in rows if (row["optimiser"], row["problem"]) == (optimiser, problem)]
        excess = np.median([row["best"] or math.inf for row in chosen]) / optimum(problem) - 1
        share = (
            f"{100 * excess:.2g}%"
            if excess < 1
            else f"{excess:.0%}"
            if excess < math.inf
            else "none"
        )
        return f"{share} ({len(chosen)})"

    entrants = [who for who in NAMES if any(row["optimiser"] == who for row in rows)]
    lines = [
        [problem, f"{optimum(problem):.6g}", *(cell(who, problem) for who in entrants)]
        for problem in PROBLEMS
    ]
    return markdown(["Problem", "Optimum", *map(NAMES.get, entrants)], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimisers", nargs="+", default=list(NAMES))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = [
        {"optimiser": optimiser, "problem": problem, "seed": seed}
        for seed in range(args.seeds)
        for problem in PROBLEMS
        for optimiser in args.optimisers
    ]
    fill(args.out, run, jobs, args.workers)
    if args.out == TABLE:
        publish("evidence/studies", "constrained", table(read_rows(TABLE)))


if __name__ == "__main__":
    main()
