"""Fitting each kind of quantity that a run models, from the last step's warm starts."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from torch import Tensor

from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.data import Observations
from kgdet.gp.fit import REFIT_GROWTH, fit
from kgdet.gp.likelihood import Family
from kgdet.gp.process import GaussianProcess
from kgdet.gp.selection import Estimate
from kgdet.gp.settings import ADAPTIVE, PAPER, Settings
from kgdet.planning import constants as c
from kgdet.planning.output_model import OutputModel
from kgdet.planning.strategy import Strategy
from kgdet.policy.score import Constraint
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_tensor

# Success and failure meet at a cliff. With a nugget and a least lengthscale, its model still
# reaches far enough to tell where else the simulator would fail.
_FAILURE_NUGGET, _FAILURE_LENGTHSCALE = 0.01, 0.3
# The objective stays unknown where the simulator fails, which draws the policy there. A label
# above 1 moves the border towards the successes, and a smaller deviation makes the border a wall.
_FAILURE_LABEL, _FAILURE_DEVIATION = 2.0, 0.1


class Fitter:
    """Fits processes on a space's unit cube. Each has a name, under which its warm start is kept.

    Args:
        space: The variables.
        strategy: How to fit.
        last: The warm starts from the last step.
        like: A tensor with the device and dtype to work in.
        rng: The source of fresh starts and samples.
        changes: Settings that replace the strategy's.

    Attributes:
        processes: Those that it has fitted.
        memory: Their warm starts, in a form that JSON holds.
    """

    def __init__(
        self,
        space: Space,
        strategy: Strategy,
        last: dict[str, Any],
        like: Tensor,
        rng: np.random.Generator,
        **changes: Any,
    ) -> None:
        self.space, self.strategy, self.like = space, strategy, like
        self._last, self._rng, self._changes = last, rng, changes
        self.processes: list[GaussianProcess] = []
        self.memory: dict[str, Any] = {}
        parts = strategy.heuristics.model
        self._settings = replace(
            PAPER if parts is None else replace(ADAPTIVE, **{**parts, **changes}),
            groups=tuple(space.groups.tolist()),
            shearable=tuple(np.flatnonzero(space.ordered).tolist()),
            distinct=True,
            continue_chains=strategy.heuristics.quick,
            decimals=changes.get("decimals"),
        )
        self._members = strategy.num_samples if strategy.hyperparameters == "slice" else None

    def apart(self, seed: int, **changes: Any) -> Self:
        """Return a fitter for further models, which leaves this one's memory alone."""
        rng, changes = np.random.default_rng(seed), self._changes | changes
        return type(self)(self.space, self.strategy, self._last, self.like, rng, **changes)

    def objective(self, name: str, points: Array, gains: Array) -> GaussianProcess:
        return self._fit(name, points, gains, replace(self._settings, num_samples=self._members))

    def outputs(self, stacks: dict[str, Array], points: Array) -> list[OutputModel]:
        """Return the models of these outputs, which have a row for each point."""
        members = self._members and min(self._members, c.OUTPUT_MEMBERS)
        settings = replace(self._settings, array=True, warp=False, num_samples=members)
        models = []
        for group in _groups(stacks):
            name = f"[{next(iter(group))}]"  # apart from the names of the other models
            fit_group = partial(self._fit, name, points, settings=settings)
            models.append(OutputModel.of(group, fit_group, self._rng))
        return models

    def limit(self, name: str, points: Array, g: Array) -> Constraint:
        """Model g or −g, so that the warp compresses its longer tail."""
        low, middle, high = np.quantile(g, [0, 0.5, 1])
        if middle - low >= high - middle:
            return _at_most_zero(self._fit(name, points, g, self._settings))
        process = self._fit(name, points, -g, self._settings)
        return Constraint(process, lower=process.latent(self.like.new_zeros(1)))

    def failures(self, working: Array, failed: Array) -> Constraint:
        """Model a hidden constraint: −1 where the simulator works, and positive where it fails."""
        labels = np.repeat([-1.0, _FAILURE_LABEL], [len(working), len(failed)])
        settings = replace(
            self._settings,
            choose_smoothness=False,
            warp=False,
            nugget=_FAILURE_NUGGET,
            shortest_lengthscale=_FAILURE_LENGTHSCALE,
        )
        process = self._fit("failure", np.vstack([working, failed]), labels, settings)
        process.solver.variance = process.solver.variance * _FAILURE_DEVIATION**2
        return _at_most_zero(process)

    def _fit(self, name: str, points: Array, y: Array, settings: Settings) -> GaussianProcess:
        if not math.isfinite(float(y.max()) - float(y.min())):
            raise FloatingPointError(f"the values of {name} overflow")
        X, start = to_tensor(points, self.like), from_json(self._last.get(name), self.like)
        data = Observations(X, to_tensor(y, self.like))
        process = fit(settings, data, self._rng, start, origin=X[:1])
        if not process.solver.variance.isfinite().all():
            raise FloatingPointError(f"the values of {name} overflow")
        assert process.estimate is not None
        self.memory[name] = to_json(process.estimate)
        self.processes.append(process)
        return process


def to_json(estimate: Estimate) -> dict[str, Any]:
    (nu, sheared), mode = estimate.family, estimate.mode[0].tolist()
    stored = {"nu": str(nu), "sheared": sheared, "p": mode, "counts": list(estimate.counts)}
    return stored if estimate.chains is None else stored | {"chains": estimate.chains.tolist()}


def from_json(stored: Any, like: Tensor) -> Estimate | None:
    """Read a warm start. It is only a hint, so any other form gives None and a cold fit."""
    try:
        family = Family(float(stored["nu"]), bool(stored["sheared"]))
        fitted, challenged, turn = map(int, stored["counts"])
        chains = like.new_tensor(stored["chains"]) if "chains" in stored else None
        estimate = Estimate(
            family, like.new_tensor([stored["p"]]), fitted, challenged, turn, chains
        )
    except (KeyError, TypeError, ValueError):
        return None
    return estimate if family.nu in CORRELATIONS else None


def aged(memory: dict[str, Any], *, challenge: bool) -> dict[str, Any]:
    """Make fits due again, for a model whose points are replaced and do not grow in number."""
    older = {}
    for name, stored in memory.items():
        with suppress(KeyError, TypeError, ValueError):
            fitted, _, turn = stored["counts"]
            counts = [int(fitted * (1 - 2 * REFIT_GROWTH)), 0 if challenge else fitted, turn]
            older[name] = stored | {"counts": counts}
    return memory | older


def _groups(outputs: dict[str, Array]) -> Iterator[dict[str, Array]]:
    """Each output has a model of its own, but for a crowd of single numbers."""
    numbers = {name: stack for name, stack in outputs.items() if stack[0].size == 1}
    crowd = numbers if len(numbers) > c.MOST_SINGLE_OUTPUTS else {}
    yield from ({name: stack} for name, stack in outputs.items() if name not in crowd)
    yield from [crowd] if crowd else []


def _at_most_zero(process: GaussianProcess) -> Constraint:
    return Constraint(process, upper=process.latent(process.data.y.new_zeros(1)))
