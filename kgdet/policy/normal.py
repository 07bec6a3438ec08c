"""Logarithms of the normal distribution's tails, which hold however far out they are taken.

With h(u) = φ(u) + u Φ(u), everything goes through log h(−t) for t ≥ 0, since h itself cancels from
t = 8 and underflows at 39.
"""

import math

import torch
from torch import Tensor


def log_tail(t: Tensor) -> tuple[Tensor, Tensor]:
    """Return log h(−t) for t ≥ 0, and its rate of decay Φ(−t) / h(−t)."""
    # h(−t) = φ(t) (1 − t M), with Mills' ratio M. Far out the bracket cancels, and falls as 1 / t².
    far = torch.finfo(t.dtype).eps ** -0.2
    near, beyond = t.clamp_max(far), t.clamp_min(far) / far
    mills = torch.special.erfcx(near * math.sqrt(0.5)) * math.sqrt(math.pi / 2)
    bracket = torch.addcmul(torch.ones_like(t), near, mills, value=-1) / beyond
    value = torch.addcmul((bracket / beyond).log(), t, t, value=-0.5)
    return value - 0.5 * math.log(2 * math.pi), mills / bracket


def log_below(z: Tensor) -> Tensor:
    """Return log Φ(z), with a gradient that holds however far out z is."""
    tail, decay = log_tail(torch.where(z > 0, z, -z))
    beyond = tail + decay.log()
    return torch.where(z > 0, (-beyond.exp()).log1p(), beyond)


def log_between(low: Tensor, high: Tensor) -> Tensor:
    """Return log(Φ(high) − Φ(low)), working in whichever tail keeps the digits."""
    flip = low + high > 0
    upper, lower = (
        log_below(torch.where(flip, -low, high)),
        log_below(torch.where(flip, -high, low)),
    )
    return upper + (-(lower - upper).expm1()).clamp_min(torch.finfo(low.dtype).tiny).log()
