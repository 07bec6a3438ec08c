"""What the likelihood says of the data: which inputs are idle, and whether they look noisy."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from kgdet.gp import mle
from kgdet.gp.likelihood import Family, Likelihood
from kgdet.gp.process import GaussianProcess
from kgdet.support.ascent import Effort, best_rows

# With each input dropped, these are tried on the ln θ of those that stay.
_SHIFTS = (-1.5, 0.0, 1.5)

# The log-likelihood that a nugget must gain: at least the first, and the second for each point
# past the third. Ripples too fine for the points gain a little for each, and noise gains more.
# docs/drop_in.md counts the errors on either side.
_STRONG, _PER_POINT, _FEW = 7.0, 0.35, 20
# Noise shortens an exact model's lengthscales, so the starts have longer ones.
_NOISY_SHIFTS, _NUGGETS = (-0.5, -2.5, -5.0), (1e-3, 3e-2)
_CLIMB = Effort(12, 0.1)


def dispensable(model: GaussianProcess, among: list[int]) -> tuple[list[int], float]:
    """Return the θ that are best set to zero, and the log-likelihood that this gains.

    A climb seldom finds them: the priors hold it at a peak where all the θ are much alike.

    Args:
        model: The fit of one data set.
        among: The θ that may be dropped. One always stays.
    """
    assert model.estimate is not None
    settings = replace(model.likelihood.settings, pool=False, prior=False)
    plain = Likelihood(settings, model.data, Family(settings.nu))

    def best(rows: Tensor, kept: list[int]) -> tuple[int, Tensor, float]:
        shifted = rows.unsqueeze(1).repeat(1, len(_SHIFTS), 1)
        shifted[..., kept] += rows.new_tensor(_SHIFTS).unsqueeze(-1)
        shifted = shifted.flatten(0, 1)
        value, index = plain.value(shifted).max(0)
        return int(index) // len(_SHIFTS), shifted[index], float(value)

    kept, dropped = [*among], []
    _, row, whole = best(model.estimate.mode[:, : plain.size], kept)
    found: tuple[list[int], float] = [], 0.0
    while len(kept) > 1:
        rows = row.repeat(len(kept), 1)
        rows[torch.arange(len(kept)), kept] = plain.lengthscales.lower
        place, row, value = best(rows, kept)
        dropped.append(kept.pop(place))
        if value - whole > found[1]:
            found = sorted(dropped), value - whole
    return found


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

    starts = torch.cat([mle.shifted(noisy, with_nugget(g), _NOISY_SHIFTS) for g in _NUGGETS], -2)
    found = mle.climb(noisy, best_rows(starts, noisy.value(starts)), _CLIMB)[1]
    margin = max(_STRONG, _PER_POINT * (exact.n - _FEW))
    return bool((rough & (found > exact.value(mode) + margin)).any())
