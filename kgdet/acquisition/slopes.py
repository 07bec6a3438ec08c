"""Hands autograd a gradient that is already known, in place of a graph of many small steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Sloped = Callable[..., tuple[Tensor, ...]]


def differentiable(f: Sloped, *inputs: Tensor) -> Tensor:
    """Return the value of f, which gives a value and then its slope along each input.

    Each slope's shape starts with the value's, and its input must broadcast to it.
    """
    return _KnownSlopes.apply(f, *inputs)


class _KnownSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, f: Sloped, *inputs: Tensor) -> Tensor:
        with torch.inference_mode():
            value, *ctx.slopes = f(*inputs)
        ctx.f = f
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> tuple[Tensor | None, ...]:
        # Second derivatives need slopes that have a graph of their own.
        slopes = ctx.f(*ctx.saved_tensors)[1:] if torch.is_grad_enabled() else ctx.slopes
        weight = weight.reshape(weight.shape + (1,) * (slopes[0].dim() - weight.dim()))
        return None, *(weight * slope for slope in slopes)
