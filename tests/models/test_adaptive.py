"""AdaptiveKriging: its choices, its posterior through the warp, and its life as a BoTorch model."""

import copy
import io
import math
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from scipy import stats

from kgdet import AdaptiveKriging, AlternatingKGCP, Kriging
from tests.devices import only_cpu_tensors
from tests.gp import oracle
from tests.gp.samples import (
    assert_near,
    assert_same_predictions,
    data,
    gradient,
    log_density,
    moments,
    points,
    steep,
    steep_data,
    warped_model,
    wave,
)

X, Y = steep_data()
NEW = points(5, 2)
BATCH_X = torch.stack([X, points(16, 2, seed=3)])
BATCH_Y = torch.stack([Y, 1e3 * wave(BATCH_X[1])])
BUILDERS = {
    "plain": lambda: AdaptiveKriging(X, Y),
    "minimised": lambda: AdaptiveKriging(X, -Y, maximize=False),
    "transformed": lambda: AdaptiveKriging(X, Y, None, Normalize(2), Standardize(1)),
    "ensemble": lambda: AdaptiveKriging(X, Y, num_samples=3),
    "batch": lambda: AdaptiveKriging(BATCH_X, BATCH_Y),
    "batch of ensembles": lambda: AdaptiveKriging(BATCH_X, BATCH_Y, num_samples=3),
}


