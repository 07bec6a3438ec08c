"""Which variables do nothing.

The likelihood names suspects, and one evaluation probes them: the best point with all of them moved
far. The simulator is deterministic, so if they are idle it returns the very same value.
"""

import numpy as np
from scipy.spatial.distance import cdist

from kgdet.gp.elimination import dispensable
from kgdet.planning import constants as c
from kgdet.planning.surrogate import Surrogate
from kgdet.planning.views import HistoryView
from kgdet.space.variables import Real
from kgdet.support.arrays import Array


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
