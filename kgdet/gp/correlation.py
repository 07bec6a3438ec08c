"""Correlations: a kernel that the user gives, or a radial ψ(l), where l² = Δᵀ diag(θ) Δ.

A radial one is known by its Matérn smoothness ν. In a category, Δ is 1 where two points differ.
"""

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
# A pass over some coordinates is two launches. Beyond so many, a pass takes more, up to the widest.
_PASSES, _WIDEST = 6, 8


class Radial(NamedTuple):
    """A function of a = l √stretch, which returns ψ and its derivative by l², over `slope`."""

    profile: Callable[[Tensor], tuple[Tensor, Tensor]]
    stretch: float
    slope: float
    categories: tuple[int, ...] = ()

    def between(self, A: Tensor, B: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        return correlate(A, B, theta, self)

    def diagonal(self, X: Tensor) -> float:
        return 1.0

    def without_categories(self, along_inputs: Tensor) -> Tensor:
        """Put zero in their columns."""
        for column in self.categories:
            zeros = torch.zeros_like(along_inputs[..., column])
            along_inputs = along_inputs.select_scatter(zeros, -1, column)
        return along_inputs


# Maps points in their own units to a matrix; with no second lot, to that matrix's diagonal.
Kernel = Callable[[Tensor, Tensor | None], Tensor]


class Given(NamedTuple):
    """Any kernel, which only autograd can differentiate. It has no use for θ.

    Attributes:
        x_scale: What the solver's points were divided by.
        size: For each data set, what the kernel is divided by, so that Ψ is of order one.
    """

    kernel: Kernel
    x_scale: Tensor
    size: Tensor

    def between(self, A: Tensor, B: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        psi = self.kernel(A * self.x_scale, B * self.x_scale) / self.size[..., None, None]
        return psi, psi.new_full((), math.nan)

    def diagonal(self, X: Tensor) -> Tensor:
        return self.kernel(X * self.x_scale, None) / self.size.unsqueeze(-1)


Correlation = Radial | Given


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


MATERN_5_2 = Radial(_matern_5_2, stretch=5, slope=-5 / 6)
# The first is the default. Model selection tries them all.
CORRELATIONS = {
    2.5: MATERN_5_2,
    1.5: Radial(_matern_3_2, stretch=3, slope=-3 / 2),
    math.inf: Radial(_gaussian, stretch=1 / 2, slope=-1 / 2),
}


def correlation_of(nu: float | Tensor) -> Radial:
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

    return Radial(profile, stretch=1, slope=1)


def correlate(A: Tensor, B: Tensor, theta: Tensor, correlation: Radial) -> tuple[Tensor, Tensor]:
    """Return the `… × m × n` ψ and its derivative, of m and n points at a `… × d` θ."""
    theta = theta * correlation.stretch
    hamming = [theta[..., k, None, None] * differ(A, B, k) for k in correlation.categories]
    theta = correlation.without_categories(theta)
    is_tracked = any(each.requires_grad for each in (A, B, theta))
    a = distance(A.detach(), B.detach(), theta.detach()) if is_tracked else distance(A, B, theta)
    if hamming:
        a = sum((each.detach() for each in hamming), a.square()).sqrt()
    if not (is_tracked and torch.is_grad_enabled()):
        return correlation.profile(a)
    # The value comes from differences, and every derivative from the expanded square. Neither
    # needs an m × n × d tensor.
    weights = theta.unsqueeze(-2)
    norms = (A.square() * weights).sum(-1, True) + (B.square() * weights).sum(-1).unsqueeze(-2)
    expanded = sum(hamming, norms - 2 * (A * weights) @ B.mT)
    change, near = expanded - expanded.detach(), a < _PARABOLIC
    psi, derivative = correlation.profile(a.masked_fill(near, 1.0).square().add(change).sqrt())
    # The square root has no derivative at zero, though ψ has two.
    top, top_derivative = correlation.profile(a)
    parabola = top + change * top_derivative * (correlation.slope / correlation.stretch)
    return parabola.where(near, psi), top_derivative.where(near, derivative)


def differ(A: Tensor, B: Tensor, column: int) -> Tensor:
    return A[..., column].unsqueeze(-1) != B[..., column].unsqueeze(-2)


def distance(A: Tensor, B: Tensor, theta: Tensor | None = None) -> Tensor:
    """Return l between the rows of A and of B, with no gradient.

    Every branch subtracts coordinates: expanding the square would lose half the digits of a short
    distance. None holds more than 16 times the result's size.
    """
    if A.dim() > (dims := max(B.dim(), 0 if theta is None else theta.dim() + 1)):
        return as_more_rows(lambda rows: distance(rows, B, theta), A, dims)
    if theta is not None:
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
    width = min(math.ceil(A.shape[-1] / _PASSES), _WIDEST)
    groups = A.mT.unsqueeze(-1).split(width, -3), B.mT.contiguous().unsqueeze(-2).split(width, -3)
    differences = (a - b for a, b in zip(*groups, strict=True))
    total = next(differences).square_()
    for difference in differences:
        total.narrow(-3, 0, difference.shape[-3]).addcmul_(difference, difference)
    return (total.squeeze(-3) if width == 1 else total.sum(-3)).sqrt_()
