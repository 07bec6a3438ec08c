"""The user's function, called on the points of all replicates at once."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds
from kgdet.problems.base import Problem
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy, to_tensor


class Objective:
    """Maps `replicates × k × d` points to values, and refuses what f should not return."""

    def __init__(self, f: Any, bounds: Bounds, maximize: bool) -> None:
        if not callable(f) or isinstance(f, type):
            raise TypeError(f"f is {quoted(f)}: give a function of an m × d tensor.")
        d = len(f.bounds) if isinstance(f, Problem) else getattr(f, "dim", None)
        if isinstance(d, int) and d != len(bounds.low):
            raise ValueError(
                f"f takes {d} variables, but bounds has {len(bounds.low)}: give a pair for each."
            )
        device = bounds.low.device
        if isinstance(f, torch.nn.Module) and any(b.device != device for b in f.buffers()):
            f = copy.deepcopy(f).to(device)  # BoTorch's test functions hold their constants so
        self._f, self.bounds, self.sign = f, bounds, 1 if maximize else -1

    def __call__(self, X: Tensor, purpose: str) -> Tensor:
        y = self._values(X.flatten(0, 1)).reshape(X.shape[:-1])
        for replicate, row in np.argwhere(~np.isfinite(y))[:1]:
            raise ValueError(
                f"f is {y[replicate, row]} in replicate {replicate}, at the point "
                f"{X[replicate, row].tolist()} of {purpose}. Return finite values, or use "
                "minimize, which learns where a function fails."
            )
        return to_tensor(y, X)

    def _values(self, points: Tensor) -> Array:
        """Return the values on the host. Either way, it reads from the device once."""
        m, d = points.shape
        if isinstance(self._f, Problem):
            return np.array([self._f(x) for x in to_numpy(points).copy()], dtype=float)
        returned = self._f(points.clone())  # which f is free to change
        try:
            y = to_numpy(torch.as_tensor(returned, dtype=torch.float64, device="cpu"))
        except (TypeError, ValueError, RuntimeError):
            found = quoted(returned)
        else:
            if y.shape in ((m,), (m, 1)):
                return y
            found = f"shape {y.shape}"
        raise ValueError(
            f"f maps {m} × {d} points to {found}: return one value for each row, as in "
            "lambda X: X.square().sum(-1)."
        )
