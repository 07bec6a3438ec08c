"""The planner's only state, which says which view and which proposer come next."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.planning import constants as c
from kgdet.planning import landscape, proposers, views
from kgdet.planning.iteration import Iteration
from kgdet.planning.landscape import drain_to, in_basins, in_valley
from kgdet.planning.views import HistoryView
from kgdet.policy.optimum import EVERY, LAST_STEPS, least_gain
from kgdet.support.arrays import Array

# Candidates, each lot with the view that it is in. The next lot is made only if none was new.
Proposals = Iterator[tuple[HistoryView, Array]]


class Phase(StrEnum):
    """Which model chooses the points."""

    START = "start"  # none yet
    COARSE = "coarse"  # that of thinned points
    GLOBAL = "global"  # that of all points
    LOCAL = "local"  # that of the best points


@dataclass
class Schedule:
    """Where a run stands. The journal stores it.

    A time is the size of the run, a point is the place of its record, and a variable is its name,
    since a resumed run may reorder them. With the switches of `Heuristics` off, a run stays in the
    global phase, where the model's optimum alternates with the policy.
    """

    phase: Phase = Phase.START
    ends: int = 0  # when the phase does

    log_scale: bool = False
    compared: int = 0  # how many results there were when the scales last were

    held: list[str] = field(default_factory=list)  # the variables that proved idle
    verified: int = 0  # when they last did
    suspects: list[str] = field(default_factory=list)  # those that are being probed
    probed: int = 0  # the point that the probe varies
    screened: int = 0  # when suspects were last looked for
    failed_probes: int = 0

    leader: int = -1  # the best point of this descent
    since: int = 0  # when it was that
    bottoms: list[int] = field(default_factory=list)  # where earlier descents ended
    used_up: list[int] = field(default_factory=list)  # the points in their basins
    away: bool = False  # whether this descent leaves those out

    completing: list[float] = field(default_factory=list)  # a design's values, by sorted names
    completed: int = 0  # when the last one was, or none was worth it

    def proposals(self, now: Iteration) -> Proposals:
        """Move on to the present, and yield this step's candidates."""
        view = whole = now.whole
        if now.heuristics.idle and landscape.suits(whole):
            self._settle_probe(now, whole)
            view = views.holding(whole, self.held) if self.held else whole
            if not self.suspects and (suspects := self._screen(now, view)):
                self.suspects, self.probed = suspects, int(whole.data.records[0])
                yield whole, landscape.probe(whole, self.probed, suspects)
        if now.heuristics.log_scale:
            view = self._choose_scale(now, view)
        if self.phase is Phase.START:
            self.phase = Phase.GLOBAL
            # A run with no budget may turn out short.
            if now.heuristics.coarse_start and now.budget and _is_long(now, view):
                self.phase, self.ends = Phase.COARSE, int(c.COARSE_SHARE * now.length)
        if now.heuristics.restart:
            view = self._choose_basin(now, view)
        if self.phase is Phase.COARSE:
            yield from self._coarse(now, view)
        if self.phase is not Phase.COARSE and now.heuristics.local:
            yield from self._local(now, view)
        yield from self._global(now, view)

    def _coarse(self, now: Iteration, view: HistoryView) -> Proposals:
        """Search coarsely until the phase ends. That of the start ends once nothing is rugged."""
        if now.size < self.ends:
            shrunk = c.FIRST_SPACING * (c.LAST_SPACING / c.FIRST_SPACING) ** (now.size / self.ends)
            coarse = views.thinned(view, c.RESTART_SPACING if self.bottoms else shrunk)
            few = len(coarse.data.points) <= c.SMOOTH_BLOCKS * max(view.block, c.LEAST_DIMENSION)
            if self.bottoms or few or now.model(coarse).nugget >= c.SMOOTH_NUGGET:
                yield coarse, proposers.coarse_maxima(now, coarse, view)
                return
        self.phase, self.ends = Phase.GLOBAL, 0

    def _local(self, now: Iteration, view: HistoryView) -> Proposals:
        """In a long run, make every other block local once the global model has had its turn."""
        d = int(view.space.ordered.sum())
        if d < 2 or not _is_long(now, view) or len(now.history.records) < c.LONG_RUN * d:
            return
        if new_block := now.size >= self.ends:
            self.phase = Phase.GLOBAL if self.phase is Phase.LOCAL else Phase.LOCAL
            self.ends = now.size + max(d + 1, c.SHORTEST_BLOCK)
        if self.phase is Phase.LOCAL and (local := views.local(view)):
            now.age(local, challenge=new_block)
            yield from _optimum_if_due(now, local, EVERY, LAST_STEPS)
            yield local, proposers.local_maxima(now, local)

    def _global(self, now: Iteration, view: HistoryView) -> Proposals:
        if now.history.problem.uncertainty:
            yield from _where_the_samples_lie(now, view)
        if not (every := now.history.problem.goal.explores_every):
            yield from _optimum_if_due(now, view, *_pace(now, view))
            if _exploits(now) and _is_polishing(view):
                yield view, proposers.other_optima(now, view)
        elif now.count % every and now.heuristics.exploit:
            # No run makes a design known, so one that gains nothing is still worth another.
            yield view, proposers.model_optimum(now, view, -math.inf, 0.0)
        rows = proposers.policy_maxima(now, view)
        if now.heuristics.restart and view.clearance(rows[:1]) < c.CROWDED:
            coarse = views.thinned(view, c.RESTART_SPACING)
            yield coarse, proposers.coarse_maxima(now, coarse, view)
        yield view, rows

    def _settle_probe(self, now: Iteration, view: HistoryView) -> None:
        effect = landscape.effect(view, self.probed, self.suspects) if self.suspects else None
        if effect is None:
            return
        if effect < c.NO_EFFECT:
            if self.suspects != self.held:
                now.forget("held")
            self.held, self.verified = self.suspects, now.size
        elif self.suspects == self.held:
            self.held, self.failed_probes = [], c.FAILED_PROBES
        else:
            self.failed_probes += c.FAILED_PROBES if effect < c.WEAK_EFFECT else 1
        self.suspects = []

    def _screen(self, now: Iteration, view: HistoryView) -> list[str]:
        """Return the variables to probe now, with those that are held."""
        if now.length - now.size < c.PROBE_ROOM:
            return []
        if self.held and now.size >= c.REPROBE_GROWTH * self.verified:
            return self.held
        due = c.SCREEN_GROWTH * max(self.screened, now.start_size) <= now.size <= c.SCREENED_POINTS
        if self.failed_probes >= c.FAILED_PROBES or not due:
            return []
        self.screened = now.size
        found = landscape.suspects(view, now.model(view))
        return self.held + found if found else []

    def _choose_scale(self, now: Iteration, view: HistoryView) -> HistoryView:
        due = (n := len(now.history.records)) >= c.LOG_GROWTH * self.compared
        if not (due or self.log_scale) or (logarithmic := views.log_scaled(view)) is None:
            return view
        if due:
            gain = now.model(logarithmic).evidence() - now.model(view).evidence()
            self.log_scale, self.compared = gain > c.LOG_MARGIN, n
        return logarithmic if self.log_scale else view

    def _choose_basin(self, now: Iteration, view: HistoryView) -> HistoryView:
        """Once a descent ends, search coarsely and descend elsewhere. Close in the best basin."""
        span = now.budget or c.UNBUDGETED_BLOCKS * view.block
        room = (1 - c.CLOSING_SHARE) * span - now.count % span
        if room <= 0:
            self.since = now.size
            if self.phase is Phase.COARSE:
                self.ends = 0
            self._turn(now, away=False)
        elif self.phase is Phase.COARSE and now.size < self.ends:
            self.since = now.size
        elif self.phase is Phase.COARSE and self.bottoms:
            self._leave(now, view)
        elif room > c.RESTART_BLOCKS * view.block:
            self._watch(now, view)
        return views.excluding(view, self.used_up) if self.away else view

    def _watch(self, now: Iteration, view: HistoryView) -> None:
        """End the descent if it has stalled, or has fallen into a basin that is known."""
        data = views.excluding(view, self.used_up).data if self.away else view.data
        best = int(data.records[0])
        shift = cdist(data.points[:1], view.points_of([self.leader])).min(initial=math.inf)
        # A result that is pending has not yet had its chance to move the best point.
        waited = now.size - self.since >= c.PATIENCE * (view.block + len(view.pending))
        if waited or shift > c.STALLED:
            self.leader, self.since = best, now.size
        if waited and shift <= c.STALLED:
            if self.away or self._is_used_up(now, view, shift):
                self.bottoms = [*self.bottoms, best]
                self._turn(now, away=False)
                self.phase, self.ends = Phase.COARSE, now.size + c.RESTART_BLOCKS * view.block
        elif self.away and now.size % c.BASIN_CHECK_EVERY == 0:
            better = np.isin(view.data.records, self.bottoms) & (view.data.rank < data.rank[0])
            if any(drain_to(b, data.points[:1], now.model(view)) for b in view.data.points[better]):
                self.bottoms = [*self.bottoms, best]
                self._leave(now, view)

    def _is_used_up(self, now: Iteration, view: HistoryView, shift: float) -> bool:
        """Say whether to leave the best basin, in which the descent has stalled."""
        if in_valley(view):
            return False
        return shift < c.CONVERGED or self._elsewhere(now, view, self.leader)[1]

    def _elsewhere(self, now: Iteration, view: HistoryView, *more: int) -> tuple[list[int], bool]:
        """Return the points in used-up basins, and whether the rest are enough for a model."""
        bottoms = view.points_of([*self.bottoms, *more])
        inside = in_basins(bottoms, view.data.points, now.model(view))
        inside |= np.isin(view.data.records, self.used_up)
        return sorted(view.data.records[inside].tolist()), bool((~inside).sum() > view.block)

    def _leave(self, now: Iteration, view: HistoryView) -> None:
        self.since = now.size
        self._turn(now, away=False)
        # Constraints wall a basin in where the objective has no hill, so none is left out.
        if not now.history.problem.n_constraints:
            self.used_up, away = self._elsewhere(now, view)
            self._turn(now, away=away)

    def _turn(self, now: Iteration, *, away: bool) -> None:
        """Change the points on view, and begin a new block on them."""
        if away != self.away:
            self.away, self.phase, self.ends = away, Phase.GLOBAL, 0
            now.forget("excluding")

    def stored(self) -> dict[str, Any]:
        """Return the fields that have left their defaults, as JSON holds them."""
        fresh = vars(Schedule())
        changed = {name: value for name, value in vars(self).items() if value != fresh[name]}
        return changed | {"phase": self.phase.value} if changed else {}

    @classmethod
    def restored(cls, stored: Any) -> Self:
        """Read a stored schedule. It is only a hint, so a field of another form starts afresh."""
        schedule, stored = cls(), stored if isinstance(stored, dict) else {}
        for name, default in vars(schedule).items():
            value = stored.get(name)
            kinds = {type(value), type(default)}
            # An editor may write 1 as 1.0.
            if len(kinds) == 1 or kinds == {int, float} or (name == "phase" and value in [*Phase]):
                setattr(schedule, name, type(default)(value))
        return schedule


