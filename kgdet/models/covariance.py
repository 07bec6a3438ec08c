"""A posterior's covariance, which may be singular, or too large to make unasked."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator, TriangularLinearOperator
from torch import Tensor

from kgdet.gp.linalg import cholesky
from kgdet.support.hardware import precise

# As a share of the largest variance.
_LARGEST_JITTER = 1e-3

Change = Callable[[Tensor], Tensor]


class Covariance(DenseLinearOperator):
    """Its factor takes the least jitter, in its own units."""

    def cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        root = root_of(self.tensor).to(self.tensor.dtype)
        return TriangularLinearOperator(root.mT if upper else root, upper=upper)

    def changed(self, of_matrix: Change, of_diagonal: Change) -> "Covariance":
        return Covariance(of_matrix(self.tensor).to(self.tensor.dtype))


class Deferred(LinearOperator):
    """Knows its diagonal, and makes the whole matrix only for what needs more."""

    def __init__(self, variances: Tensor, make: Callable[[], Tensor]) -> None:
        super().__init__(variances, make=make)
        self._variances, self._make = variances, make

    def changed(self, of_matrix: Change, of_diagonal: Change) -> "Deferred":
        """Apply one change, which is given in both its forms."""
        variances = of_diagonal(self._variances).to(self.dtype)
        return Deferred(variances, make=lambda: of_matrix(self.to_dense()))

    @cached_property
    def _whole(self) -> Covariance:
        with torch.set_grad_enabled(self._variances.requires_grad):
            matrix = self._make().to(self._variances)
            return Covariance(matrix if self._variances.requires_grad else matrix.detach())

    def _size(self) -> torch.Size:
        return self._variances.shape + self._variances.shape[-1:]

    def _diagonal(self) -> Tensor:
        return self._variances

    def _transpose_nonbatch(self) -> "Deferred":
        return self

    def _unsqueeze_batch(self, dim: int) -> "Deferred":
        return self.changed(lambda matrix: matrix.unsqueeze(dim), lambda each: each.unsqueeze(dim))

    def _expand_batch(self, batch_shape: Any) -> "Deferred":
        return self.changed(
            lambda matrix: matrix.expand(*batch_shape, -1, -1),
            lambda diagonal: diagonal.expand(*batch_shape, -1),
        )

    def _permute_batch(self, *dims: int) -> "Deferred":
        return self.changed(
            lambda matrix: matrix.permute(*dims, -2, -1), lambda each: each.permute(*dims, -1)
        )

    def to_dense(self) -> Tensor:
        return self._whole.tensor

    def cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        return self._whole.cholesky(upper)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._whole._matmul(rhs)

    def _getitem(self, *indices: Any) -> LinearOperator:
        return self._whole._getitem(*indices)

    def _get_indices(self, *indices: Any) -> Tensor:
        return self._whole._get_indices(*indices)

    def representation(self) -> tuple[Tensor, ...]:
        return self._whole.representation()

    def representation_tree(self) -> Any:
        return self._whole.representation_tree()

    def __reduce__(self) -> tuple[Any, ...]:
        return Covariance, (self.to_dense(),)


def root_of(covariance: Tensor, jitter: float = 0.0) -> Tensor:
    """Return a lower factor in float64, with at least this share of the largest variance added."""
    covariance = precise(covariance)
    size = covariance.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1)[..., None, None]
    size = size.clamp_min(torch.finfo(size.dtype).tiny)
    covariance = covariance / size
    with suppress(FloatingPointError):
        return cholesky(covariance, jitter, most=_LARGEST_JITTER)[0] * size.sqrt()
    if covariance.isfinite().all():
        # Where a model is all but certain, rounding is as large as the covariance itself. No jitter
        # could then be small, so the negative directions are taken out.
        strengths, axes = torch.linalg.eigh(covariance.detach())
        covariance = covariance - (axes * strengths.clamp_max(0).unsqueeze(-2)) @ axes.mT
    return cholesky(covariance, jitter)[0] * size.sqrt()
