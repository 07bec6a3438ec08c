"""`experiment`: every replicate of each policy takes its next step at once."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.acquisition import exploitation
from kgdet.acquisition.policies import POLICIES, Policy
from kgdet.experiments.arguments import (
    ALTERNATING,
    Box,
    PolicyFunction,
    batched,
    read_policies,
    read_start,
)
from kgdet.experiments.replicates import Replicates, Step
from kgdet.experiments.results import Experiment
from kgdet.kriging.data import Data, Observations
from kgdet.kriging.likelihood import blocks_of
from kgdet.kriging.settings import ADAPTIVE, PAPER, Settings
from kgdet.planning.step import Purpose
from kgdet.problems.base import Problem
from kgdet.support.arguments import check_count, quoted, seed_or_fresh
from kgdet.support.hardware import checked_device, thread_count, threads_for
from kgdet.support.limits import check_size
from kgdet.support.progress import progress_bar

_MODELS = {"kriging": PAPER, "adaptive": ADAPTIVE}


def experiment(
    f: Callable[[Any], Any],
    bounds: Sequence[tuple[float, float]],
    budget: int,
    *,
    policies: Sequence[str] | Mapping[str, str | PolicyFunction] = ("kgcp", "ei", "ucb"),
    replicates: int = 100,
    model: str = "kriging",
    num_samples: int | None = None,
    maximize: bool | None = None,
    optimum: float | None = None,
    x0: Any = None,
    track_model: bool = False,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> Experiment:
    """Compare policies over many replicates, which run as one batch on a CPU or a GPU.

    At each step every replicate refits its model, screens 1,000 uniform points, and climbs its
    policy from the best 10. Ctrl-C returns the steps that all policies have finished.

        f = kgdet.problems.Branin()
        policies = {"KGCP": "kgcp", "greedy": lambda gap, s: gap + 0.5 * s}
        print(kgdet.experiment(f, f.bounds, 20, policies=policies, seed=0))

    Args:
        f: Maps an `m × d` float64 tensor on `device` to `m` values. BoTorch's test functions and
            `kgdet.problems` serve as they are.
        bounds: A list of `(low, high)`.
        budget: The evaluations in each replicate, with its start.
        policies: Names among `"kgcp"`, `"ei"`, `"ucb"` and `"alternating"`; or a dict from labels
            to a name or to a torch function `(gap, s) -> score`. `gap` is the mean's gain over the
            best value and `s` the deviation, in the units of `f`. Larger scores are better.
        replicates: How many runs each policy makes.
        model: `"kriging"` for the paper's, or `"adaptive"` for that of `AdaptiveKriging`.
        num_samples: Slice-sample this many θ for each replicate.
        maximize: Whether larger values are better. By default, as in one of `kgdet.problems`, and
            otherwise false.
        optimum: The best value, from which regret is measured. `kgdet.problems` bring their own.
        x0: The start, which all policies share: `n × d` for every replicate, `replicates × n × d`,
            or `"tplhd"` for the paper's. By default, a 10-point Latin hypercube for each.
        track_model: Whether to evaluate the model's optimum at every step, and not only the last.
        seed: Makes the experiment repeatable.
        device: The torch device. By default, the CPU.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.

    Raises:
        ValueError: If `f` returns a value that is not finite. Any error that ends the experiment
            carries the steps that finished as its `result`.
    """
    check_count("budget", budget, least=1)
    check_count("replicates", replicates, least=1)
    if seed is not None:
        check_count("seed", seed, least=0)
    if model not in list(_MODELS):
        raise ValueError(f"model is {quoted(model)}: use one of {[*_MODELS]}.")
    settings = replace(_MODELS[model], num_samples=num_samples)
    maximize, optimum = _direction(f, maximize, optimum)
    box, seed = Box.of(bounds, checked_device(device)), seed_or_fresh(seed)
    check_size(budget, len(box.low))
    objective = _Objective(batched(f, box), box, maximize)
    policies = read_policies(policies, box.low)
    start = read_start(x0, box, replicates, budget, Purpose.DESIGN.rng(seed))
    arms = {
        label: _Arm(label, policy, objective, settings, start, budget, seed)
        for label, policy in policies.items()
    }
    size = start.shape[-2]

    def result(n: int) -> Experiment:
        X, y, model_y = {}, {}, {}
        for label, arm in arms.items():
            X[label], y[label] = arm.X[:, :n], arm.y[:, :n]
            known = [
                arm.model_y[k] for k in range(size if track_model else n, n + 1) if k in arm.model_y
            ]
            model_y[label] = torch.cat([arm.y[:, :0], *known], -1)
        return Experiment(
            X, y, model_y, maximize=maximize, optimum=optimum, start_size=size, budget=budget
        )

    n = 0
    try:
        try:
            with progress_bar(progress, total=budget - size, unit="step") as bar:
                values = objective(start, "the start")
                for arm in arms.values():
                    arm.y[:, :size] = values
                n = size
                while n < budget:
                    for arm in arms.values():
                        arm.advance(n, track_model)
                    n += 1
                    if bar is not None:
                        bar.update()
        except KeyboardInterrupt:
            pass
        with suppress(KeyboardInterrupt):
            for arm in arms.values() if n else ():
                arm.conclude(n)
    except Exception as error:
        vars(error)["result"] = result(n)
        raise
    return result(n)


def _direction(f: Any, maximize: Any, optimum: Any) -> tuple[bool, float | None]:
    if not isinstance(maximize, bool | np.bool_ | None):
        raise TypeError(f"maximize is {quoted(maximize)}: give True, False or None.")
    optimum = optimum.item() if hasattr(optimum, "item") else optimum
    if optimum is not None and not (isinstance(optimum, Real) and math.isfinite(optimum)):
        raise ValueError(f"optimum is {quoted(optimum)}: give a finite number, or None.")
    if isinstance(f, Problem) and maximize in (None, f.maximize):
        return f.maximize, float(f.optimum if optimum is None else optimum)
    return bool(maximize), None if optimum is None else float(optimum)


class _Objective:
    """Calls f on `replicates × k × d` points, and refuses what it should not return."""

    def __init__(self, f: Callable[[Tensor], Any], box: Box, maximize: bool) -> None:
        self._f, self.box, self.sign = f, box, 1 if maximize else -1

    def __call__(self, X: Tensor, purpose: str) -> Tensor:
        points = X.flatten(0, 1)
        returned = self._f(points.clone())  # which f is free to change
        try:
            y = torch.as_tensor(returned, dtype=X.dtype, device=X.device).detach()
        except (TypeError, ValueError, RuntimeError):
            y = None
        if y is None or y.shape not in ((len(points),), (len(points), 1)):
            found = quoted(returned) if y is None else f"shape {tuple(y.shape)}"
            raise ValueError(
                f"f maps {len(points)} × {X.shape[-1]} points to {found}: return one value for "
                "each row, as in lambda X: X.square().sum(-1)."
            )
        y = y.reshape(X.shape[:-1])
        if not y.isfinite().all():
            replicate, row = (~y.isfinite()).nonzero()[0].tolist()
            raise ValueError(
                f"f is {float(y[replicate, row])} in replicate {replicate}, at the point "
                f"{X[replicate, row].tolist()} of {purpose}. Return finite values, or use "
                "minimize, which learns where a function fails."
            )
        return y


class _Arm:
    """All the replicates of one policy.

    Attributes:
        X: Their points in the user's units, with room for the whole budget.
        y: Their values.
        model_y: For a number of evaluations, the values at the optima of the models of that many.
    """

    def __init__(
        self,
        label: Any,
        policy: str | PolicyFunction,
        f: _Objective,
        settings: Settings,
        start: Tensor,
        budget: int,
        seed: int,
    ) -> None:
        self._name, self._policy, self._f, self._seed = f"policy {label!r}", policy, f, seed
        replicates, size, d = start.shape
        self.X, self.y = start.new_zeros(replicates, budget, d), start.new_zeros(replicates, budget)
        self.X[:, :size] = start
        self.model_y: dict[int, Tensor] = {}
        self._threads, self._warned = torch.get_num_threads(), False
        cube = f.box.encode(start)
        data = Data.scaled(Observations(cube, cube[..., 0]), origin=cube[:, :1])
        distinct = data.merged() is data
        blocks = blocks_of(replicates, budget, settings.num_samples, start.device)
        self._blocks = [(rows, Replicates(settings, f.box.upper, distinct)) for rows in blocks]

    def advance(self, n: int, track_model: bool) -> None:
        """Choose and evaluate each replicate's next point, from its first n."""
        least = None
        if self._policy == ALTERNATING:
            least = exploitation.least_gain(n, exploitation.EVERY, self.y.shape[-1] - n)
        points, scored, optima = [], [], []
        with self._computing(n):
            for step, rng in self._steps(n):
                point, has_score = step.policy_maximum(self._policy_for(step), rng)
                points.append(point if least is None else step.optimum_or(point, least, rng))
                scored.append(has_score)
                if track_model:
                    optima.append(step.optimum(rng)[0])
        self._warn_unless(torch.cat(scored))
        if track_model:
            self._record_optima(n, optima)
        self.X[:, n : n + 1] = X = self._f.box.decode(torch.cat(points))
        self.y[:, n : n + 1] = self._f(X, self._name)

    def conclude(self, n: int) -> None:
        if n not in self.model_y:
            with self._computing(n):
                optima = [step.optimum(rng)[0] for step, rng in self._steps(n)]
            self._record_optima(n, optima)

    @contextmanager
    def _computing(self, n: int) -> Iterator[None]:
        with threads_for(n), torch.inference_mode():
            yield

    def _steps(self, n: int) -> Iterator[tuple[Step, np.random.Generator]]:
        """Fit one block at a time. Policies share their random numbers, which pairs them."""
        cube, y = self._f.box.encode(self.X[:, :n]), self._f.sign * self.y[:, :n]
        for rows, replicates in self._blocks:
            fit, search = (
                np.random.default_rng([self._seed, purpose, n, rows.start])
                for purpose in (Purpose.FIT, Purpose.SEARCH)
            )
            yield replicates.step(cube[rows], y[rows], fit), search

    def _policy_for(self, step: Step) -> Policy:
        function = self._policy
        if isinstance(function, str):
            return POLICIES["kgcp" if function == ALTERNATING else function]

        def score(gap: Tensor, s: Tensor) -> Tensor:
            """Call the user's code in the user's units, and with the user's settings."""
            with thread_count(self._threads), torch.inference_mode(False):
                unit = step.unit.clone()
                return function(gap * unit, s * unit).to(gap.dtype)

        return Policy(score)

    def _record_optima(self, n: int, optima: list[Tensor]) -> None:
        X = self._f.box.decode(torch.cat(optima))
        self.model_y[n] = self._f(X, f"the model's optimum under {self._name}")

    def _warn_unless(self, scored: Tensor) -> None:
        if not self._warned and not scored.all():
            self._warned = True
            warnings.warn(
                f"In replicate {int((~scored).nonzero()[0])}, {self._name} had no score at any "
                "point, so it took a random one. Look for NaN in the policy, or for values that "
                "overflow.",
                stacklevel=4,
            )
