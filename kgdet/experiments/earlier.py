"""An earlier experiment that is carried on: what it supplies, and what must agree with it."""

from typing import Any

import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds, Facts, within
from kgdet.experiments.arm import NAMED, Arm, read_arms
from kgdet.experiments.results import Experiment, Parts, is_left_out
from kgdet.support.arguments import quoted
from kgdet.support.hardware import to_numpy, to_tensor

_OR_AFRESH = "or leave out x0 to start afresh"


class Earlier:
    """Reads `x0`. What its recipe does not hold, the call must give."""

    def __init__(self, e: Experiment, budget: int, replicates: int | None) -> None:
        self._e, self._recipe = e, e.recipe
        self.replicates, self.start_size = e.replicates, e.start_size
        self.seed = None if e.recipe is None else e.recipe.seed
        columns = next(iter(e.model_y.values())).shape[1]
        self.track_model = columns > 1 if e.recipe is None else e.recipe.track_model
        if not e.evaluations:
            raise ValueError("x0 is an Experiment that ended before its start did: leave it out.")
        if budget < e.evaluations:
            raise ValueError(
                f"x0 has {e.evaluations} evaluations, and budget is {budget}: it must cover them."
            )
        if replicates not in (None, e.replicates):
            raise ValueError(
                f"replicates is {replicates}, but x0 has {e.replicates}: leave it out to carry on."
            )

    def facts(self, own: Facts | None, maximize: bool | None) -> Facts:
        """Return what is known of f, from the experiment first and then from f itself."""
        e = self._e
        name, bounds = (
            (self._recipe.function, self._recipe.bounds) if self._recipe else (None, None)
        )
        if own is not None and name not in (None, own.name):
            raise ValueError(f"f is {own.name}, but x0 ran on {name}: give that, {_OR_AFRESH}.")
        # Unless f is known to be the same, its own direction may not be the experiment's.
        wanted = own.maximize if maximize is None and own and not name else maximize
        if wanted not in (None, e.maximize):
            raise ValueError(
                f"maximize is {wanted}, but x0 has {e.maximize}: pass that, {_OR_AFRESH}."
            )
        if own is None:
            return Facts(name, bounds, e.maximize, e.optimum)
        known = own.optimum if e.optimum is None and own.maximize == e.maximize else e.optimum
        return Facts(own.name, bounds or own.bounds, e.maximize, known)

    def arms(self, policies: Any, model: Any, num_samples: int | None) -> dict[Any, Arm]:
        """Return the arms, whose parts are as before where this call does not give them."""
        labels = list(self._e.y)
        if policies is None:
            policies = {label: self._policy_of(label) for label in labels}
        arms = read_arms(policies, model, num_samples)
        if set(arms) != set(labels):
            raise ValueError(
                f"policies has the labels {quoted([*arms])}, but x0 has {quoted(labels)}: give "
                f"the same, {_OR_AFRESH}."
            )
        return {label: self._as_before(label, arms[label]) for label in labels}

    def points(self, bounds: Bounds) -> Tensor:
        """Return the `arms × replicates × n × d` points."""
        X = to_numpy(torch.stack(list(self._e.X.values())))
        if X.shape[-1] != len(bounds.ends):
            raise ValueError(
                f"x0 has {X.shape[-1]} variables, but bounds has {len(bounds.ends)}: give its own."
            )
        return to_tensor(within(X, bounds), bounds.low)

    def values(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return `y` and `model_y`, with a first dimension for the arms."""
        y, model_y = (torch.stack([*each.values()]) for each in (self._e.y, self._e.model_y))
        return y.to(like), model_y.to(like)

    def _policy_of(self, label: Any) -> Any:
        policy = label if self._recipe is None else self._recipe.arms[label].policy
        if is_left_out(policy) or (self._recipe is None and label not in NAMED):
            raise ValueError(
                f"x0 does not hold the policy of {quoted(label)}: pass policies again."
            )
        return policy

    def _as_before(self, label: Any, arm: Arm) -> Arm:
        if self._recipe is None:
            return arm
        before = self._recipe.arms[label]
        model = before.model if arm.model is None else arm.model
        if is_left_out(model):
            raise ValueError(f"x0 does not hold the model of {quoted(label)}: pass its Arm again.")
        now = Parts(arm.policy, model, arm.num_samples or before.num_samples)
        for name, new, old in zip(Parts._fields, now.as_text(), before.as_text(), strict=True):
            if new != old:
                raise ValueError(
                    f"The {name} of {quoted(label)} is {new}, but in x0 it is {old}: give the "
                    f"same, {_OR_AFRESH}."
                )
        return Arm(now.policy, model=model, num_samples=now.num_samples)
