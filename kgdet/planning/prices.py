"""What the objective would gain if a limit were eased: its shadow price.

The model's optimum is found again with each active limit eased a little. Unlike a Lagrange
multiplier, that also holds where limits coincide, and for a quantile of the parts.
"""

import math

import numpy as np

from kgdet.planning.optimum import ModelOptimum
from kgdet.planning.surrogate import Surrogate
from kgdet.support.arrays import Array
from kgdet.support.sqp import differenced

_STEP = 5e-3  # of the unit cube: the easing moves a limit's border this far
_PROBE, _DRAWS = 0.02, 64  # how far along that move the model's slopes are checked
_DOUBT = 0.2  # a slope whose deviation is more than this share of it gives no price
_NO_GAIN = 1e-3  # of the objective's own change over such a step


def prices_at(model: Surrogate, design: Array, rng: np.random.Generator) -> list[float]:
    """Return each limit's, near a feasible design. It is NaN where the model cannot tell."""
    goal, count, real = model.data.problem.goal, len(model.data.pieces), model.space.designs.real
    real = real & ~model.space.designs.idle(design[None])[0]
    if not (real.any() and goal.exploits):
        return [math.nan] * count
    search = model.search(rng)

    def optimum(of: Surrogate, start: Array) -> Array:
        return ModelOptimum(of, search, certainty=0.0).descend(start, times=2)

    def gain(row: Array) -> float:
        return float(goal.pieces(model, row[None]).min())

    def excesses(cube: Array) -> Array:
        by_case = model.excesses(model.space.nominal_runs(cube))
        return np.asarray(by_case.reshape(-1, len(cube), count).max(axis=0))

    best, doubtful, prices = optimum(model, design), model.calibrated(), []
    slopes = np.linalg.norm(differenced(excesses, real)(best)[1], axis=1)
    steepest = np.abs(differenced(lambda cube: goal.pieces(model, cube), real)(best)[1]).max()
    margins = goal.margins(model, best[None], 0.0)[0]
    cautious = goal.margins(doubtful, best[None], 2.0)[0]
    for index, step in enumerate(_STEP * slopes):
        if not 0 < step < math.inf:
            prices.append(0.0 if excesses(best[None])[0, index] < 0 else math.nan)
            continue
        eased = model.eased(index, step)
        change = goal.margins(eased, best[None], 0.0)[0] - margins
        own = change > 1e-9 * np.abs(margins)  # the columns that are this limit's
        moved = optimum(eased, best) if (margins < change)[own].any() else best
        if (gained := gain(moved) - gain(best)) > _NO_GAIN * _STEP * steepest:
            is_known = _is_known(doubtful, best, moved, own & (margins < change))
            prices.append(gained / float(step) if is_known else math.nan)
        else:
            is_clear = (cautious[own] > -np.abs(change[own])).all()
            prices.append(0.0 if is_clear else math.nan)
    return prices


def _is_known(model: Surrogate, start: Array, end: Array, columns: np.ndarray) -> bool:
    """Tell whether the slopes of the objective and of these margins are, on the way between."""
    goal, way = model.data.problem.goal, (end - start) / np.linalg.norm(end - start)
    rows = np.array([start, (start + _PROBE * way).clip(0, 1)])
    margins = goal.margins(model, rows, 0.0)[:, columns]
    errors = margins[1] - goal.margins(model, rows, 1.0)[1, columns]
    gains = goal.draws(model, model.tensor(rows), _DRAWS)[0][..., 0]
    is_sure = gains[:, 1].std() <= _DOUBT * abs(np.diff(gains.mean(axis=0)).item())
    return bool(is_sure and (errors <= _DOUBT * np.abs(margins[1] - margins[0])).any())
