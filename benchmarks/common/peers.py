"""Each optimiser as `run(f, bounds, start, budget, seed)`, in its documented settings."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

Function = Callable[[np.ndarray], float]
Bounds = list[tuple[float, float]]


def botorch_loop(
    f: Function,
    bounds: Bounds,
    start: np.ndarray,
    budget: int,
    seed: int,
    device: str = "cpu",
    *,
    model: str = "SingleTaskGP",
    policy: str = "LogExpectedImprovement",
) -> None:
    """Run BoTorch's stock loop, in which either of two lines may name a class of kgdet's."""
    import torch
    from botorch import acquisition, models

    import kgdet
    from kgdet.experiments import baseline

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    box = torch.tensor(bounds, dtype=torch.float64, device=device).T
    X = box.new_tensor(start)
    Y = box.new_tensor([[-f(x)] for x in start])
    model_class = getattr(models, model, None) or getattr(kgdet, model)
    policy_class = getattr(acquisition, policy, None) or getattr(kgdet, policy)
    while len(X) < budget:
        gp = baseline.fitted(model_class, X, Y, box)
        x = baseline.maximum(policy_class(gp, best_f=Y.max()), box)
        X, Y = torch.cat([X, x]), torch.cat([Y, box.new_tensor([[-f(x[0].cpu().numpy())]])])


def single_task_gp(X, Y, box):
    """Return BoTorch's default model with the least fixed noise that GPyTorch allows."""
    from botorch.models import SingleTaskGP

    from kgdet.experiments import baseline

    return baseline.built(SingleTaskGP, X, Y, box)


def optuna(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int) -> None:
    optuna_study(start, seed).optimize(lambda trial: f(suggested(trial, bounds)), n_trials=budget)


def optuna_study(start: np.ndarray, seed: int):
    import optuna

    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler)
    for x in start:
        study.enqueue_trial({f"x{i}": float(value) for i, value in enumerate(x)})
    return study


def suggested(trial, bounds: Bounds) -> np.ndarray:
    return np.array([trial.suggest_float(f"x{i}", *ends) for i, ends in enumerate(bounds)])


def egobox(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int) -> None:
    import egobox

    optimiser = egobox.Egor(np.array(bounds), x_doe=start, seed=seed)
    optimiser.minimize(lambda X: np.array([[f(x)] for x in X]), max_iters=budget - len(start))


class _Spent(Exception):
    """Ends a solver that does not keep to its budget exactly."""


def restarted(solve: Callable[..., None]) -> Callable[..., None]:
    """Run a local solver in the unit cube from the start's best point, and then from random ones.

    A point that is asked for again costs nothing.
    """

    def run(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int) -> None:
        warnings.simplefilter("ignore")
        (low, high), rng = np.transpose(bounds), np.random.default_rng([seed, 2])
        known = {tuple((x - low) / (high - low)): f(x) for x in start}

        def in_cube(u: np.ndarray) -> float:
            if (key := tuple(np.clip(u, 0, 1))) not in known:
                if len(known) >= budget:
                    raise _Spent
                known[key] = f(np.clip(low + np.array(key) * (high - low), low, high))
            return known[key]

        first, data = np.array(min(known, key=_merit(known))), dict(known)
        with suppress(_Spent):
            while len(known) < budget:
                solve(in_cube, first, data, budget - len(known), int(rng.integers(1, 2**31)))
                first, data = rng.random(len(low)), {}

    return run


def _merit(known: dict) -> Callable:
    """Rank results by their violation of any constraints, and then by their value."""
    return lambda u: (np.maximum(np.ravel(known[u])[1:], 0).sum(), np.ravel(known[u])[0])


@restarted
def pybads(f: Function, first: np.ndarray, data: dict, left: int, seed: int) -> None:
    from pybads import BADS

    options = {"display": "off", "uncertainty_handling": False, "random_seed": seed}
    box = np.zeros_like(first), np.ones_like(first)
    known = (np.array(list(data)), np.array(list(data.values()))) if data else None
    options["max_fun_evals"] = max(left + 1, 4 * len(first))
    BADS(f, first, *box, *box, options=options, precomputed_evaluations=known).optimize()


@restarted
def cobyqa(f: Function, first: np.ndarray, data: dict, left: int, seed: int) -> None:
    """Its first radius is a tenth of the box, as its documentation advises."""
    limits = NonlinearConstraint(lambda u: f(u)[1:], -np.inf, 0) if np.ndim(f(first)) else ()
    options = {"initial_tr_radius": 0.1}
    box = [(0, 1)] * len(first)
    minimize(
        lambda u: np.ravel(f(u))[0],
        first,
        method="COBYQA",
        bounds=box,
        constraints=limits,
        options=options,
    )


@restarted
def lq_cma_es(f: Function, first: np.ndarray, data: dict, left: int, seed: int) -> None:
    """Its first step is a quarter of the box, as its documentation advises."""
    import cma

    cma.fmin_lq_surr2(f, first, 0.25, {"bounds": [0, 1], "seed": seed, "verbose": -9})


def random(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int) -> None:
    low, high = np.transpose(bounds)
    rest = np.random.default_rng([seed, 1]).uniform(low, high, (budget - len(start), len(bounds)))
    for x in np.vstack([start, rest]):
        f(x)


def kgdet(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int, **more) -> None:
    import kgdet

    kgdet.minimize(f, bounds, budget, x0=start, seed=seed, progress=False, **more)


OPTIMISERS = {
    "kgdet": kgdet,
    "drop-in": partial(botorch_loop, model="AdaptiveKriging", policy="AlternatingKGCP"),
    "botorch": botorch_loop,
    "logkgcp": partial(botorch_loop, policy="LogKGCP"),
    "adaptive-logkgcp": partial(botorch_loop, model="AdaptiveKriging", policy="LogKGCP"),
    "adaptive-logei": partial(botorch_loop, model="AdaptiveKriging"),
    "optuna": optuna,
    "egobox": egobox,
    "pybads": pybads,
    "cobyqa": cobyqa,
    "lq-cma-es": lq_cma_es,
    "random": random,
}
