"""The user's function, called on the points of all replicates at once."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds, is_botorchs
from kgdet.problems.functions import Analytic, Benchmark
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy

_POINTWISE = "If f takes one NumPy point, as in minimize, pass pointwise=True."


def feasible_values(Y: Tensor) -> Tensor:
    """Map `… × (1 + k)` values to the first, or to −inf where any other is above 0."""
    return Y[..., 0] if Y.shape[-1] == 1 else Y[..., 0].where(Y[..., 1:].amax(-1) <= 0, -math.inf)


class Objective:
    """Calls f once for each policy, and refuses what it should not return.

    The points of all policies cross to the host together, if f works there, and so do the values.
    """

    def __init__(self, f: Any, bounds: Bounds, pointwise: bool, constraints: int) -> None:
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
        # A subclass that has a call of its own is another function than its formula.
        self._is_analytic = isinstance(f, Analytic) and type(f).__call__ is Analytic.__call__
        if is_botorchs(f):
            # It checks its points on the host, so it stays where it is. A GPU would wait each time.
            self._device, pointwise = f.bounds.device, False
            _check_covers(f.bounds.T.tolist(), bounds.ends)
            f = partial(_with_excesses, f) if constraints else f
        elif isinstance(f, torch.nn.Module) and any(b.device != device for b in f.buffers()):
            f = f if pointwise else copy.deepcopy(f).to(device)
        self._f, self._tried, self._width = f, False, 1 + constraints
        self._pointwise = self._takes_arrays = pointwise or isinstance(f, Benchmark)

    def __call__(self, X: Tensor, purposes: Sequence[str]) -> Tensor:
        """Map `policies × replicates × m × d` points to `… × (1 + k)` values.

        `purposes` names each policy's points.
        """
        if self._is_analytic:
            y = self._f.of_replicates(X)
        else:
            y = (self._values if self._tried else self._first_values)(X.flatten(1, 2))
        y = y.reshape(*X.shape[:-1], self._width)
        if not y.isfinite().all():
            policy, replicate, row, _ = place = tuple((~y.isfinite()).nonzero()[0].tolist())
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
            if y.shape in ((m, self._width), (m,) if self._width == 1 else None):
                return y.detach().flatten().clone()  # f may use its own again
            found = f"shape {tuple(y.shape)}"
        wanted = "one value for each row, as in lambda X: X.square().sum(-1)"
        if self._width > 1:
            wanted = f"{m} × {self._width} values: the objective, and then each constraint"
        raise ValueError(f"f maps {m} × {d} points to {found}: return {wanted}. {_POINTWISE}")

    def _of_point(self, x: Any) -> Array:
        returned = self._f(x)
        try:
            value = to_numpy(returned) if isinstance(returned, Tensor) else np.asarray(returned)
            if value.dtype.kind not in "SUc" and returned is not None:  # no text, and not complex
                return value.astype(float).reshape(self._width)
        except (TypeError, ValueError):
            pass
        wanted = "one real number" if self._width == 1 else f"{self._width} real numbers"
        raise ValueError(f"f maps one point to {quoted(returned)}: return {wanted}.")


def _with_excesses(f: Any, X: Tensor) -> Tensor:
    return torch.cat([f(X).unsqueeze(-1), -f.evaluate_slack_true(X)], -1)


def _check_covers(own: list[list[float]], given: list[tuple[float, float]]) -> None:
    if any(
        low < least or high > most for (least, most), (low, high) in zip(own, given, strict=True)
    ):
        raise ValueError(
            f"bounds is {quoted(given)}, but f takes points only within {quoted(own)}: pass None "
            "for those, or build f with wider bounds."
        )
