"""Cholesky factors with the least jitter, and triangular solves that never copy the factor."""

import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from kgdet.support.hardware import thread_count


def add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    if isinstance(diagonal, Tensor):
        # Torch's own function of this name takes a second to import SymPy.
        shape = np.broadcast_shapes(matrix.shape[:-1], diagonal.shape)
        matrix = matrix.expand(*shape, -1)
    total = matrix.clone(memory_format=torch.contiguous_format)
    total.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return total


def append_rows(rows: Tensor, more: Tensor) -> Tensor:
    """Join `… × n × d` and `… × m × d` tensors whose batches broadcast."""
    batch = np.broadcast_shapes(rows.shape[:-2], more.shape[:-2])
    return torch.cat([rows.expand(*batch, -1, -1), more.expand(*batch, -1, -1)], dim=-2)


def join(blocks: Iterable[tuple[Tensor, ...]], dim: int, length: int) -> tuple[Tensor, ...]:
    """Concatenate the blocks' tensors along `dim`, where together they have this length.

    Each block is copied as it comes: small tensors kept between large ones fragment the heap, and
    the process then grows as if there were no blocks.
    """
    wholes: tuple[Tensor, ...] = ()
    start = 0
    for parts in blocks:
        wholes = wholes or tuple(
            part.new_empty(*part.shape[:dim], length, *part.shape[dim + 1 :]) for part in parts
        )
        size = parts[0].shape[dim]
        for whole, part in zip(wholes, parts, strict=True):
            whole.narrow(dim, start, size).copy_(part)
        start += size
    return wholes


def cholesky(
    matrix: Tensor, jitter: float = 0.0, most: float = 1e3
) -> tuple[Tensor, Tensor | float]:
    """Factorise matrices whose diagonal is near 1; return the lower factor and the jitter added.

    The jitter starts as given, and grows only for the members of the batch that fail.
    """
    factor, failed = _factorise(add_diagonal(matrix, jitter) if jitter else matrix)
    if not failed.any():
        return factor, jitter
    added = matrix.new_full((*matrix.shape[:-2], 1), jitter)
    level = max(jitter, torch.finfo(matrix.dtype).eps)
    while level < most:
        level *= 4
        added = added.masked_fill(failed.unsqueeze(-1), level)
        factor, failed = _factorise(add_diagonal(matrix, added))
        if not failed.any():
            return factor, added
    raise FloatingPointError(
        "The correlation matrix cannot be factorised: look for NaN or inf in the points or in θ."
    )


def _factorise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    factor, info = torch.linalg.cholesky_ex(matrix)
    # OpenBLAS reports success on a matrix that holds NaN, which always reaches the last pivot.
    return factor, (info > 0) | ~factor[..., -1, -1].isfinite()


def cholesky_or_nan(matrix: Tensor, jitter: float) -> Tensor:
    """Factorise in place with this jitter and no other, so that the host need read nothing.

    A member of the batch that fails gets NaN pivots, which reach only its own results.
    """
    matrix.diagonal(dim1=-2, dim2=-1).add_(jitter)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not (factor.is_cpu and factor.dim() == 2) or failed:  # one flag on a CPU is free to read
        factor.diagonal(dim1=-2, dim2=-1).masked_fill_(failed.bool().unsqueeze(-1), math.nan)
    return factor


def inverse(factor: Tensor) -> Tensor:
    """Return the inverse of L Lᵀ."""
    if factor.is_cpu and factor.dim() <= 3:
        # MKL's threads meet so often in this routine that one busy core slows it a hundredfold.
        with thread_count(1):
            return torch.cholesky_inverse(factor).mT
    # That routine checks its pivots on the host, which would make a GPU wait.
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    columns = whiten(factor, identity.expand_as(factor))
    return columns @ columns.mT


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """Apply L⁻¹ to each row of a `… × m × n` tensor."""
    if rows.dim() > factor.dim():
        return as_more_rows(lambda stacked: whiten(factor, stacked), rows, factor.dim())
    return torch.linalg.solve_triangular(factor.mT, rows, upper=True, left=False)


def unwhiten(factor: Tensor, rows: Tensor) -> Tensor:
    """Apply L⁻ᵀ to each row, so that `unwhiten` after `whiten` applies the inverse of L Lᵀ."""
    if rows.dim() > factor.dim():
        return as_more_rows(lambda stacked: unwhiten(factor, stacked), rows, factor.dim())
    return torch.linalg.solve_triangular(factor, rows, upper=False, left=False)


def as_more_rows(f: Callable[[Tensor], Tensor], rows: Tensor, dims: int) -> Tensor:
    """Apply a row-wise f that has `dims` dimensions to rows that have more.

    Broadcasting would copy f's own tensors for each leading index, so those become more rows.
    """
    extra = rows.dim() - dims
    stacked = rows.flatten(0, extra - 1).movedim(0, -3)
    result = f(stacked.flatten(-3, -2)).unflatten(-2, stacked.shape[-3:-1])
    return result.movedim(-3, 0).unflatten(0, rows.shape[:extra])
