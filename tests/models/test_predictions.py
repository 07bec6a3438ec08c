"""Predictions against independent evaluations of the same formulas."""

import math

import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from smt.surrogate_models import KRG
from torch.profiler import ProfilerActivity, profile

from kgdet import Kriging, LogKGCP
from tests.gp import oracle
from tests.gp.samples import assert_near, data, fixed_model, moments, points

# Far from the unit cube, so that a slip in the scaling shows.
SPAN = torch.tensor([20.0, 0.5], dtype=torch.float64)
THETA = [0.03, 30.0]


def stretched():
    X, Y = data(10)
    return X * SPAN - 3, 40 * Y + 100, (1.4 * points(4, 2) - 0.2) * SPAN - 3


def assert_agrees(model, new, expected):
    mean, covariance = moments(model, new)
    assert_near(mean, expected.mean, 1e-11)
    assert_near(covariance, expected.covariance, 1e-10)
    marginals = model.marginals(new)
    assert_near(marginals[0], expected.mean, 1e-11)
    torch.testing.assert_close(marginals[1], expected.covariance.diag(), rtol=1e-9, atol=0)
    torch.testing.assert_close(model.trend_coefficients, expected.coefficients, rtol=1e-9, atol=0)
    assert_near(model.process_variance, expected.variance, 1e-10)
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    value = mll(model(*model.train_inputs), model.train_targets)
    assert_near(value * len(model.train_targets), expected.log_likelihood, 1e-10)


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
@pytest.mark.parametrize("nugget", [0.0, 0.05])
def test_matches_fifty_digits(nu, trend, nugget):
    X, Y, new = stretched()
    options = {"nu": nu, "trend": trend, "nugget": nugget}
    model = Kriging(X, Y, theta=THETA, **options).fit()
    assert_agrees(model, new, oracle.kriging(X, Y, new, THETA, **options))


@pytest.mark.parametrize(("trend", "nugget"), [("constant", 0.0), ("linear", 0.01)])
def test_known_noise_matches_fifty_digits_at_the_most_likely_variance(trend, nugget):
    X, Y, new = stretched()
    Yvar = 30 * points(10, 1)
    model = Kriging(X, Y, Yvar, theta=THETA, trend=trend, nugget=nugget).fit()
    fitted = float(model.process_variance)
    lower, best, higher = (
        oracle.kriging(X, Y, new, THETA, trend=trend, nugget=nugget, Yvar=Yvar, variance=variance)
        for variance in (0.95 * fitted, fitted, 1.05 * fitted)
    )
    assert_agrees(model, new, best)
    assert best.log_likelihood > max(lower.log_likelihood, higher.log_likelihood)


def test_callable_trend_sees_the_units_of_the_data():
    X, Y, new = stretched()
    model = Kriging(
        X, Y, theta=THETA, trend=lambda x: torch.stack([x[..., 0].sin(), x[..., 1]], dim=-1)
    )
    expected = oracle.kriging(X, Y, new, THETA, trend=lambda x: [oracle.mp.sin(x[0]), x[1]])
    assert_agrees(model, new, expected)


def test_isotropic_theta_is_shared_in_the_units_of_the_data():
    X, Y, new = stretched()
    model = Kriging(X, Y, isotropic=True, prior=False).fit()
    assert model.theta[0] == model.theta[1]
    assert_agrees(model, new, oracle.kriging(X, Y, new, model.theta.tolist()))


@pytest.mark.parametrize(("nu", "name"), [(1.5, "matern32"), (2.5, "matern52")])
def test_matches_smt_in_one_dimension(nu, name):
    (X, Y), new = data(7, 1), points(9, 1)
    # Only a constant trend: with more terms, SMT's variance solves with the wrong triangle.
    peer = KRG(corr=name, theta0=[1.5], hyper_opt="NoOp", print_global=False)
    peer.set_training_values(X.numpy(), Y.numpy())
    peer.train()
    # SMT's θ is 1 / lengthscale, on standardised inputs.
    theta = (peer.optimal_theta / peer.X_scale) ** 2
    mean, variance = Kriging(X, Y, nu=nu, theta=theta).marginals(new)
    assert_near(mean, peer.predict_values(new.numpy())[:, 0], 1e-8)
    assert_near(variance, peer.predict_variances(new.numpy())[:, 0], 1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"trend": "linear", "nu": 1.5}, {"nugget": 0.1}, {"train_Yvar": points(10, 1)}]
)
def test_leave_one_out_equals_refits(options):
    X, Y, _ = stretched()
    model = Kriging(X, Y, theta=THETA, **options).fit()
    result, variance = model.leave_one_out(), float(model.process_variance)
    formula = {name: value for name, value in options.items() if name != "train_Yvar"}
    Yvar = options.get("train_Yvar", torch.zeros_like(Y))
    for i in range(len(X)):
        rest = torch.arange(len(X)) != i
        refit = oracle.kriging(
            X[rest], Y[rest], X[[i]], THETA, Yvar=Yvar[rest], variance=variance, **formula
        )
        noise = Yvar[i, 0] + options.get("nugget", 0) * variance
        assert_near(result.mean[i], refit.mean[0])
        assert_near(result.residuals[i], Y[i, 0] - refit.mean[0])
        assert_near(result.variance[i], refit.covariance[0, 0] + noise)


def test_leave_one_out_leaves_out_repeats_together():
    X, Y = data()
    rows = [*range(12), 3]
    repeated = Kriging(X[rows], Y[rows], theta=[9, 4]).leave_one_out()
    for actual, expected in zip(repeated, fixed_model().leave_one_out(), strict=True):
        assert_near(actual, expected[rows])


@pytest.mark.parametrize("shape", [(700, 1), (1, 300, 2), (2, 250, 1), (1, 400)])
@pytest.mark.parametrize("kind", ["plain", "ensemble", "batched"])
def test_blocks_change_nothing(kind, shape, monkeypatch):
    X, Y = data()
    new = points(*shape[:-1], *[1] * (kind == "batched"), shape[-1], 2)
    if kind == "batched":
        X, Y = X.view(2, 6, 2), Y.view(2, 6, 1)

    def predictions():
        model = Kriging(X, Y, theta=[[9, 4], [3, 8], [5, 5]] if kind == "ensemble" else [9, 4])
        return *model.marginals(new), *moments(model, new)

    whole = predictions()
    monkeypatch.setattr("kgdet.gp.solver._BLOCK", 1)
    for actual, expected in zip(predictions(), whole, strict=True):
        assert_near(actual, expected, 1e-12)


@pytest.mark.parametrize("route", ["marginals", "acquisition", "gradient", "posterior"])
def test_many_predictions_never_hold_all_their_correlations(route):
    model = Kriging(*data(200, 5), theta=3.0).eval()
    new = points(10_000, 1, 5).requires_grad_(route == "gradient")
    predict = getattr(model, route, LogKGCP(model))
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as run:
        predict(new)
    all_correlations = 10_000 * 200 * 8
    assert 0 < max(event.self_cpu_memory_usage for event in run.events()) < all_correlations / 5
