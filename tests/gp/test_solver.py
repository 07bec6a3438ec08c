"""The analytic gradients against autograd and the corrected formulas, and the least jitter."""

import math

import numpy as np
import pytest
import torch

from kgdet.gp.correlation import CORRELATIONS, correlate, correlation_of, distance
from kgdet.gp.linalg import cholesky, cholesky_or_nan, inverse
from kgdet.gp.solver import Solver
from kgdet.gp.trend import POLYNOMIALS
from tests.gp.samples import THETA, assert_near, data, gradient, points
from tests.threads import ThreadCounts

X, Y = data()
y = Y[:, 0]
smoothnesses = pytest.mark.parametrize("psi", CORRELATIONS.values(), ids=map(str, CORRELATIONS))


@smoothnesses
@pytest.mark.parametrize("theta", [THETA, [THETA], [THETA, [3, 8], [5, 5]]])
@pytest.mark.parametrize("noise", [None, 0.1 * points(12)])
def test_prediction_gradients_match_autograd(psi, theta, noise, monkeypatch):
    monkeypatch.setattr("kgdet.gp.solver._BLOCK", 1)
    theta, new = X.new_tensor(theta), points(40, 2)
    parts = Solver(X, y, theta, psi, noise=noise).marginal_with_gradients(new)
    for i in np.ndindex(theta.shape[:-1]):
        marginal = Solver(X, y, theta[i], psi, noise=noise).marginal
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
def test_likelihood_slopes_match_autograd(psi, variance, ignored):
    leaves = [t.clone().requires_grad_() for t in (X, y, 0.1 * points(12))]
    theta = X.new_tensor(THETA)
    solver = Solver(*leaves[:2], theta, psi, noise=leaves[2], variance=variance, ignored=ignored)
    expected = torch.autograd.grad(solver.log_likelihood(), leaves)
    with torch.no_grad():
        slopes = solver.gradients()
    for actual, slope in zip((slopes.X * theta, slopes.y, slopes.noise), expected, strict=True):
        assert_near(actual, slope)


@pytest.mark.parametrize("theta", [THETA, [THETA, [3, 8]]])
def test_a_fantasy_keeps_the_mean_and_conditions_the_covariance(theta):
    solver, new = Solver(X, y, X.new_tensor(theta)), points(6, 2)
    mean, C = solver.joint(new)
    expected = C[..., 2:, 2:] - C[..., 2:, :2] @ C[..., :2, :2].inverse() @ C[..., :2, 2:]
    after = solver.fantasized(new[:2]).joint(new[2:])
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
def test_a_given_trend_interpolates_returns_far_away_and_survives_a_fantasy(theta):
    fitted, new = Solver(X, y, X.new_tensor(theta)), points(6, 2)
    solver = fitted.with_trend(torch.full_like(fitted.coefficients, -7.0))
    assert (solver.mean(X) - y).abs().max() < 1e-8
    assert (solver.mean(X + 100) + 7).abs().max() < 1e-8
    assert_near(solver.marginal(new)[1], fitted.marginal(new)[1])
    assert_near(solver.fantasized(new[:2]).mean(new), solver.mean(new))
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


@smoothnesses
def test_a_correlation_has_two_derivatives_even_at_zero_distance(psi):
    theta = X.new_tensor(THETA)

    def at(x):
        return correlate(x[None], X[:1], theta, psi)[0].sum()

    # ψ ≈ 1 + slope · l² there, since the derivative is 1.
    assert_near(torch.autograd.functional.hessian(at, X[0]), 2 * psi.slope * theta.diag())
    assert torch.autograd.gradgradcheck(at, X[1].clone().requires_grad_())


def test_a_batch_can_have_a_smoothness_for_each_member():
    nus, theta = list(CORRELATIONS), X.new_tensor(THETA)
    mixed = correlation_of(X.new_tensor(nus))
    psi, derivative = correlate(X, X, theta.expand(3, 2), mixed)
    for i, each in enumerate(CORRELATIONS.values()):
        expected = correlate(X, X, theta, each)
        assert_near(psi[i], expected[0])
        assert_near(mixed.slope * derivative[i], each.slope * expected[1])


def test_every_route_to_a_distance_keeps_the_digits_of_a_short_one():
    A, B = X[:3] + 1e-9, X[:4]
    expected = (A[:, None] - B).square().sum(-1).sqrt()
    ones = torch.ones(2, 2, dtype=X.dtype)
    for found in (distance(A, B), distance(A, B, ones)[0], distance(A[None, None], B)[0, 0]):
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=0)


def test_a_failure_at_a_fixed_jitter_reaches_no_other_matrix():
    matrices = X.new_tensor([[[4, 2], [2, 2]], [[1, 1], [1, 1]]])
    for batch in (matrices, matrices[:, None]):
        good, bad = inverse(cholesky_or_nan(batch.clone(), 0.0)).reshape(2, 2, 2)
        assert_near(good, matrices[0].inverse())
        assert bad.isnan().all()


def test_a_factorisation_fails_on_nan_even_where_lapack_reports_success(monkeypatch):
    factorise = torch.linalg.cholesky_ex

    def as_on_openblas(matrix):
        factor, info = factorise(matrix.nan_to_num(0.0))
        return factor + 0 * matrix.sum(), 0 * info

    monkeypatch.setattr(torch.linalg, "cholesky_ex", as_on_openblas)
    matrix = torch.eye(3, dtype=torch.float64)
    assert cholesky(matrix)[0].equal(matrix)
    matrix[1, 0] = torch.nan
    with pytest.raises(FloatingPointError, match="NaN"):
        cholesky(matrix)
