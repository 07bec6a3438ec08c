"""Total Sobol indices of a run's model, by Jansen's (1999) estimator.

Under input constraints a variable is drawn again given all the others (Kucherenko et al. 2017).
"""

from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from kgdet.planning.final_model import FinalModel
from kgdet.space.space import Space
from kgdet.support.arrays import Array

_SAMPLES = 2**12  # enough for Ishigami's indices to within 0.01
_BLOCK = 512  # points in one prediction, which bounds its memory
_LARGEST_SHIFT = 0.15
# How far an index errs for each unit of the model's own error: see docs/mathematics.md.
_SHIFT_PER_ERROR = 0.2


def total_indices(model: FinalModel) -> Array:
    """Return a row for each variable and a column for each objective. It is NaN where in doubt."""

    def means(cube: Array) -> Array:
        blocks = np.split(cube, range(_BLOCK, len(cube), _BLOCK))
        return np.concatenate([*map(model.centre, blocks)]).reshape(len(cube), -1)

    samples = _samples(model.history.space.designs)
    base = means(cube := next(samples))
    # A formula may have no value in part of the box, which then counts as typical.
    typical = np.array([np.median(np.append(each[np.isfinite(each)], 0.0)) for each in base.T])
    size = np.abs(np.where(np.isfinite(base), base - typical, 0.0)).max(axis=0)
    # The indices are ratios, so they would make as much of rounding errors as of a real effect.
    varies = size > 16 * np.spacing(size + np.abs(typical))
    size[~varies] = np.inf

    def scaled(values: Array) -> Array:
        return np.where(np.isfinite(values), values, 0.0) / size

    base = scaled(base - typical)
    variance = np.where(varies, base.var(axis=0), 1.0)
    changes = [np.square(scaled(means(moved) - typical) - base).mean(axis=0) for moved in samples]
    indices = np.clip(changes / (2 * variance), 0, 1)

    deviations = scaled(model.predict_designs(cube[:_BLOCK])[1].reshape(_BLOCK, -1))
    # Means of squares would be those of a warp's far tail, which scales all the effects alike.
    error = deviations.mean(axis=0) / np.where(
        varies, np.abs(base - base.mean(axis=0)).mean(axis=0), 1
    )
    in_doubt = _SHIFT_PER_ERROR * error * np.sqrt(indices * (1 - indices) + 0.25) > _LARGEST_SHIFT
    free = np.array([variable.levels > 1 for variable in model.history.space.designs.variables])
    if free.sum() == 1:
        return np.outer(free, varies).astype(float)
    return np.where(in_doubt & free[:, None], np.nan, indices)


def _samples(space: Space) -> Iterator[Array]:
    """Yield allowed rows of the cube, and then the same with each variable in turn drawn again."""
    count, rng = len(space.names), np.random.default_rng(0)
    if (region := space.region) is not None:
        yield (base := region.sample(_SAMPLES, rng))
        yield from (region.redrawn(base, index, rng) for index in range(count))
    else:
        base, other = map(
            space.spread, np.hsplit(qmc.Sobol(2 * count, rng=rng).random(_SAMPLES), 2)
        )
        yield base
        yield from (np.where(space.groups == index, other, base) for index in range(count))
