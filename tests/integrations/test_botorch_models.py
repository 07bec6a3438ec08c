"""kgdet's acquisition functions on BoTorch's models."""

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import GenericDeterministicModel, ModelListGP, SingleTaskGP
from botorch.models.transforms import Standardize
from numpy.testing import assert_allclose
from scipy.stats import norm

from kgdet import (
    KGCP,
    ExpectedDecrement,
    Kriging,
    LogConstrainedKGCP,
    LogKGCP,
    NoisyKGCP,
    NormKGCP,
    SoftKGCP,
)
from tests.integrations import models
from tests.integrations.models import (
    THETA,
    TRAIN_X,
    TRAIN_Y,
    belief,
    improvement,
    kgcp,
    moments,
    points,
    scores,
    tensor,
)

MODELS = {
    "plain": (models.plain_gp, None),
    "transformed": (models.transformed_gp, None),
    "mixed": (models.mixed_gp, None),
    "saas": (models.saas_gp, None),
    "list": (models.list_gp, ScalarizedPosteriorTransform(tensor([1.0, -0.5]), offset=3.0)),
}

# Each class with its options, and its score as a function of EI and ED.
POLICIES = {
    KGCP: ({}, np.minimum),
    LogKGCP: ({"smoothing": 0.0}, np.minimum),
    ExpectedDecrement: ({}, lambda ei, ed: ed),
    SoftKGCP: ({"k": 30.0}, lambda ei, ed: -np.logaddexp(-30 * ei, -30 * ed) / 30),
    NormKGCP: ({"a": -2}, lambda ei, ed: ei * ed / np.hypot(ei, ed)),
}
PENDING = tensor([[0.3, 0.5], [0.8, 0.1]])


