"""The batched gradient ascent against SciPy, and the swarm against a grid."""

import math

import numpy as np
import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.sampling import SobolQMCNormalSampler
from scipy.optimize import minimize, rosen, rosen_der

from kgdet import KGCP, optimize_acqf_swarm
from kgdet.acquisition.swarm import fly
from kgdet.support.ascent import ascend
from tests.devices import only_cpu_tensors
from tests.kriging.samples import assert_near, fixed_model, points

SQUARE = torch.tensor([[0, 0], [1, 1]], dtype=torch.float64)


def valley(x):
    return -rosen(x.T), -rosen_der(x.T).T


@pytest.mark.parametrize(
    ("lower", "upper"),
    [([-2, -2, -2], [2, 2, 2]), ([0, 0, 0], [2, 0.5, 2]), ([0, 0.7, 0.6], [2, 0.7, 2])],
)
def test_ascent_ends_where_scipy_does(lower, upper):
    lower, upper, starts = np.array(lower), np.array(upper), points(5, 3).numpy()
    ends, values = ascend(valley, starts, lower, upper, first_step=0.1, calls=300, tolerance=1e-14)
    bounds = list(zip(lower, upper, strict=True))
    for start, end, value in zip(starts, ends, values, strict=True):
        expected = minimize(rosen, start, jac=rosen_der, bounds=bounds, tol=1e-14)
        assert_near(end, expected.x, 1e-5)
        assert abs(value + expected.fun) < 1e-9


def test_ascent_keeps_to_its_calls_and_backs_away_from_nan():
    calls = []

    def cliff(x):
        calls.append(x)
        return np.where(x[:, 0] < 0.5, x[:, 0], np.nan), np.ones_like(x)

    starts, limits = np.array([[0.0], [0.9]]), (np.zeros(1), np.ones(1))
    _, values = ascend(cliff, starts, *limits, first_step=1.0, calls=30, tolerance=0.0)
    assert len(calls) == 30 and 0.45 < values[0] < 0.5 and values[1] == -np.inf


def test_the_swarm_beats_a_grid_on_the_hard_kgcp():
    score, axis = KGCP(fixed_model()), torch.linspace(0, 1, 150, dtype=torch.float64)
    with only_cpu_tensors():
        x, value = optimize_acqf_swarm(score, SQUARE, seed=0)
    assert value >= score(torch.cartesian_prod(axis, axis)[:, None]).max()
    assert_near(score(x)[0], value)
    assert ((x >= 0) & (x <= 1)).all() and x.equal(optimize_acqf_swarm(score, SQUARE, seed=0)[0])


def test_the_swarm_chooses_a_batch_for_a_botorch_function():
    sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
    score = qUpperConfidenceBound(fixed_model(), 4.0, sampler)
    x, value = optimize_acqf_swarm(score, SQUARE, q=2, particles=24, iterations=50, seed=0)
    assert value > score(points(2000, 2, 2)).max()
    assert_near(score(x)[0], value)


def test_the_swarm_finds_the_highest_of_many_peaks_beside_nan():
    def peaks(x):
        return np.where(x[:, 0] < -2, np.nan, (3 * np.cos(2 * np.pi * x) - x**2).sum(1))

    rng, upper = np.random.default_rng(0), np.full(2, 5.0)
    ends, values = fly(peaks, rng.uniform(-5, 5, (40, 2)), -upper, upper, rng, 150)
    assert np.abs(ends[values.argmax()]).max() < 1e-3


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        (SQUARE.flip(0), {}, "lower bounds first"),
        (SQUARE[0], {}, "2 × d"),
        (SQUARE.long(), {}, "floating-point"),
        (SQUARE.masked_fill(SQUARE > 0, math.inf), {}, "finite"),
        (SQUARE, {"particles": 0}, "particles is 0"),
    ],
)
def test_bad_arguments(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        optimize_acqf_swarm(KGCP(fixed_model()), bounds, **options)
