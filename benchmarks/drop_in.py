"""BoTorch's batch loop, with and without our two classes: `python -m benchmarks.drop_in`."""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.utils import compute_best_feasible_objective
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import kgdet
from benchmarks import constrained, peers, suite
from benchmarks.harness import RESULTS, Row, fill, latin_hypercube, rounded

TABLE = RESULTS / "drop_in.jsonl"
Q, DRAWS = 4, 128
EFFORT = {
    "num_restarts": 4,
    "raw_samples": 256,
    "options": {"maxiter": 50},
    "retry_on_optimization_warning": False,
}
# The model, and whether the acquisition function is ours.
LOOPS = {"stock": (False, False), "ours": (True, True), "model only": (True, False)}


@dataclass(frozen=True)
class Problem:
    """A function from a point to its outputs, and what to minimise of them."""

    outputs: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]
    optimum: float
    budget: int
    cost: Callable[[Tensor], Tensor] | None = None  # by default the first, with the others ≤ 0


def plain(name: str) -> Problem:
    task = suite.load(name)
    return Problem(lambda x: np.array([task.f(x)]), task.bounds, task.optimum, task.budget)


def design(name: str) -> Problem:
    return Problem(*constrained.load(name), constrained.optimum(name), 30)


def pollutant() -> Problem:
    """Calibrate Bliznyuk's model of two spills to 12 concentrations."""
    s, t = np.meshgrid([0.0, 1.0, 2.5], [15.0, 30.0, 45.0, 60.0])

    def concentrations(x: np.ndarray) -> np.ndarray:
        mass, diffusion, place, delay = x

        def spill(s: np.ndarray, t: np.ndarray) -> np.ndarray:
            return mass / np.sqrt(4 * np.pi * diffusion * t) * np.exp(-(s**2) / (4 * diffusion * t))

        return (spill(s, t) + (t > delay) * spill(s - place, np.abs(t - delay))).ravel()

    measured = torch.tensor(concentrations(np.array([10, 0.07, 1.505, 30.1525])))
    bounds = [(7.0, 13.0), (0.02, 0.12), (0.01, 3.0), (30.01, 30.295)]
    return Problem(concentrations, bounds, 0.0, 26, lambda y: (y - measured).square().sum(-1))


def langermann() -> Problem:
    """Langermann's function, of the squared distances to its five centres."""
    centres = np.array([[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]])
    weights = torch.tensor([1.0, 2.0, 5.0, 2.0, 3.0])

    def cost(y: Tensor) -> Tensor:
        return (weights * (-y / math.pi).exp() * (math.pi * y).cos()).sum(-1)

    return Problem(lambda x: ((x - centres) ** 2).sum(-1), [(0.0, 10.0)] * 2, -4.1558093, 26, cost)


def rosenbrock() -> Problem:
    """Rosenbrock's function of four variables, as a sum of six squares."""

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.r_[10 * (x[1:] - x[:-1] ** 2), x[:-1] - 1]

    return Problem(residuals, [(-2.0, 2.0)] * 4, 0.0, 26, lambda y: y.square().sum(-1))


CONSTRAINED = {name: partial(design, name) for name in constrained.PROBLEMS}
COMPOSITE = {"pollutant": pollutant, "Langermann": langermann, "Rosenbrock": rosenbrock}


@cache
def load(name: str) -> Problem:
    return (CONSTRAINED | COMPOSITE).get(name, partial(plain, name))()


def batch_loop(problem: Problem, loop: str, seed: int, budget: int) -> Tensor:
    """Return the cost of each point, which is infinite if it is infeasible."""
    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    low, high = np.transpose(problem.bounds)
    cube = torch.tensor([[0.0], [1.0]], dtype=torch.float64).expand(2, len(low))

    def evaluate(X: Tensor) -> Tensor:
        Y = torch.tensor(np.array([problem.outputs(low + u * (high - low)) for u in X.numpy()]))
        return Y if problem.cost else torch.cat([-Y[:, :1], Y[:, 1:]], -1)

    def gain(Y: Tensor, X: Tensor | None = None) -> Tensor:
        return -problem.cost(Y) if problem.cost else Y[..., 0]

    X = torch.tensor((latin_hypercube(problem.bounds, seed) - low) / (high - low))
    Y, objective = evaluate(X), GenericMCObjective(gain)
    limits = [] if problem.cost else [lambda Y, i=i: Y[..., i] for i in range(1, Y.shape[1])]
    options = {"objective": objective, "constraints": limits or None} if Y.shape[1] > 1 else {}
    our_model, our_policy = LOOPS[loop]
    while len(X) < budget:
        model = kgdet.AdaptiveKriging(X, Y) if our_model else peers.single_task_gp(X, Y, cube)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        sampler = SobolQMCNormalSampler(torch.Size([DRAWS]))
        if our_policy:
            score = kgdet.qAlternatingKGCP(model, sampler=sampler, **options)
        else:
            best = compute_best_feasible_objective(
                Y, gain(Y), limits or None, model, objective, None, X
            )
            score = qLogExpectedImprovement(model, best, sampler, **options)
        batch, _ = optimize_acqf(score, cube, q=min(Q, budget - len(X)), **EFFORT)
        X, Y = torch.cat([X, batch]), torch.cat([Y, evaluate(batch)])
    return -gain(Y).masked_fill((Y[:, 1 : 1 + len(limits)] > 0).any(-1), -math.inf)


@cache
def warm_up(loop: str) -> None:
    """Pay for imports and first calls outside the clock."""
    batch_loop(load("branin"), loop, 0, 12)


def run(loop: str, problem: str, seed: int) -> Row:
    task = load(problem)
    warm_up(loop)
    began = time.process_time()
    regret = float(batch_loop(task, loop, seed, task.budget).min()) - task.optimum
    seconds = rounded(time.process_time() - began, 3)
    return {"regret": rounded(regret) if regret < math.inf else None, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", nargs="+", default=list(LOOPS))
    parser.add_argument(
        "--problems", nargs="+", default=[*suite.REPORTED, *CONSTRAINED, *COMPOSITE]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=range(10))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--out", type=Path, default=TABLE)
    args = parser.parse_args()
    jobs = [
        {"loop": loop, "problem": problem, "seed": seed}
        for seed in args.seeds
        for problem in args.problems
        for loop in args.loops
    ]
    fill(args.out, run, jobs, args.workers)


if __name__ == "__main__":
    main()
