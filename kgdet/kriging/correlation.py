"""Radial Matérn correlations ψ(l), where l² = Δᵀ diag(θ) Δ."""

import math

import torch
from torch import Tensor

from kgdet.kriging.linalg import as_more_rows

SMOOTHNESSES = (1.5, 2.5, math.inf)

# dψ/d(l²) is this constant times the `falloff` that `correlate` returns. It is finite at l = 0.
SLOPE = {1.5: -3 / 2, 2.5: -5 / 6, math.inf: -1 / 2}


def distance(A: Tensor, B: Tensor, theta: Tensor) -> Tensor:
    """Map `… × m × d` and `… × n × d` points and a `… × d` θ to `… × m × n` values of l.

    Both branches subtract coordinates: expanding the square would lose half the digits of a short
    distance. Both have a zero gradient at l = 0, and neither holds more than the result's size.
    """
    if A.dim() > (dims := max(B.dim(), theta.dim() + 1)):
        return as_more_rows(lambda rows: distance(rows, B, theta), A, dims)
    if A.dim() == B.dim() == theta.dim() == 2 and len(theta) >= A.shape[-1]:
        squares = (A.mT.unsqueeze(-1) - B.mT.unsqueeze(-2)).square().flatten(-2)
        squared = (theta @ squares).unflatten(-1, (len(A), len(B)))
        return squared.clamp_min_(torch.finfo(A.dtype).tiny).sqrt_()
    root = theta.sqrt().unsqueeze(-2)
    return torch.cdist(A * root, B * root, compute_mode="donot_use_mm_for_euclid_dist")


def correlate(A: Tensor, B: Tensor, theta: Tensor, nu: float) -> tuple[Tensor, Tensor]:
    """Return the correlations between the rows of A and of B, and their falloff (see `SLOPE`)."""
    if nu == math.inf:
        psi = distance(A, B, theta).square().mul_(-0.5).exp_()
        return psi, psi
    a = distance(A, B, theta * (2 * nu))
    decay = a.neg().exp_()
    linear = a * decay
    if nu == 1.5:
        return linear.add_(decay), decay
    falloff = decay + linear
    return torch.addcmul(falloff, a, linear, value=1 / 3), falloff
