"""Which inputs are idle, by the likelihood."""

from dataclasses import replace

import torch
from torch import Tensor

from kgdet.gp.likelihood import Family, Likelihood
from kgdet.gp.process import GaussianProcess

# With each input dropped, these are tried on the ln θ of those that stay.
_SHIFTS = (-1.5, 0.0, 1.5)


def dispensable(model: GaussianProcess, among: list[int]) -> tuple[list[int], float]:
    """Return the θ that are best set to zero, and the log-likelihood that this gains.

    A climb seldom finds them: the priors hold it at a peak where all the θ are much alike.

    Args:
        model: The fit of one data set.
        among: The θ that may be dropped. One always stays.
    """
    assert model.estimate is not None
    settings = replace(model.likelihood.settings, pool=False, prior=False)
    plain = Likelihood(settings, model.data, Family(settings.nu, noisy=model.estimate.family.noisy))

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
