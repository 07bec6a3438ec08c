"""The nugget that the likelihood chooses, and what the policies make of it."""

import pickle

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from kgdet import (
    KGCP,
    AdaptiveKriging,
    AlternatingKGCP,
    Kriging,
    LogConstrainedKGCP,
    LogKGCP,
    qAlternatingKGCP,
)


def sines(n, noise, seed=0):
    like = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    X = torch.rand(n, 2, **like)
    exact = (4 * X).sin().sum(-1, keepdim=True)
    return X, exact + noise * torch.randn(n, 1, **like), exact


NEW, _, TRUTH = sines(200, 0, seed=99)


def error(model):
    return (model.posterior(NEW).mean - TRUTH).square().mean().sqrt().item()


def deviation(model):
    return (model.nugget * model.process_variance).sqrt()


@pytest.fixture(scope="module")
def noisy():
    return AdaptiveKriging(*sines(60, 0.2)[:2]).fit()


def test_the_default_finds_the_noise_and_predicts_as_well_as_botorchs_model():
    ratios, found = [], []
    for seed in range(5):
        X, Y, _ = sines(60, 0.2, seed)
        ours, stock = AdaptiveKriging(X, Y).fit(), SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
        ratios.append(error(ours) / error(stock))
        found.append(deviation(ours).item())
        assert ours.warp is not None
    assert np.median(ratios) < 1.2 and np.median(found) == pytest.approx(0.2, rel=0.25)


@pytest.mark.parametrize("options", [{"nugget": 0}, {"nugget": "mle"}, {"nugget": 0.01}])
def test_a_given_nugget_settles_the_matter(options):
    model = AdaptiveKriging(*sines(60, 0.1)[:2], **options).fit()
    assert (model.warp is None) == bool(options["nugget"]) == bool(model.nugget)


def test_kriging_chooses_only_when_asked():
    X, Y, _ = sines(60, 0.2)
    assert Kriging(X, Y).fit().nugget == 0 < Kriging(X, Y, nugget=None).fit().nugget
    assert Kriging(X, Y, nugget=None, theta=5.0).fit().nugget == 0


@pytest.mark.parametrize("f", [torch.sin, torch.square, lambda X: (X - 0.4).abs()])
def test_exact_values_are_interpolated(f):
    X = sines(50, 0)[0]
    model = AdaptiveKriging(X, Y := f(X).sum(-1, keepdim=True)).fit()
    assert model.nugget == 0
    assert_close(model.posterior(X).mean, Y, atol=1e-6, rtol=0)


@pytest.mark.parametrize("options", [{}, {"maximize": [True, None, False]}, {"num_samples": 3}])
def test_each_column_chooses_for_itself(options):
    X, Y, exact = sines(60, 0.2)
    model = AdaptiveKriging(X, torch.cat([Y, exact, -Y], -1), **options).fit()
    assert (model.nugget > 0).flatten().tolist() == [True, False, True]
    mean = model.posterior(X).mean
    assert_close(mean[..., 1], exact[:, 0].expand_as(mean[..., 1]), atol=1e-6, rtol=0)
    assert (mean[..., 0] - exact[:, 0]).std() < 0.6 * (Y - exact).std()
    assert model.subset_output([1]).nugget == 0 < model.subset_output([2]).nugget


def test_a_warm_fit_takes_up_a_nugget_and_gives_it_up():
    model = AdaptiveKriging(*sines(50, 0)[:2]).fit()
    for n, noise in ((56, 0.2), (90, 0.0)):
        model = AdaptiveKriging(*sines(n, noise)[:2]).fit(start=model)
        assert bool(model.nugget) == bool(noise)


def test_repeats_that_differ_are_noise_and_all_count():
    X, Y, exact = sines(15, 0.0)
    noise = 0.2 * torch.randn(90, 1, generator=torch.Generator().manual_seed(0), dtype=Y.dtype)
    model = AdaptiveKriging(X.repeat(6, 1), exact.repeat(6, 1) + noise).fit()
    assert deviation(model).item() == pytest.approx(0.2, rel=0.3)


def test_the_nugget_is_stored(noisy):
    loaded = AdaptiveKriging(*sines(60, 0.2)[:2])
    exact = loaded.state_dict()
    loaded.load_state_dict(noisy.state_dict())
    for other in (loaded, pickle.loads(pickle.dumps(noisy))):
        assert_close(other.posterior(NEW).mean, noisy.posterior(NEW).mean)
    loaded.load_state_dict(exact)
    assert loaded.nugget == 0


def test_kgcp_is_that_of_the_exact_model_of_the_smoothed_values():
    X, Y, _ = sines(30, 0.1)
    X, Y = torch.cat([X, X + 0.01]), torch.cat([Y, Y + 0.1 * Y.roll(1).sign()])
    model = Kriging(X, Y, nu=1.5, nugget=None).fit()
    exact = Kriging(X, model.posterior(X).mean.detach(), nu=1.5, theta=model.theta).eval()
    exact.hyperparameters.hold_variance(model.process())
    assert model.nugget > 0
    expected = KGCP(exact)(NEW[:, None])
    assert_close(KGCP(model)(NEW[:, None]), expected, atol=1e-4 * expected.max().item(), rtol=0)


@pytest.mark.parametrize("kind", [LogKGCP, AlternatingKGCP, qAlternatingKGCP])
@pytest.mark.usefixtures("seeded_torch")
def test_a_policy_takes_no_point_twice_and_trusts_no_lucky_value(kind):
    X, Y, _ = sines(60, 0.2)
    model = Kriging(X, Y, nu=1.5, nugget=None).fit()
    policy = kind(model, best_f=Y.max())
    assert policy.best_f.item() == pytest.approx(model.posterior(X).mean.max().item(), abs=1e-6)
    assert policy(X[:, None]).max() < policy(NEW[:, None]).max() - 3
    assert kind(model, best_f=0.5).best_f == 0.5


def test_nor_does_it_under_constraints(noisy):
    X, Y, _ = sines(60, 0.2)
    models = ModelListGP(noisy, AdaptiveKriging(X, X[:, :1] - 0.3, warp=False).fit())
    policy = LogConstrainedKGCP(models, Y.max(), 0, {1: (None, 0)})
    smoothed = noisy.latent.posterior(X[X[:, 0] <= 0.3]).mean.max()
    assert policy.best_f.item() == pytest.approx(smoothed.item(), abs=0.01)
    assert (policy(X[:, None]) < -1e20).all()
