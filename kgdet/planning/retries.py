"""When to run a failed point again. `records.streaks` says which failures are suspect."""

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.planning import constants as c
from kgdet.planning.iteration import Iteration, Purpose
from kgdet.planning.optimum import ModelOptimum
from kgdet.planning.views import HistoryView
from kgdet.policy.policies import MEAN
from kgdet.records.history import History
from kgdet.records.streaks import worth_a_try
from kgdet.space.space import Point


def suspects_of(history: History) -> list[Point]:
    points = map(history.rerun_at, worth_a_try(history.log, history.pending))
    return [point for point in points if point is not None]


def last_resort(history: History) -> Point | None:
    """Return the suspect nearest the answer, for a space that has no new point left."""
    if not (suspects := suspects_of(history)):
        return None
    best, space = history.answer(), history.space
    distances = cdist(space.encode(suspects), space.encode([best.point if best else suspects[0]]))
    return suspects[distances.argmin()]


def retry(now: Iteration, view: HistoryView, suspects: list[Point]) -> Point | None:
    """Return the suspect nearest the model's optimum, if suspects keep the search from there."""
    model, rows = now.model(view), view.space.encode(suspects)
    hopeful = model.without_failures()
    score, search = hopeful.score(MEAN), hopeful.search(Purpose.RETRY.rng(now.seed, now.size))
    likeliest = rows[[search.values(score, rows).argmax()]]
    ends = np.vstack([ModelOptimum(hopeful, search).find(likeliest)[0], likeliest])
    optimum = ends[[search.values(score, ends).argmax()]]
    # Successes all round outvote the smooth model of the failures, but the point is still taken.
    if (point := view.history.written.nearest(*view.space.decode(optimum))) in suspects:
        return point
    distances = cdist(optimum, rows)[0]
    is_theirs = distances.min() <= c.SUSPECT_REACH * cdist(optimum, view.data.failed).min()
    is_barred = model.may_fail(optimum, c.KEPT_DEVIATIONS)[0]
    return suspects[distances.argmin()] if is_theirs and is_barred else None
