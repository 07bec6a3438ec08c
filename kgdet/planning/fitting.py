"""Fitting each kind of quantity that a run models, from the last step's warm starts."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise, starmap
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
from kgdet.planning.strategy import Strategy
from kgdet.policy.score import Constraint
from kgdet.space.space import Space
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor

# Success and failure meet at a cliff. With a nugget and a least lengthscale, its model still
# reaches far enough to tell where else the simulator would fail.
_FAILURE_NUGGET, _FAILURE_LENGTHSCALE = 0.01, 0.3
# The objective stays unknown where the simulator fails, which draws the policy there. A label
# above 1 moves the border towards the successes, and a smaller deviation makes the border a wall.
_FAILURE_LABEL, FAILURE_DEVIATION = 2.0, 0.1


@dataclass(frozen=True)
class OutputModel:
    """The outputs' k elements lie side by side.

    A draw is the mean plus the relative deviation s / σ times a fixed mixture of the data's
    residuals, so it keeps the shape of a curve.

    Attributes:
        fitted: The process of `k × 1 × n` values, in their own units.
        process: The same, once it has seen any points that are pending.
        shapes: Those of the outputs.
        normals: `s × n` standard normals, from which all draws are made.
    """

    fitted: GaussianProcess
    process: GaussianProcess
    shapes: dict[str, tuple[int, ...]]
    normals: Array
    _scatters: dict[int, tuple[Array, np.ndarray]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        outputs: Mapping[str, Array],
        fit: Callable[[Array], GaussianProcess],
        rng: np.random.Generator,
    ) -> Self:
        """Model outputs that have a row for each point. Each counts alike in the fit of θ."""
        blocks = [stack.reshape(len(stack), -1).T for stack in outputs.values()]
        units = np.concatenate([np.full(len(b), np.ptp(b, axis=1).max() or 1.0) for b in blocks])
        process = fit((np.vstack(blocks) / units[:, None])[:, None])
        # Jitter moves the mean off the data. Exact at the first point, which is the best, a step
        # from there needs only a good slope to gain digits.
        solver, gain = process.solver, to_tensor(units[:, None, None], process.scale)
        miss = (solver.smoothed[..., :1] - solver.mean(solver.X[..., :1, :])).mean(1, keepdim=True)
        process = process.in_units(gain * process.scale * miss, gain)
        shapes = {name: stack.shape[1:] for name, stack in outputs.items()}
        normals = rng.standard_normal((c.MOST_DRAWS, blocks[0].shape[1]))
        return cls(process, process, shapes, normals)

    @property
    def size(self) -> int:
        return len(self.fitted.scale)

    def with_process(self, other: GaussianProcess) -> Self:
        return replace(self, fitted=other, process=other, _scatters={})

    def reinterpolated(self) -> Self:
        return replace(self, process=self.process.reinterpolated())

    def with_noise(self) -> Self:
        return replace(self, process=self.process.with_noise())

    def fantasized(self, X: Tensor) -> Self:
        return replace(self, process=self.process.fantasized(X))

    def mean(self, X: Tensor) -> Array:
        """Return the `1 × m × k` mean."""
        return to_numpy(self.process.mean(X).mean(1).mT)[None]

    def moments(self, X: Tensor) -> tuple[Array, Array]:
        """Return each member's `m × k` mean, and its `m × 1` relative deviation."""
        return self._relative(*self.process.moments(X))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Return the same at the data, each from the others."""
        mean, variance, _ = self.fitted.leave_one_out()
        return self._relative(mean, variance.sqrt())

    def draws(self, mean: Array, relative: Array, count: int) -> Array:
        """Map moments to `count × m × k` draws, in antithetic pairs."""
        scatter, members = self._scatter(count)
        if len(mean) > 1:
            mean, relative = mean[members], relative[members]
        draws = relative * scatter[:, None]
        draws += mean
        return draws

    def error_factor(self) -> Array:
        """Return the `n × k` F whose FᵀF is the elements' covariance where nothing is known."""
        normals = to_tensor(np.eye(self.normals.shape[1])[:, None], self.fitted.scale)
        members = self.fitted.batch_shape[-1]
        return to_numpy(self.fitted.scatter(normals.expand(-1, members, -1))[:, 0])

    def named(self, elements: Array) -> Iterator[tuple[str, Array]]:
        """Split `… × k` elements into the outputs."""
        for name, shape in self.shapes.items():
            yield name, elements[..., self._places[name]].reshape(*elements.shape[:-1], *shape)

    def elements_of(self, name: str) -> slice:
        return self._places[name]

    @cached_property
    def _places(self) -> dict[str, slice]:
        ends = accumulate(map(math.prod, self.shapes.values()), initial=0)
        return dict(zip(self.shapes, starmap(slice, pairwise(ends)), strict=True))

    def _relative(self, mean: Tensor, s: Tensor) -> tuple[Array, Array]:
        relative = s[0] / self.fitted.variance[0].sqrt().unsqueeze(-1)
        return np.ascontiguousarray(to_numpy(mean.permute(1, 2, 0))), to_numpy(relative)[..., None]

    def _scatter(self, count: int) -> tuple[Array, np.ndarray]:
        """Return the draws' offsets where nothing is known, and the member that each belongs to."""
        if count not in self._scatters:
            pairs, members = count // 2, self.fitted.batch_shape[-1]
            normals = self.normals[: math.ceil(pairs / members) * members]
            grouped = to_tensor(normals.reshape(-1, members, normals.shape[1]), self.fitted.scale)
            half = to_numpy(self.fitted.scatter(grouped).flatten(0, 1))[:pairs]
            self._scatters[count] = np.vstack([half, -half]), np.tile(np.arange(pairs) % members, 2)
        return self._scatters[count]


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
        parts, changes = strategy.heuristics.model, {"nugget": strategy.nugget, **changes}
        self._settings = replace(
            PAPER if parts is None else replace(ADAPTIVE, **{**parts, **changes}),
            groups=tuple(space.ties.tolist()),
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
        return _at_most_zero(process.widened(FAILURE_DEVIATION))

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
    (nu, sheared, noisy), mode = estimate.family, estimate.mode[0].tolist()
    stored = {"nu": str(nu), "sheared": sheared, "p": mode, "counts": list(estimate.counts)}
    stored |= {"noisy": True} if noisy else {}
    return stored if estimate.chains is None else stored | {"chains": estimate.chains.tolist()}


def from_json(stored: Any, like: Tensor) -> Estimate | None:
    """Read a warm start. It is only a hint, so any other form gives None and a cold fit."""
    try:
        family = Family(float(stored["nu"]), bool(stored["sheared"]), "noisy" in stored)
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
