"""Training data: checked, scaled to order one, and with repeated rows merged."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.correlation import distance
from kgdet.gp.trend import POLYNOMIALS, Basis
from kgdet.support.arguments import check_size
from kgdet.support.arrays import MERGE_RADIUS
from kgdet.support.hardware import precise
from kgdet.support.streams import Random

# Merged rows may differ by this share of the values' range before it is worth a warning.
SAME_VALUE = 1e-5
# No lengthscale can follow a slope this steep, in ranges of y for each range of x.
STEEPEST = 1e4
# An input whose span is no more than this many of its last bits does not vary.
_LAST_BITS = 4
# The principal components of an array that its θ is fitted to, and the least that is not rounding.
_COMPONENTS, _LEAST_COMPONENT = 8, 1e-10


class Observations(NamedTuple):
    """`… × n × d` points, `… × n` values and any known noise variances, in the caller's units."""

    X: Tensor
    y: Tensor
    noise: Tensor | None = None

    def as_rows(self, batch: torch.Size) -> "Observations":
        """Flatten the batch, and leave after it a dimension for rows of parameters."""
        n, d = self.X.shape[-2:]
        noise = None if self.noise is None else self.noise.expand(*batch, n).reshape(-1, 1, n)
        X, y = self.X.expand(*batch, n, d), self.y.expand(*batch, n)
        return Observations(X.reshape(-1, 1, n, d), y.reshape(-1, 1, n), noise)

    def take(self, block: slice) -> "Observations":
        noise = None if self.noise is None else self.noise[block]
        return Observations(self.X[block], self.y[block], noise)

    def check(self) -> None:
        """Refuse data that have been spoilt since the model was built."""
        n = self.X.shape[-2]
        check_size(n, 0)
        for name, column in (("train_Y", self.y), ("train_Yvar", self.noise)):
            if column is not None and column.shape[-1] != n:
                raise ValueError(
                    f"The model has {n} points, but its {name} has shape {tuple(column.shape)}. "
                    "Give set_train_data one target for each point, with no output dimension, or "
                    "build a new model."
                )
        check_finite("train_X", self.X)
        check_finite("train_Y", self.y.unsqueeze(-1))