def setting(name):
    """Return a model, its transform, and training, test and pending points that suit it."""
    build, transform = MODELS[name]
    sets = [TRAIN_X.clone(), points(12, seed=1), PENDING.clone()]
    if name == "mixed":
        for X in sets:
            X[:, 1].round_()
    return build(), transform, *sets


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("with_pending", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_scores_follow_the_textbook_formulas(name, with_pending, maximize):
    model, transform, train_X, X, pending = setting(name)
    pending = pending if with_pending else None
    sign = 1 if maximize else -1
    known = train_X if pending is None else torch.cat([train_X, pending])
    best = (sign * belief(model, known, transform)[0]).max(axis=1, keepdims=True)
    mean, s = moments(model, X, transform, pending)
    ei, ed = improvement(sign * mean - best, s), improvement(best - sign * mean, s)
    for policy, (options, formula) in POLICIES.items():
        found = scores(policy(model, None, transform, maximize, X_pending=pending, **options), X)
        found = np.exp(found) if policy is LogKGCP else found
        expected = formula(ei, ed).mean(axis=0)
        assert expected.max() > 1e-3
        assert_allclose(found, expected, rtol=1e-5, atol=1e-12, err_msg=policy.__name__)


@pytest.mark.parametrize("name", MODELS)
def test_log_kgcp_is_botorchs_log_ei_below_the_best_value(name):
    model, transform, _, X, _ = setting(name)
    best_f = tensor(belief(model, X, transform)[0].max() + 0.5)
    expected = scores(LogExpectedImprovement(model, best_f, transform), X)
    assert_allclose(scores(LogKGCP(model, best_f, transform), X), expected, rtol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_noisy_kgcp_matches_quadrature_of_its_definition(name):
    model, transform, train_X, X, _ = setting(name)
    z = np.linspace(-8, 8, 8001)
    expected = []
    for x in X[:4, None]:
        mean, covariance = belief(model, torch.cat([x, train_X]), transform)
        noisy = model.posterior(x, observation_noise=True, posterior_transform=transform).variance
        slopes = covariance[:, 0] / noisy.detach().numpy().reshape(-1, 1) ** 0.5
        best = (mean[..., None] + slopes[..., None] * z).max(axis=1)
        expected.append((np.trapezoid(best * norm.pdf(z), z) - mean.max(axis=1)).mean())
    assert max(expected) > 1e-3
    found = scores(NoisyKGCP(model, posterior_transform=transform), X[:4])
    assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("policy", [LogKGCP, NoisyKGCP])
def test_gradients_match_finite_differences(name, policy):
    model, transform, _, X, pending = setting(name)
    acquisition = policy(model, posterior_transform=transform, X_pending=pending)

    def along_first_input(x):
        return acquisition(torch.cat([x, X[:2, 1:]], dim=-1).unsqueeze(-2))

    assert torch.autograd.gradcheck(along_first_input, X[:2, :1].clone().requires_grad_())


def test_default_best_f_is_the_same_in_training_and_in_eval_mode():
    model = models.transformed_gp()
    expected = belief(model, TRAIN_X)[0].max()
    assert float(KGCP(model.train()).best_f) == pytest.approx(expected, rel=1e-9)
    assert float(KGCP(model.eval()).best_f) == pytest.approx(expected, rel=1e-9)


def test_a_model_without_training_inputs_needs_best_f():
    with pytest.raises(ValueError, match="pass best_f"):
        LogKGCP(GenericDeterministicModel(models.hill))


def test_a_python_float_best_f_keeps_its_digits():
    model, X = models.plain_gp(), points(6, seed=1)
    offset = ScalarizedPosteriorTransform(tensor([1.0]), offset=1e6)
    expected = scores(KGCP(model, 0.7), X)
    assert_allclose(scores(KGCP(model, 1e6 + 0.7, offset), X), expected, rtol=1e-6)


def test_small_outputs_are_not_lost_under_botorchs_variance_floor():
    def log_scores(scale):
        model = SingleTaskGP(TRAIN_X, scale * TRAIN_Y, outcome_transform=Standardize(1))
        return scores(LogKGCP(models.settled(model)), points(6, seed=1))

    assert_allclose(log_scores(1e-7) - np.log(1e-7), log_scores(1.0), rtol=1e-6)


def test_clearing_pending_points_restores_the_scores():
    acquisition, X = LogKGCP(models.transformed_gp()), PENDING + 0.01
    before = scores(acquisition, X)
    acquisition.set_X_pending(PENDING)
    assert (scores(acquisition, X) < before - 1).all()
    acquisition.set_X_pending(None)
    assert_allclose(scores(acquisition, X), before, rtol=1e-12)


def two_outputs(kind):
    Y = models.standardised(torch.cat([models.hill(TRAIN_X), models.load(TRAIN_X)], dim=-1))
    if kind == "batched":
        return models.plain_gp(Y)
    if kind == "list":
        return models.list_gp()
    return ModelListGP(*(Kriging(TRAIN_X, y, theta=THETA) for y in Y.split(1, dim=-1))).eval()


@pytest.mark.parametrize("kind", ["batched", "list", "kriging"])
@pytest.mark.parametrize("limits", [(None, 0.2), (-0.3, None), (-1.0, 0.5)])
def test_constrained_kgcp_follows_its_formula_and_tends_to_constrained_ei(kind, limits):
    model, X = two_outputs(kind), points(12, seed=1)
    lower, upper = limits[0] or -np.inf, limits[1] or np.inf
    with torch.no_grad():
        posterior, known = model.posterior(X), model.posterior(TRAIN_X).mean.numpy()
        mean, s = posterior.mean.numpy().T, posterior.variance.sqrt().numpy().T
    p = norm.cdf(upper, mean[1], s[1]) - norm.cdf(lower, mean[1], s[1])
    best = known[(lower <= known[:, 1]) & (known[:, 1] <= upper), 0].max()
    ei, ed = improvement(mean[0] - best, s[0]), improvement(best - mean[0], s[0])
    expected = np.minimum(p * ei, p * ed + (1 - p) * np.ptp(known[:, 0]))
    found = scores(LogConstrainedKGCP(model, None, 0, {1: limits}), X)
    assert_allclose(np.exp(found), expected, rtol=1e-5, atol=1e-12)

    doubtful = (p > 1e-6) & (p < 1 - 1e-6)
    theirs = scores(LogConstrainedExpectedImprovement(model, tensor(best), 0, {1: limits}), X)
    ours = scores(LogConstrainedKGCP(model, best, 0, {1: limits}, penalty=1e12), X)
    assert doubtful.sum() >= 3
    assert_allclose(ours[doubtful], theirs[doubtful], rtol=1e-5)


def test_constrained_kgcp_is_kgcp_where_the_constraint_is_sure_to_hold():
    model, X = models.list_gp(), points(12, seed=1)
    mean, s = moments(model.models[0], X)
    found = scores(LogConstrainedKGCP(model, 0.2, 0, {1: (None, 1e3)}, maximize=False), X)
    assert_allclose(np.exp(found), kgcp(0.2 - mean[0], s[0]), rtol=1e-6, atol=1e-12)


def test_constrained_kgcp_seeks_feasibility_while_no_point_is_feasible():
    model, X = models.list_gp(), points(12, seed=1)
    mean, s = moments(model.models[1], X)
    found = scores(LogConstrainedKGCP(model, None, 0, {1: (None, -3.0)}), X)
    assert_allclose(found, norm.logcdf(-3.0, mean[0], s[0]), rtol=1e-6)
