"""`cat_dims`, against the same model on one-hot columns."""

import pickle

import pytest
import torch
from torch.testing import assert_close

from kgdet import AdaptiveKriging, Kriging, LogKGCP
from tests.integrations.models import points

SHIFTS = torch.tensor([0.0, 0.9, 0.1, 0.7, 0.3, 0.5], dtype=torch.float64)


def mixed(n, seed, levels=5):
    X = points(n, seed)
    return torch.cat([X, torch.arange(n).remainder(levels).unsqueeze(-1)], -1)


def f(X):
    return torch.sin(4 * X[..., :1]) + X[..., 1:2] ** 2 + SHIFTS[X[..., 2:].long()] * X[..., :1]


def one_hot(X):
    return torch.cat([X[:, :2], torch.nn.functional.one_hot(X[:, 2].long(), 7)], -1)


def test_it_is_kriging_of_one_hot_columns_also_for_categories_that_it_has_not_seen():
    X, new = mixed(12, 0), mixed(14, 1, levels=7)
    model = AdaptiveKriging(X, f(X), cat_dims=[-1], warp=False)
    theta = torch.cat([model.theta[:2], model.theta[2:].repeat(7) / 2])
    ours, theirs = (
        model.posterior(new),
        Kriging(one_hot(X), f(X), theta=theta).posterior(one_hot(new)),
    )
    assert_close(ours.mean, theirs.mean)
    assert_close(ours.distribution.covariance_matrix, theirs.distribution.covariance_matrix)


def test_the_codes_of_the_categories_are_irrelevant():
    X, new, codes = mixed(40, 0), mixed(50, 1), torch.tensor([30.0, -2, 7.5, 1e6, 0]).double()

    def recoded(X):
        return torch.cat([X[:, :2], codes[X[:, 2:].long()]], -1)

    model = AdaptiveKriging(X, f(X), cat_dims=[2]).fit()
    other = pickle.loads(pickle.dumps(AdaptiveKriging(recoded(X), f(X), cat_dims=[2]).fit()))
    assert_close(
        other.posterior(recoded(new)).median, model.posterior(new).median, rtol=0, atol=1e-3
    )
    assert (model.posterior(new).median - f(new)).abs().mean() < 0.1


def test_gradients_match_finite_differences():
    X = mixed(25, 0)
    model = AdaptiveKriging(X, f(X), cat_dims=[2]).fit()
    likelihood, step = model.process().likelihood, 1e-5
    row = likelihood.centre + 0.3
    shifts = step * torch.eye(row.shape[-1], dtype=torch.float64)
    slopes = (likelihood.value(row + shifts) - likelihood.value(row - shifts)) / (2 * step)
    assert_close(likelihood.value_and_gradient(row)[1][0], slopes, rtol=1e-4, atol=1e-5)

    new, score = mixed(4, 1), LogKGCP(AdaptiveKriging(X, f(X), cat_dims=[2]))
    for function in (score, lambda x: score.model.latent.posterior(x).variance):
        x = new[:, :2].clone().requires_grad_()
        assert torch.autograd.gradcheck(lambda x, g=function: g(torch.cat([x, new[:, 2:]], -1)), x)


def test_a_column_that_it_lacks_is_refused():
    with pytest.raises(ValueError, match=r"cat_dims is \[3\]"):
        AdaptiveKriging(mixed(9, 0), f(mixed(9, 0)), cat_dims=[3])
