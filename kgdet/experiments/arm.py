"""An arm of an experiment: a policy, by name or the user's own, and the model that it uses."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments.setting import seeded
from kgdet.gp.settings import ADAPTIVE, PAPER, Settings
from kgdet.policy.policies import POLICIES, Policy
from kgdet.support.ambient import users_settings
from kgdet.support.arguments import check_count, quoted
from kgdet.support.hardware import constants
from kgdet.support.storage import public

ALTERNATING, RANDOM, THOMPSON = "alternating", "random", "thompson"
NAMED = POLICIES | {ALTERNATING: POLICIES["kgcp"]}

MODELS = {"kriging": PAPER, "adaptive": ADAPTIVE}
DEFAULT_POLICIES = ("kgcp", "ei", "ucb")
CONSTRAINED_POLICIES = ("kgcp", "ei", ALTERNATING, RANDOM)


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


def class_of(policy: Any) -> type | None:
    """Return the class that a policy is, or that it gives some keywords to."""
    kind = policy.func if isinstance(policy, partial) else policy
    return kind if isinstance(kind, type) else None


def taken_by(kind: type, options: dict[str, Any]) -> dict[str, Any]:
    """A subclass that takes any keyword is taken to pass it on to its base."""
    names: set[str] = set()
    for base in kind.__mro__[:-1]:
        parameters = parameters_of(base)
        names |= parameters.keys()
        if all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
            break
    return {name: value for name, value in options.items() if name in names}


def takes_a_model(function: Callable[..., Any]) -> bool:
    """Say whether a policy is plainly one of BoTorch's kind."""
    return bool(class_of(function)) or next(iter(parameters_of(function)), None) == "model"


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
        if not _is_elementwise(at_step(function, step), like):
            raise ValueError(
                f"policies[{quoted(label)}] mixes points and replicates: a score may depend only "
                "on its own gap and s. Leave out whatever reduces a tensor, such as max or std."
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


def _is_elementwise(function: Callable[[Any, Any], Any], like: Tensor) -> bool:
    """Score one pair beside others that are larger, and then smaller. Any draws are the same."""
    scores = []
    for factor in (2.0, 0.25):
        sizes = torch.arange(2, 11, dtype=like.dtype, device=like.device).sqrt() * factor
        sizes[4].fill_(1.0)
        with seeded([0], like.device):
            scores.append(function(-0.5 * sizes.view(3, 1, 3), sizes.view(3, 1, 3) ** 2)[1, 0, 1])
    return torch.allclose(scores[0], scores[1], rtol=1e-6, atol=0, equal_nan=True)


@public
@dataclass(frozen=True)
class Arm:
    """An entry of an experiment's `policies` that has a model of its own.

    Arms whose model is a name, and whose policy is a name or a score, move as one batch. An arm
    with any part from BoTorch runs a replicate at a time, in BoTorch's stock loop, unless it is
    `batched`. Either way the points are in the unit cube, and the values are maximised.

    Args:
        policy: A name or a function `(gap, s) -> score`, as in `experiment`; a BoTorch acquisition
            class; or a function `(model, best_f) -> acquisition`.
        model: `"kriging"`, `"adaptive"`, a BoTorch model class, or a function `(X, Y) -> model`.
            By default, the experiment's.
        num_samples: Slice-sample this many θ, in one of kgdet's models. By default, as in the
            experiment.
        batched: Whether a BoTorch acquisition function scores all replicates at once, which is far
            quicker. It gets a Gaussian model of kgdet's whose batch is the replicates, and `best_f`
            as `replicates × 1`. One that only works without that last dimension gets it without.

    Example:
        >>> ours = kgdet.Arm("alternating", model="adaptive")
        >>> stock = kgdet.Arm(LogExpectedImprovement, model=SingleTaskGP)
        >>> kgdet.experiment(Hartmann(3), None, 30, policies={"ours": ours, "BoTorch": stock})
    """

    policy: str | Callable[..., Any]
    _: KW_ONLY
    model: str | Callable[..., Any] | None = None
    num_samples: int | None = None
    batched: bool = False

    def __post_init__(self) -> None:
        policy, model, names = self.policy, self.model, [*NAMED, THOMPSON, RANDOM]
        if not (callable(policy) or (isinstance(policy, str) and policy in names)):
            raise ValueError(
                f"policies holds {quoted(policy)}: use one of {names}, a function of (gap, s), or "
                "a BoTorch acquisition class."
            )
        check_model(model, self.num_samples)
        if not isinstance(self.batched, bool | np.bool_):
            raise TypeError(f"batched is {quoted(self.batched)}: give True or False.")
        if self.batched and model is not None and settings_of(model) is None:
            raise ValueError(
                f"batched=True needs one of the models {[*MODELS]}, but model is {quoted(model)}: "
                "leave out either."
            )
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


def settings_of(model: Any) -> Settings | None:
    """Return the parts of one of kgdet's models, by its name or its class; None for any other."""
    if isinstance(model, str):
        return MODELS[model]
    from kgdet.models.adaptive import AdaptiveKriging, Kriging  # which load BoTorch

    return ADAPTIVE if model is AdaptiveKriging else Settings() if model is Kriging else None


def check_constrained(label: Any, policy: Any) -> None:
    kind = class_of(policy)
    if not (taken_by(kind, {"constraints": None}) if kind else policy in CONSTRAINED_POLICIES):
        raise ValueError(
            f"policies[{quoted(label)}] would ignore the constraints: use one of "
            f"{[*CONSTRAINED_POLICIES]}, or a BoTorch class that takes constraints, such as "
            "qLogExpectedImprovement. functools.partial can give that its other arguments."
        )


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
        arms[label] = replace(arm, model=own, num_samples=arm.num_samples or inherited)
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
