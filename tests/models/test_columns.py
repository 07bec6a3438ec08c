"""A model of several columns is, in all that it does, the models of each column alone."""

import pickle
from functools import cache

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize, Standardize
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from kgdet import AdaptiveKriging, Kriging, LogConstrainedKGCP, LogKGCP
from tests.devices import only_cpu_tensors
from tests.gp.samples import THETA, data, points, steep, wave

pytestmark = pytest.mark.filterwarnings("ignore:.*model.latent")

X, NEW = data(14)[0], points(5, 2, 2)
UNITS = torch.tensor([1.0, 1e-7, 1e5], dtype=torch.float64)
DIRECTIONS = [True, None, False]


def f(X):
    return torch.cat([steep(X), wave(2 * X.flip(-1)), 40 - steep(1 - X)], -1) * UNITS


Y = f(X)
NOISE = (0.05 * UNITS * (1 + X[:, :1])) ** 2


def transforms(m):
    return {"input_transform": Normalize(2), "outcome_transform": Standardize(m)}


# Each builds the model of the columns in a slice.
KINDS = {
    "plain": lambda c: Kriging(X, Y[:, c]),
    "adaptive": lambda c: AdaptiveKriging(X, Y[:, c], warp=c == slice(None)),
    "warped": lambda c: AdaptiveKriging(X, Y[:, c], maximize=DIRECTIONS[c]),
    "transformed": lambda c: AdaptiveKriging(
        X, Y[:, c], maximize=DIRECTIONS[c], **transforms(len(UNITS[c]))
    ),
    "logarithm": lambda c: Kriging(X, Y[:, c].abs(), outcome_transform=Log(), theta=THETA),
    "known noise": lambda c: Kriging(X, Y[:, c], NOISE[:, c]),
    "nugget": lambda c: Kriging(X, Y[:, c], nugget=1e-3, theta=THETA, trend="linear"),
    "given ensemble": lambda c: Kriging(X, Y[:, c], theta=[THETA, [20.0, 7.0]]),
    "noisy ensemble": lambda c: Kriging(X, Y[:, c], NOISE[:, c], theta=[THETA, [20.0, 7.0]]),
    "batch": lambda c: Kriging(torch.stack([X, 1 - X]), torch.stack([Y, -Y])[..., c]),
    "sampled": lambda c: AdaptiveKriging(
        X, Y[:, c], maximize=DIRECTIONS[c], num_samples=2, **transforms(len(UNITS[c]))
    ),
}
kinds = pytest.mark.parametrize("kind", KINDS)


@cache
def whole(kind):
    return KINDS[kind](slice(None)).fit()


@cache
def singles(kind):
    """Samples of θ differ from fit to fit, so that kind's columns are taken from the whole."""
    if kind == "sampled":
        return [whole(kind).subset_output([i]) for i in range(3)]
    return [KINDS[kind](slice(i, i + 1)).fit() for i in range(3)]


def new_points(kind):
    return NEW.unsqueeze(1) if kind == "batch" else NEW


def assert_columns(joined, each, rtol=2e-3):
    assert joined.shape == (*each[0].shape[:-1], len(each))
    for column, single in zip(joined.split(1, -1), each, strict=True):
        assert_close(column, single, rtol=rtol, atol=rtol * float(single.abs().max()))


def assert_same_posteriors(model, each, new, **options):
    joined = model.latent.posterior(new, **options)
    each = [single.latent.posterior(new, **options) for single in each]
    assert_columns(joined.mean, [p.mean for p in each])
    assert_columns(joined.variance, [p.variance for p in each])


@kinds
def test_each_column_predicts_as_its_own_fit(kind):
    model, each, new = whole(kind), singles(kind), new_points(kind)
    assert (model.num_outputs, model.batch_shape) == (3, each[0].batch_shape)
    for noise in (False, True):
        assert_same_posteriors(model, each, new, observation_noise=noise)
    assert_columns(model.posterior(new).mean, [m.posterior(new).mean for m in each], 2e-2)
    assert_columns(model.marginals(new)[0], [m.marginals(new)[0][..., None] for m in each], 2e-2)
    left_out = [m.latent.leave_one_out().residuals[..., None] for m in each]
    assert_columns(model.latent.leave_one_out().residuals, left_out)
    chosen = model.posterior(new, output_indices=[2, 0]).mean
    assert_columns(chosen, [model.posterior(new).mean[..., [i]] for i in (2, 0)], 1e-6)


