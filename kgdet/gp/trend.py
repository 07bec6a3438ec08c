"""Polynomial trends: basis functions from `… × d` points to `… × p` terms."""

from collections.abc import Callable

import torch
from torch import Tensor

Basis = Callable[[Tensor], Tensor]


def constant(X: Tensor) -> Tensor:
    return X.new_ones((*X.shape[:-1], 1))


def linear(X: Tensor) -> Tensor:
    return torch.cat([constant(X), X], dim=-1)


def quadratic(X: Tensor) -> Tensor:
    """Return 1, each xᵢ, and each xᵢxⱼ with i ≤ j, in that order."""
    i, j = _pairs(X)
    return torch.cat([constant(X), X, X[..., i] * X[..., j]], dim=-1)


POLYNOMIALS: dict[str, Basis] = {"constant": constant, "linear": linear, "quadratic": quadratic}


def unscale_polynomial(coefficients: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
    """Turn the coefficients of a polynomial in (x − centre) / scale into those of one in x."""
    d = centre.shape[-1]
    if coefficients.shape[-1] == 1:
        return coefficients
    offset, slopes, products = coefficients.tensor_split([1, 1 + d], dim=-1)
    slopes = slopes / scale
    offset = offset - (slopes * centre).sum(-1, keepdim=True)
    if products.shape[-1]:
        i, j = _pairs(centre)
        products = products / (scale[..., i] * scale[..., j])
        offset = offset + (products * centre[..., i] * centre[..., j]).sum(-1, keepdim=True)
        slopes = slopes.index_add(-1, i, -products * centre[..., j])
        slopes = slopes.index_add(-1, j, -products * centre[..., i])
    return torch.cat([offset, slopes, products], dim=-1)


def _pairs(X: Tensor) -> Tensor:
    return torch.triu_indices(X.shape[-1], X.shape[-1], device=X.device)
