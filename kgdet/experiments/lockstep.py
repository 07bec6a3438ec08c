"""The loop of an experiment: every replicate of every arm takes its next step at once."""

import math
import traceback
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds
from kgdet.experiments.arm import ALTERNATING, MODELS, RANDOM, Arm, OwnPolicy, takes_a_model
from kgdet.experiments.batch import Batch, Found, Setting, Use
from kgdet.experiments.objective import Objective
from kgdet.support.arguments import quoted
from kgdet.support.progress import progress_bar
from kgdet.support.streams import Streams


class Mover(Protocol):
    def step(self, X: Tensor, y: Tensor, *, points: bool, optima: bool) -> Found: ...


class Team(NamedTuple):
    """Some arms by their places. If they take random points, only an optimum needs their model."""

    places: list[int]
    mover: Mover
    is_random: bool


def teams_of(arms: dict[Any, Arm], start: Tensor, on: Setting) -> list[Team]:
    """Try out each arm, given their `arms × replicates × n × d` points in the unit cube."""
    teams: list[Team] = []
    batches: dict[tuple[str, int | None, bool], dict[int, Any]] = {}
    for place, (label, arm) in enumerate(arms.items()):
        policy, is_random = _read_policy(label, arm, start[place, 0], on), arm.policy == RANDOM
        if isinstance(arm.model, str) and isinstance(policy, str | OwnPolicy):
            batches.setdefault((arm.model, arm.num_samples, is_random), {})[place] = policy
        else:
            teams.append(
                Team([place], _baseline(label, arm, policy, start[place, 0], on), is_random)
            )
    for (model, num_samples, is_random), policies in batches.items():
        places = sorted(policies, key=lambda place: policies[place] == ALTERNATING)
        settings = replace(MODELS[model], num_samples=num_samples)
        batch = Batch([policies[i] for i in places], settings, gathered(start, places), on)
        teams.append(Team(places, batch, is_random))
    return teams


def gathered(tensor: Tensor, places: list[int]) -> Tensor:
    """Index without sending the indices to the device."""
    return torch.stack([tensor[place] for place in places])


def _read_policy(label: Any, arm: Arm, start: Tensor, on: Setting) -> Any:
    """Wrap a score of (gap, s). Only a trial can tell it from a function of (model, best_f)."""
    if isinstance(arm.policy, str) or takes_a_model(arm.policy):
        return arm.policy
    try:
        return OwnPolicy(label, arm.policy, start, len(start))
    except ValueError as as_score:
        try:
            _baseline(label, arm, arm.policy, start, on)
        except ValueError as as_acquisition:
            as_score.add_note(f"Nor is it a function of (model, best_f). {as_acquisition}")
            raise as_score from as_score.__cause__
    return arm.policy


def _baseline(label: Any, arm: Arm, policy: Any, start: Tensor, on: Setting) -> Mover:
    from kgdet.experiments.baseline import Baseline  # which loads BoTorch

    return Baseline(label, arm, policy, start, on)


