"""How far a model errs on points that it has not seen, and a σ² that allows for that.

Leave-one-out flatters a model: it keeps the fitted parameters, and after a search each point has
near neighbours. So this is spatial cross-validation (Roberts et al. 2017), with a refit for each
fold of whole clusters.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from kgdet.gp import mle
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Likelihood
from kgdet.gp.process import GaussianProcess
from kgdet.support.arrays import Array
from kgdet.support.ascent import Effort
from kgdet.support.hardware import constants, to_numpy

_FOLDS, _FEWEST = 5, 5
# A cluster's radius, as a share of the median distance from the box to the nearest point.
_RADIUS, _PROBES, _FEWEST_CLUSTERS = 0.5, 256, 10
# So many points settle the parameters, and a refit would only cost time.
_REFIT, _MOST_REFITTED = Effort(6, 0.02), 400
# The factors on the deviation that are tried, and the least that so few errors can justify.
_FACTORS, _NARROWEST = np.geomspace(0.03, 100, 36).tolist(), 0.5


class HeldOut(NamedTuple):
    """One point of each cluster, as a model that has seen none of that cluster predicts it.

    Attributes:
        rows: Their places in the data.
        median: The predictions, in the process's own units, with a row for each element.
        widening: The factor on the deviations that makes them as large as those errors.
    """

    rows: np.ndarray
    median: Array
    widening: float


def held_out(process: GaussianProcess) -> HeldOut:
    """Cross-validate the process of one data set. The first point of each cluster is judged."""
    data, likelihood = process.data, process.likelihood
    y, noise = data.y_centre + data.y * data.y_scale, data.y_variance
    noise = None if noise is None else noise * data.y_scale**2
    clusters, heads = _clusters(to_numpy(data.X))
    if len(heads) < _FEWEST or likelihood.uninformative:
        return HeldOut(heads[:0], np.empty((len(process.scale), 0)), 1.0)
    gain = process.scale / data.y_scale
    rows, medians, factors = [], [], []
    for fold in range(_FOLDS):
        kept, judged = np.flatnonzero(clusters % _FOLDS != fold), heads[fold::_FOLDS]
        seen = Observations(data.X[kept], y[..., kept], None if noise is None else noise[kept])
        model = _refitted(process, seen)
        mean, s = model.moments(data.X[judged])
        s = (s.square() + model.noise.mean(-1, keepdim=True)).sqrt()
        median = process.centre + gain * (model.value(mean) - data.y_centre)
        rows.append(judged)
        medians.append(to_numpy(median).reshape(-1, len(judged)))
        factors.append(_covering_factors(model, mean, s, y[..., judged]))
    # An element counts by its range. For normal errors the factor is |z| / 2, whose mean is this.
    ranges = to_numpy(process.scale.abs()).ravel() * np.ptp(to_numpy(data.y), axis=-1).ravel()
    mean_factor = np.average(np.hstack(factors).mean(axis=1), weights=ranges)
    widening = max(float(mean_factor) * math.sqrt(2 * math.pi), _NARROWEST)
    return HeldOut(np.concatenate(rows), np.hstack(medians), widening)


def _clusters(X: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's cluster, and the first point of each."""
    probes = np.random.default_rng(0).uniform(X.min(axis=0), X.max(axis=0), (_PROBES, X.shape[1]))
    radius = _RADIUS * np.median(cdist(probes, X).min(axis=1))
    wanted = min(_FEWEST_CLUSTERS, len(np.unique(X, axis=0)))
    while True:
        clusters, heads = np.full(len(X), -1), list[int]()
        while (left := clusters < 0).any():
            heads.append(int(left.argmax()))
            clusters[left & (cdist(X[heads[-1:]], X)[0] <= radius)] = len(heads) - 1
        if len(heads) >= wanted or not radius:
            return clusters, np.array(heads)
        radius /= 2  # rules or a search have kept the points to a small part of their box


def _refitted(process: GaussianProcess, seen: Observations) -> GaussianProcess:
    """Return a process of these points, with a short climb from the first member's parameters."""
    settings, family = (
        replace(process.likelihood.settings, num_samples=None),
        process.likelihood.family,
    )
    data = settings.scale(seen, origin=seen.X[:1], noisy=family.noisy)
    likelihood = Likelihood(settings, data.components(), family)
    row = likelihood.row_of({n: v.reshape(-1, v.shape[-1])[:1] for n, v in process.values.items()})
    if likelihood.n <= _MOST_REFITTED and not likelihood.uninformative:
        row = mle.climb(likelihood, row, _REFIT, first_step=0.3)[0]
    return GaussianProcess.of_rows(likelihood.like(data=data), row)


def _covering_factors(model: GaussianProcess, mean: Tensor, s: Tensor, y: Tensor) -> Array:
    """Return for each value the least factor on s with which two deviations cover it."""
    factors = constants(_FACTORS, s)
    median, spread = model.median_and_spread(mean, factors.view(-1, *[1] * s.dim()) * s)
    misses = ((y - median).abs() > 2 * spread).sum(0).clamp_max(len(factors) - 1)
    return to_numpy(torch.take(factors, misses)).reshape(-1, s.shape[-1])
