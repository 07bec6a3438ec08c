"""Once the best point stands still, the run scouts, and then descends into another basin.

It does so by hiding the basins that are used up from the rules that follow. At the end it shows
them again, so that the last steps polish the best of all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.planning.basins import drain_to, in_basins
from kgdet.planning.rules.scout import Scout
from kgdet.planning.step import Rule, Step
from kgdet.records.training_set import TrainingSet
from kgdet.support.arrays import Array

# A descent stands still if its best point moves less than the first distance in so many blocks of
# steps. It may yet be creeping along a valley, unless that point moves less than the second.
_PATIENCE, _STILL, _CONVERGED = 2, 1e-2, 1e-5
# The share of the budget that is kept for the best basin, and the blocks that a restart needs.
_CLOSING, _ROOM = 0.15, 3
# A run with no budget comes back to its best basin as if it ended after every so many blocks.
_PERIOD = 20
# So often a descent is checked for having fallen into a known basin.
_CHECK_EVERY = 3


@dataclass
class Restart(Rule):
    """Proposes nothing itself. It knows a point by the place of its record.

    Attributes:
        leader: The best point of this descent, some steps ago.
        since: The size of the run at that time.
        bottoms: Where earlier descents ended.
        hidden: The points in their basins.
        scouting: Whether the next descent waits for the scout.
        away: Whether this descent is made without the hidden points.
        turned: The size of the run when the points on show last changed.
        warm_starts: Those of the model of the points on show.
    """

    name, order = "restart", 13

    leader: int = -1
    since: int = 0
    bottoms: list[int] = field(default_factory=list)
    hidden: list[int] = field(default_factory=list)
    scouting: bool = False
    away: bool = False
    turned: int = 0
    warm_starts: dict[str, Any] = field(default_factory=dict)

    def proposals(self, step: Step) -> Iterator[Array]:
        if not step.strategy.heuristics.restart:
            return
        scout, room = step.rule(Scout), _steps_before_closing(step)
        if room <= 0:
            scout.end()
            self.scouting, self.since = False, step.size
            self._turn(step, away=False)
        elif step.size < scout.until:
            self.since = step.size
        elif self.scouting:
            self._leave(step)
        elif room > _ROOM * step.block:
            self._watch(step)
        if self.away:
            step.narrow(self._shown(step.data), self.warm_starts)
        yield from ()

    def _watch(self, step: Step) -> None:
        """End the descent if it stands still, or has fallen into a basin that is known."""
        shown = self._shown(step.data)
        best = int(shown.records[0])
        shift = cdist(shown.points[:1], _points(step, [self.leader])).min(initial=math.inf)
        # A result that is pending has not yet had its chance to move the best point.
        waited = step.size - self.since >= _PATIENCE * (step.block + len(step.pending))
        if waited or shift > _STILL:
            self.leader, self.since = best, step.size
        if waited and shift <= _STILL:
            if self.away or shift < _CONVERGED or _has_others(step, self._used_up(step, best)):
                self.bottoms, self.scouting = [*self.bottoms, best], True
                step.rule(Scout).begin(step)
                self._turn(step, away=False)
        elif self.away and step.size % _CHECK_EVERY == 0 and self._is_known(step, shown):
            self.bottoms = [*self.bottoms, best]
            self._leave(step)

    def _is_known(self, step: Step, shown: TrainingSet) -> bool:
        data = step.data
        better = data.points[np.isin(data.records, self.bottoms) & (data.cost < shown.cost[0])]
        return any(drain_to(bottom, shown.points[:1], step.surrogate) for bottom in better)

    def _used_up(self, step: Step, *more_bottoms: int) -> np.ndarray:
        bottoms = _points(step, [*self.bottoms, *more_bottoms])
        inside = in_basins(bottoms, step.data.points, step.surrogate)
        return np.asarray(inside | np.isin(step.data.records, self.hidden))

    def _leave(self, step: Step) -> None:
        self.scouting, self.since = False, step.size
        self._turn(step, away=False)
        # Constraints wall a basin in where the objective has no hill, so such a run only scouts.
        if not step.history.n_constraints:
            used_up = self._used_up(step)
            self.hidden = sorted(step.data.records[used_up].tolist())
            self._turn(step, away=_has_others(step, used_up))

    def _turn(self, step: Step, *, away: bool) -> None:
        if away != self.away:
            self.away, self.turned, self.warm_starts = away, step.size, {}

    def _shown(self, data: TrainingSet) -> TrainingSet:
        shown = ~np.isin(data.records, self.hidden)
        return data.subset(shown) if self.away and shown.any() else data


def _points(step: Step, records: list[int]) -> Array:
    return step.data.points[np.isin(step.data.records, records)]


def _has_others(step: Step, used_up: np.ndarray) -> bool:
    """Say whether enough points lie elsewhere for a model of them alone."""
    return bool((~used_up).sum() > step.block)


def _steps_before_closing(step: Step) -> float:
    span = step.budget or _PERIOD * step.block
    return (1 - _CLOSING) * span - step.count % span


RULE = Restart
