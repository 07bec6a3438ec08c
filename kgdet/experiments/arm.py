"""An arm of an experiment: a policy, and the model that it uses."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from kgdet.experiments.policies import NAMED, RANDOM
from kgdet.gp.settings import ADAPTIVE, PAPER
from kgdet.support.arguments import check_count, quoted
from kgdet.support.storage import public

MODELS = {"kriging": PAPER, "adaptive": ADAPTIVE}
DEFAULT_POLICIES = ("kgcp", "ei", "ucb")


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
