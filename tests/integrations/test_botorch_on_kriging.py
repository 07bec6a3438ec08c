"""BoTorch's acquisition functions, transforms and tools on Kriging."""

import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    PosteriorMean,
    UpperConfidenceBound,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import Expectation
from botorch.cross_validation import loo_cv
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import IIDNormalSampler, SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.utils.warnings import NumericalWarning
from numpy.testing import assert_allclose

from kgdet import KGCP, AdaptiveKriging, Kriging, LogKGCP
from tests.integrations import models
from tests.integrations.models import (
    BOUNDS,
    THETA,
    TRAIN_X,
    TRAIN_Y,
    belief,
    grid,
    improvement,
    moments,
    points,
    scores,
    tensor,
)

X = points(8, seed=1)
NEW_X = tensor([[0.3, 0.5], [0.8, 0.1]])
ENSEMBLE = [THETA, [12.0, 8.0], [2.0, 9.0]]
EFFORT = {"num_restarts": 3, "raw_samples": 64, "retry_on_optimization_warning": False}


def transforms():
    normalize = Normalize(2, bounds=tensor([[-1, -2], [1, 3]]))
    return {"input_transform": normalize, "outcome_transform": Standardize(1)}


def build(kind, train_X=TRAIN_X, train_Y=3 + 2 * TRAIN_Y):
    theta = tensor(ENSEMBLE if "ensemble" in kind else THETA)
    if "transformed" in kind:
        return Kriging(train_X, train_Y, theta=theta * tensor([2, 5]) ** 2, **transforms())
    return Kriging(train_X, train_Y, theta=theta)


kinds = pytest.mark.parametrize(
    "kind", ["plain", "transformed", "ensemble", "transformed ensemble"]
)
# BoTorch's qKnowledgeGradient fails on ensembles, its own included.
single = pytest.mark.parametrize("kind", ["plain", "transformed"])
BEST = (3 + 2 * TRAIN_Y).max()


def sampler(n):
    return SobolQMCNormalSampler(torch.Size([n]), seed=0)


def optima(acquisition, q, options):
    """Yield what a few searches reach, since one in ten settles on a lower peak."""
    for _ in range(4):
        yield optimize_acqf(acquisition, BOUNDS, q=q, options=options, **EFFORT)[1]


def assert_same_belief(model, other, atol=1e-9):
    for found, expected in zip(belief(model, X), belief(other, X), strict=True):
        assert_allclose(found, expected, atol=atol)


@kinds
def test_analytic_acquisition_functions_follow_their_formulas(kind):
    model = build(kind)
    mean, s = moments(model, X)
    ei = improvement(mean - float(BEST), s).mean(axis=0)
    assert_allclose(np.exp(scores(LogExpectedImprovement(model, BEST), X)), ei, atol=1e-12)
    assert_allclose(scores(UpperConfidenceBound(model, beta=4.0), X), (mean + 2 * s).mean(axis=0))


@kinds
def test_monte_carlo_improvements_equal_the_analytic_one_without_noise(kind):
    model = build(kind)
    expected = np.exp(scores(LogExpectedImprovement(model, BEST), X))
    for acquisition in (
        qLogExpectedImprovement(model, BEST, sampler(1024)),
        qLogNoisyExpectedImprovement(model, TRAIN_X, sampler(1024)),
    ):
        assert_allclose(np.exp(scores(acquisition, X)), expected, atol=0.02 * expected.max())


@kinds
def test_joint_batches_beat_random_ones(kind):
    model = build(kind)
    for acquisition in (
        qLogExpectedImprovement(model, BEST, sampler(32)),
        qLogNoisyExpectedImprovement(model, TRAIN_X, sampler(32), X_pending=NEW_X),
    ):
        bar = acquisition(torch.rand(200, 2, 2, dtype=torch.float64)).quantile(0.99)
        assert any(value > bar for value in optima(acquisition, 2, {"maxiter": 25}))


@single
def test_one_shot_knowledge_gradient_is_kgcp_when_it_chooses_among_evaluated_points(kind):
    model, x, n = build(kind), tensor([[0.4, 0.5]]), 512
    incumbent = TRAIN_X[TRAIN_Y.argmax()]
    acquisition = qKnowledgeGradient(model, n, sampler(n))
    draws = sampler(n)(model.posterior(x)).view(n, 1)
    recommended = torch.where(draws > BEST, x, incumbent)
    best_after = acquisition(torch.cat([x, recommended])[None]).item()
    gain = best_after - max(float(BEST), model.posterior(x).mean.item())
    assert gain == pytest.approx(scores(KGCP(model), x)[0], rel=0.02)


@single
@pytest.mark.filterwarnings("ignore:Unknown solver options")
def test_optimising_the_one_shot_knowledge_gradient_beats_the_best_mean(kind):
    model = build(kind)
    options = {"maxiter": 20, "num_inner_restarts": 2, "raw_inner_samples": 32}
    acquisition = qKnowledgeGradient(model, 8, sampler(8))
    bar = scores(PosteriorMean(model), grid(21)).max() + 0.02
    assert any(value > bar for value in optima(acquisition, 1, options))


