import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from kgdet import KrigingRegressor
from tests.integrations.models import THETA, hill, points

X, y = points(25, seed=0).numpy(), hill(points(25, seed=0)).numpy().ravel()
NEW_X, NEW_Y = points(10, seed=1).numpy(), hill(points(10, seed=1)).numpy().ravel()
ENSEMBLE = [THETA, [40.0, 2.0], [1.0, 30.0]]


@parametrize_with_checks([KrigingRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_interpolates_and_generalises():
    regressor = KrigingRegressor().fit(X, y)
    mean, std = regressor.predict(X, return_std=True)
    assert_allclose(mean, y, atol=1e-6)
    assert std.max() < 1e-4
    assert regressor.score(NEW_X, NEW_Y) > 0.99


def test_it_equals_scikit_learns_gaussian_process_with_a_vague_mean():
    regressor = KrigingRegressor(theta=THETA).fit(X, y)
    variance = float(regressor.model_.process_variance)
    kernel = ConstantKernel(1e6) + variance * Matern(np.array(THETA) ** -0.5, nu=2.5)
    reference = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, y)
    for wanted in ({"return_std": True}, {"return_cov": True}):
        ours, theirs = regressor.predict(NEW_X, **wanted), reference.predict(NEW_X, **wanted)
        assert_allclose(ours[0], theirs[0], atol=1e-6)
        assert_allclose(ours[1], theirs[1], atol=1e-6)


def test_an_ensemble_predicts_the_moments_of_its_mixture():
    members = [KrigingRegressor(theta=theta).fit(X, y) for theta in ENSEMBLE]
    parts = [member.predict(NEW_X, return_cov=True) for member in members]
    mean = np.mean([m for m, _ in parts], axis=0)
    covariance = np.mean([c + np.outer(m, m) for m, c in parts], axis=0) - np.outer(mean, mean)
    ensemble = KrigingRegressor(theta=ENSEMBLE).fit(X, y)
    assert_allclose(ensemble.predict(NEW_X), mean, atol=1e-10)
    assert_allclose(ensemble.predict(NEW_X, return_cov=True)[1], covariance, atol=1e-10)
    assert_allclose(ensemble.predict(NEW_X, return_std=True)[1] ** 2, covariance.diagonal())

    folds = [member.leave_one_out() for member in members]
    second_moment = np.mean([fold.variance + fold.mean**2 for fold in folds], axis=0)
    pooled = ensemble.leave_one_out()
    assert_allclose(pooled.variance, second_moment - pooled.mean**2)


@pytest.mark.parametrize("options", [{"theta": THETA, "trend": "linear"}, {"theta": ENSEMBLE}])
def test_leave_one_out_equals_refitting(options):
    regressor = KrigingRegressor(**options)
    refitted = cross_val_predict(regressor, X, y, cv=LeaveOneOut())
    found = regressor.fit(X, y).leave_one_out()
    assert_allclose(found.mean, refitted, atol=1e-9)
    assert_allclose(found.residuals, y - refitted, atol=1e-9)


@pytest.mark.parametrize("state", [int, np.random.RandomState])
def test_random_state_seeds_the_sampler(state):
    first, again, other = (
        KrigingRegressor(num_samples=3, random_state=state(seed)).fit(X, y).predict(NEW_X)
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


def test_a_grid_search_over_a_pipeline_learns_that_the_data_are_noisy():
    inputs = points(60, seed=2)
    noisy = hill(inputs).numpy().ravel() + np.random.default_rng(0).normal(0, 0.15, 60)
    pipeline = make_pipeline(StandardScaler(), KrigingRegressor())
    search = GridSearchCV(pipeline, {"krigingregressor__nugget": [0.0, "mle"]}, cv=3)
    search.fit(inputs.numpy(), noisy)
    assert search.best_params_ == {"krigingregressor__nugget": "mle"}
    assert search.score(NEW_X, NEW_Y) > 0.9


def test_data_frames_are_checked_by_column_name():
    frame, new = (pd.DataFrame(values, columns=["span", "depth"]) for values in (X, NEW_X))
    regressor = KrigingRegressor().fit(frame, pd.Series(y))
    assert list(regressor.feature_names_in_) == ["span", "depth"]
    assert_array_equal(regressor.predict(new), KrigingRegressor().fit(X, y).predict(NEW_X))
    with pytest.raises(ValueError, match="same order"):
        regressor.predict(new[["depth", "span"]])


def test_a_fit_outlives_its_arrays_and_a_pickle():
    inputs, targets = X.copy()[::-1], y.copy()[::-1]
    regressor = KrigingRegressor(nugget="mle").fit(inputs, targets)
    expected = regressor.predict(NEW_X, return_std=True)
    inputs[:], targets[:] = 0, 0
    copy = pickle.loads(pickle.dumps(regressor))
    assert_array_equal(copy.predict(NEW_X, return_std=True), expected)


def test_mistakes_are_named():
    regressor = KrigingRegressor(nu=2)
    with pytest.raises(ValueError, match="nu is 2"):
        regressor.fit(X, y)
    with pytest.raises(NotFittedError):
        regressor.leave_one_out()
    with pytest.raises(ValueError, match="only one"):
        KrigingRegressor(theta=THETA).fit(X, y).predict(X, return_std=True, return_cov=True)


def noisy_sine(seed, n=80):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 1))
    return X, np.sin(6 * X[:, 0]) + 0.2 * rng.standard_normal(n)


