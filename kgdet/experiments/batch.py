"""The arms that share a kind of model, whose replicates take each step together on the device.

The rows of a block are some replicates of the first arm, then the same of the second, and so on.
Points are in the unit cube, and values are maximised.
"""

import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kgdet.experiments.arm import ALTERNATING, NAMED, OwnPolicy
from kgdet.gp.data import Data, Observations
from kgdet.gp.fit import fit
from kgdet.gp.likelihood import Family, blocks_of
from kgdet.gp.process import GaussianProcess
from kgdet.gp.selection import Estimate
from kgdet.gp.settings import Settings
from kgdet.policy.optimum import EVERY, gain_unit, least_gain
from kgdet.policy.policies import MEAN, in_shares
from kgdet.policy.score import Score, SideBySide
from kgdet.policy.search import (
    OPTIMUM,
    UNIFORM_CANDIDATES,
    UNIFORM_STARTS,
    Search,
    step_lengths,
    thorough,
)
from kgdet.support.ascent import Effort, best_rows
from kgdet.support.hardware import computing, constants
from kgdet.support.streams import Streams

# A batch pays for every point, where one run pays for every call. So a search keeps its best
# candidates for the next step and adds only a few fresh ones, and its starts have a short race.
_KEPT, _FRESH = 64, 256
_RACE = 9
# The mean is smooth and has few peaks, so fewer starts find its highest.
_OPTIMUM_STARTS = 4
# MKL rounds a matrix by where it lies in memory. Blocks and arms begin at multiples of this many
# rows, so that a replicate's course does not depend on which arms run beside it.
_ALIGNED = 4
# Of a block on a CPU: five arms of 100 replicates.
_MOST_ROWS = 512


class Use(IntEnum):
    """Each use of randomness has streams of its own at each step, and disturbs no other."""

    START, FIRST_FIT, FIT, POLICY, EXPLOITATION, OPTIMUM, RANDOM, USERS_CODE = range(8)


@contextmanager
def seeded(key: Sequence[int], device: torch.device) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python, and afterwards put them back."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    module: Any = getattr(torch, device.type, None)
    in_use = device.type != "cpu" and hasattr(module, "is_initialized") and module.is_initialized()
    devices = [device] if in_use else []
    numpys, pythons = np.random.get_state(), random.getstate()
    with torch.random.fork_rng(devices, device_type=device.type if devices else "cuda"):
        try:
            # `torch.manual_seed` would also seed the devices that are not put back.
            torch.default_generator.manual_seed(seed)
            if devices:
                state = torch.Generator(device).manual_seed(seed).get_state()
                module.set_rng_state(state, device)
            # All three are Mersenne twisters, which one seed could set to the same numbers.
            np.random.seed([seed, 1])
            random.seed(seed)
            yield
        finally:
            np.random.set_state(numpys)
            random.setstate(pythons)


class Setting(NamedTuple):
    """What all arms share. `upper` has 1 for each variable, or 0 if it is held fixed."""

    upper: Tensor
    budget: int
    seed: int


class Found(NamedTuple):
    """A step's `arms × replicates × 1 × d` points, of which those not asked for are None.

    Attributes:
        points: The next to evaluate.
        scored: `arms × replicates` marks of the points that the policy chose, and not chance.
        optima: Those of the models.
    """

    points: Tensor | None = None
    scored: Tensor | None = None
    optima: Tensor | None = None


class Batch:
    """Moves the arms of these policies, a block of replicates at a time.

    Args:
        policies: Any that alternate come last.
        settings: The model's parts.
        start: The `arms × replicates × n × d` points so far.
    """

    def __init__(
        self, policies: Sequence[str | OwnPolicy], settings: Settings, start: Tensor, on: Setting
    ) -> None:
        (arms, count), self._blocks = start.shape[:2], []
        size = on.budget, settings.num_samples, start.device
        unit = _ALIGNED if len(blocks_of(_ALIGNED, *size, arms)) == 1 else 1
        for units in blocks_of(math.ceil(count / unit), *size, arms * unit, _MOST_ROWS):
            first, end = units.start * unit, units.stop * unit
            rows = range(first, min(end, count) if arms == 1 else end)
            own = replace(settings, replicates=True, distinct=_distinct(_rows(start, rows)))
            self._blocks.append((rows, _Replicates(policies, own, rows, on)))

    def step(self, X: Tensor, y: Tensor, *, points: bool, optima: bool) -> Found:
        """Fit `arms × replicates × n × d` points and their values, and search the models."""
        arms, count, n, _ = X.shape
        with computing(n):
            found = [b.step(_rows(X, r), _rows(y, r), points, optima) for r, b in self._blocks]

        def joined(parts: Sequence[Tensor]) -> Tensor:
            return torch.cat([part.unflatten(0, (arms, -1)) for part in parts], 1)[:, :count]

        return Found(*(None if p[0] is None else joined(p) for p in zip(*found, strict=True)))


def _rows(tensor: Tensor, replicates: range) -> Tensor:
    """Return a block's rows. The last replicate stands in for any that only align the arms."""
    own = tensor[:, replicates.start : replicates.stop]
    return torch.cat([own, *[own[:, -1:]] * (len(replicates) - own.shape[1])], 1).flatten(0, 1)


