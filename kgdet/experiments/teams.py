"""Sorts the arms into teams that move together: a batch for each kind of model, and baselines."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from kgdet.experiments.arm import MODELS, Arm
from kgdet.experiments.batch import Batch, Found, Setting
from kgdet.experiments.policies import ALTERNATING, RANDOM, OwnPolicy, takes_a_model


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
