"""Reading the arguments of `experiment`, all before any work."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from kgdet.acquisition.policies import POLICIES
from kgdet.planning.designs import tplhd
from kgdet.problems.base import Problem
from kgdet.space.space import Space
from kgdet.support.arguments import quoted
from kgdet.support.hardware import precise, to_numpy, to_tensor

ALTERNATING, START_SIZE = "alternating", 10

PolicyFunction = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Box:
    """The bounds, and the map between them and the unit cube."""

    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, bounds: Any, device: torch.device) -> "Box":
        space = Space(bounds)
        plain = all(
            each.keys() == {"type", "low", "high", "log"} for each in space.describe().values()
        )
        if space.named or space.discrete or not plain or space.scales()[0].any():
            raise ValueError(
                f"bounds is {quoted(bounds)}: give a list of (low, high). For names, integers, "
                "choices and log scales, use minimize."
            )
        ends = [[each["low"], each["high"]] for each in space.describe().values()]
        return cls(*to_tensor(np.transpose(ends), precise(torch.zeros((), device=device))))

    @property
    def upper(self) -> Tensor:
        return (self.high > self.low).to(self.low)

    def encode(self, X: Tensor) -> Tensor:
        return (X - self.low) / (self.high - self.low + (1 - self.upper))

    def decode(self, cube: Tensor) -> Tensor:
        return self.low.lerp(self.high, cube).clamp(self.low, self.high)


def read_policies(policies: Any, like: Tensor) -> dict[Any, str | PolicyFunction]:
    """Return a name or a function for each label."""
    if not isinstance(policies, Mapping):
        names = (
            [policies] if isinstance(policies, str) or not np.iterable(policies) else list(policies)
        )
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ValueError(
                f"policies is {quoted(policies)}: give each name once, or a dict from labels to "
                "names and functions."
            )
        policies = dict(zip(names, names, strict=True))
    if not policies:
        raise ValueError("policies is empty: give at least one.")
    for label, policy in policies.items():
        if callable(policy):
            _check_function(label, policy, like)
        elif policy not in [*POLICIES, ALTERNATING]:
            raise ValueError(
                f"policies holds {quoted(policy)}: use one of {[*POLICIES, ALTERNATING]}, or a "
                "function of (gap, s)."
            )
    return dict(policies)


def _check_function(label: Any, policy: PolicyFunction, like: Tensor) -> None:
    with torch.inference_mode(False), torch.enable_grad():
        gap, s = (like.new_full((2, 1, 3), value).requires_grad_() for value in (-0.5, 1.0))
        try:
            score = policy(gap, s)
        except Exception as error:
            raise ValueError(
                f"policies[{label!r}] fails on two tensors ({quoted(error)}): write it in torch, "
                "as in lambda gap, s: gap + 2 * s."
            ) from error
    if not isinstance(score, Tensor) or score.shape != gap.shape:
        raise ValueError(
            f"policies[{label!r}] maps tensors of shape {tuple(gap.shape)} to {quoted(score)}: "
            "return a tensor of the same shape, with one score for each point."
        )


def read_start(x0: Any, box: Box, replicates: int, budget: int, rng: np.random.Generator) -> Tensor:
    """Return the `replicates × n × d` start, in the user's units."""
    d, size = len(box.low), min(START_SIZE, budget)
    if x0 is None:
        engine = qmc.LatinHypercube(d, rng=rng)
        return box.decode(
            to_tensor(np.array([engine.random(size) for _ in range(replicates)]), box.low)
        )
    if isinstance(x0, str) and x0 == "tplhd":
        return box.decode(to_tensor(tplhd(size, d), box.low)).expand(replicates, -1, -1)
    shapes = f'give n × {d} or {replicates} × n × {d} numbers, or "tplhd"'
    try:
        X = (
            x0.detach().to(box.low)
            if isinstance(x0, Tensor)
            else to_tensor(np.array(x0, dtype=float), box.low)
        )
    except (TypeError, ValueError):
        raise ValueError(f"x0 is {quoted(x0)}: {shapes}.") from None
    if X.dim() < 2 or X.shape[:-2] not in ((), (replicates,)) or X.shape[-1] != d or not X.numel():
        raise ValueError(f"x0 has shape {tuple(X.shape)}: {shapes}.")
    if X.shape[-2] > budget:
        raise ValueError(
            f"x0 has {X.shape[-2]} points, and budget is {budget}: it must cover them."
        )
    if not (inside := ((box.low <= X) & (box.high >= X)).all(-1)).all():
        raise ValueError(
            f"x0 holds {X[~inside][0].tolist()}, outside the bounds: move it or widen them."
        )
    return X.expand(replicates, -1, -1)


def batched(f: Any, box: Box) -> Callable[[Tensor], Any]:
    """Return f as a function of `m × d` points on the device."""
    if not callable(f):
        raise TypeError(f"f is {quoted(f)}: give a function of an m × d tensor.")
    d = len(f.bounds) if isinstance(f, Problem) else getattr(f, "dim", None)
    if isinstance(d, int) and d != len(box.low):
        raise ValueError(
            f"f takes {d} variables, but bounds has {len(box.low)}: give a pair for each."
        )
    if isinstance(f, Problem):
        return lambda X: [f(x) for x in to_numpy(X)]
    if isinstance(f, torch.nn.Module) and any(b.device != box.low.device for b in f.buffers()):
        return copy.deepcopy(f).to(box.low.device)
    return f
