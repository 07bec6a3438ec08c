"""Small seeded data sets, and a comparison that is relative to the largest expected value."""

from functools import cache

import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from kgdet import AdaptiveKriging, Kriging
from kgdet.gp.data import Observations
from kgdet.gp.likelihood import Likelihood
from kgdet.gp.settings import Settings

THETA = [9.0, 4.0]


def points(*shape, seed=1):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def wave(X):
    return (5 * X[..., :1]).sin() + (4 * X[..., -1:]).cos() * X.mean(-1, keepdim=True)


def data(n=12, d=2, seed=0):
    X = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed).draw(n, dtype=torch.float64)
    return X, wave(X)


def noisy_data(n=30, deviation=0.2):
    X, Y = data(n)
    return X, Y + deviation * torch.special.ndtri(points(n, 1, seed=5))


def steep_data(n=16):
    """Return values that span decades below the best, which is the largest."""
    X = data(n)[0]
    return X, steep(X)


def steep(X):
    return -(2 * wave(X) + X[..., :1]).exp()


@cache
def warped_model(**options):
    """Return a fitted model that tests share, and must not change."""
    return AdaptiveKriging(*steep_data(), **options).fit()


def fixed_model(**options):
    return Kriging(*data(), **{"theta": THETA} | options).eval()


def likelihood_of(X, Y, family=None, Yvar=None, **options):
    """Return the core's likelihood of points in the unit cube."""
    settings, observations = Settings(**options), Observations(X, Y[..., 0], Yvar)
    return Likelihood(settings, settings.scale(observations, origin=0 * X[..., :1, :]), family)


def log_density(model):
    """Return what a fit maximises, by way of GPyTorch's training mode."""
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    value = mll(model(*model.train_inputs), model.train_targets)
    model.eval()
    return value * model.train_targets.shape[-1]


def moments(model, X):
    posterior = model.posterior(X)
    return posterior.mean.squeeze(-1), posterior.distribution.covariance_matrix


def assert_near(actual, expected, tolerance=1e-9):
    expected = torch.as_tensor(expected, dtype=torch.float64).detach()
    actual = torch.as_tensor(actual, dtype=torch.float64).detach()
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * expected.abs().max())


def assert_same_predictions(model, other, X=None, tolerance=1e-9):
    X = points(5, 2) if X is None else X
    for actual, expected in zip(moments(model, X), moments(other, X), strict=True):
        assert_near(actual, expected, tolerance)


def gradient(f, X):
    X = X.clone().requires_grad_()
    return torch.autograd.grad(f(X).sum(), X)[0]
