"""The analytic gradients against autograd and the corrected formulas, and the least jitter."""

import math

import numpy as np
import pytest
import torch

from kgdet.kriging.likelihood import Likelihood
from kgdet.kriging.linalg import cholesky, inverse
from kgdet.kriging.solver import Solver
from kgdet.kriging.trend import POLYNOMIALS
from tests.kriging.samples import THETA, assert_near, data, gradient, points
from tests.threads import ThreadCounts

X, Y = data()
y = Y[:, 0]
smoothnesses = pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])


@smoothnesses
@pytest.mark.parametrize("theta", [THETA, [THETA], [THETA, [3, 8], [5, 5]]])
@pytest.mark.parametrize("noise", [None, 0.1 * points(12)])
def test_prediction_gradients_match_autograd(nu, theta, noise, monkeypatch):
    monkeypatch.setattr("kgdet.kriging.solver._BLOCK", 1)
    theta, new = X.new_tensor(theta), points(40, 2)
    parts = Solver(X, y, theta, nu, noise=noise).marginal_with_gradients(new)
    for i in np.ndindex(theta.shape[:-1]):
        marginal = Solver(X, y, theta[i], nu, noise=noise).marginal
        for value, slope, f in (
            (parts[0], parts[2], lambda x, marginal=marginal: marginal(x)[0]),
            (parts[1], parts[3], lambda x, marginal=marginal: marginal(x)[1].sqrt()),
        ):
            assert_near(value[i], f(new))
            assert_near(slope[i], gradient(f, new))


@pytest.mark.parametrize("trend", POLYNOMIALS)
def test_the_corrected_gradients_of_the_paper(trend):
    theta, basis, x = X.new_tensor(THETA), POLYNOMIALS[trend], points(1, 2)
    solver = Solver(X, y, theta, basis=basis)

    def matern(A):
        a = (5 * (A[:, None] - X).square() @ theta).sqrt()
        return (1 + a + a**2 / 3) * (-a).exp(), -5 / 6 * (1 + a) * (-a).exp()

    inverse, F = matern(X)[0].inverse(), basis(X)
    r, by_square = (part[0] for part in matern(x))
    J_r = (2 * by_square[:, None] * theta * (x - X)).T
    J_m = torch.autograd.functional.jacobian(basis, x[0]).T
    spread = (F.T @ inverse @ F).inverse()
    alpha, u = spread @ F.T @ inverse @ y, F.T @ inverse @ r - basis(x[0])
    d_mean = J_m @ alpha + J_r @ inverse @ (y - F @ alpha)
    d_variance = 2 * solver.variance * ((J_r @ inverse @ F - J_m) @ spread @ u - J_r @ inverse @ r)
    assert_near(gradient(lambda x: solver.marginal(x)[0], x)[0], d_mean)
    assert_near(gradient(lambda x: solver.marginal(x)[1], x)[0], d_variance)


@smoothnesses
@pytest.mark.parametrize("variance", [None, X.new_tensor(0.7)])
@pytest.mark.parametrize("ignored", [None, torch.arange(12) == 4])
def test_likelihood_slopes_match_autograd(nu, variance, ignored):
    leaves = [t.clone().requires_grad_() for t in (X, y, 0.1 * points(12))]
    theta = X.new_tensor(THETA)
    solver = Solver(*leaves[:2], theta, nu, noise=leaves[2], variance=variance, ignored=ignored)
    expected = torch.autograd.grad(solver.log_likelihood(), leaves)
    with torch.no_grad():
        slopes = solver.slopes()
    for actual, slope in zip((slopes.X * theta, slopes.y, slopes.noise), expected, strict=True):
        assert_near(actual, slope)


@smoothnesses
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": False, "basis": POLYNOMIALS["quadratic"], "nugget": 0.01},
        {"groups": np.zeros(2, int), "nugget": None},
        {"nugget": None, "y_variance": 0.1 * points(12), "basis": POLYNOMIALS["linear"]},
        {"y_variance": 0.1 * points(12), "ignored": torch.arange(12) == 4},
    ],
)
def test_hyperparameter_gradients_match_finite_differences(nu, options):
    likelihood = Likelihood(X, y, nu, **options)
    size = len(likelihood.centre)
    rows, steps = likelihood.centre + 1 + points(3, size).numpy(), 1e-5 * np.eye(size)
    expected = [likelihood.value(rows + h) - likelihood.value(rows - h) for h in steps]
    values, gradients = likelihood.value_and_gradient(rows)
    assert_near(values, likelihood.value(rows))
    assert_near(gradients, np.transpose(expected) / 2e-5, 1e-6)
    assert_near(likelihood.value_and_gradient(rows[:1])[1], gradients[:1])


@pytest.mark.parametrize("theta", [THETA, [THETA, [3, 8]]])
def test_believing_keeps_the_mean_and_conditions_the_covariance(theta):
    solver, new = Solver(X, y, X.new_tensor(theta)), points(6, 2)
    mean, C = solver.joint(new)
    expected = C[..., 2:, 2:] - C[..., 2:, :2] @ C[..., :2, :2].inverse() @ C[..., :2, 2:]
    after = solver.believing(new[:2]).joint(new[2:])
    assert_near(after[0], mean[..., 2:])
    assert_near(after[1], expected)


def test_only_the_matrix_that_fails_gets_jitter_and_no_more_than_it_needs():
    matrices = X.new_tensor([[[1, 0.5], [0.5, 1]], [[1, 1 + 1e-9], [1 + 1e-9, 1]]])
    factor, jitter = cholesky(matrices)
    assert jitter[0] == 0 and 1e-9 < jitter[1] <= 4e-9
    assert_near(factor @ factor.mT, matrices + torch.diag_embed(jitter.expand(2, 2)), 1e-15)
    with pytest.raises(FloatingPointError, match="NaN"):
        cholesky(matrices * math.nan)


@pytest.mark.parametrize("theta", [THETA, [THETA, [3, 8]]])
def test_a_given_trend_interpolates_returns_far_away_and_survives_believing(theta):
    fitted, new = Solver(X, y, X.new_tensor(theta)), points(6, 2)
    solver = fitted.with_trend(torch.full_like(fitted.coefficients, -7.0))
    assert (solver.mean(X) - y).abs().max() < 1e-8
    assert (solver.mean(X + 100) + 7).abs().max() < 1e-8
    assert_near(solver.marginal(new)[1], fitted.marginal(new)[1])
    assert_near(solver.believing(new[:2]).mean(new), solver.mean(new))
    assert (fitted.mean(X + 100) + 7).abs().min() > 1


def test_the_inverse_takes_one_thread_and_gives_the_others_back():
    threads = torch.get_num_threads()
    factor = torch.tensor([[2.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    torch.set_num_threads(3)
    try:
        with ThreadCounts() as counts:
            result = inverse(factor)
        assert (counts.seen, torch.get_num_threads()) == ({1}, 3)
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(result, [[0.5, -0.5], [-0.5, 1.0]])