class _Replicates:
    """Holds what each row keeps between steps: its last fit, and each search's best candidates."""

    def __init__(
        self,
        policies: Sequence[str | OwnPolicy],
        settings: Settings,
        replicates: range,
        on: Setting,
    ) -> None:
        self._policies, self._settings = policies, settings
        self._replicates, self._on = replicates, on
        self._estimate: Estimate | None = None
        self._kept: dict[Use, Tensor] = {}

    def step(self, X: Tensor, y: Tensor, points: bool, optima: bool) -> Found:
        model = self._fit(self._settings, X, y, self._estimate or self._first_estimate(X, y))
        self._estimate, model, found = model.estimate, model.reinterpolated(), Found()
        if points:
            peaks, scored = self._policy_maxima(model, X)
            found = Found(self._alternated(peaks, model, X, y), scored)
        if optima:
            found = found._replace(optima=self._optimum(Use.OPTIMUM, model, X, y)[0])
        return found

    def _fit(
        self, settings: Settings, X: Tensor, y: Tensor, last: Estimate | None
    ) -> GaussianProcess:
        observations = Observations(X.unsqueeze(-3), y.unsqueeze(-2))
        streams = self._streams(Use.FIT if last else Use.FIRST_FIT, X)
        return fit(settings, observations, streams, last, origin=best_rows(X, y).unsqueeze(-3))

    def _first_estimate(self, X: Tensor, y: Tensor) -> Estimate | None:
        """A fit with no warm start costs most, so arms that share their start make it once."""
        size, arms = len(self._replicates), len(self._policies)
        if not torch.equal(X, X[:size].repeat(arms, 1, 1)):
            return None
        one = self._fit(
            replace(self._settings, num_samples=None), X[:size], y[:size], None
        ).estimate
        assert one is not None
        choices: list[Any] = [c.repeat(arms, 1) if torch.is_tensor(c) else c for c in one.family]
        return replace(one, family=Family(*choices), mode=one.mode.repeat(arms, 1, 1))

    def _policy_maxima(self, model: GaussianProcess, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's `1 × d` best new point, and whether it had a score at all."""
        size = len(self._replicates)
        policies = [
            NAMED[policy] if isinstance(policy, str) else policy.on_models(unit, X.shape[-2])
            for policy, unit in zip(self._policies, model.scale.split(size), strict=True)
        ]
        shares = in_shares(policies, size)
        score = SideBySide(objective=model, incumbent=_incumbent(model), shares=shares)
        search, candidates = self._screened(Use.POLICY, score, model, X)
        tolerances = constants([float(thorough(policy).tolerance) for policy in policies], X)
        effort = _effort(X, tolerances[:, None].expand(-1, size).reshape(-1, 1))
        peak, value = search.refine(score, candidates[:, :UNIFORM_STARTS], effort)
        return candidates[:, :1].where(_is_known(model, peak), peak), value[:, 0] > -torch.inf

    def _alternated(self, peaks: Tensor, model: GaussianProcess, X: Tensor, y: Tensor) -> Tensor:
        """Give the rows that alternate their optimum, if it is due, new and promises enough."""
        n, count = X.shape[-2], self._policies.count(ALTERNATING) * len(self._replicates)
        least = least_gain(n, EVERY, self._on.budget - n)
        if not count or least is None:
            return peaks
        rows = slice(-count, None)
        model = model if count == len(X) else model.take(rows).reinterpolated()
        optimum, gain = self._optimum(Use.EXPLOITATION, model, X[rows], y[rows])
        promising = gain > least * gain_unit(model, model.observed)
        chosen = optimum.where(promising.unsqueeze(-1) & ~_is_known(model, optimum), peaks[rows])
        return torch.cat([peaks[:-count], chosen])

    def _optimum(
        self, use: Use, model: GaussianProcess, X: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each row's `1 × d` optimum of the mean, and the gain that it promises."""
        score = Score(MEAN, model, _incumbent(model))
        search, candidates = self._screened(use, score, model, X)
        starts = torch.cat([best_rows(X, y, _OPTIMUM_STARTS), candidates[:, :_OPTIMUM_STARTS]], -2)
        return search.refine(score, starts, _effort(X, OPTIMUM.tolerance))

    def _screened(
        self, use: Use, score: Score, model: GaussianProcess, X: Tensor
    ) -> tuple[Search, Tensor]:
        """Return a search, and the best few of the uniform points that it has seen, best first."""
        search = Search(X, step_lengths(model), self._on.upper, self._streams(use, X))
        kept = self._kept.get(use)
        points = search.uniform(UNIFORM_CANDIDATES if kept is None else _FRESH)
        if kept is not None:  # one that has since been evaluated gives way to a fresh one
            points = torch.cat([points[:, :_KEPT].where(_is_known(model, kept), kept), points], -2)
        self._kept[use] = search.screen(score, points, _KEPT)
        return search, self._kept[use]

    def _streams(self, use: Use, X: Tensor) -> Streams:
        """A replicate has the same numbers in every arm, which pairs them."""
        key, arms = (self._on.seed, use, X.shape[-2]), len(X) // len(self._replicates)
        return Streams(key, self._replicates, arms, X.device)


def _effort(X: Tensor, tolerance: float | Tensor) -> Effort:
    """BFGS learns the curvature a direction at a time, so one or two variables need fewer calls."""
    return Effort(min(10 + 4 * X.shape[-1], 20), tolerance, _RACE)


def _incumbent(model: GaussianProcess) -> Tensor:
    return model.observed.amax(-1, keepdim=True)


def _is_known(model: GaussianProcess, points: Tensor) -> Tensor:
    return model.is_known(points).unsqueeze(-1)


def _distinct(X: Tensor) -> bool:
    """Say whether no replicate repeats a point."""
    return Data.scaled(Observations(X, X[..., 0]), origin=X[..., :1, :]).merged().twin is None
