"""BoTorch's batch loop, with and without our two classes."""

import math
import time
import warnings
from functools import cache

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
from benchmarks.common import contest, peers
from benchmarks.common.contest import by_seed, cell, lower, median, not_behind, verdict
from benchmarks.common.harness import FLOOR, RESULTS, Row, latin_hypercube, markdown, rounded
from benchmarks.problems import suite
from benchmarks.problems.drop_in_problems import REPORTED, TUNING, Problem, load

TABLE = RESULTS / "drop_in.jsonl"
Q, DRAWS = 4, 128
EFFORT = {
    "num_restarts": 4,
    "raw_samples": 256,
    "options": {"maxiter": 50},
    "retry_on_optimization_warning": False,
}
LOOPS = ("stock", "ours")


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
    warps = {"maximize": [True] + [False] * len(limits)} if limits else {}
    while len(X) < budget:
        if loop == "ours":
            model = kgdet.AdaptiveKriging(X, Y, **warps)
        else:
            model = peers.single_task_gp(X, Y, cube)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        sampler = SobolQMCNormalSampler(torch.Size([DRAWS]))
        if loop == "ours":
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


def run(entrant: str, problem: str, seed: int) -> Row:
    task = load(problem)
    warm_up(entrant)
    began = time.process_time()
    regret = float(batch_loop(task, entrant, seed, task.budget).min()) - task.optimum
    seconds = rounded(time.process_time() - began, 3)
    return {"regret": rounded(regret) if regret < math.inf else None, "seconds": seconds}


def report(rows: list[Row], problems: list[str]) -> str:
    def regrets(entrant: str, problem: str) -> dict[int, float]:
        return {s: max(r, FLOOR) for s, r in by_seed(rows, entrant, problem, "regret").items()}

    def seconds(entrant: str, problem: str) -> dict[int, float]:
        return by_seed(rows, entrant, problem, "seconds")

    def targets(kind: str, names: list[str]) -> list:
        ours, stock = (sum(median(seconds(who, p)) for p in names) for who in ("ours", "stock"))
        below, level = (
            contest.against(regrets, "ours", ["stock"], names, test) for test in (lower, not_behind)
        )
        in_time = "met" if ours <= stock else "**missed**"
        return [
            verdict(f"{kind}: a lower median on 70%", below, 0.7),
            verdict(f"{kind}: clearly higher on none", level),
            [f"{kind}: in no more time", in_time, f"{ours / stock:.2f} of the stock loop's", ""],
        ]

    lines = [
        [name]
        + [cell(regrets(who, name)) for who in LOOPS]
        + [cell(seconds(who, name), ".3g") for who in LOOPS]
        for name in problems
    ]
    header = [
        "Problem",
        "Regret, stock",
        "Regret, ours",
        "Seconds, stock",
        "Seconds, ours",
    ]
    plain = [name for name in problems if name not in REPORTED | TUNING]
    kinds = {"Plain": plain, "Constrained and composite": [p for p in problems if p not in plain]}
    verdicts = [line for kind, names in kinds.items() if names for line in targets(kind, names)]
    return f"{markdown(header, lines)}\n{markdown(contest.VERDICTS, verdicts)}"


def main() -> None:
    args = contest.arguments(
        __doc__, LOOPS, suite.REPORTED | REPORTED, suite.TUNING | TUNING, TABLE
    )
    contest.play(args, run)
    contest.show(args, "evidence/drop_in", "batches", report)


if __name__ == "__main__":
    main()
