"""An earlier experiment that is carried on: what it supplies, and what must agree with it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds, Facts, within
from kgdet.experiments.arm import NAMED, Arm, read_arms
from kgdet.experiments.objective import Objective
from kgdet.experiments.results import Course, Experiment, Parts, is_left_out
from kgdet.support.arguments import quoted
from kgdet.support.hardware import to_numpy, to_tensor

_SAME_VALUE = 1e-9  # of the values' size: another device may round otherwise


class Earlier:
    """Reads `x0` or a checkpoint. What its recipe does not hold, the call must give.

    Args:
        source: What the messages call it.
        keyword: The argument that gave it.
    """

    def __init__(
        self, e: Experiment, budget: int, replicates: int | None, source: str, keyword: str
    ) -> None:
        self._e, self._recipe, self._budget, self._source = e, e.recipe, budget, source
        self._or_afresh = f"or leave out {keyword} to start afresh"
        self.replicates, self.start_size = e.replicates, e.start_size
        self.evaluations = e.evaluations
        self.seed = None if e.recipe is None else e.recipe.seed
        self.parts = {} if e.recipe is None else e.recipe.arms
        columns = next(iter(e.model_y.values())).shape[1]
        self.track_model = columns > 1 if e.recipe is None else e.recipe.track_model
        if not e.evaluations:
            raise ValueError("x0 is an Experiment that ended before its start did: leave it out.")
        if budget < (most := max(y.shape[1] for y in e.y.values())):
            raise ValueError(
                f"{source} has {most} evaluations, and budget is {budget}: it must cover them."
            )
        if replicates not in (None, e.replicates):
            raise ValueError(
                f"replicates is {replicates}, but {source} has {e.replicates}: leave it out to "
                "carry on."
            )

    def check_steps(self, q: int, constraints: int) -> None:
        self._check("q", q, 1 if self._recipe is None else self._recipe.q)
        self._check("n_constraints", constraints, next(iter(self._e.g.values())).shape[-1])

    def check_same(self, f: Objective, bounds: Bounds, seed: int, start: Tensor | None) -> None:
        """Refuse the checkpoint of another call. This evaluates one of its points."""
        self._check("seed", seed, self.seed)
        self._check("bounds", bounds.ends, self._recipe and self._recipe.bounds)
        X, Y, _ = (part.to(bounds.low) for part in self._e.course(next(iter(self._e.y))))
        if start is not None and not torch.equal(start.to(X), X[:, : self.start_size]):
            raise ValueError(
                f"x0 is not the start of {self._source}: give that, {self._or_afresh}."
            )
        found, size = f(X[None, :1, :1], [self._source])[0, 0, 0], Y[0, : self.start_size].abs()
        if ((found - Y[0, 0]).abs() > _SAME_VALUE * size.amax(0)).any():
            raise ValueError(
                f"f is {found.squeeze().tolist()} at {X[0, 0].tolist()}, but {self._source} has "
                f"{Y[0, 0].squeeze().tolist()}: give the same function, {self._or_afresh}."
            )

    def facts(self, own: Facts | None, maximize: bool | None) -> Facts:
        """Return what is known of f, from the experiment first and then from f itself."""
        e = self._e
        name, bounds = (
            (self._recipe.function, self._recipe.bounds) if self._recipe else (None, None)
        )
        if own is not None and name not in (None, own.name):
            raise ValueError(
                f"f is {own.name}, but {self._source} ran on {name}: give that, {self._or_afresh}."
            )
        # Unless f is known to be the same, its own direction may not be the experiment's.
        wanted = own.maximize if maximize is None and own and not name else maximize
        self._check("maximize", e.maximize if wanted is None else wanted, e.maximize)
        if own is None:
            return Facts(name, bounds, e.maximize, e.optimum)
        known = own.optimum if e.optimum is None and own.maximize == e.maximize else e.optimum
        return Facts(own.name, bounds or own.bounds, e.maximize, known, own.constraints)

    def arms(self, policies: Any, model: Any, num_samples: int | None) -> dict[Any, Arm]:
        """Return the arms that are given or unfinished, as before where this call does not say."""
        arms = {} if policies is None else read_arms(policies, model, num_samples)
        given = (model, num_samples) if policies is None else (None, None)
        for label in self._e.y:
            if label not in arms and (self._recipe is None or not self.is_finished(label)):
                arms |= read_arms({label: self._arm_of(label)}, *given)
        old = {label: self._as_before(label, arms[label]) for label in self._e.y if label in arms}
        return old | {label: arm for label, arm in arms.items() if label not in old}

    def is_finished(self, label: Any) -> bool:
        if label not in self._e.y or self._e.y[label].shape[1] < self._budget:
            return False
        return not self._e.course(label).model_y[:, -1].isnan().any()

    def courses(self, arms: dict[Any, Arm], bounds: Bounds) -> dict[Any, Course]:
        """Return the course of each old arm, and the shared start for each new one."""
        courses = {}
        for label in self._e.y:
            X, *values = self._e.course(label)
            if X.shape[-1] != len(bounds.ends):
                raise ValueError(
                    f"{self._source} has {X.shape[-1]} variables, but bounds has "
                    f"{len(bounds.ends)}: give its own."
                )
            X = to_tensor(within(to_numpy(X).copy(), bounds), bounds.low)
            courses[label] = Course(X, *(each.to(X) for each in values))
        start = next(iter(courses.values())).up_to(self.start_size)
        start = start._replace(model_y=torch.full_like(start.model_y, torch.nan))
        return courses | {label: start for label in arms if label not in courses}

    def _check(self, name: str, given: Any, before: Any) -> None:
        if before is not None and given != before:
            raise ValueError(
                f"{name} is {quoted(given)}, but {self._source} has {quoted(before)}: pass that, "
                f"{self._or_afresh}."
            )

    def _arm_of(self, label: Any) -> Arm:
        parts = self.parts.get(label, Parts(label, None, None))
        if is_left_out(parts.policy) or (self._recipe is None and label not in NAMED):
            raise ValueError(
                f"{self._source} does not hold the policy of {quoted(label)}: pass policies again."
            )
        return Arm(parts.policy, batched=parts.batched)

    def _as_before(self, label: Any, arm: Arm) -> Arm:
        if (before := self.parts.get(label)) is None:
            return arm
        model = before.model if arm.model is None else arm.model
        if is_left_out(model):
            raise ValueError(
                f"{self._source} does not hold the model of {quoted(label)}: pass its Arm again."
            )
        now = Parts(arm.policy, model, arm.num_samples or before.num_samples, before.batched)
        for name, new, old in zip(Parts._fields, now.as_text(), before.as_text(), strict=True):
            if new != old:
                raise ValueError(
                    f"The {name} of {quoted(label)} is {new}, but in {self._source} it is {old}: "
                    f"give the same, {self._or_afresh}."
                )
        return replace(arm, model=model, num_samples=now.num_samples)
