"""What to run once the simulator has changed: a check, and then perhaps the best old designs."""

import math
from dataclasses import replace

import numpy as np

from kgdet.records.doubts import AGREEMENT
from kgdet.records.history import History
from kgdet.records.record import Doubt, Record
from kgdet.space.space import Point

_APART = 0.1  # of the cube's diagonal; a run's best points crowd, and would teach a model little


def awaits_check(history: History) -> bool:
    return any(record.aside is Doubt.UNCHECKED for record in history.log)


def next_check(history: History) -> Point | None:
    """Return the point to run again, if old results await a check or one could be the answer."""
    if unchecked := _revived(history, Doubt.UNCHECKED):
        return history.rerun_at((history.leaders(unchecked) or unchecked[::-1])[0].point)
    # A goal that completes its designs counts only confirmed runs, and so makes the others again.
    if history.problem.goal.completes or all(record.confirmed for record in history.records):
        return None
    leaders, best = history.leaders(), history.answer()
    if not leaders or any(record.confirmed for record in leaders):
        return None
    # A run that has converged has many results that differ by less than a check allows.
    old, new = history.costs([leaders[0], best or Record((), None)])
    return None if np.allclose(old, new, AGREEMENT, 0) else history.rerun_at(leaders[0].point)


def best_old_designs(history: History, count: int) -> list[Point]:
    """Return up to this many that lie apart, of the last simulator that gave other results."""
    old, space = _revived(history, Doubt.CHANGED), history.space
    old = [record for record in old if _simulator(record) == _simulator(old[-1])]
    designs: list[Point] = []
    while len(designs) < count and (leaders := history.leaders(old)):
        designs.append(best := leaders[0].point)
        offsets = space.encode([record.point for record in old]) - space.encode([best])
        far = np.linalg.norm(offsets, axis=1) > _APART * math.sqrt(len(space.names))
        old = [record for record, is_far in zip(old, far, strict=True) if is_far]
    return designs


def _revived(history: History, doubt: Doubt) -> list[Record]:
    """Return the results with this doubt that can be run again, as if they had none."""
    doubted = (record for record in history.log if record.aside is doubt)
    return [replace(r, aside=None) for r in doubted if history.rerun_at(r.point)]


def _simulator(record: Record) -> str | None:
    return None if record.source is None else record.source.simulator
