"""An output that is an array: its elements share one factorisation."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from kgdet import Kriging
from kgdet.gp.data import Observations
from kgdet.gp.fit import fit
from kgdet.gp.likelihood import Family, Likelihood
from kgdet.gp.settings import ADAPTIVE, Settings
from tests.gp.samples import assert_near, data, points

X, NEW = data(20)[0], points(7, 2)
TIMES = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]


def curves(X):
    """The first element is constant, as at a clamped node."""
    return 100 * TIMES * (-3 * X[:, 0] * TIMES).exp() * (4 * X[:, 1] * TIMES).cos()


def fitted(settings=Settings(), X=X, Y=None):  # noqa: B008
    observations = Observations(X, curves(X) if Y is None else Y)
    return fit(replace(settings, array=True), observations, np.random.default_rng(0)).in_units()


def test_each_element_is_plain_kriging_at_the_shared_theta():
    process = fitted()
    mean, s = process.moments(NEW)
    theta = process.parameters.values["log_theta"].exp()
    for element in (1, 12, 29):
        alone = Kriging(X, curves(X)[element, :, None], theta=theta).marginals(NEW)
        assert_near(mean[element], alone[0], 1e-7)
        assert_near(s[element] ** 2, alone[1], 1e-5)
    assert process.solver.factor.shape == (20, 20)
    assert mean[0].abs().max() == 0 and s[0].max() < 1e-12


@pytest.mark.parametrize("n", [20, 450])
def test_an_adaptive_fit_predicts_the_curves(n):
    mean = fitted(replace(ADAPTIVE, warp=False), data(n)[0]).mean(NEW)
    assert_near(mean, curves(NEW), 0.02)


def test_draws_have_the_covariance_of_the_residuals():
    process = fitted()
    root = process.scatter(torch.eye(len(X), dtype=torch.float64))
    psi = process.prior(X)[1][-1] / process.variance[-1]
    residuals = curves(X) - process.trend_coefficients()
    assert_near(root.T @ root, residuals @ torch.linalg.solve(psi, residuals.T) / len(X), 1e-6)


@pytest.mark.parametrize("rows", [1, 3])
def test_the_likelihood_weighs_the_components_and_has_their_gradient(rows):
    settings = Settings(array=True, prior=False)
    components = settings.scale(Observations(X, curves(X))).components()
    likelihood = Likelihood(settings, components, Family(2.5, True))
    at = likelihood.centre + 0.3 * points(rows, likelihood.size)
    value, gradient = likelihood.value_and_gradient(at)

    alone = [replace(components, y=y[0], shares=None, is_array=False) for y in components.y]
    each = torch.stack([likelihood.like(data=one).value(at) for one in alone])
    sizes = np.linalg.svd((curves(X) - curves(X).mean(-1, True)).numpy(), compute_uv=False)[:8]
    assert_near(value, torch.as_tensor(sizes / sizes.sum()) @ each)
    steps = 1e-5 * torch.eye(likelihood.size, dtype=torch.float64)
    differences = [likelihood.value(at + h) - likelihood.value(at - h) for h in steps]
    assert_near(gradient, torch.stack(differences, -1) / 2e-5, 1e-5)


def test_a_constant_array_is_fitted():
    assert_near(fitted(Y=TIMES.expand(-1, len(X))).mean(NEW), TIMES.expand(-1, len(NEW)))
