"""The policies of an experiment: those it knows by name, and the user's own."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.policy.policies import POLICIES, Policy
from kgdet.support.ambient import users_settings
from kgdet.support.arguments import quoted

ALTERNATING = "alternating"
NAMED = POLICIES | {ALTERNATING: POLICIES["kgcp"]}

PolicyFunction = Callable[[Tensor, Tensor], Tensor]


class OwnPolicy:
    """The user's function of (gap, s), which is tried out at once."""

    def __init__(self, label: Any, function: PolicyFunction, like: Tensor) -> None:
        self._function = function
        with torch.inference_mode(False), torch.enable_grad():
            gap, s = (like.new_full((2, 1, 3), value).requires_grad_() for value in (-0.5, 1.0))
            try:
                score = function(gap.clone(), s.clone())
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

    def on_models(self, unit: Tensor) -> Policy:
        """Return the policy for models whose unit is `replicates × 1 × 1` of the user's."""

        def in_users_units(gap: Tensor, s: Tensor) -> Tensor:
            with users_settings(), torch.inference_mode(False):
                size = unit.clone()  # autograd cannot save a tensor made in inference mode
                return self._function(gap * size, s * size).to(unit.dtype)

        # A climb stops at a fixed tolerance, so the scores are brought to order one too.
        gaps, deviations = unit.new_tensor([[0.0, -1.0, 0.0], [1.0, 1.0, 0.5]])
        low, high = in_users_units(gaps, deviations).detach().aminmax(dim=-1, keepdim=True)
        with torch.inference_mode(False):
            spread = (high - low).where((high > low) & (high - low).isfinite(), 1.0)
        return Policy(lambda gap, s: in_users_units(gap, s) / spread)


def read_policies(policies: Any, like: Tensor) -> dict[Any, str | OwnPolicy]:
    """Return the policy of each label."""
    if not isinstance(policies, Mapping):
        several = np.iterable(policies) and not isinstance(policies, str)
        names = list(policies) if several else [policies]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ValueError(
                f"policies is {quoted(policies)}: give each name once, or a dict from labels to "
                "names and functions."
            )
        policies = {name: name for name in names}
    if not policies:
        raise ValueError("policies is empty: give at least one.")
    for policy in policies.values():
        if not (callable(policy) or (isinstance(policy, str) and policy in NAMED)):
            raise ValueError(
                f"policies holds {quoted(policy)}: use one of {[*NAMED]}, or a function of "
                "(gap, s)."
            )
    return {k: OwnPolicy(k, v, like) if callable(v) else v for k, v in policies.items()}
