"""How much of a model's variation each variable accounts for."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from kgdet.space.space import Space
from kgdet.support.arrays import Array

if TYPE_CHECKING:
    from kgdet.planning.final_model import FinalModel

_SAMPLES = 2**12  # enough for Ishigami's indices to within 0.01
_BLOCK = 512  # points in one prediction, which bounds its memory


def total_indices(space: Space, final_model: "FinalModel") -> dict[str, float]:
    """Return each variable's total Sobol index of the model's mean, over the whole box.

    The variables are independent, and uniform on their own scales. A variable that is held fixed
    has the index 0, and so have all if the mean is constant.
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
        """Map uniform numbers, a row for each variable, to the model's mean."""
        points = space.draw(unit.T)
        blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
        return np.concatenate([final_model.predict(space.encode(block))[0] for block in blocks])

    count = len(space.names)
    probe = mean(np.random.default_rng(0).random((count, _SAMPLES)))
    # The indices are ratios, so they would make as much of rounding errors as of a real effect.
    if (size := np.ptp(probe)) <= 16 * np.spacing(np.abs(probe).max()):
        return dict.fromkeys(space.names, 0.0)
    if count == 1:  # which SciPy's estimator cannot take
        return {space.names[0]: 1.0}
    indices = sobol_indices(
        func=lambda unit: (mean(unit) - probe[0]) / size,
        n=_SAMPLES,
        dists=[uniform()] * count,
        rng=0,
    )
    return dict(zip(space.names, indices.total_order.clip(0, 1).tolist(), strict=True))
