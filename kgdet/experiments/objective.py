"""The user's function, called on the points of all replicates at once."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds, is_botorchs
from kgdet.problems.functions import Benchmark
from kgdet.support.arguments import quoted
from kgdet.support.hardware import to_numpy

_POINTWISE = "If f takes one NumPy point, as in minimize, pass pointwise=True."


class Objective:
    """Calls f once for each policy, and refuses what it should not return.

    The points of all policies cross to the host together, if f works there, and so do the values.
    """

    def __init__(self, f: Any, bounds: Bounds, pointwise: bool) -> None:
        if not callable(f) or isinstance(f, type):
            raise TypeError(f"f is {quoted(f)}: give a function of an m × d tensor.")
        if not isinstance(pointwise, bool | np.bool_):
            raise TypeError(f"pointwise is {quoted(pointwise)}: give True or False.")
        d = len(f.bounds) if isinstance(f, Benchmark) else getattr(f, "dim", None)
        if isinstance(d, int) and d != len(bounds.low):
            raise ValueError(
                f"f takes {d} variables, but bounds has {len(bounds.low)}: give a pair for each."
            )
        self._device = device = bounds.low.device
        if is_botorchs(f):
            # It checks its points on the host, so it stays where it is. A GPU would wait each time.
            self._device, pointwise = f.bounds.device, False
            _check_covers(f.bounds.T.tolist(), bounds.ends)
        elif isinstance(f, torch.nn.Module) and any(b.device != device for b in f.buffers()):
            f = f if pointwise else copy.deepcopy(f).to(device)
        self._f, self._tried = f, False
        self._pointwise = self._takes_arrays = pointwise or isinstance(f, Benchmark)

    def __call__(self, X: Tensor, purposes: Sequence[str]) -> Tensor:
        """Map `policies × replicates × k × d` points to values. `purposes` names each policy's."""
        y = self._values(X.flatten(1, 2)) if self._tried else self._first_values(X.flatten(1, 2))
        y = y.reshape(X.shape[:-1])
        if not y.isfinite().all():
            policy, replicate, row = place = tuple((~y.isfinite()).nonzero()[0].tolist())
            raise ValueError(
                f"f is {float(y[place])} in replicate {replicate}, at the point "
                f"{X[policy, replicate, row].tolist()} of {purposes[policy]}. Return finite "
                "values, or use minimize, which learns where a function fails."
            )
        return y.to(X.device)

    def _first_values(self, points: Tensor) -> Tensor:
        """A function that is written in NumPy fails on a tensor, and gets arrays from then on."""
        self._tried = True
        try:
            return self._values(points)
        except Exception as error:
            if self._takes_arrays:
                raise
            if isinstance(error, TypeError | AttributeError):
                self._takes_arrays = True
                try:
                    return self._values(points)
                except Exception as second:
                    error.add_note(f"On a NumPy array it fails too: {quoted(second)}")
            if _POINTWISE not in str(error):
                error.add_note(f"f was given many points, as an m × d tensor. {_POINTWISE}")
            raise

    def _values(self, points: Tensor) -> Tensor:
        # f gets copies, which it is free to change.
        if not self._takes_arrays:
            return torch.stack([self._of_rows(rows.clone()) for rows in points.to(self._device)])
        if not self._pointwise:
            return torch.stack([self._of_rows(rows.copy()) for rows in to_numpy(points)])
        values = [self._of_point(x.copy()) for x in to_numpy(points.flatten(0, 1))]
        return torch.from_numpy(np.array(values))

    def _of_rows(self, points: Any) -> Tensor:
        (m, d), returned = points.shape, self._f(points)
        device = returned.device if isinstance(returned, Tensor) else "cpu"
        if isinstance(returned, np.ndarray):
            returned = returned.copy()  # torch takes none that is reversed or read-only
        try:
            y = torch.as_tensor(returned, dtype=torch.float64, device=device)
        except (TypeError, ValueError, RuntimeError):
            found = quoted(returned)
        else:
            if y.shape in ((m,), (m, 1)):
                return y.detach().flatten().clone()  # f may use its own again
            found = f"shape {tuple(y.shape)}"
        raise ValueError(
            f"f maps {m} × {d} points to {found}: return one value for each row, as in "
            f"lambda X: X.square().sum(-1). {_POINTWISE}"
        )

    def _of_point(self, x: Any) -> float:
        returned = self._f(x)
        if isinstance(returned, float):
            return returned
        try:
            value = to_numpy(returned) if isinstance(returned, Tensor) else np.asarray(returned)
            if value.dtype.kind not in "SUc":  # a text, or a complex number
                return float(value.item())
        except (TypeError, ValueError):
            pass
        raise ValueError(f"f maps one point to {quoted(returned)}: return one real number.")


def _check_covers(own: list[list[float]], given: list[tuple[float, float]]) -> None:
    if any(
        low < least or high > most for (least, most), (low, high) in zip(own, given, strict=True)
    ):
        raise ValueError(
            f"bounds is {quoted(given)}, but f takes points only within {quoted(own)}: pass None "
            "for those, or build f with wider bounds."
        )
