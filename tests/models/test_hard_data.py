"""Data that break other libraries."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kgdet import Kriging
from tests.gp.samples import (
    THETA,
    assert_near,
    assert_same_predictions,
    data,
    gradient,
    moments,
    noisy_data,
    points,
    wave,
)

smoothness = st.sampled_from([1.5, 2.5, math.inf])


def assert_interpolates(model, X, Y):
    mean, variance = model.marginals(X)
    spread = Y.max() - Y.min()
    assert (mean - Y[:, 0]).abs().max() <= 1e-6 * spread
    assert 0 <= variance.min() <= variance.max() <= (1e-3 * spread) ** 2


@given(st.integers(4, 25), st.integers(1, 3), st.integers(0, 99), smoothness)
def test_interpolates(n, d, seed, nu):
    X = points(n, d, seed=seed)
    assert_interpolates(Kriging(X, wave(X), nu=nu).fit(), X, wave(X))


@given(st.permutations(range(12)), smoothness)
def test_row_order_is_irrelevant(order, nu):
    X, Y = data()
    shuffled = Kriging(X[order], Y[order], nu=nu).fit()
    assert_same_predictions(shuffled, Kriging(X, Y, nu=nu).fit(), tolerance=1e-6)


@given(*[st.floats(-12, 12)] * 2, *[st.floats(-100, 100)] * 2)
def test_units_change_nothing_else(x_power, y_power, x_shift, y_shift):
    a, b = 10**x_power, -(10**y_power)
    assert_equivariant(*data(), None, a, a * x_shift, b, b * y_shift)


def assert_equivariant(X, Y, Yvar, a, x_shift, b, y_shift, **options):
    plain, new = Kriging(X, Y, Yvar, **options).fit(), points(5, 2)
    moved = Kriging(
        a * X + x_shift, b * Y + y_shift, Yvar if Yvar is None else b**2 * Yvar, **options
    )
    mean, covariance = moments(moved.fit(), a * new + x_shift)
    assert_near((mean - y_shift) / b, moments(plain, new)[0], 1e-5)
    assert_near(covariance / b**2, moments(plain, new)[1], 1e-5)
    assert_near(moved.theta * a**2, plain.theta, 1e-5)


@pytest.mark.parametrize("units", [(1e12, 0, 1e-12, 0), (1e-12, 0, 1e12, 0), (1, 1e6, 1, 1e6)])
@pytest.mark.parametrize("kind", ["exact", "known noise", "nugget", "quadratic"])
def test_extreme_units(units, kind):
    X, Y = noisy_data()
    options = {"nugget": {"nugget": "mle"}, "quadratic": {"trend": "quadratic"}}.get(kind, {})
    Yvar = torch.full_like(Y, 0.04) if kind == "known noise" else None
    assert_equivariant(X, Y, Yvar, *units, **options)


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
def test_gradient_at_a_training_point_is_the_slope_there(nu):
    X, Y = data()
    model = Kriging(X, Y, nu=nu, theta=THETA)
    step = torch.tensor([1e-6, 0], dtype=torch.float64)
    slope = (model.marginals(X + step)[0] - model.marginals(X - step)[0]) / 2e-6
    assert_near(gradient(lambda x: model.posterior(x).mean, X)[:, 0], slope, 1e-6)
    assert gradient(lambda x: model.posterior(x).variance, X).abs().max() < 1e-9


@pytest.mark.parametrize("apart", [0.0, 1e-9])
@pytest.mark.filterwarnings("error")
def test_repeated_rows_predict_as_without_them(apart):
    X, Y = data()
    more = torch.cat([X, X[:3] + apart, X[:1] - apart])
    assert_same_predictions(Kriging(more, wave(more)).fit(), Kriging(X, Y).fit(), tolerance=1e-6)


def test_conflicting_rows_warn_and_are_averaged():
    X, Y = data()
    with pytest.warns(UserWarning, match="Rows 4 and 12 .* nugget") as caught:
        model = Kriging(torch.cat([X, X[[4]]]), torch.cat([Y, Y[[4]] + 0.5])).fit()
    assert caught[0].filename == __file__
    assert_near(model.marginals(X[[4]])[0], Y[4] + 0.25, 1e-7)


@pytest.mark.filterwarnings("error")
def test_nearly_conflicting_rows_warn_and_the_remedy_works():
    X, Y = data(20)
    X, Y, new = torch.cat([X, X[[4]] + 1e-6]), torch.cat([Y, Y[[4]] + 0.1]), points(50, 2)
    with pytest.warns(UserWarning, match="Rows 4 and 20 have nearly .* nugget"):
        Kriging(X, Y)
    assert_near(Kriging(X, Y, nugget="mle").fit().posterior(new).mean, wave(new), 0.3)


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
@pytest.mark.parametrize("noise", [None, 0.0])
@pytest.mark.parametrize("shape", ["plane", "parabola"])
def test_very_smooth_data(shape, noise, nu):
    axis = torch.linspace(0, 1, 7 if shape == "plane" else 40, dtype=torch.float64)
    X = torch.cartesian_prod(axis, axis) if shape == "plane" else axis[:, None]

    def f(X):
        return X[:, :1] - 2 * X[:, 1:] if shape == "plane" else (X - 0.3) ** 2

    model = Kriging(X, f(X), None if noise is None else torch.zeros_like(f(X)), nu=nu).fit()
    assert_interpolates(model, X, f(X))
    new = points(100, X.shape[1])
    posterior = model.posterior(new)
    assert_near(posterior.mean, f(new), 1e-3)
    assert (posterior.variance > 0).all()
    assert_near(posterior.rsample()[0], f(new), 1e-2)


@pytest.mark.parametrize("radius", [1e-3, 1e-5, 1e-6])
def test_a_tight_cluster_does_not_spoil_the_rest(radius):
    X, new = data(20)[0], points(100, 2)
    more = torch.cat([X, 0.4 + radius * points(10, 2)])
    model = Kriging(more, wave(more)).fit()
    assert_interpolates(model, more, wave(more))
    errors = [
        (m.marginals(new)[0] - wave(new)[:, 0]).norm() for m in (model, Kriging(X, wave(X)).fit())
    ]
    assert errors[0] < 1.5 * errors[1]


def test_a_thousand_points_are_still_exact():
    X, Y = data(1000, 3)
    model, new = Kriging(X, Y).fit(), points(50, 3)
    assert_interpolates(model, X, Y)
    assert_near(model.marginals(new)[0], wave(new)[:, 0], 1e-3)


@pytest.mark.parametrize("n", [1, 6])
@pytest.mark.parametrize("value", [0.0, 7e-12])
@pytest.mark.parametrize("options", [{}, {"nugget": "mle"}, {"num_samples": 3}])
def test_constant_values_leave_doubt_away_from_the_data(n, value, options):
    X = data(n)[0]
    model = Kriging(X, torch.full_like(X[:, :1], value), **options).fit()
    mean, variance = model.marginals(torch.cat([X[:1], X[:1] + 1]))
    assert (mean == value).all()
    assert (variance[..., 1] > 10 * variance[..., 0]).all()


def test_an_input_that_never_varies_is_harmless():
    X, Y = data()
    padded = torch.nn.functional.pad(X, (0, 1), value=3.0)
    assert_interpolates(Kriging(padded, Y).fit(), padded, Y)


@pytest.mark.parametrize(("offset", "scale"), [(0, 1), (1000, 1), (0, 1e-12), (0, 1e12)])
@pytest.mark.parametrize("options", [{}, {"nugget": "mle"}])
def test_float32_is_as_good_as_its_data(offset, scale, options):
    X, Y = data(20)
    X, Y, new = (
        scale * (t + offset).float() for t in (X[[*range(20), 2]], Y[[*range(20), 2]], points(5, 2))
    )
    single = Kriging(X, Y, **options).fit()
    double = Kriging(X.double(), Y.double(), **options).fit()
    for actual, expected in zip(moments(single, new), moments(double, new.double()), strict=True):
        assert actual.dtype == torch.float32
        assert_near(actual, expected, 1e-4)
    estimates = single.theta, single.process_variance, single.trend_coefficients, single.nugget
    assert {t.dtype for t in (*estimates, *single.leave_one_out())} == {torch.float32}


@pytest.mark.parametrize("n", [10, 25])
def test_a_model_that_is_all_but_certain_still_draws_samples(n, seeded_torch):
    X, new = (torch.linspace(0, 1, size, dtype=torch.float64)[:, None] for size in (n, 500))
    samples = Kriging(X, (X - 0.3) ** 2, nu=torch.inf).fit().posterior(new).rsample(torch.Size([8]))
    assert (samples - (new - 0.3) ** 2).abs().max() < 1e-4
