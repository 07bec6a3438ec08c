"""The bounds that a design lies on, and that the model would go past."""

import numpy as np
from scipy.optimize import linprog

from kgdet.planning.optimum import ModelOptimum
from kgdet.planning.surrogate import Surrogate
from kgdet.space.variables import Choice
from kgdet.support.sqp import differenced

_STEP, _DRAWS = 0.05, 16  # of the unit cube, over which a gain must be clear of the model's error
_ROUNDING = 1e-6  # of the results' range


def pressed_bounds(model: Surrogate, rng: np.random.Generator) -> dict[str, float]:
    """Return those of the best design, by name.

    A linear programme on the model's slopes lets it leave them all, within the limits and rules.
    """
    space, goal, row = model.space.designs, model.data.problem.goal, model.ranking.designs[0]
    (point,), movable = space.decode(row[None]), space.ordered & ~space.idle(row[None])[0]
    ends = {
        column: side
        for column, index in enumerate(space.groups.tolist())
        if movable[column] and not isinstance(each := space.variables[index], Choice)
        if (side := each.end_at(point[index]))
    }
    if not (ends and goal.exploits and model.ranking.feasible):
        return {}
    movable &= space.real | np.isin(np.arange(len(row)), [*ends])
    pieces = ModelOptimum(model, model.search(rng), certainty=0.0).pieces
    counts = [each.shape[1] for each in pieces(row[None])]
    values, slopes = differenced(lambda cube: np.hstack(pieces(cube)), movable)(row)
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        return {}
    is_gain, is_equality, _ = np.repeat(np.eye(3, dtype=bool), counts, axis=1)
    values[is_gain] -= values[is_gain].min()
    units = np.where(is_gain, np.abs(slopes[is_gain]).max(), np.abs(slopes).max(axis=1))
    units[units == 0] = 1.0
    rows, room = np.column_stack([-slopes / units[:, None], is_gain]), values.clip(0) / units

    def gain(released: int | None) -> float:
        steps = np.column_stack([-row, 1 - row]).clip(-_STEP, _STEP) * movable[:, None]
        for column, side in ends.items():
            steps[column, int(side > 0)] = side * _STEP * (column == released)
        within = rows[~is_equality], room[~is_equality], rows[is_equality], 0 * room[is_equality]
        found = linprog(-np.eye(len(row) + 1)[-1], *within, [*steps, (None, None)])
        return -float(found.fun) * float(units[0]) if found.success else np.nan

    # The model's error one step inside stands for that one step outside.
    inside = np.array([row - side * _STEP * np.eye(len(row))[i] for i, side in ends.items()])
    errors = goal.draws(model, model.tensor(inside), _DRAWS)[0][..., 0].std(axis=0)
    least = gain(None) + np.maximum(2 * errors, _ROUNDING * np.ptp(model.ranking.rank))
    pressed = (space.groups[i] for i, needed in zip(ends, least, strict=True) if gain(i) > needed)
    return {space.names[index]: point[index] for index in pressed}