class Lockstep:
    """Advances all arms together from their `arms × replicates × n × d` start.

    Attributes:
        X: The points in the user's units, with room for the whole budget.
        y: Their values.
        model_y: In column n, the value at the optimum of the model of n points; NaN if not known.
        n: How many evaluations all arms have.
    """

    def __init__(
        self,
        arms: dict[Any, Arm],
        f: Objective,
        bounds: Bounds,
        start: Tensor,
        on: Setting,
        maximize: bool,
    ) -> None:
        self._f, self._bounds, self._on, self._sign = f, bounds, on, 1 if maximize else -1
        self._names = [f"policy {quoted(label)}" for label in arms]
        self._teams = teams_of(arms, bounds.encode(start), on)
        *batch, self._size, d = start.shape
        self.X, self.y = start.new_zeros(*batch, on.budget, d), start.new_zeros(*batch, on.budget)
        self.X[:, :, : self._size] = start
        self.model_y = start.new_full((*batch, on.budget + 1), math.nan)
        self.n, self._recorded, self._warned = 0, 0, False

    def restore(self, y: Tensor, model_y: Tensor) -> None:
        """Take over the start's values, and the last columns of `model_y`."""
        self.n = n = self._size
        self.y[..., :n], self.model_y[..., n + 1 - model_y.shape[-1] : n + 1] = y, model_y
        self._recorded = n if self.model_y[..., n].isfinite().all() else 0

    def run(self, track_model: bool, progress: bool | None) -> None:
        """Take the steps that are left. Ctrl-C ends them, and a second one the last fit."""
        _until_interrupted(lambda: self._take_steps(track_model, progress))
        _until_interrupted(lambda: self._step(points=False, optima=True))

    def _take_steps(self, track_model: bool, progress: bool | None) -> None:
        budget, size = self._on.budget, self._size
        with progress_bar(progress, total=budget, initial=size, unit="step") as bar:
            if not self.n:
                self.y[..., :size] = self._f(self.X[:1, :, :size], ["the start"])
                self.n = size
            while self.n < budget:
                self._step(points=True, optima=track_model)
                if bar is not None:
                    bar.update()

    def _step(self, *, points: bool, optima: bool) -> None:
        """Evaluate the optima of the models, unless that is done, and then the next points."""
        n, optima = self.n, optima and self._recorded != self.n
        found = self._search(points, optima)
        if optima:
            X = self._bounds.decode(torch.stack([each.optima for each in found]))
            purposes = [f"the model's optimum under {name}" for name in self._names]
            self.model_y[..., n : n + 1], self._recorded = self._f(X, purposes), n
        if points:
            X = self._bounds.decode(torch.stack([each.points for each in found]))
            self.X[:, :, n : n + 1], self.y[..., n : n + 1] = X, self._f(X, self._names)
            self.n += 1
            self._warn_of_missing_scores(torch.stack([each.scored for each in found]))

    def _search(self, points: bool, optima: bool) -> list[Any]:
        """Return what each arm found."""
        found = [Found()] * len(self._names)
        for places, mover, is_random in self._teams:
            own, chooses = Found(), points and not is_random
            if chooses or optima:
                X = self._bounds.encode(gathered(self.X[:, :, : self.n], places))
                y = self._sign * gathered(self.y[..., : self.n], places)
                own = mover.step(X, y, points=chooses, optima=optima)
            if points and is_random:
                own = self._random(len(places))._replace(optima=own.optima)
            for row, place in enumerate(places):
                found[place] = Found(*(None if part is None else part[row] for part in own))
        return found

    def _random(self, arms: int) -> Found:
        _, replicates, _, d = self.X.shape
        streams = Streams((self._on.seed, Use.RANDOM, self.n), range(replicates), 1, self.X.device)
        points = (streams.random((replicates, 1, d)) * self._on.upper).expand(arms, -1, -1, -1)
        return Found(points, points.new_ones(arms, replicates, dtype=torch.bool))

    def _warn_of_missing_scores(self, scored: Tensor) -> None:
        if not self._warned and not scored.all():
            self._warned, (place, replicate) = True, (~scored).nonzero()[0].tolist()
            warnings.warn(
                f"In replicate {replicate}, {self._names[place]} had no score at any point, so it "
                "took a random one. Look for NaN in the policy, for values that overflow, or for "
                "a model that cannot be fitted.",
                stacklevel=8,
            )


def _until_interrupted(work: Callable[[], None]) -> None:
    """Ctrl-C can land within the code that restores torch's settings, so restore them again."""
    threads, grad = torch.get_num_threads(), torch.is_grad_enabled()
    with torch.inference_mode(torch.is_inference_mode_enabled()), torch.set_grad_enabled(grad):
        try:
            work()
        except KeyboardInterrupt as interrupt:
            # A context left open would put back its own settings whenever it was collected.
            traceback.clear_frames(interrupt.__traceback__)
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
