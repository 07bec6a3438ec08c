"""An arm of an experiment: a policy, by name or the user's own, and the model that it uses."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.settings import ADAPTIVE, PAPER
from kgdet.policy.policies import POLICIES, Policy
from kgdet.support.ambient import users_settings
from kgdet.support.arguments import check_count, quoted
from kgdet.support.hardware import constants
from kgdet.support.storage import public

ALTERNATING, RANDOM = "alternating", "random"
NAMED = POLICIES | {ALTERNATING: POLICIES["kgcp"]}

MODELS = {"kriging": PAPER, "adaptive": ADAPTIVE}
DEFAULT_POLICIES = ("kgcp", "ei", "ucb")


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


@public
@dataclass(frozen=True)
class Arm:
    """An entry of an experiment's `policies` that has a model of its own.

    Arms whose model is a name, and whose policy is a name or a score, move as one batch. An arm
    with any part from BoTorch runs a replicate at a time, in BoTorch's stock loop: the points are
    in the unit cube, and the values are maximised.

    Args:
        policy: A name or a function `(gap, s) -> score`, as in `experiment`; a BoTorch acquisition
            class; or a function `(model, best_f) -> acquisition`.
        model: `"kriging"`, `"adaptive"`, a BoTorch model class, or a function `(X, Y) -> model`.
            By default, the experiment's.
        num_samples: Slice-sample this many θ, in one of kgdet's models. By default, as in the
            experiment.

    Example:
        >>> ours = kgdet.Arm("alternating", model="adaptive")
        >>> stock = kgdet.Arm(LogExpectedImprovement, model=SingleTaskGP)
        >>> kgdet.experiment(Hartmann(3), None, 30, policies={"ours": ours, "BoTorch": stock})
    """

    policy: str | Callable[..., Any]
    _: KW_ONLY
    model: str | Callable[..., Any] | None = None
    num_samples: int | None = None

    def __post_init__(self) -> None:
        policy, model, names = self.policy, self.model, [*NAMED, RANDOM]
        if not (callable(policy) or (isinstance(policy, str) and policy in names)):
            raise ValueError(
                f"policies holds {quoted(policy)}: use one of {names}, a function of (gap, s), or "
                "a BoTorch acquisition class."
            )
        check_model(model, self.num_samples)
        if self.num_samples is not None and not can_sample(model):
            raise ValueError(
                f"num_samples is {self.num_samples}, but {quoted(model)} cannot be slice-sampled: "
                f"leave it out, or use one of {[*MODELS]}."
            )


def check_model(model: Any, num_samples: Any) -> None:
    if not (model is None or callable(model) or (isinstance(model, str) and model in MODELS)):
        raise ValueError(
            f"model is {quoted(model)}: use one of {[*MODELS]}, or a BoTorch model class."
        )
    if num_samples is not None:
        check_count("num_samples", num_samples, least=1)


def can_sample(model: Any) -> bool:
    if not callable(model):
        return True
    from kgdet.models.kriging import Kriging  # which loads BoTorch

    return isinstance(model, type) and issubclass(model, Kriging)


def read_arms(policies: Any, model: Any, num_samples: int | None) -> dict[Any, Arm]:
    """Return each label's arm, with the experiment's model where it has none of its own."""
    check_model(model, num_samples)
    if not isinstance(policies, Mapping):
        several = np.iterable(policies) and not isinstance(policies, str)
        entries = list(policies) if several else [policies]
        labels = [_label(entry) for entry in entries]
        if None in labels or len(set(labels)) < len(labels):
            raise ValueError(
                f"policies is {quoted(policies)}: give each name once, or a dict from labels to "
                "names and functions."
            )
        policies = dict(zip(labels, entries, strict=True))
    if not policies:
        raise ValueError("policies is empty: give at least one.")
    arms = {}
    for label, entry in policies.items():
        arm = entry if isinstance(entry, Arm) else Arm(entry)
        inherited = num_samples if can_sample(arm.model) else None
        own = model if arm.model is None else arm.model
        arms[label] = Arm(arm.policy, model=own, num_samples=arm.num_samples or inherited)
    return arms


def _label(entry: Any) -> str | None:
    """Name an entry of a list, if its parts have names."""
    if not isinstance(entry, Arm):
        return (
            entry if isinstance(entry, str) else entry.__name__ if isinstance(entry, type) else None
        )
    parts = [_label(part) for part in (entry.policy, entry.model) if part is not None]
    if None in parts:
        return None
    samples = "" if entry.num_samples is None else f" ({entry.num_samples} samples)"
    return " on ".join(map(str, parts)) + samples
