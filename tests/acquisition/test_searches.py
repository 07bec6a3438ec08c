"""The batched gradient ascent against SciPy, and the swarm against a grid."""

import math

import numpy as np
import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.sampling import SobolQMCNormalSampler
from scipy.optimize import minimize, rosen, rosen_der

from kgdet import KGCP, optimize_acqf_swarm
from kgdet.policy.search import fly
from kgdet.support.ascent import Effort, ascend
from tests.devices import only_cpu_tensors
from tests.gp.samples import assert_near, fixed_model, points

SQUARE = torch.tensor([[0, 0], [1, 1]], dtype=torch.float64)


# One problem climbs in NumPy, and a batch in torch.
batches = pytest.mark.parametrize("batch", [(), (2,)], ids=["one", "batch"])


def valley(x):
    rows = x.reshape(-1, x.shape[-1]).numpy().T
    return -torch.tensor(rosen(rows)).view(x.shape[:-1]), -torch.tensor(rosen_der(rows).T).view_as(
        x
    )


@batches
@pytest.mark.parametrize(
    ("lower", "upper"),
    [([-2, -2, -2], [2, 2, 2]), ([0, 0, 0], [2, 0.5, 2]), ([0, 0.7, 0.6], [2, 0.7, 2])],
)
def test_ascent_ends_where_scipy_does(lower, upper, batch):
    starts, box = points(*batch, 5, 3), SQUARE.new_tensor([lower, upper])
    ends, values = ascend(valley, starts, *box, Effort(150, 1e-14), first_step=0.1)
    for start, end, value in zip(starts.view(-1, 3), ends.view(-1, 3), values.ravel(), strict=True):
        expected = minimize(rosen, start.numpy(), jac=rosen_der, bounds=box.T.tolist(), tol=1e-14)
        assert_near(end, expected.x, 1e-5)
        assert abs(value + expected.fun) < 1e-9


@batches
def test_ascent_keeps_to_its_calls_and_backs_away_from_nan(batch):
    calls = []

    def cliff(x):
        calls.append(x)
        return x[..., 0].masked_fill(x[..., 0] >= 0.5, math.nan), torch.ones_like(x)

    starts = SQUARE.new_tensor([[0.0], [0.9]]).expand(*batch, 2, 1)
    _, values = ascend(cliff, starts, *SQUARE[:, :1], Effort(30, 0.0), first_step=1.0)
    first, second = values.view(-1, 2)[0]
    assert len(calls) == 30 and 0.45 < first < 0.5 and second == -math.inf


def test_a_batch_climbs_as_each_of_its_problems_would_alone():
    starts, effort = points(3, 4, 3), Effort(25, 1e-6, race=6)
    box = SQUARE.new_tensor([[-2] * 3, [2] * 3])
    ends, values = ascend(valley, starts, *box, effort, first_step=0.1)
    assert ends.shape == (3, 1, 3)
    for i in range(3):
        alone, heights = ascend(valley, starts[i], *box, effort, first_step=0.1)
        assert_near(ends[i, 0], alone[heights.argmax()], 1e-7)
        assert_near(values[i, 0], heights.max(), 1e-5)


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
