"""What the data show of the landscape: basins, valleys, and variables that do nothing.

To screen variables, the likelihood names suspects, and one evaluation probes them: the best point
with all of them moved far. If they are idle, a deterministic simulator returns the very same value.
"""

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.gp.diagnostics import dispensable
from kgdet.planning import constants as c
from kgdet.planning.surrogate import Surrogate
from kgdet.planning.views import HistoryView, local_size
from kgdet.policy.policies import MEAN
from kgdet.policy.score import Score
from kgdet.space.variables import Real
from kgdet.support.arrays import Array
from kgdet.support.hardware import to_numpy


def drain_to(bottom: Array, points: Array, surrogate: Surrogate) -> np.ndarray:
    """Mark the points from which the straight way to the bottom is never worse than they are.

    This is the hill-valley test (Ursem 1999), on the model's mean.
    """
    # Pessimism would put a hill in every gap of the data.
    assert surrogate.closed_form is not None
    score = Score(MEAN, surrogate.closed_form, surrogate.like.new_zeros(1)).rough
    ways = points + np.linspace(0, 1, c.HILL_STOPS)[:, None, None] * (bottom - points)
    stops = surrogate.tensor(ways.reshape(-1, len(bottom)))
    values = to_numpy(score(stops)).reshape(ways.shape[:2])
    return np.asarray((values >= values[0] - c.HILL_HEIGHT).all(axis=0))


def in_basins(bottoms: Array, points: Array, surrogate: Surrogate) -> np.ndarray:
    """Mark the points that lie in the basin of any of these bottoms."""
    inside = np.asarray((cdist(points, bottoms) < c.BASIN_RADIUS).any(axis=1))
    for bottom in bottoms:
        inside[~inside] = drain_to(bottom, points[~inside], surrogate)
    return inside


def in_valley(view: HistoryView) -> bool:
    """Say whether the best points lie in a valley that is far flatter than the land beyond.

    A descent there moves in fits and starts, and its bends look like hills between basins.
    """
    data = view.data
    count = min(local_size(view), len(data.points) // 2)
    if not count:
        return False
    squares = np.square(data.points[1:] - data.points[0]).sum(axis=1)
    curvatures = np.abs(data.rank[1:] - data.rank[0]) / squares
    best, furthest = curvatures[:count], curvatures[np.argsort(-squares)[:count]]
    return bool(np.median(best) < c.FLAT_FLOOR * np.median(furthest))


def suits(view: HistoryView) -> bool:
    """A choice or a count often switches variables on that are idle at the best point."""
    variables = view.space.variables
    constrained = view.history.problem.n_constraints or view.space.constrained
    all_real = all(isinstance(variable, Real) for variable in variables)
    sized = len(variables) in c.SCREENED_VARIABLES
    return all_real and sized and view.data.feasible and not constrained


def suspects(view: HistoryView, model: Surrogate) -> list[str]:
    """Return the free variables that the likelihood would much rather do without."""
    free = [i for i, v in enumerate(view.space.variables) if v.levels == np.inf]
    found, gain = dispensable(model.fitter.processes[0], free)
    return [view.space.names[i] for i in found] if gain > c.SUSPICION else []


def probe(view: HistoryView, record: int, names: list[str]) -> Array:
    """Propose a record's point with these variables moved far."""
    parent = view.points_of([record])
    return np.where(np.isin(view.space.names, names), (parent + c.PROBE_SHIFT) % 1, parent)


def effect(view: HistoryView, record: int, names: list[str]) -> float | None:
    """Return the change that a probe made in typical gaps: None if pending, and inf if lost."""
    data, row = view.data, probe(view, record, names)
    if (cdist(row, view.pending, "chebyshev") < c.PROBE_RADIUS).any():
        return None
    results = data.rank[(cdist(row, data.points, "chebyshev") < c.PROBE_RADIUS).any(axis=0)]
    change = np.abs(results[:, None] - data.rank[data.records == record]).min(initial=np.inf)
    gap = float(np.median(data.rank) - data.rank.min())
    return float(change) / gap if gap else np.inf
