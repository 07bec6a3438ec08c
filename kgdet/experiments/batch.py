"""The arms that share a kind of model, whose replicates take each step together on the device.

The rows of a block are some replicates of the first arm, then the same of the second, and so on.
Points are in the unit cube. Values are `… × n × (1 + k)`: one to maximise, and k to keep at most 0.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from kgdet.experiments.arm import ALTERNATING, NAMED, THOMPSON, OwnPolicy
from kgdet.experiments.objective import feasible_values
from kgdet.experiments.setting import Found, Setting, Use
from kgdet.gp.data import Data, Observations
from kgdet.gp.fit import fit
from kgdet.gp.likelihood import Family, blocks_of
from kgdet.gp.process import GaussianProcess
from kgdet.gp.selection import Estimate
from kgdet.gp.settings import Settings
from kgdet.policy.optimum import EVERY, gain_unit, least_gain
from kgdet.policy.policies import MEAN, in_shares
from kgdet.policy.score import Constraint, Score, SideBySide
from kgdet.policy.search import (
    OPTIMUM,
    UNIFORM_CANDIDATES,
    UNIFORM_STARTS,
    Merit,
    Search,
    step_lengths,
    thorough,
)
from kgdet.policy.thompson import Path
from kgdet.support.ascent import Effort, best_rows
from kgdet.support.hardware import computing, constants
from kgdet.support.streams import Streams

if TYPE_CHECKING:
    from kgdet.experiments.batched import BatchedPolicy

    Chooser = str | OwnPolicy | BatchedPolicy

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
_TOLERANCE = 1e-9  # of a score that is not ours, whose scale is not known


class Batch:
    """Moves the arms of these policies, a block of replicates at a time.

    Args:
        policies: Scores of (gap, s), with any that alternate last; or one of another kind.
        settings: The model's parts.
        start: The `arms × replicates × n × d` points so far.
    """

    def __init__(
        self, policies: "Sequence[Chooser]", settings: Settings, start: Tensor, on: Setting
    ) -> None:
        self._policies, self._settings, self._on = policies, settings, on
        (arms, count), self._blocks = start.shape[:2], []
        size = on.budget, settings.num_samples, start.device
        unit = _ALIGNED if len(blocks_of(_ALIGNED, *size, arms)) == 1 else 1
        for units in blocks_of(math.ceil(count / unit), *size, arms * unit, _MOST_ROWS):
            first, end = units.start * unit, units.stop * unit
            self._blocks.append(
                self._block(range(first, min(end, count) if arms == 1 else end), start)
            )

    def step(self, X: Tensor, Y: Tensor, *, points: int, optima: bool) -> Found:
        """Fit `arms × replicates × n × d` points and their values, and search the models."""
        arms, count, n, _ = X.shape
        found: list[Found] = []
        with computing(n):
            while (place := len(found)) < len(self._blocks):
                rows = (block := self._blocks[place]).replicates
                with suppress(torch.OutOfMemoryError) if len(rows) > 1 else nullcontext():
                    found.append(block.step(_rows(X, rows), _rows(Y, rows), points, optima))
                    continue
                halves = rows[: len(rows) // 2], rows[len(rows) // 2 :]
                own = (self._block(half, X) for half in halves if half.start < count)
                self._blocks[place : place + 1] = own

        def joined(parts: Sequence[Tensor]) -> Tensor:
            return torch.cat([part.unflatten(0, (arms, -1)) for part in parts], 1)[:, :count]

        return Found(*(None if p[0] is None else joined(p) for p in zip(*found, strict=True)))

    def _block(self, rows: range, X: Tensor) -> "_Replicates":
        own = replace(self._settings, replicates=True, distinct=_distinct(_rows(X, rows)))
        return _Replicates(self._policies, own, rows, self._on)


def _rows(tensor: Tensor, replicates: range) -> Tensor:
    """Return a block's rows. The last replicate stands in for any that only align the arms."""
    own = tensor[:, replicates.start : replicates.stop]
    return torch.cat([own, *[own[:, -1:]] * (len(replicates) - own.shape[1])], 1).flatten(0, 1)


