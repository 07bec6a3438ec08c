"""The draws of θ against its density by quadrature."""

import numpy as np
import pytest
import torch

from kgdet import Kriging
from kgdet.gp import mle, slice_sampling
from tests.gp.samples import data, likelihood_of


def grid_density(X, y, prior, cells):
    """Return cell centres in ln θ, and their probabilities by dense NumPy algebra."""
    (n, d), limit = X.shape, 2 * np.log(1e3)
    axis = limit * ((np.arange(cells) + 0.5) * 2 / cells - 1)
    grid = np.stack(np.meshgrid(*[axis] * d, indexing="ij"), -1).reshape(-1, d)
    a = np.sqrt(5 * np.einsum("gd,ijd->gij", np.exp(grid), (X[:, None] - X) ** 2))
    psi = (1 + a + a**2 / 3) * np.exp(-a) + 1e-13 * np.eye(n)
    inverse = np.linalg.inv(psi)
    residual = y - (inverse.sum(1) @ y / inverse.sum((1, 2)))[:, None]
    misfit = np.einsum("gi,gij,gj->g", residual, inverse, residual)
    density = -(n * np.log(misfit) + np.linalg.slogdet(psi)[1]) / 2
    density -= prior * ((grid - np.log(4 / d)) ** 2).sum(1) / 18
    weights = np.exp(density - density.max())
    return grid, weights / weights.sum()


def largest_gap_between_distributions(draws, values, weights):
    centres, cell = np.unique(values.round(9), return_inverse=True)
    edges = centres + (centres[1] - centres[0]) / 2
    return np.abs(np.bincount(cell, weights).cumsum() - (draws[:, None] <= edges).mean(0)).max()


@pytest.mark.parametrize(("n", "d"), [(6, 1), (10, 2)])
@pytest.mark.parametrize("prior", [True, False])
def test_draws_match_quadrature(n, d, prior):
    X, Y = data(n, d)
    X = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    draws = Kriging(X, Y, prior=prior, num_samples=2000 * d).fit(seed=0).theta.log().numpy()
    grid, weights = grid_density(X.numpy(), Y.numpy()[:, 0], prior, 400 if d == 1 else 80)
    # The sum and the difference show whether the two θ depend on each other as they should.
    for direction in [[1]] if d == 1 else [[1, 0], [0, 1], [1, 1], [1, -1]]:
        gap = largest_gap_between_distributions(draws @ direction, grid @ direction, weights)
        assert gap < 0.05


def test_chains_continue_from_where_they_stand():
    X, Y = data(10)
    likelihood, rng = likelihood_of(X, Y), np.random.default_rng(0)
    mode = mle.estimate(likelihood, rng, 5e-4)
    grid, weights = grid_density(X.numpy(), Y.numpy()[:, 0], True, 80)
    # A valid update keeps exact draws exact, however short the run.
    chains = rng.choice(grid, 2000, p=weights) + rng.uniform(-0.17, 0.17, (2000, 2))
    options = {"burn_in": 0, "chains": torch.tensor(chains)}
    draws = slice_sampling.sample(likelihood, mode, 2000, rng, **options).numpy()
    assert (draws != chains).all()
    assert np.corrcoef(draws[:, 0], chains[:, 0])[0, 1] > 0.2
    assert largest_gap_between_distributions(draws[:, 0], grid[:, 0], weights) < 0.04


def test_the_nugget_is_sampled_too():
    model = Kriging(*data(), nugget="mle", num_samples=13).fit()
    assert len(model.nugget.unique()) == len(model.theta.unique(dim=0)) == 13


def test_chains_that_start_just_past_a_corner_stay_within_the_bounds():
    X, Y = data(20, 3)
    likelihood, rng = likelihood_of(X, Y, prior=False), np.random.default_rng(0)
    corner = likelihood.upper + 1e-7
    draws = slice_sampling.sample(likelihood, corner, 100, rng, burn_in=5, thinning=1)
    assert ((likelihood.lower <= draws) & (draws <= likelihood.upper)).all()
    assert len(np.unique(draws, axis=0)) > 50


def test_each_data_set_of_a_batch_is_sampled_from_its_own_density():
    X, Y = data(7, 1)
    X = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    Ys = torch.stack([Y, (40 * X).sin(), 0 * Y])
    draws = Kriging(X.expand(3, -1, -1), Ys, num_samples=2000).fit().theta.log().numpy()
    for i in range(2):
        grid, weights = grid_density(X.numpy(), Ys[i, :, 0].numpy(), True, 400)
        assert largest_gap_between_distributions(draws[i, :, 0], grid[:, 0], weights) < 0.05
    np.testing.assert_allclose(draws[2], np.log(4))  # constant values leave θ at the prior's median
