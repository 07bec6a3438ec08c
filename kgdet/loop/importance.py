"""How much of a model's variation each variable accounts for."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from kgdet.space.space import Space
from kgdet.support.arrays import Array

if TYPE_CHECKING:
    from kgdet.planning.final_model import FinalModel

_SAMPLES = 2**12  # enough for Ishigami's indices to within 0.01
_BLOCK = 512  # points in one prediction, which bounds its memory


def total_indices(space: Space, final_model: "FinalModel") -> dict[str, Any]:
    """Return each variable's total Sobol index of the model's mean, over the whole box.

    The variables are independent, and uniform on their own scales. A variable that is held fixed
    has the index 0, and so have all if the mean is constant. Several objectives have an index each.
    """
    # Importing scipy.stats is slow, and reading a journal never needs it.
    from scipy.stats import sobol_indices, uniform

    if space.constrained:
        warnings.warn(
            "The importance is over the whole box of the bounds, and ignores input_constraints. "
            "Where they forbid points, the model has no data and can only extrapolate.",
            stacklevel=3,
        )

    def mean(unit: Array) -> Array:
        """Map uniform numbers, a row for each variable, to a row of means for each objective."""
        points = space.draw(unit.T)
        blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
        means = np.concatenate([final_model.centre(space.encode(block)) for block in blocks])
        return np.atleast_2d(means.T)

    count = len(space.names)
    probe = mean(np.random.default_rng(0).random((count, _SAMPLES)))
    # A formula may have no value in part of the box, which then counts as typical.
    typical = np.array([[np.median(np.append(row[np.isfinite(row)], 0.0))] for row in probe])

    def centred(means: Array) -> Array:
        return np.where(np.isfinite(means), means - typical, 0.0)

    # The indices are ratios, so they would make as much of rounding errors as of a real effect.
    size, indices = np.ptp(centred(probe), axis=1), np.zeros((len(probe), count))
    varies = size > 16 * np.spacing(np.abs(centred(probe) + typical).max(axis=1))
    if count == 1:  # which SciPy's estimator cannot take
        indices[varies] = 1.0
    elif varies.any():
        indices[varies] = sobol_indices(
            func=lambda unit: centred(mean(unit))[varies] / size[varies, None],
            n=_SAMPLES,
            dists=[uniform()] * count,
            rng=0,
        ).total_order.clip(0, 1)
    return dict(zip(space.names, indices.T if len(probe) > 1 else indices[0].tolist(), strict=True))
