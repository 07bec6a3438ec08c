"""A model of named outputs whose elements share one factorisation, and its draws."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from torch import Tensor

from kgdet.gp.process import GaussianProcess
from kgdet.planning import constants as c
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor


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
        miss = solver.y[..., :1] - solver.mean(solver.X[..., :1, :]).mean(1, keepdim=True)
        process = process.in_units(gain * process.scale * miss, gain)
        shapes = {name: stack.shape[1:] for name, stack in outputs.items()}
        normals = rng.standard_normal((c.MOST_DRAWS, blocks[0].shape[1]))
        return cls(process, process, shapes, normals)

    @property
    def size(self) -> int:
        return len(self.fitted.scale)

    def with_process(self, other: GaussianProcess) -> Self:
        """Return the model with another fit of the same data, which takes this one's units."""
        if other is self.fitted:
            return self
        other = other.in_units(gain=self.fitted.scale / other.scale)
        return replace(self, fitted=other, process=other, _scatters={})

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

    def deviation(self, relative: Array) -> Array:
        return relative * to_numpy(self.fitted.variance.sqrt()).T[:, None]

    def draws(self, mean: Array, relative: Array, count: int) -> Array:
        """Map moments to `count × m × k` draws, in antithetic pairs."""
        scatter, members = self._scatter(count)
        if len(mean) > 1:
            mean, relative = mean[members], relative[members]
        draws = relative * scatter[:, None]
        draws += mean
        return draws

    def named(self, elements: Array) -> Iterator[tuple[str, Array]]:
        """Split `… × k` elements into the outputs."""
        start = 0
        for name, shape in self.shapes.items():
            end = start + math.prod(shape)
            yield name, elements[..., start:end].reshape(*elements.shape[:-1], *shape)
            start = end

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