def _where_the_samples_lie(now: Iteration, view: HistoryView) -> Proposals:
    """Once a fit has settled, make its model exact for the intervals. The last steps polish."""
    if now.remaining is None or now.remaining > c.POLISHING_STEPS:
        is_late = now.remaining is not None and now.remaining <= c.SAMPLED_SHARE * now.length
        yield view, proposers.least_known_sample(now, view, must_have_settled=not is_late)


def _is_long(now: Iteration, view: HistoryView) -> bool:
    d = max(int(view.space.ordered.sum()), c.LEAST_DIMENSION)
    return now.length >= c.LONG_RUN * d * (1 + view.history.problem.n_constraints)


def _pace(now: Iteration, view: HistoryView) -> tuple[int, float]:
    """Return how often the model's optimum has its turn, and for how many closing steps."""
    if view.data.has_closed_form:
        return c.OPTIMUM_EVERY, max(LAST_STEPS, c.CLOSING_SHARE * (now.budget or 0))
    return 1 if _is_polishing(view) else EVERY, LAST_STEPS


def _is_polishing(view: HistoryView) -> bool:
    """A model of the outputs then gains digits at each optimum, and a policy would only do that."""
    data = view.data
    if data.has_closed_form or not data.feasible:
        return False
    return bool(cdist(data.points[:1], data.points[1:]).min(initial=1) < c.POLISHING)


def _exploits(now: Iteration) -> bool:
    return now.heuristics.exploit and now.history.problem.goal.exploits


def _optimum_if_due(now: Iteration, view: HistoryView, every: int, closing: float) -> Proposals:
    least = least_gain(now.count, every, now.remaining, closing)
    if least is not None and _exploits(now):
        is_closing = least_gain(now.count, None, now.remaining, closing) is not None
        yield view, proposers.model_optimum(now, view, least, 0.0 if is_closing else c.CROWDED)
