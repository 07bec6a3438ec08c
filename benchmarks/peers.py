"""Each optimiser as `run(f, bounds, start, budget, seed)`, in its documented settings."""

import warnings
from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], float]
Bounds = list[tuple[float, float]]


def botorch(
    f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int, device: str = "cpu"
) -> None:
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    warnings.simplefilter("ignore")
    torch.manual_seed(seed)
    box = torch.tensor(bounds, dtype=torch.float64, device=device).T
    X = box.new_tensor(start)
    Y = box.new_tensor([[-f(x)] for x in start])
    while len(X) < budget:
        model = single_task_gp(X, Y, box)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        policy = LogExpectedImprovement(model, best_f=Y.max())
        x, _ = optimize_acqf(policy, box, q=1, num_restarts=10, raw_samples=512)
        X, Y = torch.cat([X, x]), torch.cat([Y, box.new_tensor([[-f(x[0].cpu().numpy())]])])


def single_task_gp(X, Y, box):
    """Return BoTorch's default model with the least fixed noise that GPyTorch allows."""
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize

    noise = (1e-6 * Y.var()).expand_as(Y)
    return SingleTaskGP(X, Y, noise, input_transform=Normalize(X.shape[-1], bounds=box))


def optuna(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int) -> None:
    import optuna

    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    study = optuna.create_study(sampler=sampler)
    for x in start:
        study.enqueue_trial({f"x{i}": float(value) for i, value in enumerate(x)})

    def objective(trial: optuna.Trial) -> float:
        return f(np.array([trial.suggest_float(f"x{i}", *b) for i, b in enumerate(bounds)]))

    study.optimize(objective, n_trials=budget)


def egobox(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int) -> None:
    import egobox

    optimiser = egobox.Egor(np.array(bounds), x_doe=start, seed=seed)
    optimiser.minimize(lambda X: np.array([[f(x)] for x in X]), max_iters=budget - len(start))


def random(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int) -> None:
    low, high = np.transpose(bounds)
    rest = np.random.default_rng([seed, 1]).uniform(low, high, (budget - len(start), len(bounds)))
    for x in np.vstack([start, rest]):
        f(x)


def kgdet(f: Function, bounds: Bounds, start: np.ndarray, budget: int, seed: int, **more) -> None:
    import kgdet

    kgdet.minimize(f, bounds, budget, x0=start, seed=seed, progress=False, **more)


OPTIMISERS = {run.__name__: run for run in (kgdet, botorch, optuna, egobox, random)}
