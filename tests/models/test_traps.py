"""What a BoTorch loop may do to a model or an acquisition function, and must get away with."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import Standardize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

import kgdet
from kgdet import AdaptiveKriging, AlternatingKGCP, Kriging, LogKGCP, qAlternatingKGCP
from tests.integrations.models import BOUNDS, points

pytestmark = pytest.mark.usefixtures("seeded_torch")

X, NEW = points(20, 0), points(9, 1)
STEEP = -(25 * (X - 0.4).square().sum(-1, keepdim=True) + 3 * (20 * X[:, :1]).sin()).exp()
FIRST = GenericMCObjective(lambda Y, X=None: Y[..., 0])


def bowl(X):
    return -(X - 0.37).square().sum(-1, keepdim=True)


def sampler():
    return SobolQMCNormalSampler(torch.Size([64]), seed=0)


@pytest.mark.parametrize(
    "build",
    [
        lambda model: stock.LogExpectedImprovement(model, STEEP.max()),
        lambda model: stock.UpperConfidenceBound(model, 4.0),
        lambda model: stock.qUpperConfidenceBound(model, 4.0, sampler()),
    ],
)
def test_a_class_that_assumes_a_gaussian_gets_the_latent_model(build):
    model = AdaptiveKriging(X, STEEP).fit()
    assert_close(build(model)(NEW[:, None]), build(model.latent)(NEW[:, None]))


def test_its_threshold_stays_in_the_units_of_the_values():
    model = AdaptiveKriging(X, STEEP).fit()
    level = model.posterior(NEW[:1]).quantile(torch.tensor(0.3)).squeeze()
    assert level < STEEP.max()
    assert stock.ProbabilityOfImprovement(model, level)(NEW[:1]).item() == pytest.approx(0.7)
    assert_close(stock.PosteriorMean(model)(X[:, None]), STEEP[:, 0], rtol=1e-5, atol=0)


def test_it_is_refused_where_the_units_matter():
    model = AdaptiveKriging(X, STEEP).fit()
    both = AdaptiveKriging(X, STEEP.repeat(1, 2), maximize=[True, True])
    doubled = ScalarizedPosteriorTransform(X.new_tensor([2.0]))
    for build in (
        lambda: stock.qUpperConfidenceBound(model, 4.0, objective=FIRST),
        lambda: stock.UpperConfidenceBound(model, 4.0, doubled),
        lambda: stock.analytic.LogConstrainedExpectedImprovement(both, 0.0, 0, {1: (-5.0, None)}),
    ):
        with pytest.raises(UnsupportedError, match=r"\.latent"):
            build()


def test_no_class_of_botorch_is_changed_and_a_list_still_takes_a_normal_sampler():
    program = """
from botorch.models import ModelListGP
from botorch.posteriors import PosteriorList
before = [dict(vars(each)) for each in (PosteriorList, ModelListGP)]
from kgdet import AdaptiveKriging
assert before == [dict(vars(each)) for each in (PosteriorList, ModelListGP)]
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    listed = ModelListGP(AdaptiveKriging(X, STEEP).fit(), Kriging(X, bowl(X)).fit())
    for each in (listed, copy.deepcopy(listed), pickle.loads(pickle.dumps(listed))):
        assert_close(
            sampler()(each.posterior(X))[0], torch.cat([STEEP, bowl(X)], -1), rtol=0.01, atol=1e-3
        )


@pytest.mark.parametrize("options", [{}, {"warp": False}, {"nugget": "mle"}])
@pytest.mark.parametrize("kind", [LogKGCP, qAlternatingKGCP])
def test_a_direction_that_only_the_model_has_is_refused(kind, options):
    model = AdaptiveKriging(X, -STEEP, maximize=False, **options)
    with pytest.raises(ValueError, match="same direction"):
        kind(model)
    assert kind(model, maximize=False)(NEW[:, None]).isfinite().all()


def test_a_matrix_gets_a_score_for_each_row():
    score = LogKGCP(Kriging(X, bowl(X)).fit())
    assert_close(score(NEW), score(NEW[:, None]))


def failing(X):
    return bowl(X).masked_fill(X[..., :1] > 0.8, -1e12)


@pytest.mark.parametrize("options", [{}, {"warp": False}, {"num_samples": 3}])
def test_penalties_are_kept_and_do_not_reach_the_true_values(options):
    model, works = AdaptiveKriging(X, failing(X), **options).fit(), X[:, 0] <= 0.8
    inside, loaded = 0.6 * NEW, AdaptiveKriging(X, failing(X), **options)
    loaded.load_state_dict(model.state_dict())
    more = model.condition_on_observations(NEW, failing(NEW))
    for each in (model, loaded, more, pickle.loads(pickle.dumps(model))):
        assert (each.posterior(inside).mean - bowl(inside)).abs().max() < 2e-3
        assert (each.posterior(X[~works]).mean / -1e12 - 1).abs().max() < 1e-6
    paths = draw_matheron_paths(model, torch.Size([2]))
    assert (paths(X[~works]) < -9e11).all()
    x = (X[~works][:2, None] - 0.02).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model.latent.posterior(x).mean, x, rtol=1e-3)
    assert model.leave_one_out().residuals[..., ~works].max() < -9e11


