"""Whether data that were fitted as exact look noisy."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from kgdet.gp import mle
from kgdet.gp.likelihood import Family, Likelihood
from kgdet.support.ascent import Effort, best_rows

# The log-likelihood that a nugget must gain: at least the first, and the second for each point
# past the third. Ripples too fine for the points gain a little for each, and noise gains more.
# docs/drop_in.md counts the errors on either side.
_STRONG, _PER_POINT, _FEW = 7.0, 0.35, 20
# Noise shortens an exact model's lengthscales, so the starts have longer ones.
_SHIFTS, _NUGGETS = (-0.5, -2.5, -5.0), (1e-3, 3e-2)
_CLIMB = Effort(12, 0.1)


def looks_noisy(exact: Likelihood, mode: Tensor) -> bool:
    """Say whether a smooth function plus noise is far likelier, for any data set of a batch."""
    # Noise drives an exact fit to its roughest correlation, so other fits are spared the test.
    rough = torch.as_tensor(exact.family.nu, device=mode.device) == 1.5
    if not rough.any() or (exact.data.conflicts is not None and exact.data.conflicts.any()):
        return False  # conflicting repeats have a warning of their own
    smooth = Family(math.inf, exact.family.sheared)
    noisy = Likelihood(replace(exact.settings, nugget="mle"), exact.data, smooth)
    values = exact.values(mode)

    def with_nugget(nugget: float) -> Tensor:
        return noisy.row(lambda part: values.get(part.name, math.log(nugget)))

    starts = torch.cat([mle.shifted(noisy, with_nugget(g), _SHIFTS) for g in _NUGGETS], -2)
    found = mle.climb(noisy, best_rows(starts, noisy.value(starts)), _CLIMB)[1]
    margin = max(_STRONG, _PER_POINT * (exact.n - _FEW))
    return bool((rough & (found > exact.value(mode) + margin)).any())
