"""Dominance among rows of objectives. Only moocore's routines compare them."""

import numpy as np

from kgdet.support.arrays import Array


def undominated(values: Array, maximize: bool) -> np.ndarray:
    """Return the rows that none dominates, sorted by their first value. Equal rows all count."""
    costs = -values if maximize else values
    if costs.shape[1] == 1 or not len(costs):
        return np.flatnonzero(costs[:, 0] == costs[:, 0].min(initial=np.inf))
    rows = np.flatnonzero(levels(costs) == 0)
    return rows[np.lexsort(values[rows].T[::-1])]


def levels(costs: Array) -> np.ndarray:
    """Number the rows by how many fronts must be taken off before they are on the first."""
    import moocore  # runs with one objective are spared its import

    ranks = moocore.pareto_rank(costs)
    return np.asarray(ranks - ranks.min())


def distances_to_ideal(front: Array, maximize: bool) -> Array:
    """Return each row's squared distance, once each objective spans 0 to 1 over the front."""
    costs = -front if maximize else front
    spans = np.ptp(costs, axis=0)
    distances = np.square((costs - costs.min(axis=0)) / np.where(spans > 0, spans, 1)).sum(axis=1)
    return distances.round(12)


def hypervolumes(costs: Array, eligible: np.ndarray) -> Array:
    """Return, after each row, the share of the final front's volume that the rows so far dominate.

    Volume counts from a tenth of each objective's range past its worst eligible value.
    """
    import moocore

    volumes = np.zeros(len(costs))
    if not eligible.any():
        return volumes
    low, spans = costs[eligible].min(axis=0), np.ptp(costs[eligible], axis=0)
    scaled, front = (costs - low) / np.where(spans > 0, spans, 1), np.empty((0, costs.shape[1]))
    for row in np.flatnonzero(eligible):
        if not (front <= scaled[row]).all(axis=1).any():
            front = np.vstack([front[(front < scaled[row]).any(axis=1)], scaled[row]])
            volumes[row:] = moocore.hypervolume(front, ref=np.full(costs.shape[1], 1.1))
    return volumes / volumes[-1]
