"""The entrants on whole responses, each as `run(f, problem, start, budget, seed)`."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from benchmarks.common import peers


def text(f, problem, start, budget, seed) -> None:
    formulas = {"objective": problem.objective, "constraints": problem.constraints}
    peers.kgdet(f, problem.bounds, start, budget, seed, **formulas)


def function(f, problem, start, budget, seed) -> None:
    formulas = {"objective": problem.value, "constraints": problem.limits}
    peers.kgdet(f, problem.bounds, start, budget, seed, **formulas)


def scalar(f, problem, start, budget, seed) -> None:
    """Tell kgdet only the formula's value, and each limit's largest excess."""

    def boiled_down(x):
        outputs = f(x)
        value, excess = problem.value(outputs), [limit(outputs).max() for limit in problem.limits]
        return (value, *excess) if excess else value

    peers.kgdet(boiled_down, problem.bounds, start, budget, seed, n_constraints=len(problem.limits))


def _residuals(outputs: dict) -> np.ndarray:
    return outputs["simulated"] - outputs["measured"]


def local(solve: Callable, f, problem, start, budget, seed, *, alone: bool = False) -> None:
    """Run a least-squares solver in the unit cube, and again from random points if it ends early.

    It begins at the best point of the start, all of which counts towards its budget; or, `alone`,
    at the start's first point, and pays for no other. A point asked for again costs nothing.
    """
    warnings.simplefilter("ignore")
    np.random.seed(seed)  # DFO-LS draws from NumPy's global generator
    (low, high), rng = np.transpose(problem.bounds), np.random.default_rng([seed, 2])
    known = {
        tuple((x - low) / (high - low)): _residuals(f(x)) for x in start[: 1 if alone else None]
    }

    def in_cube(u: np.ndarray) -> np.ndarray:
        if (key := tuple(np.clip(u, 0, 1))) not in known:
            if len(known) >= budget:
                raise StopIteration
            known[key] = _residuals(f(low + np.array(key) * (high - low)))
        return known[key].copy()

    first = np.array(min(known, key=lambda u: np.square(known[u]).sum()))
    while len(known) < budget:
        with suppress(StopIteration, ValueError):  # its algebra may fail where f has blown up
            solve(in_cube, first)
        first = rng.random(len(low))


def dfols(residuals: Callable, first: np.ndarray) -> None:
    """Its defaults, but that it goes on below a sum of squares of 1e-12."""
    import dfols

    box, small = (np.zeros_like(first), np.ones_like(first)), {"model.abs_tol": 1e-20}
    dfols.solve(residuals, first, bounds=box, scaling_within_bounds=True, user_params=small)


def scipy(residuals: Callable, first: np.ndarray) -> None:
    """Its defaults, but that it goes on below a gradient of 1e-8. Differences are paid for."""
    least_squares(residuals, first, bounds=(0, 1), gtol=1e-15)


def composite(f, problem, start, budget, seed) -> None:
    """Run BoTorch's loop for composite functions, with a model of each residual."""
    import torch
    from botorch.acquisition import GenericMCObjective, qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from gpytorch.mlls import ExactMarginalLogLikelihood

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    box, X = torch.tensor(problem.bounds, dtype=torch.float64).T, torch.tensor(start)
    Y = torch.tensor(np.array([_residuals(f(x)) for x in start]))
    fit = GenericMCObjective(lambda Y, X=None: -Y.square().sum(dim=-1))
    while len(X) < budget:
        noise = (1e-6 * Y.var(dim=0)).expand_as(Y)
        gp = SingleTaskGP(X, Y, noise, input_transform=Normalize(X.shape[-1], bounds=box))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(gp.likelihood, gp))
        sampler = SobolQMCNormalSampler(torch.Size([128]))
        score = qLogExpectedImprovement(gp, fit(Y).max(), sampler, fit)
        x, _ = optimize_acqf(score, box, q=1, num_restarts=10, raw_samples=512)
        X, Y = torch.cat([X, x]), torch.cat([Y, torch.tensor(_residuals(f(x[0].numpy())))[None]])


ENTRANTS = {
    "text": text,
    "function": function,
    "scalar": scalar,
    "dfols": partial(local, dfols),
    "dfols-alone": partial(local, dfols, alone=True),
    "scipy": partial(local, scipy),
    "scipy-alone": partial(local, scipy, alone=True),
    "botorch": composite,
}
