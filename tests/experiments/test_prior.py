"""Draws from the prior, as test functions and in Thompson sampling."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.gaussian_process.kernels import Matern

from kgdet import experiment
from kgdet.gp.data import Observations
from kgdet.gp.fit import fit
from kgdet.gp.settings import ADAPTIVE, PAPER
from kgdet.policy.thompson import Path
from kgdet.problems import GaussianSample
from kgdet.support.streams import Streams
from tests.experiments.samples import small, wavy


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
def test_the_draws_have_the_materns_covariance(nu):
    X = 0.4 * np.random.default_rng(0).random((6, 3))
    draws = GaussianSample(3, 0.3, nu).of_replicates(np.tile(X, (3000, 1, 1)))
    np.testing.assert_allclose(draws.T @ draws / 3000, Matern(0.3, nu=nu)(X), atol=0.09)


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_each_replicate_has_its_own_function_and_optimum(nu):
    f = GaussianSample(2, nu=nu, seed=3)
    e = small(f, None, 12, replicates=4)
    assert e.maximize and len(e.optimum.unique()) == 4
    assert f(e.X["kgcp"][0, 0]) == pytest.approx(float(e.y["kgcp"][0, 0]))
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 101)] * 2), -1).reshape(-1, 2)
    for parts, optimum in zip(zip(*f.waves(4, grid), strict=True), e.optimum, strict=True):
        waves = type(f.waves(4, grid))(*parts)
        starts = grid[waves(grid).argsort()[-8:]]
        options = {"bounds": f.bounds, "tol": 1e-13}
        peak = -min(minimize(lambda x, g=waves: -g(x[None])[0], x, **options).fun for x in starts)
        assert peak - 1e-6 <= optimum <= peak + 1e-3
    assert (e.measures()["regret"]["kgcp"] >= 0).all()

    more = experiment(f, None, 13, x0=pickle.loads(pickle.dumps(e)))
    torch.testing.assert_close(more.optimum, e.optimum)
    with pytest.raises(ValueError, match=r"ran on GaussianSample.*seed=3"):
        experiment(GaussianSample(2, nu=nu), None, 13, x0=e)


@pytest.mark.parametrize("options", [{"dim": 0}, {"lengthscale": 0}, {"nu": 0.5}, {"seed": -1}])
def test_a_wrong_argument_is_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} is"):
        GaussianSample(**{"dim": 2} | options)


@pytest.mark.parametrize("settings", [PAPER, ADAPTIVE])
def test_paths_have_the_posteriors_moments_and_their_own_gradient(settings):
    sets, points = 1500, torch.tensor(np.random.default_rng(0).random((1, 19, 2)))
    X, new = points.expand(sets, -1, -1).split([14, 5], -2)
    y = (8 * (X[..., 0] - X[..., 1])).sin() + X[..., 0]  # a valley that asks for a shear
    data, streams = Observations(X[:, None], y[:, None]), Streams([0], range(1), sets, X.device)
    one = Observations(X[:1, None], y[:1, None])
    settings, origin = replace(settings, replicates=True), X[:, None, :1]
    last = fit(settings, one, Streams([0], range(1), 1, X.device), origin=origin[:1]).estimate
    mode = last.mode.expand(sets, -1, -1)
    family = type(last.family)(
        *(c.expand(sets, 1) if torch.is_tensor(c) else c for c in last.family)
    )
    model = fit(settings, data, streams, replace(last, mode=mode, family=family), origin=origin)
    path = Path(model, X, Streams([1], range(sets), 1, X.device))
    (values, gradient), (mean, s) = path.with_gradient(new), model.moments(new[:1])
    assert ((values.mean(0) - mean[0, 0]).abs() < 0.12 * s[0, 0]).all()
    torch.testing.assert_close(values.std(0), s[0, 0], rtol=0.12, atol=0)
    step = new.new_tensor([1e-6, 0])
    slope = (path(new + step) - path(new - step)) / 2e-6
    torch.testing.assert_close(gradient[..., 0], slope, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("options", [{}, {"model": "adaptive"}, {"num_samples": 3}], ids=str)
def test_thompson_sampling_beats_chance(options):
    e = small(wavy, budget=18, policies=["thompson", "random"], replicates=8, **options)
    assert (e.y["thompson"].amin(1) < e.y["random"].amin(1)).sum() >= 6
