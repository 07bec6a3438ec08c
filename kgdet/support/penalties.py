"""Telling a simulator's penalties, such as 1e30 for a failure, from its true values."""

import numpy as np

from kgdet.support.arrays import Array

# How many times the spread of all better values a jump must be: to one repeated penalty, and to
# penalties that vary. Below that, the model's own warp copes.
_REPEATED, _VARYING = 1e3, 1e6
# Points that span less of the cube than this are a cluster, whose values are bound to be close.
# Their spread is scaled up as if f rose with this power of the distance, which few exceed.
_WIDE, _NARROWEST, _STEEPEST = 0.25, 1e-6, 4
_ROUNDING = 1e-14  # values that tie differ by this share of the others


def penalised(
    values: Array, cube: Array | None = None, bordering: np.ndarray | None = None
) -> np.ndarray:
    """Mark the values that stand far above all the rest. Larger is worse, and NaN is unmarked.

    Only differences count, so a shift, a scale or the order of the rows changes nothing.

    Args:
        values: One for each point.
        cube: The points. Without them, a plateau round a narrow well looks like a penalty.
        bordering: Marks those at which a bound, a rule or a constraint is active.
    """
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    ordered = values[order] / 2  # so that no difference overflows
    spreads, jumps = ordered[:-1] - ordered[:1], np.diff(ordered)
    rounding = 8 * np.spacing(np.abs(ordered[:1]))
    cuts = np.flatnonzero((spreads > rounding) & (jumps / _REPEATED > spreads))
    ranked = np.zeros(len(order), dtype=bool) if bordering is None else bordering[order]
    ties = [cut for cut in cuts.tolist() if _are_ties(ordered, cut, ranked)]
    for cut in cuts[cuts > max(ties, default=-1)]:
        ratio = _REPEATED if _repeats(ordered, cut) else _VARYING
        if cube is not None:
            ratio *= _crowding(cube[order[: cut + 1]], cube[order[cut + 1 :]])
        if jumps[cut] / ratio > spreads[cut]:
            return values >= values[order[cut + 1]]
    return np.zeros(len(values), dtype=bool)


def _repeats(ordered: Array, cut: int) -> bool:
    """Say whether the values past the cut are several, and all but equal."""
    above = ordered[cut + 1 :]
    return len(above) > 1 and above[-1] - above[0] <= (above[0] - ordered[cut]) / 100


def _are_ties(ordered: Array, cut: int, bordering: np.ndarray) -> bool:
    """Say whether the values up to the cut are one best level, such as 0, below ordinary ones.

    They are if they all lie on borders, or are few and differ by no more than rounding in the rest.
    """
    spread, *heights = ordered[cut:] - ordered[0]
    typical = np.median(heights)
    if _repeats(ordered, cut) or typical / _VARYING > heights[0]:
        return False
    are_few = len(heights) > cut + 1
    on_borders = len(heights) > 1 and bordering[: cut + 1].all()
    return bool(on_borders or (are_few and spread < _ROUNDING * typical))


def _crowding(cluster: Array, others: Array) -> float:
    """Return by what factor the closeness of these points may have shrunk their spread."""
    # The narrowest side counts, since the points are free to scatter where a variable is idle.
    # A side of zero counts too, unless it lies on a bound or on a level that others share.
    sides, first = np.ptp(cluster, axis=0), cluster[0]
    counted = (sides > 0) | ((first > 0) & (first < 1) & (others != first).all(axis=0))
    side = sides[counted].min(initial=_WIDE) if sides.any() else 0.0
    return (_WIDE / max(side, _NARROWEST)) ** _STEEPEST
