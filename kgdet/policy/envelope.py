"""The expectation of the upper envelope of lines in one standard normal variable."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from kgdet.policy.normal import log_tail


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
