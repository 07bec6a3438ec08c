"""When two points are the same. Distances are shares of each variable's range."""

# A run evaluates no point this near to one that it has.
SAME_POINT = 1e-6
# Ψ cannot tell nearer rows apart, so a model merges them. It never merges the points of a run.
MERGE_RADIUS = SAME_POINT / 10
# A score shuns a wider ring, because a climb that rounding lures to a known point ends on its edge.
SHUN_RADIUS = SAME_POINT * 10
