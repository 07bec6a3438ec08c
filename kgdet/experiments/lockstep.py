"""The loop of an experiment: every replicate of every arm takes its next step at once."""

import math
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from kgdet.experiments.arguments import Bounds
from kgdet.experiments.arm import (
    ALTERNATING,
    NAMED,
    RANDOM,
    Arm,
    OwnPolicy,
    check_constrained,
    settings_of,
    takes_a_model,
)
from kgdet.experiments.batch import Batch
from kgdet.experiments.objective import Objective, feasible_values
from kgdet.experiments.results import Course
from kgdet.experiments.setting import Found, Setting, Use
from kgdet.support.arguments import quoted
from kgdet.support.progress import progress_bar
from kgdet.support.streams import Streams


class Mover(Protocol):
    def step(self, X: Tensor, Y: Tensor, *, points: int, optima: bool) -> Found: ...


class Team(NamedTuple):
    """Some arms by their places. If they take random points, only an optimum needs their model."""

    places: list[int]
    mover: Mover
    is_random: bool


def teams_of(arms: dict[Any, Arm], start: Tensor, on: Setting) -> list[Team]:
    """Try out each arm, given their `arms × replicates × n × d` points in the unit cube."""
    teams: list[Team] = []
    batches: dict[tuple[Any, ...], dict[int, Any]] = {}
    for place, (label, arm) in enumerate(arms.items()):
        if on.constraints:
            check_constrained(label, arm.policy)
        first, is_random = start[place, 0], arm.policy == RANDOM
        policy = _read_policy(label, arm, first, on)
        is_ours = isinstance(policy, str | OwnPolicy)
        if arm.batched or (is_ours and isinstance(arm.model, str)):
            policy = policy if is_ours else _batched(label, arm, first, on)
            # Only scores of (gap, s) can share their moments.
            shares = isinstance(policy, OwnPolicy) or policy in (*NAMED, RANDOM)
            key = arm.model, arm.num_samples, is_random, None if shares else place
            batches.setdefault(key, {})[place] = policy
        else:
            teams.append(Team([place], _baseline(label, arm, policy, first, on), is_random))
            if not is_ours and start.shape[1] > 1:
                _advise_batching(label, arm, first, on)
    for (model, num_samples, is_random, _), policies in batches.items():
        places = sorted(policies, key=lambda place: policies[place] == ALTERNATING)
        parts: Any = settings_of(model)
        settings = replace(parts, num_samples=num_samples)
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


def _batched(label: Any, arm: Arm, start: Tensor, on: Setting) -> Any:
    from kgdet.experiments.batched import BatchedPolicy  # which loads BoTorch

    if arm.num_samples:
        raise ValueError(
            f"policies[{quoted(label)}] cannot be batched with num_samples, since BoTorch's "
            "classes take no batch of ensembles: leave out either."
        )
    return BatchedPolicy(label, arm.policy, start, on)


def _advise_batching(label: Any, arm: Arm, start: Tensor, on: Setting) -> None:
    if settings_of(arm.model) is None:
        return
    with suppress(ValueError):
        _batched(label, arm, start, on)
        warnings.warn(
            f"policies[{quoted(label)}] runs a replicate at a time. With Arm(…, batched=True) all "
            "would move together, which is far quicker.",
            stacklevel=5,
        )