@pytest.mark.parametrize("options", [{}, {"num_samples": 3}, {"nugget": "mle"}])
def test_fit_gpytorch_mll_is_fit(options):
    model, other, unfitted = (Kriging(TRAIN_X, TRAIN_Y, **transforms(), **options) for _ in "abc")
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert not mll.training
    assert not torch.allclose(model.theta, unfitted.theta, rtol=0.05)
    assert_same_belief(model, other.fit())


@pytest.mark.filterwarnings("ignore:A not p.d., added jitter")
def test_a_model_list_fits_and_predicts_as_its_members_do():
    outputs = [models.hill(TRAIN_X), models.load(TRAIN_X)]
    model = ModelListGP(*(Kriging(TRAIN_X, Y) for Y in outputs))
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    (m0, c0), (m1, c1) = (belief(Kriging(TRAIN_X, Y).fit(), X) for Y in outputs)
    transform = ScalarizedPosteriorTransform(tensor([-2.0, 0.5]))
    mean, covariance = belief(model, X, transform)
    assert_allclose(mean, 0.5 * m1 - 2 * m0, atol=1e-9)
    assert_allclose(covariance, 4 * c0 + 0.25 * c1, atol=1e-9)

    best = (0.5 * outputs[1] - 2 * outputs[0]).max()
    gap, s = mean[0] - float(best), np.diagonal(covariance[0]) ** 0.5
    found = scores(KGCP(model, posterior_transform=transform), X)
    assert_allclose(found, models.kgcp(gap, s), atol=1e-9)
    sampled = qLogNoisyExpectedImprovement(
        model, TRAIN_X, sampler(1024), posterior_transform=transform
    )
    ei = improvement(gap, s)
    assert ei.max() > 1e-3
    assert_allclose(np.exp(scores(sampled, X)), ei, atol=0.02 * ei.max())


def test_transforms_change_nothing_but_units():
    assert_same_belief(build("transformed"), build("plain"))
    assert_same_belief(build("transformed ensemble"), build("ensemble"))
    learned = Kriging(TRAIN_X, TRAIN_Y, None, Normalize(2), Standardize(1)).fit()
    assert_same_belief(learned, Kriging(TRAIN_X, TRAIN_Y).fit(), atol=1e-4)


@kinds
def test_conditioning_is_the_gaussian_update(kind):
    model, new_Y, n = build(kind), tensor([[5.0], [1.0]]), len(X)
    mean, covariance = belief(model, torch.cat([X, NEW_X]))
    gain = covariance[:, :n, n:] @ np.linalg.inv(covariance[:, n:, n:])
    found = belief(model.condition_on_observations(NEW_X, new_Y), X)
    shift = gain @ (new_Y.numpy() - mean[:, n:, None])
    assert_allclose(found[0], mean[:, :n] + shift[..., 0], atol=1e-8)
    assert_allclose(found[1], covariance[:, :n, :n] - gain @ covariance[:, n:, :n], atol=1e-8)
    assert_same_belief(model, build(kind))


