"""The warp, which compresses poor values, and the part that lets the likelihood choose it.

A value that lies `gap` below the best becomes −c ln(1 + gap / c). A small c resolves values that
span decades, and a large c changes nothing. Beyond the best value the warp is the identity, so it
is one to one on the whole line. What it returns is called latent.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import erfcx, ndtr

from kgdet.gp.data import Data
from kgdet.gp.parts import Inputs, Part
from kgdet.gp.solver import Gradients, Solver


class Warp(NamedTuple):
    """The best value, and c, which is negative if the poor values are the large ones."""

    best: Tensor
    width: Tensor

    def without(self, unwarped: Tensor | None) -> "Warp":
        """Make it the identity on the marked columns: all their values lie beyond a best of −∞."""
        if unwarped is None:
            return self
        return Warp(self.best.masked_fill(unwarped, -math.inf), self.width)

    def forward(self, y: Tensor) -> Tensor:
        t = (y - self.best) / self.width
        return torch.where(t < 0, self.best - self.width * t.clamp_max(0).neg().log1p(), y)

    def inverse(self, latent: Tensor) -> Tensor:
        t = (latent - self.best) / self.width
        return torch.where(t < 0, self.best - self.width * t.clamp_max(0).neg().expm1(), latent)

    def slope(self, y: Tensor) -> Tensor:
        return 1 / (1 - ((y - self.best) / self.width).clamp_max(0))

    def median_and_spread(self, mean: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """Map a latent normal to its median, and half the width of its one-deviation interval."""
        return self.inverse(mean), (self.inverse(mean + s) - self.inverse(mean - s)) / 2

    def moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Map the mean and variance of a latent normal to those of the value."""
        idle = self.best.isinf()
        warped = Warp(mean.detach().where(idle, self.best), self.width)._moments(mean, variance)
        return mean.where(idle, warped[0]), variance.where(idle, warped[1])

    def _moments(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        # In units of c the value is 1 − W, where W = e⁻ᵗ for a latent t below zero and 1 − t above.
        m = (mean - self.best) / self.width
        s = variance.div(self.width.square()).clamp_min(torch.finfo(mean.dtype).tiny ** 0.25).sqrt()
        z = m / s
        above, density = ndtr(z), (-z.square() / 2).exp() * s / math.sqrt(2 * math.pi)
        largest = math.log(torch.finfo(mean.dtype).max) - 1
        first, second = (_log_tail_moment(k * s, z).clamp_max(largest) for k in (1, 2))
        rise = m * above + density
        expected = rise + ndtr(-z) - first.exp()
        linear = ((1 - m).square() + s.square()) * above + (m - 2) * density
        exact = second.exp() + linear - (first.clamp_max(largest / 2 - 1).exp() + above - rise) ** 2
        # Where that difference would cancel, the value is all but linear in t over its range.
        narrow = (s < 1e-4) | (z > s + 10)
        slope = above + first.masked_fill(~narrow, 0.0).exp()
        spread = torch.where(narrow, (s * slope).square(), exact)
        return self.best + self.width * expected, self.width.square() * spread


def _log_tail_moment(a: Tensor, z: Tensor) -> Tensor:
    """Return ln E[exp(−a u); u < 0] for u ~ N(z, 1), which is a²/2 − a z + ln Φ(a − z)."""
    far = (erfcx((z - a).clamp_min(0) * math.sqrt(0.5)) / 2).log() - z.square() / 2
    return torch.where(z > a, far, a * (a / 2 - z) + ndtr((a - z).clamp_min(0)).log())


class WarpWidth(Part):
    """ln c, for data whose best value is zero and whose typical gap is one."""

    name = "log_warp"
    lower, centre, upper, deviation = math.log(1e-3), 1.0, math.log(1e4), 3.0
    sampled = False

    def __init__(self, data: Data, unwarped: Tensor | None = None) -> None:
        self._data, self._ignored = data, data.ignored
        gaps = data.y.neg().relu()
        self._gaps = gaps if unwarped is None else gaps.masked_fill(unwarped, 0.0)
        self._excess = data.y.where(self._gaps == 0, 0.0)

    def apply(self, value: Tensor, inputs: Inputs) -> None:
        c = value.exp()
        logs = (self._gaps / c).log1p()
        inputs.y = torch.addcmul(self._excess, c, logs, value=-1)
        inputs.log_weights.append(-self._total(logs).squeeze(-1))  # the Jacobian

    def gradient(self, value: Tensor, solver: Solver, gradients: Gradients) -> Tensor:
        c = value.exp()
        share = self._gaps / (self._gaps + c)
        by_log_c = torch.addcmul(solver.y - self._excess, c, share)
        return self._total(torch.addcmul(share, gradients.y, by_log_c))

    def to_data_units(self, value: Tensor) -> Tensor:
        return super().to_data_units(value + self._data.y_scale.abs().log())

    def from_data_units(self, value: Tensor) -> Tensor:
        return super().from_data_units(value) - self._data.y_scale.abs().log()

    def _total(self, terms: Tensor) -> Tensor:
        terms = terms if self._ignored is None else terms.masked_fill(self._ignored, 0.0)
        return terms.sum(-1, keepdim=True)
