"""Radial correlations ψ(l), where l² = Δᵀ diag(θ) Δ. Each is known by its Matérn smoothness ν."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from kgdet.gp.linalg import as_more_rows, join
from kgdet.support.arrays import SHUN_RADIUS

# Within this distance ψ is a parabola, to working precision.
_PARABOLIC = 1e-8
_BLOCK = 256


class Correlation(NamedTuple):
    """A function of a = l √stretch, which returns ψ and its derivative by l², over `slope`."""

    profile: Callable[[Tensor], tuple[Tensor, Tensor]]
    stretch: float
    slope: float


def _matern_3_2(a: Tensor) -> tuple[Tensor, Tensor]:
    decay = a.neg().exp_()
    return torch.addcmul(decay, a, decay), decay


def _matern_5_2(a: Tensor) -> tuple[Tensor, Tensor]:
    decay = a.neg().exp_()
    linear = a * decay
    derivative = decay + linear
    return torch.addcmul(derivative, a, linear, value=1 / 3), derivative


def _gaussian(a: Tensor) -> tuple[Tensor, Tensor]:
    psi = a.square().neg_().exp_()
    return psi, psi


MATERN_5_2 = Correlation(_matern_5_2, stretch=5, slope=-5 / 6)
# The first is the default. Model selection tries them all.
CORRELATIONS = {
    2.5: MATERN_5_2,
    1.5: Correlation(_matern_3_2, stretch=3, slope=-3 / 2),
    math.inf: Correlation(_gaussian, stretch=1 / 2, slope=-1 / 2),
}


def correlation_of(nu: float | Tensor) -> Correlation:
    """Return the correlation of this smoothness, or of a batch that has one for each member."""
    if not isinstance(nu, Tensor):
        return CORRELATIONS[nu]

    def profile(length: Tensor) -> tuple[Tensor, Tensor]:
        psi = slope = length
        for smoothness, each in CORRELATIONS.items():
            chosen = (nu == smoothness)[..., None, None]
            value, derivative = each.profile(length * math.sqrt(each.stretch))
            psi, slope = value.where(chosen, psi), (derivative * each.slope).where(chosen, slope)
        return psi, slope

    return Correlation(profile, stretch=1, slope=1)


def correlate(
    A: Tensor, B: Tensor, theta: Tensor, correlation: Correlation
) -> tuple[Tensor, Tensor]:
    """Return the `… × m × n` ψ and its derivative, of m and n points at a `… × d` θ."""
    theta = theta * correlation.stretch
    if not (torch.is_grad_enabled() and any(t.requires_grad for t in (A, B, theta))):
        return correlation.profile(distance(A, B, theta))
    # The value comes from differences, and every derivative from the expanded square. Neither
    # needs an m × n × d tensor.
    a, weights = distance(A.detach(), B.detach(), theta.detach()), theta.unsqueeze(-2)
    norms = (A.square() * weights).sum(-1, True) + (B.square() * weights).sum(-1).unsqueeze(-2)
    expanded = norms - 2 * (A * weights) @ B.mT
    change, near = expanded - expanded.detach(), a < _PARABOLIC
    psi, derivative = correlation.profile(a.masked_fill(near, 1.0).square().add(change).sqrt())
    # The square root has no derivative at zero, though ψ has two.
    top, top_derivative = correlation.profile(a)
    parabola = top + change * top_derivative * (correlation.slope / correlation.stretch)
    return parabola.where(near, psi), top_derivative.where(near, derivative)


def distance(A: Tensor, B: Tensor, theta: Tensor | None = None) -> Tensor:
    """Return l between the rows of A and of B, with no gradient.

    Every branch subtracts coordinates: expanding the square would lose half the digits of a short
    distance. None holds more than twice the result's size.
    """
    if theta is not None:
        if A.dim() > (dims := max(B.dim(), theta.dim() + 1)):
            return as_more_rows(lambda rows: distance(rows, B, theta), A, dims)
        if A.dim() == B.dim() == theta.dim() == 2 and len(theta) >= A.shape[-1]:
            squares = (A.mT.unsqueeze(-1) - B.mT.unsqueeze(-2)).square().flatten(-2)
            return (theta @ squares).unflatten(-1, (len(A), len(B))).sqrt_()
        root = theta.sqrt().unsqueeze(-2)
        A, B = (A * root,) * 2 if A is B else (A * root, B * root)
    if A.is_cpu and max(A.dim(), B.dim()) <= 3:
        return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist")
    # On a GPU `cdist` spends a block of 256 threads on each pair, however few the coordinates.
    # Here the longer side runs along the memory, which suits this and every later operation.
    if A.shape[-2] > B.shape[-2]:
        return _by_coordinate(B, A).mT
    return _by_coordinate(A, B)


def is_near(points: Tensor, known: Tensor) -> Tensor:
    """Mark the scaled points that are within `SHUN_RADIUS` of a known one, a block at a time."""
    points, known = points.detach(), known.detach()
    if points.shape[-2] <= _BLOCK:
        return distance(points, known).amin(-1) <= SHUN_RADIUS
    blocks = ((is_near(block, known),) for block in points.split(_BLOCK, -2))
    return join(blocks, max(points.dim(), known.dim()) - 2, points.shape[-2])[0]


def _by_coordinate(A: Tensor, B: Tensor) -> Tensor:
    columns = zip(A.unsqueeze(-2).unbind(-1), B.mT.contiguous().split(1, -2), strict=True)
    differences = (a - b for a, b in columns)
    total = next(differences).square_()
    for difference in differences:
        total.addcmul_(difference, difference)
    return total.sqrt_()