def test_each_column_has_its_own_penalties():
    Y = torch.cat([failing(X), -failing(X.flip(-1)), bowl(X)], -1)
    model = AdaptiveKriging(X, Y, maximize=[True, False, None]).fit()
    assert_close(model.posterior(X).mean, Y, rtol=1e-6, atol=1e-6)
    inside = 0.6 * NEW
    assert (model.posterior(inside).mean.abs() + bowl(inside)).abs().max() < 2e-3
    assert_close(
        model.subset_output([1]).posterior(NEW).median, model.posterior(NEW).median[:, 1:2]
    )


@pytest.mark.slow
def test_a_loop_among_penalties_gains_its_digits():
    regrets = []
    for seed in range(3):
        x = points(10, seed)
        for _ in range(16):
            score = AlternatingKGCP(AdaptiveKriging(x, failing(x)).fit())
            effort = {"raw_samples": 256, "retry_on_optimization_warning": False}
            x = torch.cat([x, optimize_acqf(score, BOUNDS, 1, 4, **effort)[0]])
        regrets.append(-failing(x).max())
    assert np.median(regrets) < 1e-5


def test_too_many_points_are_refused_at_once():
    model, many = Kriging(X, bowl(X)), torch.rand(40_000, 2, dtype=torch.float64)
    for overflow in (
        lambda: model.condition_on_observations(many, bowl(many)),
        lambda: model.set_train_data(many, bowl(many)[:, 0], strict=False),
        lambda: LogKGCP(model, X_pending=many),
        lambda: qAlternatingKGCP(model, X_pending=many),
        lambda: kgdet.Optimizer([(0, 1)]).ask(20_000),
    ):
        with pytest.raises(ValueError, match="past the limit"):
            overflow()


@pytest.mark.parametrize("size", [1e-18, 1e-25, 1e20])
def test_a_scale_that_the_dtype_cannot_carry_is_named(size):
    with pytest.raises(ValueError, match=r"(scale|in row \d+).*float64"):
        AdaptiveKriging(X.float(), size * bowl(X).float())
    with pytest.raises(ValueError, match="row 3"):
        AdaptiveKriging(X, bowl(X).index_fill(0, torch.tensor(3), -sys.float_info.max))


@pytest.mark.parametrize("size", [1e-13, 1e15])
@pytest.mark.parametrize("kind", [LogKGCP, qAlternatingKGCP])
def test_the_scales_that_it_can_carry_are_finite(kind, size):
    model = AdaptiveKriging(X.float(), size * (7 * X[:, :1]).sin().float()).fit()
    x = NEW[:, None].float().requires_grad_()
    assert torch.autograd.grad(kind(model)(x).sum(), x)[0].isfinite().all()


def test_nothing_moves_with_the_callers_tensors_and_the_noise_is_the_nuggets():
    x, Y = X.clone(), bowl(X)
    model = Kriging(x, Y).fit()
    before = model.posterior(NEW).mean
    x.neg_(), Y.neg_()
    assert_close(model.posterior(NEW).mean, before)
    with pytest.raises(UnsupportedError, match="nugget"):
        model.likelihood.noise = 0.1


def test_the_batch_class_may_be_built_in_inference_mode():
    with torch.inference_mode():
        model = AdaptiveKriging(X, torch.cat([bowl(X), X[:, :1] - 0.5], -1)).fit()
        score = qAlternatingKGCP(model, X + 0, objective=FIRST, constraints=[lambda Y: Y[..., 1]])
    effort = {"raw_samples": 16, "retry_on_optimization_warning": False}
    assert optimize_acqf(score, BOUNDS, 2, 2, options={"maxiter": 5}, **effort)[1].isfinite()


MODELS = {
    "plain": lambda: Kriging(X, STEEP.neg().log(), nugget=0.01),
    "columns": lambda: Kriging(X, X.sin(), outcome_transform=Standardize(2), num_samples=2),
    "list": lambda: ModelListGP(Kriging(X, STEEP, theta=90.0), Kriging(X, -STEEP, theta=90.0)),
    "warped": lambda: AdaptiveKriging(X, bowl(X)),
}


@pytest.mark.parametrize("name", MODELS)
def test_many_points_have_the_posterior_that_few_have(name):
    model, many = MODELS[name](), points(300, 2).requires_grad_()
    whole, part = (model.posterior(x, observation_noise=True) for x in (many, many[:5]))
    assert_close(whole.mean[..., :5, :], part.mean)
    assert_close(whole.variance[..., :5, :], part.variance)
    drawn = SobolQMCNormalSampler(torch.Size([512]))(whole)
    assert_close(drawn.std(0), whole.variance.sqrt(), rtol=0.25, atol=0)
    assert torch.autograd.grad(drawn.std(0).sum(), many)[0].abs().sum() > 0


@pytest.mark.parametrize("name", MODELS)
def test_variances_need_no_covariance(name):
    many = torch.rand(200_000, 2, dtype=torch.float64)  # whose covariance would take 320 GB
    assert (MODELS[name]().posterior(many).variance >= 0).all()