class Lockstep:
    """Advances all arms together from their `arms × replicates × n × d` start.

    Attributes:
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
        self._labels, self._names = [*arms], [f"policy {quoted(label)}" for label in arms]
        self._teams = teams_of(arms, bounds.encode(start), on)
        *batch, self._size, d = start.shape
        # As in a `Course`, with room for the whole budget.
        self._X = start.new_zeros(*batch, on.budget, d)
        self._Y = start.new_zeros(*batch, on.budget, 1 + on.constraints)
        self._model_y = start.new_full((*batch, on.budget + 1), math.nan)
        self._X[:, :, : self._size] = start
        self.n, self._recorded, self._warned = 0, 0, False

    def restore(self, courses: list[Course]) -> None:
        """Take over the values of the start, which are those of these courses."""
        self.n = n = self._size
        _, self._Y[:, :, :n], self._model_y[..., : n + 1] = map(
            torch.stack, zip(*courses, strict=True)
        )
        self._recorded = 0 if self._model_y[..., n].isnan().any() else n

    def courses(self) -> dict[Any, Course]:
        each = map(Course, self._X, self._Y, self._model_y)
        return {label: own.up_to(self.n) for label, own in zip(self._labels, each, strict=True)}

    def run(self, track_model: bool, progress: bool | None, after_step: Callable[[], None]) -> bool:
        """Return whether it took all steps. Ctrl-C ends them, and a second one the last fit."""
        _until_interrupted(lambda: self._take_steps(track_model, progress, after_step))
        _until_interrupted(lambda: self._step(points=0, optima=True))
        return self.n == self._on.budget

    def _take_steps(self, track: bool, progress: bool | None, after: Callable[[], None]) -> None:
        budget, size = self._on.budget, self._size
        with progress_bar(progress, total=budget, initial=size, unit="step") as bar:
            if not self.n:
                self._Y[:, :, :size] = self._f(self._X[:1, :, :size], ["the start"])
                self.n = size
            while count := min(self._on.q, budget - self.n):
                after()
                self._step(points=count, optima=track)
                if bar is not None:
                    bar.update(count)
            after()

    def _step(self, *, points: int, optima: bool) -> None:
        """Evaluate the optima of the models, unless that is done, and then the next points."""
        n, optima = self.n, optima and self._recorded != self.n
        found = self._search(points, optima)
        if optima:
            X = self._bounds.decode(torch.stack([each.optima for each in found]))
            Y = self._f(X, [f"the model's optimum under {name}" for name in self._names])
            self._model_y[..., n : n + 1] = self._sign * feasible_values(self._maximised(Y))
            self._recorded = n
        if points:
            X = self._bounds.decode(torch.stack([each.points for each in found]))
            new = slice(n, n + points)
            self._X[:, :, new], self._Y[:, :, new] = X, self._f(X, self._names)
            # Within a batch, the model is still that of its beginning.
            self._model_y[..., n + 1 : n + points] = self._model_y[..., n : n + 1]
            self.n += points
            self._warn_of_missing_scores(torch.stack([each.scored for each in found]))

    def _maximised(self, Y: Tensor) -> Tensor:
        return torch.cat([self._sign * Y[..., :1], Y[..., 1:]], -1)

    def _search(self, points: int, optima: bool) -> list[Any]:
        """Return what each arm found."""
        found = [Found()] * len(self._names)
        for places, mover, is_random in self._teams:
            own, chooses = Found(), 0 if is_random else points
            if chooses or optima:
                X = self._bounds.encode(gathered(self._X[:, :, : self.n], places))
                Y = self._maximised(gathered(self._Y[:, :, : self.n], places))
                own = mover.step(X, Y, points=chooses, optima=optima)
            if points and is_random:
                own = self._random(len(places), points)._replace(optima=own.optima)
            for row, place in enumerate(places):
                found[place] = Found(*(None if part is None else part[row] for part in own))
        return found

    def _random(self, arms: int, count: int) -> Found:
        _, replicates, _, d = self._X.shape
        streams = Streams((self._on.seed, Use.RANDOM, self.n), range(replicates), 1, self._X.device)
        points = (streams.random((replicates, count, d)) * self._on.upper).expand(arms, -1, -1, -1)
        return Found(points, points.new_ones(arms, replicates, dtype=torch.bool))

    def _warn_of_missing_scores(self, scored: Tensor) -> None:
        if not self._warned and not scored.all():
            self._warned, (place, replicate) = True, (~scored).nonzero()[0].tolist()
            warnings.warn(
                f"In replicate {replicate}, {self._names[place]} had no score at any point, so it "
                "took a random one. Look for NaN in the policy, for values that overflow, or for "
                "a model that cannot be fitted.",
                stacklevel=9,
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
