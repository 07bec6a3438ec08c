import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from kgdet import KrigingRegressor
from tests.integrations.models import THETA, hill, points

X, y = points(25, seed=0).numpy(), hill(points(25, seed=0)).numpy().ravel()
NEW_X, NEW_Y = points(10, seed=1).numpy(), hill(points(10, seed=1)).numpy().ravel()
ENSEMBLE = [THETA, [40.0, 2.0], [1.0, 30.0]]


@pytest.mark.filterwarnings("ignore:Rows .* have the same x")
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
