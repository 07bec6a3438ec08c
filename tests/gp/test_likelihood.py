"""The parts' log density against SciPy, and their gradients against finite differences."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import cauchy, multivariate_normal

from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.likelihood import Family
from tests.gp.samples import assert_near, likelihood_of, points

X = points(13, 3)
Y = -(3 * X.sum(-1, keepdim=True)).exp()
NOISE = 0.01 * Y.var() * points(13)
PARTS = {
    "plain": {},
    "trend": {"prior": False, "trend": "linear", "nugget": 0.01},
    "nugget": {"isotropic": True, "nugget": "mle"},
    "noise": {"nugget": "mle", "Yvar": NOISE, "trend": "linear"},
    "groups": {"groups": (0, 1, 1), "shearable": (0, 2)},
    "adaptive": {"pool": True, "warp": True},
    "minimised": {"warp": True, "maximize": False},
}


@pytest.mark.parametrize("nu", CORRELATIONS)
@pytest.mark.parametrize("repeat", [False, True])
@pytest.mark.parametrize("options", PARTS.values(), ids=PARTS)
def test_gradients_match_finite_differences(nu, repeat, options):
    order = [*range(12), 0 if repeat else 12]
    likelihood = likelihood_of(X[order], Y[order], Family(nu, "trend" not in options), **options)
    rows = likelihood.centre + 0.5 + points(3, likelihood.size)
    steps = 1e-5 * torch.eye(likelihood.size, dtype=X.dtype)
    expected = [likelihood.value(rows + h) - likelihood.value(rows - h) for h in steps]
    values, gradients = likelihood.value_and_gradient(rows)
    assert_near(values, likelihood.value(rows))
    assert_near(gradients, torch.stack(expected, -1) / 2e-5, 1e-6)
    assert_near(likelihood.value_and_gradient(rows[:1])[1], gradients[:1])


def test_a_batch_scores_as_its_members_do_each_in_its_own_family():
    Xs, Ys = torch.stack([X, X.flip(-1)]), torch.stack([Y, Y.abs().sqrt()])
    family = Family(torch.tensor([[1.5], [math.inf]]), torch.tensor([[True], [True]]))
    batch = likelihood_of(Xs[:, None], Ys[:, None], family, **PARTS["adaptive"])
    rows = batch.centre + points(2, 4, batch.size)
    together = batch.value_and_gradient(rows)
    for i, nu in enumerate([1.5, math.inf]):
        member = likelihood_of(Xs[i], Ys[i], Family(nu, True), **PARTS["adaptive"])
        for found, expected in zip(together, member.value_and_gradient(rows[i]), strict=True):
            assert_near(found[i], expected, 1e-7)


def test_the_value_is_the_density_of_the_unwarped_gaps():
    likelihood = likelihood_of(X, Y, Family(math.inf, True), warp=True)
    c, shear = 0.2, np.array([[1, 0.3, -0.2], [0, 1, 0.5], [0, 0, 1]])
    gaps = (Y.max() - Y)[:, 0].numpy()
    gaps /= np.sort(gaps)[6]  # the lower median of the twelve that are not zero
    y, moved = -c * np.log(1 + gaps / c), X.numpy() @ shear
    psi = np.exp(-10 * ((moved[:, None] - moved) ** 2).sum(axis=-1) / 2)
    mean = np.linalg.solve(psi, y).sum() / np.linalg.inv(psi).sum()
    variance = (y - mean) @ np.linalg.solve(psi, y - mean) / len(y)
    expected = multivariate_normal.logpdf(y - mean, cov=variance * psi)
    expected += np.log(c / (c + gaps)).sum()
    row = X.new_tensor([[*np.log([10, 10, 10, c]), 0.3, -0.2, 0.5]])
    assert_near(likelihood.value(row) - likelihood.log_prior(row)[0], [expected], 1e-8)


def test_pooling_is_a_cauchy_prior_on_the_differences():
    pooled, plain = (likelihood_of(X, Y, pool=pool) for pool in (True, False))
    row, density = X.new_tensor([[0.5, 2.0, -1.0]]), cauchy(scale=0.5**0.5)
    expected = 2 / 3 * (density.logpdf([1.5, 3.0, 1.5]) - density.logpdf(0)).sum()
    assert_near(pooled.value(row) - plain.value(row), [expected])


def test_a_row_that_cannot_be_factorised_scores_minus_infinity():
    likelihood = likelihood_of(X, Y, Family(math.inf))
    likelihood.jitter = 1e-30
    values = likelihood.value(X.new_tensor([[3.0] * 3, [-13.0] * 3]))
    assert values[0].isfinite() and values[1] == -math.inf
