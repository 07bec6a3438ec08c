"""The policies of an experiment: those it knows by name, and the user's own."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from kgdet.policy.policies import POLICIES, Policy
from kgdet.support.ambient import users_settings
from kgdet.support.arguments import quoted
from kgdet.support.hardware import constants

ALTERNATING, RANDOM = "alternating", "random"
NAMED = POLICIES | {ALTERNATING: POLICIES["kgcp"]}


def parameters_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Return none for a function that does not say, as torch's own do not."""
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        return dict(inspect.signature(target).parameters)
    except (TypeError, ValueError):
        return {}


def at_step(function: Callable[..., Any], step: int) -> Callable[[Any, Any], Any]:
    """Return the function of two arguments, with `step` given if a later one has that name."""
    parameters = parameters_of(function)
    if "step" not in list(parameters)[2:]:
        return function
    if parameters["step"].kind is inspect.Parameter.POSITIONAL_ONLY:
        return lambda first, second: function(first, second, step)
    return partial(function, step=step)


def takes_a_model(function: Callable[..., Any]) -> bool:
    """Say whether a policy is plainly one of BoTorch's kind."""
    return isinstance(function, type) or next(iter(parameters_of(function)), None) == "model"


class OwnPolicy:
    """The user's function of (gap, s), which is tried out at once, as at this step."""

    def __init__(self, label: Any, function: Callable[..., Any], like: Tensor, step: int) -> None:
        self.function = function
        with torch.inference_mode(False), torch.enable_grad():
            gap, s = (like.new_full((2, 1, 3), value).requires_grad_() for value in (-0.5, 1.0))
            try:
                score = at_step(function, step)(gap.clone(), s.clone())
                if isinstance(score, Tensor) and score.requires_grad:
                    torch.autograd.grad(score.sum(), (gap, s), allow_unused=True)
            except Exception as error:
                raise ValueError(
                    f"policies[{quoted(label)}] fails on two tensors ({quoted(error)}): write it "
                    "in torch, as in lambda gap, s: gap + 2 * s, and detach what has no gradient."
                ) from error
        if not isinstance(score, Tensor) or score.shape != gap.shape:
            raise ValueError(
                f"policies[{quoted(label)}] maps tensors of shape {tuple(gap.shape)} to "
                f"{quoted(score)}: return a tensor of that shape, with one score for each point."
            )

    def on_models(self, unit: Tensor, step: int) -> Policy:
        """Return the policy for models whose unit is `replicates × 1 × 1` of the user's."""
        function = at_step(self.function, step)
        with torch.inference_mode(False):
            size = unit.clone()  # autograd cannot save a tensor made in inference mode

        def in_users_units(gap: Tensor, s: Tensor) -> Tensor:
            with users_settings(), torch.inference_mode(False):
                return function(gap * size, s * size).to(unit.dtype)

        # A climb stops at a fixed tolerance, so the scores are brought to order one too.
        gaps, deviations = constants([0.0, -1.0, 0.0], unit), constants([1.0, 1.0, 0.5], unit)
        low, high = in_users_units(gaps, deviations).detach().aminmax(dim=-1, keepdim=True)
        with torch.inference_mode(False):
            spread = (high - low).where((high > low) & (high - low).isfinite(), 1.0)
        return Policy(lambda gap, s: in_users_units(gap, s) / spread)