class _Replicates:
    """Holds what each row keeps between steps: its last fits, and each search's best candidates."""

    def __init__(
        self, policies: "Sequence[Chooser]", settings: Settings, replicates: range, on: Setting
    ) -> None:
        self._policies, self._settings = policies, settings
        self.replicates, self._on = replicates, on
        self._estimates: list[Estimate | None] = [None] * (1 + on.constraints)
        self._kept: dict[Use, Tensor] = {}

    def step(self, X: Tensor, Y: Tensor, points: int, optima: bool) -> Found:
        # With their sign turned, a warp compresses the constraints' large violations.
        columns, best = [Y[..., 0], *(-g for g in Y.unbind(-1)[1:])], feasible_values(Y)
        origin = best_rows(X, best).unsqueeze(-3)
        fitted = [
            self._fit(self._settings, X, y, origin, last or self._first_estimate(X, y, origin))
            for y, last in zip(columns, self._estimates, strict=True)
        ]
        self._estimates = [process.estimate for process in fitted]
        mean, found, known = _mean_score(fitted, Y), Found(), X
        for _ in range(points):
            seen = mean.with_pending(known[:, X.shape[-2] :])
            peaks, scored = self._policy_maxima(seen, fitted, X, known)
            known = torch.cat([known, self._alternated(peaks, seen, fitted, Y, known)], -2)
            scored = scored if found.scored is None else scored & found.scored
            found = Found(known[:, X.shape[-2] :], scored)
        if optima:
            found = found._replace(optima=self._optimum(Use.OPTIMUM, mean, X, best)[0])
        return found

    def _fit(
        self, settings: Settings, X: Tensor, y: Tensor, origin: Tensor, last: Estimate | None
    ) -> GaussianProcess:
        observations = Observations(X.unsqueeze(-3), y.unsqueeze(-2))
        streams = self._streams(Use.FIT if last else Use.FIRST_FIT, X)
        return fit(settings, observations, streams, last, origin=origin)

    def _first_estimate(self, X: Tensor, y: Tensor, origin: Tensor) -> Estimate | None:
        """A fit with no warm start costs most, so arms that share their start make it once."""
        size, arms = len(self.replicates), len(self._policies)
        if not torch.equal(X, X[:size].repeat(arms, 1, 1)):
            return None
        settings = replace(self._settings, num_samples=None)
        one = self._fit(settings, X[:size], y[:size], origin[:size], None).estimate
        assert one is not None
        choices: list[Any] = [c.repeat(arms, 1) if torch.is_tensor(c) else c for c in one.family]
        return replace(one, family=Family(*choices), mode=one.mode.repeat(arms, 1, 1))

    def _policy_maxima(
        self, seen: Score, fitted: list[GaussianProcess], X: Tensor, known: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return each row's `1 × d` best new point, and whether it had a score at all."""
        score, tolerance = self._score(seen, fitted, X, known)
        search, candidates = self._screened(Use.POLICY, score, seen, known)
        peak, value = search.refine(score, candidates[:, :UNIFORM_STARTS], _effort(X, tolerance))
        return candidates[:, :1].where(_is_known(seen, peak), peak), value[:, 0] > -torch.inf

    def _score(
        self, seen: Score, fitted: list[GaussianProcess], X: Tensor, known: Tensor
    ) -> tuple[Merit, float | Tensor]:
        """Return the score, and the gain in it that is not worth another step."""
        first, size = self._policies[0], len(self.replicates)
        if first == THOMPSON:
            return Path(fitted[0], X, self._streams(Use.PATH, known)), _TOLERANCE
        if not isinstance(first, str | OwnPolicy):
            return first.score(fitted, X, known[:, X.shape[-2] :]), _TOLERANCE
        policies = [
            policy.on_models(unit, known.shape[-2])
            if isinstance(policy, OwnPolicy)
            else NAMED[str(policy)]
            for policy, unit in zip(self._policies, fitted[0].scale.split(size), strict=True)
        ]
        shares = [(p, size) for p in policies] if seen.constraints else in_shares(policies, size)
        score = SideBySide(
            seen.objective, seen.incumbent, seen.constraints, seen.penalty, shares=shares
        )
        tolerances = constants([float(thorough(policy).tolerance) for policy in policies], X)
        return score, tolerances[:, None].expand(-1, size).reshape(-1, 1)

    def _alternated(
        self, peaks: Tensor, seen: Score, fitted: list[GaussianProcess], Y: Tensor, known: Tensor
    ) -> Tensor:
        """Give the rows that alternate their optimum, if it is due, new and promises enough."""
        n, count = known.shape[-2], self._policies.count(ALTERNATING) * len(self.replicates)
        least = least_gain(n, EVERY, self._on.budget - n)
        if not count or least is None:
            return peaks
        rows = slice(-count, None)
        if count < len(known):
            fitted, Y, known = [process.take(rows) for process in fitted], Y[rows], known[rows]
            seen = _mean_score(fitted, Y).with_pending(known[:, Y.shape[-2] :])
        optimum, gain = self._optimum(Use.EXPLOITATION, seen, known, feasible_values(Y))
        unit = gain_unit(fitted[0], fitted[0].observed)
        promising = (gain.exp() if seen.is_log else gain) > least * unit
        chosen = optimum.where(promising.unsqueeze(-1) & ~_is_known(seen, optimum), peaks[rows])
        return torch.cat([peaks[:-count], chosen])

    def _optimum(self, use: Use, mean: Score, known: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's `1 × d` optimum of the mean, and its score."""
        search, candidates = self._screened(use, mean, mean, known)
        starts = [best_rows(known, y, _OPTIMUM_STARTS), candidates[:, :_OPTIMUM_STARTS]]
        return search.refine(mean, torch.cat(starts, -2), _effort(known, OPTIMUM.tolerance))

    def _screened(self, use: Use, score: Merit, seen: Score, X: Tensor) -> tuple[Search, Tensor]:
        """Return a search, and the best few of the uniform points that it has seen, best first."""
        search = Search(X, step_lengths(_process(seen)), self._on.upper, self._streams(use, X))
        kept = self._kept.get(use)
        points = search.uniform(UNIFORM_CANDIDATES if kept is None else _FRESH)
        if kept is not None:  # one that has since been evaluated gives way to a fresh one
            points = torch.cat([points[:, :_KEPT].where(_is_known(seen, kept), kept), points], -2)
        self._kept[use] = search.screen(score, points, _KEPT)
        return search, self._kept[use]

    def _streams(self, use: Use, X: Tensor) -> Streams:
        """A replicate has the same numbers in every arm, which pairs them."""
        key, arms = (self._on.seed, use, X.shape[-2]), len(X) // len(self.replicates)
        return Streams(key, self.replicates, arms, X.device)


def _mean_score(fitted: list[GaussianProcess], Y: Tensor) -> Score:
    """Return the score of the model's optimum, which holds all that the policies see."""
    objective, *limits = (process.reinterpolated() for process in fitted)
    values, is_feasible = objective.observed, (Y[..., 1:] <= 0).all(-1).unsqueeze(-2)
    constraints = [Constraint(limit, lower=limit.latent(Y.new_zeros(1))) for limit in limits]
    low, high = values.aminmax(dim=-1, keepdim=True)
    incumbent = values.where(is_feasible, -math.inf).amax(-1, keepdim=True)
    return Score(MEAN, objective, incumbent, constraints, (high - low).masked_fill(high == low, 1))


def _effort(X: Tensor, tolerance: float | Tensor) -> Effort:
    """BFGS learns the curvature a direction at a time, so one or two variables need fewer calls."""
    return Effort(min(10 + 4 * X.shape[-1], 20), tolerance, _RACE)


def _process(score: Score) -> GaussianProcess:
    assert isinstance(score.objective, GaussianProcess)
    return score.objective


def _is_known(seen: Score, points: Tensor) -> Tensor:
    return _process(seen).is_known(points).unsqueeze(-1)


def _distinct(X: Tensor) -> bool:
    """Say whether no replicate repeats a point."""
    return Data.scaled(Observations(X, X[..., 0]), origin=X[..., :1, :]).merged().twin is None
