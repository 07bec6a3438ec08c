import math

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from scipy.stats import cauchy, multivariate_normal

from kgdet.planning.selection import Family, Fit, select
from kgdet.planning.shaping import ShapedLikelihood
from kgdet.planning.strategy import Levers

POINTS = np.random.default_rng(0).random((40, 3)) - 0.5


def build(points, cost, family, warp=True, pool=True):
    gaps = cost - cost.min()
    return ShapedLikelihood(
        points,
        gaps / np.median(gaps),
        torch.zeros((), dtype=torch.float64),
        family.nu,
        groups=np.arange(3),
        prior=True,
        pool=pool,
        warp=warp,
        sheared=np.full(3, family.sheared),
    )


def selected(f, warp=True):
    """Follow the selection as the points arrive one by one."""
    fit, rng = None, np.random.default_rng(0)
    for n in range(10, len(POINTS) + 1):
        points = POINTS[:n]
        likelihood, fit = select(
            lambda family, p=points: build(p, f(p), family, warp), fit, Levers(), 3, rng
        )
    return likelihood, fit


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
def test_the_gradient_matches_finite_differences(nu):
    likelihood = build(POINTS[:15], np.exp(3 * POINTS[:15].sum(axis=1)), Family(nu, True))
    rows = np.array([[2.0, 1.5, 2.5, -1.0, 0.3, -0.2, 0.5], [1.0, 3.0, 2.0, 2.0, -0.4, 0.1, 0.0]])
    for row, gradient in zip(rows, likelihood.value_and_gradient(rows)[1], strict=True):
        numeric = approx_fprime(row, lambda p: likelihood.value(p[None])[0], 1e-7)
        np.testing.assert_allclose(gradient, numeric, rtol=1e-4, atol=1e-4)


def test_the_value_is_the_density_of_the_unwarped_gaps():
    points, cost = POINTS[:12], np.exp(3 * POINTS[:12].sum(axis=1))
    likelihood = build(points, cost, Family(math.inf, True), pool=False)
    likelihood.precision[:] = 0
    c, shear = 0.2, np.array([[1, 0.3, -0.2], [0, 1, 0.5], [0, 0, 1]])
    gaps = (cost - cost.min()) / np.median(cost - cost.min())
    y, moved = -c * np.log(1 + gaps / c), points @ shear
    psi = np.exp(-10 * ((moved[:, None] - moved) ** 2).sum(axis=-1) / 2)
    mean = np.linalg.solve(psi, y).sum() / np.linalg.inv(psi).sum()
    variance = (y - mean) @ np.linalg.solve(psi, y - mean) / len(y)
    expected = multivariate_normal.logpdf(y - mean, cov=variance * psi)
    expected += np.log(c / (c + gaps)).sum()
    row = np.array([[*np.log([10, 10, 10, c]), 0.3, -0.2, 0.5]])
    assert likelihood.value(row)[0] == pytest.approx(expected, rel=1e-8)


def test_pooling_is_a_cauchy_prior_on_the_differences():
    points, cost = POINTS[:12], np.exp(3 * POINTS[:12].sum(axis=1))
    pooled, plain = (build(points, cost, Family(), pool=pool) for pool in (True, False))
    row, density = np.array([[0.5, 2.0, -1.0, 0.0]]), cauchy(scale=0.5**0.5)
    expected = 2 / 3 * (density.logpdf([1.5, 3.0, 1.5]) - density.logpdf(0)).sum()
    assert pooled.value(row) - plain.value(row) == pytest.approx(expected)


def test_the_data_overrule_pooling_for_a_variable_that_does_nothing():
    log_theta = selected(lambda X: np.sin(5 * X[:, :2]).sum(axis=1), warp=False)[1].parameters
    assert log_theta[2] < log_theta[:2].min() - 6


def test_freezing_the_warp_and_the_shear_keeps_the_density_of_theta():
    likelihood = build(POINTS[:15], np.exp(3 * POINTS[:15].sum(axis=1)), Family(2.5, True))
    rows = np.array([[2.0, 1.5, 2.5, -1.0, 0.3, -0.2, 0.5], [1.0, 3.0, 0.0, -1.0, 0.3, -0.2, 0.5]])
    frozen = likelihood.frozen(rows[0])
    assert np.diff(frozen.value(rows[:, :3])) == pytest.approx(np.diff(likelihood.value(rows)))


def test_values_that_span_decades_are_warped_and_others_are_not():
    def wave(X):
        return np.sin(3 * X).sum(axis=1)

    steep, steep_fit = selected(lambda X: np.exp(4 * wave(X)))
    plain, plain_fit = selected(wave)
    assert steep.offset(steep_fit.parameters) < 0.1 < 10 < plain.offset(plain_fit.parameters)


def test_a_slanted_ridge_is_sheared_along_its_direction():
    direction = np.array([1.0, -1.0, 0.5]) / 1.5
    likelihood, fit = selected(lambda X: np.sin(8 * X @ direction), warp=False)
    shear = likelihood.shear(fit.parameters)
    metric = shear * np.exp(fit.parameters[:3]) @ shear.T
    assert abs(np.linalg.eigh(metric)[1][:, -1] @ direction) > 0.999


def test_the_smoothness_follows_the_function():
    assert selected(lambda X: np.sin(3 * X).sum(axis=1), warp=False)[1].family.nu == math.inf
    assert selected(lambda X: np.abs(X).sum(axis=1), warp=False)[1].family.nu < math.inf


@pytest.mark.parametrize(
    "stored", [None, 3, {}, {"nu": "2.5", "sheared": 0, "p": [], "counts": []}]
)
def test_a_warm_start_of_another_form_is_no_warm_start(stored):
    assert Fit.from_json(stored) is None