@pytest.fixture(scope="module", params=BUILDERS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def model(kind):
    return BUILDERS[kind]().fit()


def data_of(kind):
    return (BATCH_X, BATCH_Y) if "batch" in kind else (X, -Y if kind == "minimised" else Y)


def median(model, X):
    return model.posterior(X).quantile(X.new_tensor(0.5))


def sampler(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=0)


def test_it_is_textbook_kriging_of_the_warped_values_in_the_sheared_metric():
    def valley(X):
        return -(3 * (4 * (X[:, :1] - X[:, 1:])).sin() + 0.1 * X[:, :1]).exp()

    X = data(14)[0]
    model = AdaptiveKriging(X, valley(X)).fit()
    best, c = valley(X).max(), model.warp.width
    warped = best - c * (1 + (best - valley(X)) / c).log()
    shear = torch.eye(2) + model.hyperparameters.shear.detach()
    assert shear[0, 1].abs() > 0.1
    theta, nu = model.theta.tolist(), float(model.nu)
    expected = oracle.kriging(X @ shear, warped, NEW @ shear, theta, nu=nu)
    mean, covariance = moments(model.latent, NEW)
    assert_near(mean, expected.mean, 1e-6)
    assert_near(covariance, expected.covariance, 1e-4)
    far = points(200, 2)
    errors = [
        (m - valley(far)).abs().median()
        for m in (median(model, far), median(Kriging(X, valley(X)).fit(), far))
    ]
    assert errors[0] < errors[1] / 10


def test_the_likelihood_chooses_the_smoothness_and_the_warp():
    X = data(40, 1)[0]
    rough = points(40, 1).sub(0.5).cumsum(0)[X[:, 0].argsort().argsort()]
    assert AdaptiveKriging(X, rough, nugget=0).fit().nu == 1.5
    smooth = AdaptiveKriging(X[:15], wave(X[:15])).fit()
    assert smooth.nu == math.inf
    assert smooth.warp.width > 10 * wave(X).std() and warped_model().warp.width < Y.std() / 10


def test_mean_variance_quantiles_and_samples_are_those_of_one_distribution():
    model = warped_model()
    mean, variance = (part.numpy() for part in model.latent.marginals(NEW))
    best, c = Y.max().item(), model.warp.width.item()

    def unwarp(t):
        return np.where(t < best, best - c * np.expm1((best - t) / c), t)

    u = np.linspace(-12, 12, 20001)[:, None]
    values, weights = unwarp(mean + np.sqrt(variance) * u), stats.norm.pdf(u) * (u[1] - u[0])
    expected = (values * weights).sum(0)
    posterior = model.posterior(NEW)
    np.testing.assert_allclose(posterior.mean[:, 0], expected, rtol=1e-6)
    spread = ((values - expected) ** 2 * weights).sum(0)
    np.testing.assert_allclose(posterior.variance[:, 0], spread, rtol=1e-5)
    assert_near(model.marginals(NEW)[1], spread, 1e-5)
    levels = X.new_tensor([0.1, 0.5, 0.975])
    quantiles = posterior.quantile(levels)
    latent = stats.norm.ppf(levels[:, None], mean, np.sqrt(variance))
    assert_near(quantiles[..., 0], unwarp(latent))
    shares = (sampler(1024)(posterior)[:, None] < quantiles).double().mean(0)
    assert (shares - levels[:, None, None]).abs().max() < 0.02
    one, step = model.posterior(NEW[:1]), X.new_tensor([0.3 - 1e-6, 0.3, 0.3 + 1e-6])
    low, middle, high = one.quantile(step).flatten()
    assert_near(one.density(middle).squeeze(), 2e-6 / (high - low), 1e-5)


def test_interpolates(model, kind):
    X, Y = data_of(kind)
    assert_near(median(model, X), Y, 1e-6)
    posterior = model.posterior(X)
    assert_near(posterior.mixture_mean if "ensemble" in kind else posterior.mean, Y, 1e-6)
    assert 0 <= posterior.variance.min() <= posterior.variance.max() < 1e-6 * Y.var()


def test_interpolates_values_that_span_decades_to_their_own_precision():
    X = data(30)[0]
    Y = (25 * (X - 0.3).square().sum(-1, True)).exp()
    assert Y.max() > 1e6 * Y.min()
    mean = AdaptiveKriging(X, Y, maximize=False).fit().posterior(X).mean
    assert_near(mean, Y, 1e-6)
    assert (mean / Y - 1).abs().max() < 1e-4


@pytest.mark.parametrize(
    ("a", "x_shift", "b", "y_shift", "transforms"),
    [
        (1, 0, -1, 0, ()),
        (1e12, 0, 1e-12, 0, ()),
        (1e-12, 0, 1e12, 0, ()),
        (1, 1e6, 1, 1e6, ()),
        (30, 5, 40, 7, (Normalize(2), Standardize(1))),
    ],
)
def test_units_direction_and_transforms_change_nothing_else(a, x_shift, b, y_shift, transforms):
    moved = AdaptiveKriging(a * X + x_shift, b * Y + y_shift, None, *transforms, maximize=b > 0)
    posterior, expected = moved.fit().posterior(a * NEW + x_shift), warped_model().posterior(NEW)
    assert_near((posterior.mean - y_shift) / b, expected.mean, 1e-4)
    assert_near(posterior.variance / b**2, expected.variance, 1e-4)
    latent = moved.latent.posterior(a * NEW + x_shift).mean
    assert_near((latent - y_shift) / b, warped_model().latent.posterior(NEW).mean, 1e-4)


def test_float32_returns_float32():
    model = AdaptiveKriging(X.float(), Y.float()).fit()
    posterior = model.posterior(NEW.float())
    found = posterior.mean, posterior.variance, posterior.rsample(), median(model, NEW.float())
    score = AlternatingKGCP(model)(NEW[:, None].float())
    assert {t.dtype for t in (*found, *model.leave_one_out(), score)} == {torch.float32}
    assert_near(posterior.mean, warped_model().posterior(NEW).mean, 1e-3)


def test_improvement_on_the_latent_model_is_that_of_the_values():
    model, new = warped_model(), points(400, 1, 2)
    improvement = LogExpectedImprovement(model.latent, Y.max())(new).exp()
    best = improvement.topk(3).indices
    sampled = (sampler(4096)(model.posterior(new[best])) - Y.max()).clamp_min(0).mean(0)
    assert_near(improvement[best], sampled.flatten(), 0.01)
    assert model.latent.warp is None and model.latent.latent is model.latent


def test_leave_one_out_is_the_latent_models_mapped_back():
    model = warped_model()
    mean, variance, _ = model.latent.leave_one_out()
    u = torch.special.ndtri((torch.arange(20000, dtype=X.dtype)[:, None] + 0.5) / 20000)
    expected = model.warp.inverse(mean + variance.sqrt() * u).mean(0)
    assert_near(model.leave_one_out().mean, expected, 0.01)
    assert_near(model.leave_one_out().residuals, Y[:, 0] - expected, 0.01)


def test_noise_or_the_option_turns_the_warp_off():
    for model in (AdaptiveKriging(X, Y, 0 * Y + 0.01), AdaptiveKriging(X, Y, warp=False)):
        assert model.fit().warp is None and model.latent is model
        assert_near(median(model, NEW), model.posterior(NEW).distribution.mean[:, None])
    assert_same_predictions(AdaptiveKriging(X, Y, 0 * Y).fit().latent, warped_model().latent)


def test_another_outcome_transform_turns_the_warp_off_and_says_so():
    with pytest.warns(UserWarning, match="warp is off.* Log") as caught:
        model = AdaptiveKriging(X, -Y, outcome_transform=Log()).fit()
    assert caught[0].filename == __file__
    assert_near(model.posterior(X).mean, -Y, 1e-5)


@pytest.mark.parametrize("name", ["plain", "transformed"])
def test_conditioning_holds_the_warp_and_updates_the_latent_model(name):
    model, values = BUILDERS[name]().fit(), torch.stack([Y.max() + 0.1, 3 * Y.min()]).view(2, 1)
    conditioned = model.condition_on_observations(NEW[:2], values)
    assert all(map(torch.equal, conditioned.warp, model.warp))
    assert_near(conditioned.posterior(NEW[:2]).mean, values, 1e-6)
    mean, covariance = moments(model.latent, NEW)
    gain = covariance[2:, :2] @ covariance[:2, :2].inverse()
    expected = mean[2:] + gain @ (model.warp.forward(values[:, 0]) - mean[:2])
    assert_near(conditioned.latent.posterior(NEW[2:]).mean[:, 0], expected, 1e-6)
    assert conditioned.fit().warp.best.item() == pytest.approx(values.max().item())


def test_fantasies_keep_the_warp_and_the_total_mean(model, kind):
    new = NEW.expand(2, -1, -1) if "batch" in kind else NEW
    fantasies = model.fantasize(new[..., :2, :], sampler(256))
    assert all(map(torch.equal, fantasies.warp, model.warp))
    expected = model.latent.posterior(new).mean
    assert_near(fantasies.latent.posterior(new).mean.mean(0).view_as(expected), expected, 0.01)


def test_copies_predict_the_same(model, kind):
    expected, file = model.posterior(NEW).variance, io.BytesIO()
    gradient(lambda x: model.latent.posterior(x).mean, NEW)
    torch.save(model, file)
    loaded = BUILDERS[kind]()
    loaded.latent.posterior(NEW)
    loaded.load_state_dict(model.state_dict())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (loaded, saved, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_near(other.posterior(NEW).variance, expected, 1e-7)
        assert_near(other.latent.posterior(NEW).mean, model.latent.posterior(NEW).mean, 1e-7)


def test_a_list_fits_and_predicts_as_its_members_do():
    both = ModelListGP(AdaptiveKriging(X, Y), Kriging(X, 1e-8 * wave(X)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both))
    members = warped_model(), Kriging(X, 1e-8 * wave(X)).fit()
    for i, member in enumerate(members):
        assert_near(both.posterior(NEW).mean[:, i], member.posterior(NEW).mean[:, 0])
        assert_near(both.posterior(NEW).variance[:, i], member.posterior(NEW).variance[:, 0])


def test_training_mode_scores_the_values_with_the_warps_jacobian():
    model = AdaptiveKriging(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_same_predictions(model.latent, warped_model().latent)
    log_width = model.hyperparameters.log_warp
    start = log_width.item()

    def expected(step):
        c, gaps, theta = math.exp(start + step), Y.max() - Y, model.theta.tolist()
        shear = torch.eye(2) + model.hyperparameters.shear.detach()
        warped = -c * (gaps / c).log1p()
        latent = oracle.kriging(X @ shear, warped, X[:1], theta, nu=float(model.nu))
        prior = -((math.log(c / gaps[gaps > 0].median()) - 1) ** 2) / 18
        return latent.log_likelihood - (gaps / c).log1p().sum().item() + prior

    at_the_mode = log_density(model)
    log_width.data += 1
    moved = log_density(model)
    assert (moved - at_the_mode).item() == pytest.approx(expected(1) - expected(0), rel=1e-5)
    assert moved < at_the_mode
    slope = (expected(1 + 1e-4) - expected(1 - 1e-4)) / 2e-4
    assert torch.autograd.grad(moved, log_width)[0].item() == pytest.approx(slope, rel=1e-4)


def test_follows_the_device_of_its_data(model, kind):
    X, Y = data_of(kind)
    options = {"maximize": kind != "minimised", "num_samples": 3 if "ensemble" in kind else None}
    new = NEW.expand(2, -1, -1) if "batch" in kind else NEW
    with only_cpu_tensors():
        guarded = AdaptiveKriging(X, Y, **options).fit()
        guarded.leave_one_out()
        guarded.condition_on_observations(new, steep(new)).latent.posterior(new)
        score = AlternatingKGCP(guarded, maximize=options["maximize"], X_pending=NEW[:2])
        gradient(score, NEW[2:, None, None])
        slopes = gradient(lambda x: guarded.posterior(x).variance, NEW)
        AdaptiveKriging(X, Y, **options).fit(start=guarded)
    assert_near(slopes, gradient(lambda x: model.posterior(x).variance, NEW), 1e-4)


@pytest.mark.parametrize("apart", [0.0, 1e-9])
def test_repeated_rows_predict_as_without_them(apart):
    more = torch.cat([X, X[:3] + apart])
    model = AdaptiveKriging(more, steep(more)).fit()
    assert_near(median(model, NEW), median(warped_model(), NEW), 1e-3)


def test_with_no_nugget_conflicting_rows_warn_and_are_averaged():
    with pytest.warns(UserWarning, match="Rows 4 and 16") as caught:
        model = AdaptiveKriging(
            torch.cat([X, X[[4]]]), torch.cat([Y, Y[[4]] - 0.5]), nugget=0
        ).fit()
    assert caught[0].filename == __file__
    assert_near(model.posterior(X[[4]]).mean, Y[[4]] - 0.25, 1e-5)


@pytest.mark.parametrize("shape", ["plane", "parabola"])
def test_very_smooth_data(shape):
    axis = torch.linspace(0, 1, 7 if shape == "plane" else 40, dtype=torch.float64)
    X = torch.cartesian_prod(axis, axis) if shape == "plane" else axis[:, None]

    def f(X):
        return X[:, :1] - 2 * X[:, 1:] if shape == "plane" else -((X - 0.3) ** 2)

    model, new = AdaptiveKriging(X, f(X)).fit(), points(100, X.shape[1])
    assert_near(model.posterior(X).mean, f(X), 1e-6)
    assert_near(model.posterior(new).mean, f(new), 1e-3)
    assert (model.posterior(new).variance > 0).all()
    assert gradient(lambda x: model.posterior(x).variance, X).isfinite().all()
    assert gradient(AlternatingKGCP(model), torch.cat([X, new])[:, None]).isfinite().all()


@pytest.mark.parametrize("n", [1, 12])
@pytest.mark.parametrize("value", [0.0, 7e-12])
def test_constant_values_lead_away_from_the_data(n, value):
    model = AdaptiveKriging(X[:n], torch.full_like(Y[:n], value)).fit()
    assert_near(median(model, NEW), torch.full_like(NEW[:, :1], value))
    near, far = AlternatingKGCP(model)(torch.stack([X[:1] + 0.001, X[:1] + 1]))
    assert near < far
