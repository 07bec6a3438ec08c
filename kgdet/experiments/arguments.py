"""The bounds, the direction and the start of an experiment, all read before any work."""

import math
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from kgdet.planning.designs import tplhd
from kgdet.problems.functions import Benchmark
from kgdet.space.space import Space
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

START_SIZE = 10


class Facts(NamedTuple):
    """What is known of a function beforehand."""

    name: str | None
    bounds: Any
    maximize: bool
    optimum: float | Tensor | None
    constraints: int | None = None


def is_botorchs(f: Any) -> bool:
    if not isinstance(f, torch.nn.Module):
        return False
    from botorch.test_functions.base import BaseTestProblem  # which takes a second to load

    return isinstance(f, BaseTestProblem)


def facts_of(f: Any) -> Facts | None:
    """Return what a test function says of itself, or refuse one that `experiment` cannot judge."""
    name = type(f).__name__
    if isinstance(f, Benchmark):
        return Facts(repr(f).removesuffix("()"), f.bounds, f.maximize, f.optimum, 0)
    if not is_botorchs(f):
        return None
    if objection := _objection(f):
        raise ValueError(f"f is {name}, which has {objection}.")
    optimum = None
    with suppress(NotImplementedError, AttributeError):  # not all of them have one
        optimum = float(f.optimal_value)
    constraints = getattr(f, "num_constraints", 0)
    return Facts(name, f.bounds.T.tolist(), not f.is_minimization_problem, optimum, constraints)


def _objection(f: Any) -> str | None:
    from botorch.test_functions import base

    if isinstance(f, base.MultiObjectiveTestProblem):
        return "several objectives: give a function of one, such as lambda X: f(X)[:, 0]"
    if isinstance(f, base.CorruptedTestProblem):
        return "random outliers, and regret needs exact values: give its base_test_problem"
    for name in ("noise_std", "constraint_noise_std"):
        if np.any(noise := getattr(f, name, None)):
            return f"noise, and regret needs exact values: leave out {name}={noise}"
    if f.discrete_inds or f.categorical_inds:
        return "discrete variables: choose a continuous function, or use minimize with Integer"
    return None


class Bounds:
    """Plain ranges on a device, and the map between them and the unit cube.

    Attributes:
        ends: Each variable's `(low, high)`.
        upper: For each variable, its end in the cube: 1, or 0 if it is held fixed.
    """

    def __init__(self, bounds: Any, device: torch.device) -> None:
        self.space = space = Space(_as_pairs(bounds) if isinstance(bounds, Tensor) else bounds)
        if space.named or space.discrete or space.scales()[0].any():
            raise ValueError(
                f"bounds is {quoted(bounds)}: give a list of (low, high). For names, integers, "
                "choices and log scales, use minimize."
            )
        self.ends = [(float(v["low"]), float(v["high"])) for v in space.describe().values()]
        self.low, self.high = torch.tensor(self.ends, dtype=torch.float64, device=device).T
        self.upper = (self.high > self.low).to(self.low)

    def encode(self, X: Tensor) -> Tensor:
        return (X - self.low) / (self.high - self.low + (1 - self.upper))

    def decode(self, cube: Tensor) -> Tensor:
        return self.low.lerp(self.high, cube).clamp(self.low, self.high)


def _as_pairs(bounds: Tensor) -> list[list[float]]:
    if bounds.dim() != 2 or len(bounds) != 2:
        raise ValueError(
            f"bounds is a tensor of shape {tuple(bounds.shape)}: give 2 × d, with the lower bounds "
            "in the first row as BoTorch has them, or a list of (low, high)."
        )
    return bounds.T.tolist()


def read_constraints(known: Facts | None, count: int) -> int:
    """Return how many constraints f has. A test function brings its own."""
    if known is None or known.constraints is None:
        return int(count)
    if count not in (0, known.constraints):
        raise ValueError(
            f"n_constraints is {count}, but {known.name} has {known.constraints}: leave it out."
        )
    return known.constraints


def read_direction(known: Facts | None, maximize: Any, optimum: Any) -> tuple[bool, Any]:
    """Return whether to maximise and the optimum, of which what is not given may be known."""
    if not isinstance(maximize, bool | np.bool_ | None):
        raise TypeError(f"maximize is {quoted(maximize)}: give True, False or None.")
    optimum = optimum.item() if hasattr(optimum, "item") else optimum
    if optimum is not None and not (isinstance(optimum, Real) and math.isfinite(optimum)):
        raise ValueError(f"optimum is {quoted(optimum)}: give a finite number, or None.")
    if known is not None and maximize in (None, known.maximize):
        maximize, optimum = known.maximize, known.optimum if optimum is None else optimum
    return bool(maximize), optimum


def read_start(
    x0: Any, bounds: Bounds, replicates: int, budget: int, rng: np.random.Generator
) -> Tensor:
    """Return the `replicates × n × d` start, in the user's units."""
    d, size = len(bounds.low), min(START_SIZE, budget)
    if x0 is None:
        engine = qmc.LatinHypercube(d, rng=rng)
        cube = np.array([engine.random(size) for _ in range(replicates)])
        return bounds.decode(to_tensor(cube, bounds.low))
    if isinstance(x0, str) and x0 == "tplhd":
        try:
            X = bounds.decode(to_tensor(tplhd(size, d), bounds.low))
        except ValueError:
            raise ValueError(f'x0="tplhd" is too costly in {d} variables: leave it out.') from None
    else:
        X = to_tensor(within(_points(x0, replicates, budget, d), bounds), bounds.low)
    return X.expand(replicates, -1, -1)


def _points(x0: Any, replicates: int, budget: int, d: int) -> Array:
    remedy = f'give n × {d} or {replicates} × n × {d} numbers, "tplhd", or an Experiment'
    try:
        X = np.array(to_numpy(x0) if isinstance(x0, Tensor) else x0, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"x0 is {quoted(x0)}: {remedy}.") from None
    if X.ndim < 2 or X.shape[:-2] not in ((), (replicates,)) or X.shape[-1] != d or not X.size:
        raise ValueError(f"x0 has shape {X.shape}: {remedy}.")
    if (n := X.shape[-2]) > budget:
        raise ValueError(f"x0 has {n} points, and budget is {budget}: it must cover them.")
    return X


def within(X: Array, bounds: Bounds) -> Array:
    """Put on a bound what misses it only by rounding, and refuse what lies further out."""
    outside = ~((to_numpy(bounds.low) <= X) & (to_numpy(bounds.high) >= X)).all(-1)
    for row in map(tuple, np.argwhere(outside)):
        X[row] = point = bounds.space.point(X[row], "x0")
        if not bounds.space.contains(point):
            raise ValueError(f"x0 holds {list(point)}, outside the bounds: move it or widen them.")
    return X