@dataclass(frozen=True)
class Data:
    """Scaled observations. The centres and scales keep a dimension for the rows.

    `y_scale` is negative where a warp is to compress the large values.
    """

    X: Tensor
    y: Tensor
    y_variance: Tensor | None
    x_centre: Tensor
    x_scale: Tensor
    y_centre: Tensor
    y_scale: Tensor
    twin: Tensor | None = None  # for each row, the first row at its point; None if no row repeats
    conflicts: Tensor | None = None  # the repeats whose value differs from their twin's
    is_array: bool = False  # whether y is the `k × n` elements of one output
    shares: Tensor | None = None  # the weights of `components`, whose y is `k × 1 × n`

    @classmethod
    def scaled(
        cls,
        observations: Observations,
        *,
        isotropic: bool = False,
        origin: Tensor | None = None,
        centred: bool = True,
        best: Tensor | None = None,
        sign: Tensor | int = 1,
        reversible: bool = False,
        categories: tuple[int, ...] = (),
    ) -> "Data":
        """Scale the points and the values by their ranges.

        Args:
            observations: The data.
            isotropic: Whether all inputs share one scale.
            origin: Says that the points are in the unit cube already, and moves this one to zero.
                Points crowd round the best, and differences lose fewest digits near zero.
            centred: Whether to shift y, which only a trend with a constant term can undo.
            best: For a warp: this value becomes zero, and the typical gap below it becomes one.
            sign: −1 if the values below `best` are the large ones.
            reversible: Whether the points must scale back to the last bit.
            categories: The inputs to leave unscaled.
        """
        X, y, y_variance = precise(observations.X), precise(observations.y), observations.noise
        if origin is None:
            low, high = X.detach().aminmax(dim=-2, keepdim=True)
            x_centre, span = (low + high) / 2, high - low
            if isotropic:
                span = span.amax(-1, keepdim=True).expand_as(span)
            is_rounding = span <= _LAST_BITS * torch.finfo(X.dtype).eps * x_centre.abs()
            x_scale = _positive(span.masked_fill(is_rounding, 0.0), x_centre)
            if reversible:
                x_centre, x_scale = torch.zeros_like(x_centre), x_scale.log2().round().exp2()
            for column in categories:
                x_centre[..., column], x_scale[..., column] = 0.0, 1.0
        else:
            x_centre, x_scale = origin, torch.ones_like(origin)
        if best is None:
            low, high = y.detach().aminmax(dim=-1, keepdim=True)
            y_centre = (low + high) / 2
            y_scale = _positive(high - low, y_centre)
            y_centre = y_centre if centred else torch.zeros_like(y_centre)
        else:
            y_centre, y_scale = best, sign * typical_gap(y.detach(), best)
        if y_variance is not None:
            y_variance = precise(y_variance) / y_scale**2
        X, y = (X - x_centre) / x_scale, (y - y_centre) / y_scale
        return cls(X, y, y_variance, x_centre, x_scale, y_centre, y_scale)

    def merged(self, noisy: bool | Tensor = False) -> "Data":
        """Give the noise-free repeats of a point their mean value, and ignore all but the first.

        In the data sets that `noisy` marks, a repeat with another value stays a row of its own.
        """
        if (twin := _twins(self.X.detach(), self.y_variance)) is None:
            return self
        y, index = torch.broadcast_tensors(self.y, twin)
        extent = y.amax(-1, keepdim=True) - y.amin(-1, keepdim=True)
        conflicts = (y - y.gather(-1, index)).abs() > SAME_VALUE * extent
        if noisy is not False:
            apart = conflicts & (noisy if noisy is True else noisy.unsqueeze(-1))
            twin = index = torch.arange(y.shape[-1], device=y.device).where(apart, index)
            conflicts = conflicts & ~apart
        means = y.scatter_reduce(-1, index, y, "mean", include_self=False).gather(-1, index)
        y = torch.where(conflicts.any(-1, keepdim=True), means, y)
        return replace(self, y=y, twin=twin, conflicts=conflicts)

    def components(self) -> "Data":
        """Return what θ is fitted to: the data, or the first principal components of an array."""
        if not self.is_array:
            return self
        y = (self.y * (self.y_scale / self.y_scale.max())).flatten(0, -2)
        _, sizes, axes = torch.linalg.svd(y - y.mean(-1, keepdim=True), full_matrices=False)
        count = int((sizes[:_COMPONENTS] > _LEAST_COMPONENT * sizes[0]).sum())
        sizes, axes = (sizes[:count], axes[:count]) if count else (sizes[:1] + 1, 0 * axes[:1])
        return replace(self, y=axes.unsqueeze(-2), shares=(sizes / sizes.sum()).unsqueeze(-1))

    def sample(self, size: int, rng: Random, *, own: bool = False) -> "Data":
        """Return up to this many distinct rows, chosen whatever the order of the rows.

        With `own`, each data set of a batch has a draw of its own.
        """
        y, ignored = self.y if self.shares is None else self.y[0, 0], self.ignored
        count = y.shape[-1] if ignored is None else int((~ignored).sum(-1).min())
        order = (y if ignored is None else y.masked_fill(ignored, math.inf)).argsort(stable=True)
        places = np.tile(np.arange(count), (*y.shape[:-1], 1) if own else 1)
        drawn = torch.as_tensor(rng.permuted(places, axis=-1)[..., :size], device=y.device)
        rows = order.gather(-1, drawn.expand(*y.shape[:-1], -1))
        X, noise = self.X.take_along_dim(rows.unsqueeze(-1), -2), self.y_variance
        noise = None if noise is None else noise.gather(-1, rows)
        y = self.y.gather(-1, rows.expand(*self.y.shape[:-1], -1))
        return replace(self, X=X, y=y, y_variance=noise, twin=None, conflicts=None)

    def take(self, block: slice) -> "Data":
        """Return some data sets of a batch."""
        own: dict[str, Any] = {k: v[block] for k, v in vars(self).items() if torch.is_tensor(v)}
        return replace(self, **own)

    @property
    def ignored(self) -> Tensor | None:
        if self.twin is None:
            return None
        return self.twin != torch.arange(self.twin.shape[-1], device=self.twin.device)

    def scale(self, X: Tensor) -> Tensor:
        return (X.to(self.X.dtype) - self.x_centre) / self.x_scale

    def basis(self, trend: str | Basis) -> Basis:
        """Return the trend as a function of scaled points. A callable sees the caller's units."""
        if isinstance(trend, str):
            return POLYNOMIALS[trend]
        return lambda X: trend(X * self.x_scale + self.x_centre).to(X)

    def uninformative(self, terms: int) -> Tensor:
        """Mark data that leave no residual from which to estimate θ and σ²."""
        count = self.X.shape[-2] if self.ignored is None else (~self.ignored).sum(-1)
        constant = (self.y == self.y[..., :1]).all(-1)
        return (constant.all() if self.is_array else constant) | (count <= terms)

    def warn_of_conflicts(self, noise_free: bool, stacklevel: int) -> None:
        """Warn of rows that cannot both be exact. `stacklevel` counts from the caller."""
        if self.conflicts is not None and self.twin is not None:
            fault = "have the same x and different y, so the model takes their mean"
            _warn(self.conflicts, self.twin, fault, stacklevel + 2)
        if noise_free:
            gaps = distance(self.X.detach(), self.X.detach())
            gap, neighbour = gaps.masked_fill_(gaps <= MERGE_RADIUS, math.inf).min(-1)
            extent = self.y.amax(-1, keepdim=True) - self.y.amin(-1, keepdim=True)
            y, neighbour = torch.broadcast_tensors(self.y, neighbour)
            steep = (y - y.gather(-1, neighbour)).abs() > STEEPEST * extent * gap
            later = neighbour < torch.arange(gap.shape[-1], device=gap.device)
            fault = "have nearly the same x and different y, so the model will swing wildly"
            _warn(steep & later, neighbour, fault, stacklevel + 2)

    def check_trend(self, trend: str | Basis) -> None:
        F = self.basis(trend)(self.X)
        if F.shape[:-1] != self.X.shape[:-1]:
            raise ValueError(
                f"trend must map … × d points to … × p terms, but it mapped {tuple(self.X.shape)} "
                f"to {tuple(F.shape)}. Stack the terms along the last dimension."
            )
        n, p = F.shape[-2:]
        if p > n:
            raise ValueError(
                f"The trend has {p} terms, but there are only {n} points. "
                "Add points, or choose a simpler trend."
            )
        check_finite("The trend", F)
        columns = torch.nn.functional.normalize(F.detach(), dim=-2, eps=torch.finfo(F.dtype).tiny)
        if trend != "constant" and (rank := int(torch.linalg.matrix_rank(columns).min())) < p:
            raise ValueError(
                f"These {n} points determine only {rank} of the trend's {p} terms. "
                "Vary every input, or choose a simpler trend."
            )


