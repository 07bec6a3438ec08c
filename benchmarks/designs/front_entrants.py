"""The entrants on several objectives, each as `run(f, problem, start, budget, seed)`.

None is told a reference point.
"""

import warnings

import numpy as np

from benchmarks.common import peers


def kgdet(f, problem, start, budget, seed) -> None:
    formulas = {"objective": problem.objectives, "constraints": problem.constraints}
    peers.kgdet(f, problem.bounds, start, budget, seed, **formulas)


def optuna(f, problem, start, budget, seed) -> None:
    import optuna

    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * len(problem.objectives))
    for x in start:
        study.enqueue_trial({f"x{i}": float(value) for i, value in enumerate(x)})

    def objective(trial) -> list[float]:
        outputs = f(peers.suggested(trial, problem.bounds))
        for name, excess in zip(problem.limits, problem.excesses(outputs), strict=True):
            trial.set_constraint(name, excess)
        return problem.values(outputs)

    study.optimize(objective, n_trials=budget)


def botorch(f, problem, start, budget, seed) -> None:
    """Run qLogEHVI on a model of each output, with the least fixed noise.

    To be affordable it takes 64 draws, and 10 restarts from 512 points, of 50 iterations and with
    no second try. Each limit is smoothed over a hundredth of its own output's deviation.
    Nothing is noisy, so the partition is of the observed front, which spares the dearer qLogNEHVI.
    Each step infers the reference point from it or, while no point is feasible, from all points.
    """
    import torch
    from botorch.acquisition.multi_objective import IdentityMCMultiOutputObjective, logei
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import ModelListGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
    from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
    from gpytorch.mlls import SumMarginalLogLikelihood

    def observe(x: np.ndarray) -> list[float]:
        outputs = f(x)
        return [-value for value in problem.values(outputs)] + problem.excesses(outputs)

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    box, X = torch.tensor(problem.bounds, dtype=torch.float64).T, torch.tensor(start)
    Y, m = box.new_tensor([observe(x) for x in start]), len(problem.objectives)
    limits = [lambda Z, i=i: Z[..., i] for i in range(m, Y.shape[1])]
    while len(X) < budget:
        gp = ModelListGP(*(peers.single_task_gp(X, y, box) for y in Y.split(1, dim=1)))
        fit_gpytorch_mll(SumMarginalLogLikelihood(gp.likelihood, gp))
        feasible = Y[(Y[:, m:] <= 0).all(dim=1), :m]
        seen = feasible if len(feasible) else Y[:, :m]
        reference = infer_reference_point(seen[is_non_dominated(seen)])
        score = logei.qLogExpectedHypervolumeImprovement(
            gp,
            reference,
            FastNondominatedPartitioning(reference, feasible),
            SobolQMCNormalSampler(torch.Size([64])),
            IdentityMCMultiOutputObjective(list(range(m))),
            limits or None,
            eta=1e-2 * Y[:, m:].std(dim=0) if limits else 1e-2,
        )
        x, _ = optimize_acqf(
            score, box, 1, 10, 512, {"maxiter": 50}, retry_on_optimization_warning=False
        )
        X, Y = torch.cat([X, x]), torch.cat([Y, box.new_tensor([observe(x[0].numpy())])])


def evolve(many, problem, start, budget, seed) -> None:
    """Run pymoo's NSGA-II with the start as its population. `many` takes rows of points."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.core.problem import Problem
    from pymoo.optimize import minimize

    class Task(Problem):
        def _evaluate(self, X, out, *args, **kwargs):
            outputs = many(X)
            out["F"] = np.transpose(problem.values(outputs))
            if problem.limits:
                out["G"] = np.transpose(problem.excesses(outputs))

    low, high = np.transpose(problem.bounds)
    task = Task(len(low), len(problem.objectives), len(problem.limits), xl=low, xu=high)
    minimize(task, NSGA2(len(start), sampling=start), ("n_eval", budget), seed=seed)


def stacked(results: list[dict]) -> dict:
    return {name: np.array([outputs[name] for outputs in results]) for name in results[0]}


def nsga2(f, problem, start, budget, seed) -> None:
    evolve(lambda X: stacked([f(x) for x in X]), problem, start, budget, seed)


ENTRANTS = {"kgdet": kgdet, "optuna": optuna, "botorch": botorch, "nsga2": nsga2}
