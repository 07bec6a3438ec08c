"""Hands autograd a gradient that is already known, in place of a graph of many small steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Tensors = tuple[Tensor, ...]
# Some values, and the function that maps a weight on each to the gradient of each input.
Known = tuple[Tensors, Callable[..., Tensors]]


def with_known_gradient(
    known: Callable[..., Known], reference: Callable[..., Tensors], *inputs: Tensor
) -> Tensors:
    """Return the values of `known`. All but plain first derivatives come from `reference`."""
    has_begun = False

    def begun(*inputs: Tensor) -> Known:
        nonlocal has_begun
        has_begun = True
        return known(*inputs)

    try:
        return _KnownGradient.apply(begun, reference, *inputs)
    except RuntimeError:
        if has_begun:
            raise
    return reference(*inputs)  # under `torch.func`, which refuses the function before it runs


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, known: Any, reference: Any, *inputs: Tensor) -> Tensors:
        with torch.inference_mode():
            values, ctx.pull_back = known(*inputs)
        ctx.reference = reference
        ctx.save_for_backward(*inputs)
        return tuple(value.clone() for value in values)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        if not torch.is_grad_enabled():
            return None, None, *ctx.pull_back(*weights)
        # One input may have come from another, and a view of each keeps their shares apart.
        inputs = [
            x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
            for x in ctx.saved_tensors
        ]
        values = ctx.reference(*inputs)
        return None, None, *torch.autograd.grad(values, inputs, weights, create_graph=True)
