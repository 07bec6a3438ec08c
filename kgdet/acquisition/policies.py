"""The policies, as functions of `gap` = μ − y_max and the deviation `s` > 0, for maximisation.

With z = gap / s and h(u) = φ(u) + u Φ(u):  EI = s h(z),  ED = s h(−z),  KGCP = s h(−|z|).
Everything goes through log h(−t) for t ≥ 0, since h itself cancels from t = 8 and underflows at 39.
Autograd works on all of them. The `_with_slopes` forms also return ∂/∂gap and ∂/∂s, for speed.
"""

import math

import torch
from torch import Tensor

SMOOTHING = 0.02
UCB_WEIGHT = 2.0  # the paper gives none

WithSlopes = tuple[Tensor, Tensor, Tensor]


def log_tail(t: Tensor) -> tuple[Tensor, Tensor]:
    """Return log h(−t) for t ≥ 0, and its rate of decay Φ(−t) / h(−t)."""
    # h(−t) = φ(t) (1 − t M), with Mills' ratio M. Far out the bracket cancels, and falls as 1 / t².
    far = torch.finfo(t.dtype).eps ** -0.2
    near, beyond = t.clamp_max(far), t.clamp_min(far) / far
    mills = torch.special.erfcx(near * math.sqrt(0.5)) * math.sqrt(math.pi / 2)
    bracket = torch.addcmul(torch.ones_like(t), near, mills, value=-1) / beyond
    value = torch.addcmul((bracket / beyond).log(), t, t, value=-0.5)
    return value - 0.5 * math.log(2 * math.pi), mills / bracket


def log_kgcp_with_slopes(gap: Tensor, s: Tensor, smoothing: float = SMOOTHING) -> WithSlopes:
    z = gap / s
    if smoothing > 0:
        # A parabola replaces |z| within ±smoothing, and meets it there in value and slope.
        sign = (z / smoothing).clamp(-1, 1)
        inside = torch.addcmul(torch.ones_like(z), sign, sign, value=-1)
        t = (sign * z).add(inside, alpha=smoothing / 2)
    else:
        sign, t = z.sign(), z.abs()
    tail, decay = log_tail(t)
    return _with_slopes(tail, -decay * sign, z, s)


def kgcp_with_slopes(gap: Tensor, s: Tensor) -> WithSlopes:
    log_value, by_gap, by_s = log_kgcp_with_slopes(gap, s, smoothing=0.0)
    value = log_value.exp()
    return value, value * by_gap, value * by_s


def log_ei_with_slopes(gap: Tensor, s: Tensor) -> WithSlopes:
    z = gap / s
    above = z > 0
    tail, decay = log_tail(torch.where(above, z, -z))
    # h(z) = z + h(−z).
    h = torch.where(above, z, 1.0) + tail.exp()
    slope = torch.where(above, torch.special.ndtr(z) / h, decay)
    return _with_slopes(torch.where(above, h.log(), tail), slope, z, s)


def _with_slopes(log_h: Tensor, slope: Tensor, z: Tensor, s: Tensor) -> WithSlopes:
    by_gap = slope / s
    return log_h + s.log(), by_gap, torch.addcmul(s.reciprocal(), z, by_gap, value=-1)


def ucb_with_slopes(gap: Tensor, s: Tensor, weight: float = UCB_WEIGHT) -> WithSlopes:
    return gap.add(s, alpha=weight), torch.ones_like(gap), torch.full_like(s, weight)


def log_kgcp(gap: Tensor, s: Tensor, smoothing: float = 0.0) -> Tensor:
    return log_kgcp_with_slopes(gap, s, smoothing)[0]


def log_ei(gap: Tensor, s: Tensor) -> Tensor:
    return log_ei_with_slopes(gap, s)[0]


def kgcp(gap: Tensor, s: Tensor) -> Tensor:
    return kgcp_with_slopes(gap, s)[0]


def expected_decrement(gap: Tensor, s: Tensor) -> Tensor:
    return log_ei(-gap, s).exp()


def soft_kgcp(gap: Tensor, s: Tensor, k: Tensor | float) -> Tensor:
    """Return −log(exp(−k EI) + exp(−k ED)) / k, using |EI − ED| = |gap|."""
    return kgcp(gap, s) - (-k * gap.abs()).exp().log1p() / k


def norm_kgcp(gap: Tensor, s: Tensor, a: float) -> Tensor:
    """Return (EIᵃ + EDᵃ)^(1/a)."""
    return (torch.logaddexp(a * log_ei(gap, s), a * log_ei(-gap, s)) / a).exp()


def log_constrained_kgcp(gap: Tensor, s: Tensor, log_p: Tensor, penalty: Tensor) -> Tensor:
    """Return log min(p EI, p ED + (1 − p) penalty), where p is the chance of being feasible."""
    # The clamp keeps the gradient finite at p = 1, and the mask keeps the value exact there.
    certain = log_p > -(torch.finfo(log_p.dtype).tiny ** 0.5)
    log_doubt = (-log_p.masked_fill(certain, -1.0).expm1()).log() + penalty.log()
    decrement = log_p + log_ei(-gap, s)
    decrement = torch.where(certain, decrement, torch.logaddexp(decrement, log_doubt))
    return torch.minimum(log_p + log_ei(gap, s), decrement)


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