@pytest.mark.parametrize("adaptive", [False, True])
def test_on_noisy_data_it_is_as_good_as_a_white_kernel(adaptive):
    grid, ratios = np.linspace(0, 1, 100)[:, None], []
    for seed in range(5):
        theirs = GaussianProcessRegressor(ConstantKernel() * Matern(nu=2.5) + WhiteKernel())
        errors = [
            np.std(each.fit(*noisy_sine(seed)).predict(grid) - np.sin(6 * grid[:, 0]))
            for each in (KrigingRegressor(adaptive=adaptive), theirs)
        ]
        ratios.append(errors[0] / errors[1])
    assert np.median(ratios) < 1.2


@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"num_samples": np.int64(2)}])
@pytest.mark.parametrize("columns", [(), (1,), (3,)])
def test_shapes_are_those_of_scikit_learns_own(columns, options):
    Y = np.multiply.outer(y, np.arange(1, 4)[: np.prod(columns, dtype=int)].reshape(columns))
    ours = KrigingRegressor(**options).fit(X, Y)
    theirs = GaussianProcessRegressor(Matern(), optimizer=None).fit(X, Y)
    for call in (
        lambda each: [each.predict(NEW_X), each.sample_y(NEW_X, 4), each.sample_y(NEW_X)],
        lambda each: each.predict(NEW_X, return_std=True),
        lambda each: each.predict(NEW_X, return_cov=True),
    ):
        assert [*map(np.shape, call(ours))] == [*map(np.shape, call(theirs))]
    assert_allclose(ours.predict(X), Y.squeeze(), atol=1e-5)
    (mean, std), cov = ours.predict(NEW_X, return_std=True), ours.predict(NEW_X, return_cov=True)[1]
    assert_allclose(np.einsum("ii...->i...", cov), std**2, rtol=1e-4)
    assert_allclose(ours.predict(NEW_X), mean)
    assert ours.leave_one_out().residuals.shape == Y.squeeze().shape


@pytest.mark.parametrize("theta", [THETA, ENSEMBLE])
def test_samples_have_the_mean_and_the_covariance_that_it_predicts(theta):
    regressor = KrigingRegressor(theta=theta).fit(X, y)
    (mean, cov), draws = regressor.predict(NEW_X, return_cov=True), regressor.sample_y(NEW_X, 20000)
    assert_allclose(draws.mean(axis=1), mean, atol=0.05 * cov.max() ** 0.5)
    assert_allclose(np.cov(draws), cov, atol=0.1 * cov.max())
    assert_array_equal(regressor.sample_y(NEW_X, 2, 5), regressor.sample_y(NEW_X, 2, 5))


def test_known_noise_weighs_each_row():
    spoilt, variance = y + 5 * (np.arange(25) == 3), np.where(np.arange(25) == 3, 1e4, 0)
    assert_allclose(KrigingRegressor().fit(X, spoilt, variance).predict(X), y, atol=0.05)
    for wrong, message in ((variance[:5], r"shape \(5,\)"), (-variance, "negative")):
        with pytest.raises(ValueError, match=f"y_variance has .*{message}"):
            KrigingRegressor().fit(X, y, y_variance=wrong)
    with pytest.raises(ValueError, match=r"(?s)nugget is .*y_variance"):
        KrigingRegressor(nugget=variance).fit(X, y)


def test_the_adaptive_model_follows_values_over_decades_in_either_direction():
    Y, truth = (np.exp(9 * A[:, :1] + np.sin(3 * A[:, 1:])) * [1, -1] for A in (X, NEW_X))
    ratios = KrigingRegressor(adaptive=True).fit(X, Y).predict(NEW_X) / truth
    assert (np.median(np.abs(ratios - 1), axis=0) < 0.1).all()
    with pytest.raises(ValueError, match="leave out trend"):
        KrigingRegressor(adaptive=True, trend="linear").fit(X, y)


def test_a_span_of_a_few_last_bits_is_no_span():
    column = np.resize([0.3, 0.1 + 0.2], len(X))
    regressor = KrigingRegressor().fit(np.c_[X, column], y)
    assert regressor.score(np.c_[NEW_X, np.full(10, np.float32(0.3))], NEW_Y) > 0.99


def test_a_mean_alone_costs_no_variance(monkeypatch):
    regressor = KrigingRegressor().fit(X, y)
    monkeypatch.delattr("kgdet.gp.solver.Solver.marginal")
    assert regressor.score(NEW_X, NEW_Y) > 0.99


def test_a_refit_that_fails_leaves_the_old_model_under_the_old_names():
    frame = pd.DataFrame(X, columns=["a", "b"])
    regressor = KrigingRegressor().fit(frame, y)
    with pytest.raises(ValueError, match="nu is 7"):
        regressor.set_params(nu=7).fit(frame[["b", "a"]], y)
    assert_allclose(regressor.predict(frame), y, atol=1e-6)
    with pytest.raises(ValueError, match="feature names"):
        regressor.predict(frame[["b", "a"]])