@kinds
def test_conditioning_and_fantasies(kind):
    model, each, more, new = whole(kind), singles(kind), points(2, 2, seed=7), new_points(kind)
    values = f(more).abs() if kind == "logarithm" else f(more)
    conditioned = [m.condition_on_observations(more, values[:, [i]]) for i, m in enumerate(each)]
    assert_same_posteriors(model.condition_on_observations(more, values), conditioned, new)

    def fantasy(model):
        return model.fantasize(new, SobolQMCNormalSampler(torch.Size([4]), seed=0))

    assert fantasy(model).batch_shape == fantasy(each[0]).batch_shape
    if kind != "logarithm":  # whose variance depends on the draw
        variances = [fantasy(m).latent.posterior(more).variance for m in each]
        assert_columns(fantasy(model).latent.posterior(more).variance, variances, 1e-2)


@pytest.mark.parametrize("kind", ["plain", "transformed", "given ensemble", "sampled"])
def test_draws_and_paths_interpolate(kind):
    model, sampler = whole(kind), SobolQMCNormalSampler(torch.Size([4]), seed=0)
    paths = get_matheron_path_model(model, torch.Size([4]))
    for draws in (sampler(model.posterior(X)), paths(X)):
        assert draws.shape == (4, *model.batch_shape, *Y.shape)
        assert_columns(draws, Y.expand_as(draws).split(1, -1), 1e-4)


def test_draws_have_each_columns_covariance_and_no_other():
    posterior = whole("plain").posterior(NEW[0])
    draws = SobolQMCNormalSampler(torch.Size([4096]), seed=0)(posterior) / UNITS
    blocks = [m.posterior(NEW[0]).mvn.covariance_matrix for m in singles("plain")]
    expected = torch.block_diag(*(b / unit**2 for b, unit in zip(blocks, UNITS, strict=True)))
    s = expected.diag().sqrt()
    scale = s * s[:, None]
    assert_close(draws.mT.flatten(1).T.cov() / scale, expected / scale, atol=0.02, rtol=0)
    assert_close(posterior.mvn.covariance_matrix, torch.block_diag(*blocks), rtol=2e-3, atol=0)


@kinds
def test_saving(kind):
    model, new = whole(kind), new_points(kind)
    loaded = KINDS[kind](slice(None))
    loaded.load_state_dict(model.state_dict())
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        assert_columns(copy.posterior(new).mean, model.posterior(new).mean.split(1, -1), 1e-7)


@pytest.mark.parametrize("kind", ["adaptive", "transformed", "sampled"])
def test_closed_forms_take_a_column(kind):
    model, listed = whole(kind), ModelListGP(*singles(kind))
    first = ScalarizedPosteriorTransform(torch.tensor([1.0, 0, 0], dtype=torch.float64))
    for build in (
        lambda model: LogKGCP(model, posterior_transform=first),
        lambda model: LogConstrainedKGCP(model, None, 0, {1: (0.0, None), 2: (None, 4.3e6)}),
    ):
        assert_close(build(model)(NEW[:, :1]), build(listed)(NEW[:, :1]), rtol=2e-2, atol=2e-2)


def test_the_stock_fit_and_a_warm_start():
    model = KINDS["warped"](slice(None))
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).train()
    assert mll(model(*model.train_inputs), model.train_targets).isfinite().all()
    assert model.maximize == DIRECTIONS
    assert_same_posteriors(model, singles("warped"), NEW)
    more = data(17)[0]
    warm = AdaptiveKriging(more, f(more), maximize=DIRECTIONS).fit(start=model)
    assert_columns(warm.posterior(more).mean, f(more).split(1, -1), 1e-6)


@pytest.mark.slow
def test_columns_follow_the_device():
    with only_cpu_tensors():
        model = AdaptiveKriging(X, Y, maximize=DIRECTIONS).fit()
        draws = model.condition_on_observations(NEW[0], Y[:2]).posterior(NEW[0]).rsample()
    assert_columns(draws[0], Y[:2].split(1, -1), 1e-4)


def test_many_columns_take_over_the_estimates_of_one():
    single, gains = singles("adaptive")[1], torch.linspace(1, 9, 1000, dtype=torch.float64)
    model = AdaptiveKriging(X, Y[:, [1]] * gains).eval()
    estimates = single.hyperparameters.current().map(lambda v, _: v.expand(1000, *v.shape))
    model.hyperparameters.store(estimates, model.observations())
    posterior, expected = model.posterior(NEW), single.posterior(NEW)
    assert_close(posterior.mean / gains, expected.mean.expand(5, 2, 1000), rtol=1e-6, atol=0)
    assert_close(posterior.variance, expected.variance * gains**2, rtol=1e-6, atol=0)


@pytest.mark.parametrize("maximize", [[True], [True, None, "min"], "max"])
def test_directions_must_match_the_columns(maximize):
    with pytest.raises(ValueError, match="3 columns: give True, False or None for each"):
        AdaptiveKriging(X, Y, maximize=maximize)
