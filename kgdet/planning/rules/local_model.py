"""A second model, of the best points alone and in their own principal axes.

One model cannot resolve both the whole box and a narrow, bent valley. This one can follow the
valley, but on a rugged function it only polishes the nearest dent. So a run goes in blocks of
steps, local or global, and the local share follows what the two kinds have lately earned.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from kgdet.planning.frame import Frame, same_slice
from kgdet.planning.peaks import QUICK
from kgdet.planning.rules.model_optimum import optimum_near_best
from kgdet.planning.rules.restart import Restart
from kgdet.planning.step import LEAST_SIZED, Rule, Step
from kgdet.planning.surrogate import Surrogate
from kgdet.planning.warm_starts import aged
from kgdet.policy import exploitation
from kgdet.policy.policies import MEAN, POLICIES
from kgdet.space.space import Space
from kgdet.support.arrays import Array

# The model holds this many points for each variable, and starts once the run has as many. It takes
# at most two thirds of all, or it would not be local, and needs a few for each variable.
_POINTS, _LARGEST_SHARE, _FEWEST = 6, 2 / 3, 4
_SHORTEST_BLOCK = 5
# Neither kind of step is ever given up, since it could then never earn its way back.
_LEAST_SHARE, _MOST_SHARE = 0.15, 0.8
# Global steps earn seldom but much. They are credited with this share of the best points' spread,
# which outweighs the local gains once those have converged.
_GLOBAL_PRIOR = 0.02


@dataclass
class LocalModel(Rule):
    """In a local block, proposes that model's optimum and its policy's maximum in turn.

    Attributes:
        active: Whether the present block is local.
        began: The size of the run when it began; 0 before the first block.
        best: The best cost at that time.
        local_gain: The gain of a local block, averaged with weights that halve with each block.
        global_gain: The same of a global block.
        credit: The local blocks that are owed.
        warm_starts: Those of the local models.
    """

    name, order = "local", 15

    active: bool = False
    began: int = 0
    best: float = 0.0
    local_gain: float = 0.0
    global_gain: float = 0.0
    credit: float = 0.0
    warm_starts: dict[str, Any] = field(default_factory=dict)

    def proposals(self, step: Step) -> Iterator[Array]:
        space = step.history.space
        d = int(space.ordered.sum())
        applies = step.strategy.heuristics.local and d > 1 and step.is_long
        if not applies or len(step.history.records) < _size(d):
            return
        if self.began < step.rule(Restart).turned:  # what it earned elsewhere says nothing here
            vars(self).update(vars(LocalModel(warm_starts=self.warm_starts)))
        new_block = not self.began or step.size - self.began >= max(d + 1, _SHORTEST_BLOCK)
        if new_block:
            self._begin_block(step, d)
        if not self.active:
            return
        data = step.data
        size = min(_size(d), int(_LARGEST_SHARE * len(data.points)))
        rows = np.flatnonzero(same_slice(data.points, data.points[0], space.ordered))[:size]
        if not data.feasible or len(rows) < _FEWEST * d:
            return
        frame = Frame.round(data.points[rows], space.ordered)
        data = frame.training_set(data, rows)
        self.warm_starts = aged(self.warm_starts, challenge=new_block)
        # The frame has turned the axes already, so there is no shear.
        surrogate = step.model_of(data, self.warm_starts, _cube(d), shear=False)
        yield from _local_proposals(step, frame, surrogate)

    def _begin_block(self, step: Step, d: int) -> None:
        costs = step.history.costs()[step.data.records]
        leaders = costs[np.isfinite(costs)][: _size(d)].tolist()
        if not leaders:
            return
        best, share = leaders[0], _MOST_SHARE
        if self.began and math.isfinite(gain := max(self.best - best, 0.0)):
            if self.active:
                self.local_gain = self.local_gain / 2 + gain / 2
            else:
                self.global_gain = self.global_gain / 2 + gain / 2
            prior = _GLOBAL_PRIOR * (leaders[len(leaders) // 2] - best)
            earned = self.local_gain / (self.local_gain + self.global_gain + prior or 1.0)
            share = min(max(earned, _LEAST_SHARE), _MOST_SHARE)
        self.active = self.credit + share >= 0.5
        self.credit += share - self.active
        self.began, self.best = step.size, best


def _size(d: int) -> int:
    return _POINTS * max(d, LEAST_SIZED)


def _local_proposals(step: Step, frame: Frame, surrogate: Surrogate) -> Iterator[Array]:
    snap, pending = step.history.space.snap, frame.inward(step.pending)
    search = surrogate.search(step.rng)
    if (
        least := exploitation.least_gain(step.count, exploitation.EVERY, step.remaining)
    ) is not None:
        optimum, gain = optimum_near_best(surrogate.score(MEAN, pending), search)
        if gain > least:
            yield from snap(frame.outward(optimum[None]))
    score = surrogate.score(POLICIES[step.strategy.policy], pending)
    starts = search.screen(score, near_best=True)[0]
    # The box may reach past the bounds and the rules, so the points are judged where they land.
    ends = snap(frame.outward(np.vstack([search.climb(score, starts, QUICK), starts])))
    ends = ends[same_slice(ends, frame.centre, frame.columns)]
    yield from ends[np.argsort(-search.values(score, frame.inward(ends)), kind="stable")]


@cache
def _cube(d: int) -> Space:
    return Space([(0, 1)] * d)


RULE = LocalModel