@kinds
def test_fantasies_keep_the_total_mean_and_variance(kind):
    model = build(kind)
    mean, s = moments(model, X)
    posterior = model.fantasize(NEW_X, sampler(512)).posterior(X)
    means, variances = (part.view(512, -1, len(X)) for part in (posterior.mean, posterior.variance))
    assert_allclose(means.mean(0), mean, atol=0.01)
    assert_allclose(means.var(0) + variances.mean(0), s**2, rtol=0.03)
    assert_allclose(variances[0], moments(model, X, pending=NEW_X)[1] ** 2, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Component models of ModelListGP have different batch")
def test_a_model_list_conditions_and_fantasizes():
    model = ModelListGP(build("plain"), build("transformed", train_Y=models.load(TRAIN_X))).eval()
    Y = tensor([[5.0, 0.0], [1.0, 2.0]])
    conditioned = model.condition_on_observations([NEW_X] * 2, Y)
    # ModelListGP itself adds a batch dimension when a member has Standardize.
    assert_allclose(conditioned.posterior(NEW_X).mean.squeeze(0), Y, atol=1e-8)
    fantasies = model.fantasize(NEW_X, sampler(256)).posterior(NEW_X)
    assert_allclose(fantasies.mean.var(0), model.posterior(NEW_X).variance, rtol=0.05)
    assert fantasies.distribution.covariance_matrix.abs().max() < 1e-8


def test_batched_data_are_separate_models():
    train_X = torch.stack([TRAIN_X, points(9, seed=2)])
    train_Y = torch.stack([models.hill(train_X[0]), 50 * models.load(train_X[1])])
    standardize = Standardize(1, batch_shape=torch.Size([2]))
    model = Kriging(train_X, train_Y, outcome_transform=standardize)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    each = X[:, None].expand(-1, 2, -1)
    for i in range(2):
        assert_allclose(model.theta[i], Kriging(train_X[i], train_Y[i]).fit().theta, rtol=0.05)
        alone = Kriging(train_X[i], train_Y[i], theta=model.theta[i])
        assert_allclose(belief(model, X)[0][i], belief(alone, X)[0][0], atol=1e-8)
        for policy in (LogKGCP, lambda m: UpperConfidenceBound(m, beta=4.0)):
            assert_allclose(scores(policy(model), each)[:, i], scores(policy(alone), X), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"num_samples": 3}, {"nugget": "mle"}, {"train_Yvar": torch.full_like(TRAIN_Y, 0.01)}],
)
def test_copies_made_after_a_prediction_predict_the_same(options):
    model, blank = (Kriging(TRAIN_X, 3 + TRAIN_Y, **transforms(), **options) for _ in "ab")
    model.fit().posterior(X.clone().requires_grad_())
    assert not np.allclose(belief(blank, X)[0], belief(model, X)[0], atol=1e-3)
    blank.load_state_dict(model.state_dict())
    for other in (blank, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_same_belief(other, model)


def test_the_factor_follows_new_data_and_a_new_dtype():
    model = build("plain")
    model.posterior(X)
    model.set_train_data(NEW_X, tensor([1.0, 4.0]), strict=False)
    assert_same_belief(model, build("plain", NEW_X, tensor([[1.0], [4.0]])))
    mean = model.to(torch.float32).posterior(NEW_X.float()).mean
    assert mean.dtype == torch.float32
    assert_allclose(mean, [[1.0], [4.0]], rtol=1e-5)


@kinds
def test_samples_at_repeated_training_points_are_the_data(kind):
    samples = sampler(8)(build(kind).posterior(TRAIN_X.repeat(2, 1)))
    assert (samples - (3 + 2 * TRAIN_Y).repeat(2, 1)).abs().max() < 1e-5


def test_an_ensembles_mixture_variance_survives_an_offset():
    plain, shifted = (build("ensemble", train_Y=TRAIN_Y + c).posterior(X) for c in (0, 1e8))
    assert_allclose(shifted.mixture_variance, plain.mixture_variance, rtol=1e-5)


@kinds
def test_loo_cv_is_refused_with_the_remedy(kind):
    with pytest.raises(UnsupportedError, match="leave_one_out"):
        loo_cv(build(kind).eval())


@kinds
def test_a_posterior_transform_puts_no_floor_under_the_variance(kind):
    model, transform = (
        build(kind, train_Y=1e-7 * TRAIN_Y),
        ScalarizedPosteriorTransform(tensor([-2])),
    )
    variance = model.posterior(X, posterior_transform=transform).variance
    assert_allclose(variance, 4e-14 * build(kind, train_Y=TRAIN_Y).posterior(X).variance)


def test_a_model_list_warns_of_its_floor_which_our_classes_avoid():
    tiny = build("plain", train_Y=1e-8 * TRAIN_Y)
    both = ModelListGP(tiny, build("plain"))
    with pytest.warns(NumericalWarning, match="up to 1e-10"):  # GPyTorch's own
        assert both.posterior(X).variance.min() == 1e-10
    first = ScalarizedPosteriorTransform(tensor([1, 0]))
    assert_allclose(scores(KGCP(both, posterior_transform=first), X), scores(KGCP(tiny), X))


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_noisy_improvement_under_input_perturbation_matches_sampling(scale):
    shifts = tensor([[0.0, 0.0], [0.05, 0.0], [0.0, -0.05]])  # the first repeats the data
    model = Kriging(TRAIN_X, scale * TRAIN_Y, None, InputPerturbation(shifts), theta=THETA)
    many = IIDNormalSampler(torch.Size([20000]), seed=0)
    score = qLogNoisyExpectedImprovement(
        model, TRAIN_X, many, Expectation(3), tau_relu=1e-6 * scale
    )
    X = TRAIN_X[TRAIN_Y.argmax()] + 0.3 * (points(8, seed=1) - 0.5)
    shifted = (torch.cat([TRAIN_X, X])[:, None] + shifts).view(-1, 2)
    draws = sampler(2048)(build("plain", train_Y=TRAIN_Y).posterior(shifted))
    old, new = draws.view(2048, -1, 3).mean(-1).split([len(TRAIN_X), len(X)], -1)
    expected = (new - old.amax(-1, keepdim=True)).clamp_min(0).mean(0)
    assert_allclose(np.exp(scores(score, X)) / scale, expected, atol=0.05 * expected.max())


def test_input_perturbation_turns_the_warp_off_and_says_so():
    with pytest.warns(UserWarning, match="warp is off.* InputPerturbation"):
        model = AdaptiveKriging(TRAIN_X, TRAIN_Y, None, InputPerturbation(0.1 * NEW_X)).fit()
    score = qLogNoisyExpectedImprovement(model, TRAIN_X, sampler(32), Expectation(2))
    assert np.isfinite(scores(score, X)).all()