def typical_gap(y: Tensor, best: Tensor) -> Tensor:
    """Return the median distance of `… × n` values from the best, among those that differ."""
    gaps = (y - best).abs()
    # On CUDA, torch's deterministic mode refuses its own median along a dimension.
    middle = ((gaps > 0).sum(-1, keepdim=True) // 2).clamp_max(gaps.shape[-1] - 1)
    return _positive(
        gaps.nan_to_num(0.0, math.inf).sort(descending=True)[0].gather(-1, middle), best
    )


def check_finite(name: str, tensor: Tensor) -> None:
    if not tensor.isfinite().all():
        row = int((~tensor.isfinite()).nonzero()[0, -2])
        raise ValueError(f"{name} has NaN or inf in row {row}. Mend or remove that row.")


def _warn(marked: Tensor, partner: Tensor, fault: str, stacklevel: int) -> None:
    if marked.any():
        rows = marked.nonzero()[:5, -1].tolist()
        partners = partner.expand_as(marked)[marked][:5].tolist()
        pairs = ", ".join(f"{other} and {row}" for other, row in zip(partners, rows, strict=True))
        remedy = 'If the data are noisy, pass nugget="mle" or train_Yvar.'
        warnings.warn(f"Rows {pairs} {fault}. {remedy}", stacklevel=stacklevel)


def _positive(span: Tensor, centre: Tensor) -> Tensor:
    """Where nothing varies, the size of the value is the only hint of its units."""
    return torch.where(span > 0, span, centre.abs().masked_fill(centre == 0, 1.0))


def _twins(X: Tensor, y_variance: Tensor | None) -> Tensor | None:
    same = distance(X, X) <= MERGE_RADIUS
    if y_variance is not None:
        exact = y_variance == 0
        identity = torch.eye(X.shape[-2], dtype=torch.bool, device=X.device)
        same = (same & exact.unsqueeze(-1) & exact.unsqueeze(-2)) | identity
    if same.count_nonzero() == same[..., 0].numel():
        return None
    twin = same.to(torch.uint8).argmax(-1)
    for _ in range(X.shape[-2].bit_length()):  # follows each chain of repeats to its first row
        twin = twin.gather(-1, twin)
    return twin
