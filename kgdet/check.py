"""Compare a device with the CPU, and print the speed-ups: `python -m kgdet.check`."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from torch import Tensor

import kgdet
from kgdet.support.arrays import Array
from kgdet.support.hardware import checked_device, to_numpy

_THETA = 6.0
_LEAST_SIZE = 16


class Check(NamedTuple):
    """Work on a device. Its median difference from the CPU's may be this share of its range."""

    name: str
    work: Callable[[torch.device], Any]
    tolerance: float


def checks(size: int) -> Iterator[Check]:
    """Rounding differs by device, so a fit or a search agrees to fewer digits than a formula."""
    yield Check("Kriging, predictions", partial(_predictions, size), 1e-8)
    models: dict[str, Any] = {
        "Kriging": kgdet.Kriging,
        "AdaptiveKriging": kgdet.AdaptiveKriging,
        "Kriging with a kernel": lambda X, Y: kgdet.Kriging(X, Y, covar_module=MaternKernel()),
    }
    for name, kind in models.items():
        yield Check(f"{name}, fit", partial(_fitted, kind, size), 1e-2)
    for name in (
        "LogKGCP",
        "AlternatingKGCP",
        "NoisyKGCP",
        "LogConstrainedKGCP",
        "qAlternatingKGCP",
    ):
        yield Check(f"{name}, with gradients", partial(_scores, name, size), 1e-6)
    yield Check("minimize", _minimized, 1e-2)

    first_step = partial(_first_step, kgdet.problems.Hartmann())
    arms: dict[str, tuple[Any, int, dict[str, Any]]] = {
        "a named policy": ("kgcp", size, {}),
        "a score of (gap, s)": (lambda gap, s: gap + s, size, {}),
        "the adaptive model": (kgdet.Arm("alternating", model="adaptive"), size, {}),
        "sampled θ": (kgdet.Arm("kgcp", num_samples=10), size // 4, {}),
        "Thompson sampling": ("thompson", size, {}),
        "batches": ("ei", size, {"q": 3}),
        "a batched closed form": (kgdet.Arm(LogExpectedImprovement, batched=True), size, {}),
        "batched Monte Carlo": (kgdet.Arm(qLogExpectedImprovement, batched=True), size // 4, {}),
        "BoTorch's stock loop": (kgdet.Arm(LogExpectedImprovement, model=SingleTaskGP), 3, {}),
    }
    for name, (arm, replicates, options) in arms.items():
        yield Check(f"experiment, {name}", partial(first_step, arm, replicates, options), 1e-2)
    limited = partial(_first_step, _limited, "kgcp", size, {"n_constraints": 1})
    yield Check("experiment, a constraint", limited, 1e-2)
    drawn = partial(_first_step, kgdet.problems.GaussianSample(2), "kgcp", size, {})
    yield Check("experiment, draws from the prior", drawn, 1e-2)


def _data(n: int, device: torch.device, seed: int = 0) -> tuple[Tensor, Tensor]:
    X = torch.as_tensor(np.random.default_rng(seed).random((n, 6)), device=device)
    return X, _limited(X)


def _limited(X: Tensor) -> Tensor:
    return torch.stack([(5 * X).sin().sum(-1), X.square().sum(-1) - 2], -1)


def _predictions(size: int, device: torch.device) -> Tensor:
    X, Y = _data(size, device)
    model = kgdet.Kriging(X, Y[:, :1], theta=_THETA)
    return torch.cat(model.marginals(_data(20 * size, device, 1)[0]))


def _fitted(kind: Any, size: int, device: torch.device) -> Tensor:
    X, Y = _data(size // 2, device)
    return kind(X, Y[:, :1]).fit().latent.marginals(_data(size, device, 1)[0])[0]


def _scores(name: str, size: int, device: torch.device) -> Tensor:
    (X, Y), kind = _data(size // 4 * 2 + 1, device), getattr(kgdet, name)
    model = kgdet.Kriging(X, Y[:, :1], theta=_THETA, nugget=0.01 * (name == "NoisyKGCP"))
    if name == "LogConstrainedKGCP":
        score = kind(kgdet.Kriging(X, Y, theta=_THETA), None, 0, {1: (None, 0.0)})
    elif name == "qAlternatingKGCP":
        score = kind(model, sampler=SobolQMCNormalSampler(torch.Size([64]), seed=0))
    else:
        score = kind(model)
    points = _data(size, device, 1)[0].unsqueeze(-2).requires_grad_()
    values = score(points)
    return torch.cat([values, torch.autograd.grad(values.sum(), points)[0].flatten()]).asinh()


def _minimized(device: torch.device) -> Array:
    f = kgdet.problems.Branin()
    result = kgdet.minimize(f, f.bounds, 30, seed=0, device=device, progress=False)
    return np.minimum.accumulate(result.y)


def _first_step(f: Any, arm: Any, replicates: int, options: Any, device: torch.device) -> Tensor:
    """Runs part after some steps, so only the first is compared."""
    options = {"policies": {"arm": arm}, "replicates": replicates, "seed": 0} | options
    bounds = getattr(f, "bounds", [(0, 1)] * 6)
    e = kgdet.experiment(f, bounds, 13, device=device, progress=False, **options)
    return e.X["arm"][:, e.start_size]


def _timed(check: Check, device: torch.device) -> tuple[Array, float]:
    began, result = time.perf_counter(), check.work(device)
    result = to_numpy(result) if isinstance(result, Tensor) else result  # which waits for it
    return result, time.perf_counter() - began


def compared(check: Check, warm_up: Check, device: torch.device) -> tuple[bool, str]:
    """Return whether the device agrees, and a line that says so. First calls are not timed."""
    try:
        for each in {cpu := torch.device("cpu"), device}:
            _timed(warm_up, each)
        ours, seconds = _timed(check, cpu)
        theirs, on_device = _timed(check, device)
    except Exception as error:
        return False, f"{check.name:<40}FAILS: {type(error).__name__}: {error}"
    difference = np.median(np.abs(theirs - ours)) / np.ptp(ours)
    agrees = bool(difference <= check.tolerance)
    numbers = f"{seconds:9.2f}{on_device:9.2f}{seconds / on_device:9.1f}x{difference:12.0e}"
    return agrees, f"{check.name:<40}{numbers}  {'agrees' if agrees else 'DISAGREES'}"


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m kgdet.check", description=__doc__)
    parser.add_argument("--device", default="cuda", help="by default, cuda")
    parser.add_argument("--size", type=int, default=1000, help="the replicates, and the points")
    given = parser.parse_args(arguments)
    if not _LEAST_SIZE <= given.size <= 10_000:
        parser.error(f"--size is {given.size}: give {_LEAST_SIZE} to 10000")
    try:
        device = checked_device(given.device)
    except ValueError as error:
        print(f"Nothing was compared. {error}", file=sys.stderr)
        return 2
    name_of = getattr(getattr(torch, device.type, None), "get_device_name", str)
    threads = torch.get_num_threads()
    print(f"{name_of(device)}, torch {torch.__version__}, beside at most {threads} CPU threads")
    print(f"{'':<40}{'CPU, s':>9}{'Device':>9}{'Speed-up':>10}{'Differs by':>12}")
    failures = 0
    for pair in zip(checks(given.size), checks(_LEAST_SIZE), strict=True):
        with warnings.catch_warnings(action="ignore"):
            agrees, line = compared(*pair, device)
        failures += not agrees
        print(line, flush=True)
    print(f"{failures} of these failed." if failures else "The device agrees with the CPU.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
