"""The normal distribution, however far out: its tails, and the expected envelope of lines.

With h(u) = φ(u) + u Φ(u), everything goes through log h(−t) for t ≥ 0, since h itself cancels from
t = 8 and underflows at 39.
"""

import math
from contextlib import suppress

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


def expected_gain(a: Tensor, b: Tensor) -> Tensor:
    """Return E[maxᵢ (aᵢ + bᵢ Z)] − maxᵢ aᵢ over the last dimension, exactly.

    It is the sum, over the envelope's corners c, of the rise in slope times h(−|c|)
    (Frazier, Powell and Dayanik, 2009).
    """
    a, b = torch.broadcast_tensors(a, b)
    lines = _envelope(a.detach(), b.detach())
    rise, drop = b.gather(-1, lines).diff(dim=-1), a.gather(-1, lines).diff(dim=-1)
    # Beyond 40 deviations a corner adds nothing, and its gradient could overflow.
    counts = drop.abs() < 40 * rise
    corner = drop.abs() / torch.where(counts, rise, 1.0)
    return torch.where(counts, rise * log_tail(corner)[0].exp(), 0.0).sum(-1)


def _envelope(a: Tensor, b: Tensor) -> Tensor:
    """Return the indices of the envelope's lines, left to right, repeating the last as padding."""
    flattest = b == b.amin(-1, keepdim=True)
    lines = [a.masked_fill(~flattest, -math.inf).argmax(-1, keepdim=True)]
    for _ in range(a.shape[-1]):
        # The next line is the steeper one that overtakes the current one first.
        rise = b - b.gather(-1, lines[-1])
        crossing = torch.where(rise > 0, (a.gather(-1, lines[-1]) - a) / rise, math.inf)
        where, line = crossing.min(-1, keepdim=True)
        going = where < math.inf
        lines.append(torch.where(going, line, lines[-1]))
        with suppress(RuntimeError):  # `vmap` lets no value be read, and so takes every step
            if not going.any():
                break
    return torch.cat(lines, dim=-1)
