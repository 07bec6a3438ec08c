"""Total Sobol indices of a run's model, by Jansen's (1999) estimator.

Under input constraints a variable is drawn again given all the others (Kucherenko et al. 2017).
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import qmc

from kgdet.planning.final_model import FinalModel
from kgdet.space.space import Space
from kgdet.support.arrays import Array

_SAMPLES = 2**12  # enough for Ishigami's indices to within 0.01
_MOST_MEANS, _FEWEST_SAMPLES = 2**23, 2**7  # a large array has fewer, to fit in memory
_BLOCK = 512  # points in one prediction, which bounds its memory
_LARGEST_SHIFT = 0.15
# How far an index errs for each unit of the model's own error: see docs/reference/mathematics.md.
_SHIFT_PER_ERROR = 0.2


def total_indices(model: FinalModel, output: str | None = None) -> Array:
    """Return a row for each variable and a column for each objective, or one for an output.

    It is NaN where in doubt.
    """
    space, predict, centre, width = model.history.space, model.predict_designs, model.centre, 1
    if output is not None:
        predict = partial(model.predict_elements, output)
        width = predict(space.designs.sample(1, np.random.default_rng(0)))[0].size

        def centre(cube: Array) -> Array:
            return predict(cube)[0]

    def means(cube: Array) -> Array:
        blocks = np.split(cube, range(_BLOCK, len(cube), _BLOCK))
        return np.concatenate([*map(centre, blocks)]).reshape(len(cube), -1)

    def pooled(by_column: Array) -> Array:
        return by_column if output is None else by_column.sum(axis=-1, keepdims=True)

    count = 2 ** int(np.log2(np.clip(_MOST_MEANS // width, _FEWEST_SAMPLES, _SAMPLES)))
    samples = _samples(space.designs, count)
    base = means(cube := next(samples))
    # A formula may have no value in part of the box, which then counts as typical.
    typical = np.array([np.median(np.append(each[np.isfinite(each)], 0.0)) for each in base.T])
    size = np.abs(np.where(np.isfinite(base), base - typical, 0.0)).max(axis=0)
    # The indices are ratios, so they would make as much of rounding errors as of a real effect.
    varies = size > 16 * np.spacing(size + np.abs(typical))
    size = np.where(varies, size if output is None else size.max(), np.inf)
    varies = pooled(varies) > 0

    def scaled(values: Array) -> Array:
        return np.where(np.isfinite(values), values, 0.0) / size

    base = scaled(base - typical)
    variance = np.where(varies, pooled(base.var(axis=0)), 1.0)
    changes = [np.square(scaled(means(moved) - typical) - base).mean(axis=0) for moved in samples]
    indices = np.clip(pooled(np.array(changes)) / (2 * variance), 0, 1)

    deviations = scaled(predict(cube[:_BLOCK])[1].reshape(len(cube[:_BLOCK]), -1))
    # Means of squares would be those of a warp's far tail, which scales all the effects alike.
    spread = pooled(np.abs(base - base.mean(axis=0)).mean(axis=0))
    error = pooled(deviations.mean(axis=0)) / np.where(varies, spread, 1)
    in_doubt = _SHIFT_PER_ERROR * error * np.sqrt(indices * (1 - indices) + 0.25) > _LARGEST_SHIFT
    free = np.array([variable.levels > 1 for variable in model.history.space.designs.variables])
    if free.sum() == 1:
        return np.outer(free, varies).astype(float)
    return np.where(in_doubt & free[:, None], np.nan, indices)


def _samples(space: Space, size: int) -> Iterator[Array]:
    """Yield allowed rows of the cube, and then the same with each variable in turn drawn again."""
    count, rng = len(space.names), np.random.default_rng(0)
    if (region := space.region) is not None:
        yield (base := region.sample(size, rng))
        yield from (region.redrawn(base, index, rng) for index in range(count))
    else:
        base, other = np.hsplit(qmc.Sobol(2 * count, rng=rng).random(size), 2)
        yield space.spread(base)
        for index in range(count):
            yield space.spread(np.where(np.arange(count) == index, other, base))
