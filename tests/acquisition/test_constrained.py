"""Constrained KGCP against sampling of its definition."""

import math

import pytest
import torch
from botorch.models import ModelListGP
from scipy import stats

from kgdet import Kriging, LogConstrainedKGCP, LogKGCP
from tests.devices import only_cpu_tensors
from tests.kriging.samples import THETA, assert_near, data, fixed_model, gradient, points

X, Y = data()
G = (7 * X[:, 1:]).sin() * X[:, :1]
NEW = points(20, 1, 2)


def outputs(theta=THETA):
    return ModelListGP(fixed_model(theta=theta), Kriging(X, G, theta=[9, 30]).eval())


@pytest.mark.parametrize("limits", [(None, 0.1), (0.0, None), (-0.2, 0.3)])
@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("penalty", [0.05, 3.0])
def test_matches_sampling(limits, maximize, penalty):
    model, best = outputs(), 0.3
    posterior = model.posterior(NEW)
    uniform = torch.quasirandom.SobolEngine(2, True, seed=0).draw(2**14, dtype=torch.float64)
    y, g = (posterior.mean + posterior.variance.sqrt() * torch.special.ndtri(uniform)).unbind(-1)
    lower, upper = limits
    infeasible = (g < (-math.inf if lower is None else lower)) | (g > (upper or math.inf))
    # What recommending x is worth beyond the best so far, which can always be kept instead.
    worth = (y - best if maximize else best - y).masked_fill(infeasible, -penalty)
    expected = worth.clamp_min(0).mean(-1) - worth.mean(-1).clamp_min(0)
    score = LogConstrainedKGCP(model, best, 0, {1: limits}, maximize, penalty=penalty)
    assert_near(score(NEW).exp(), expected, 0.01)


def test_a_constraint_that_always_holds_leaves_kgcp():
    score = LogConstrainedKGCP(outputs(), None, 0, {1: (-1e3, 1e3)})
    plain = LogKGCP(fixed_model(), smoothing=0)
    assert_near(score(NEW), plain(NEW))
    assert_near(gradient(score, NEW), gradient(plain, NEW))


def test_defaults_come_from_the_data():
    score = LogConstrainedKGCP(outputs(), None, 0, {1: (None, 0.0)})
    assert Y[G <= 0].max() < Y.max()
    assert_near(score.best_f, Y[G <= 0].max())
    assert_near(score.penalty, Y.max() - Y.min())


def test_with_nothing_feasible_it_is_the_log_probability():
    model = outputs()
    mean, variance = model.models[1].marginals(NEW[:, 0])
    score = LogConstrainedKGCP(model, None, 0, {1: (None, -5.0)})
    assert_near(score(NEW), stats.norm.logcdf(-5.0, mean, variance.sqrt()))
    assert torch.autograd.gradcheck(score, NEW[:3].clone().requires_grad_(), fast_mode=True)


def test_an_ensemble_averages_the_scores_of_its_members():
    def scores(theta):
        return LogConstrainedKGCP(outputs(theta), None, 0, {1: (None, 0.1)})(NEW).exp()

    assert_near(scores([THETA, [2, 7]]), (scores(THETA) + scores([2, 7])) / 2)


def test_pending_points_are_observed_at_the_mean():
    model, pending = outputs(), points(6, 2, seed=7)
    believer = model.condition_on_observations([pending] * 2, model.posterior(pending).mean)
    arguments = None, 0, {1: (None, 0.1)}
    score = LogConstrainedKGCP(model, *arguments, penalty=1.0, X_pending=pending)
    assert_near(score(NEW), LogConstrainedKGCP(believer, *arguments, penalty=1.0)(NEW), 1e-7)


@pytest.mark.parametrize("limits", [(None, 0.1), (-0.2, 0.3)])
def test_gradients_are_right_and_finite_on_the_device_of_the_model(limits):
    model = outputs()
    with only_cpu_tensors():
        score = LogConstrainedKGCP(model, None, 0, {1: limits}, X_pending=NEW[-1])
        assert score(X[:, None]).isfinite().all() and gradient(score, X[:, None]).isfinite().all()
    assert torch.autograd.gradcheck(score, NEW[:6].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("constraints", "penalty", "message"),
    [
        ({}, None, "use LogKGCP"),
        ({0: (0, 1)}, None, "is the objective"),
        ({2: (0, 1)}, None, "no output 2"),
        ({1: (1, 0)}, None, "lower first"),
        ({1: (0, 1)}, 0, "penalty is 0"),
    ],
)
def test_bad_arguments(constraints, penalty, message):
    with pytest.raises(ValueError, match=message):
        LogConstrainedKGCP(outputs(), 0.0, 0, constraints, penalty=penalty)
