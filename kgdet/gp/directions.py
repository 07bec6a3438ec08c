"""Fitting columns that are warped in different directions, or not at all."""

import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kgdet.gp.data import Observations
from kgdet.gp.fit import fit
from kgdet.gp.likelihood import Family
from kgdet.gp.parameters import Parameters
from kgdet.gp.settings import Settings


def fit_by_direction(
    settings: Settings,
    observations: Observations,
    rng: np.random.Generator,
    start: Parameters | None,
) -> Parameters:
    """Fit together the columns that share a direction, so that each gets the fit it has alone."""
    directions, members = settings.maximize, int(settings.num_samples is not None)
    assert isinstance(directions, tuple)
    X, y, _ = observations
    dim, d = y.dim() - 2 - members, X.shape[-1]
    if start is not None:
        start.check_fits(y.shape[: dim + 1], d)
    order: list[int] = []
    noisy = False
    parts: dict[str, list[Tensor]] = {}
    for direction in dict.fromkeys(directions):
        group = [i for i, each in enumerate(directions) if each == direction]
        index = torch.tensor(group, device=X.device)
        data = Observations(X.index_select(dim, index), y.index_select(dim, index))
        earlier = None if start is None else start.map(partial(_columns, index))
        found = fit(settings.of_columns(group), data, copy.deepcopy(rng), earlier).parameters
        zeros = data.X.new_zeros(data.y.shape[:-1])
        absent = {"log_warp": zeros, "shear": data.X.new_zeros(*zeros.shape, d, d)}
        for name, value in (absent | found.values | {"nu": zeros + found.family.nu}).items():
            parts.setdefault(name, []).append(value)
        order += group
        noisy |= found.noisy
    back = torch.tensor(order, device=X.device).argsort()
    values = {name: torch.cat(each, dim).index_select(dim, back) for name, each in parts.items()}
    return Parameters(values, Family(values.pop("nu"), True), found.counts, noisy)


def _columns(index: Tensor, value: Tensor, own: int) -> Tensor:
    return value.index_select(-1 - own, index) if value.dim() > own else value
