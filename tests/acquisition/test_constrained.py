"""Constrained KGCP against sampling of its definition."""

import math

import pytest
import torch
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from scipy import stats

from kgdet import AdaptiveKriging, Kriging, LogConstrainedKGCP, LogKGCP
from tests.devices import only_cpu_tensors
from tests.gp.samples import THETA, assert_near, data, fixed_model, gradient, points, steep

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


@pytest.mark.parametrize("shared", [True, False])
def test_gradients_go_through_each_outputs_input_transform(shared):
    second = Normalize(2) if shared else Normalize(2, bounds=X.new_tensor([[0, 0], [2, 1]]))
    members = Kriging(X, Y, None, Normalize(2), theta=[THETA, [2, 7]]), Kriging(X, G, None, second)
    score = LogConstrainedKGCP(ModelListGP(*members), None, 0, {1: (None, 0.1)})
    assert torch.autograd.gradcheck(score, NEW[:6].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("maximize", [True, False])
def test_limits_best_f_and_penalty_go_through_the_warps(maximize):
    values, load = steep(X) * (1 if maximize else -1), (4 * X[:, 1:] - 2).exp() + G / 10
    objective = AdaptiveKriging(X, values, maximize=maximize).fit()
    constraint = AdaptiveKriging(X, load, maximize=False).fit()
    score = LogConstrainedKGCP(
        ModelListGP(objective, constraint), None, 0, {1: (0.5, 1.2)}, maximize
    )
    feasible = values[(load >= 0.5) & (load <= 1.2)]
    best = feasible.max() if maximize else feasible.min()
    assert_near(score.best_f, best, 1e-6)
    assert_near(score.penalty, values.max() - values.min(), 1e-6)

    limits = tuple(constraint.warp.forward(X.new_tensor([0.5, 1.2])).tolist())
    warped, latent = (
        objective.warp.forward(values),
        ModelListGP(objective.latent, constraint.latent),
    )
    arguments = objective.warp.forward(best).squeeze(), 0, {1: limits}, maximize
    expected = LogConstrainedKGCP(latent, *arguments, penalty=warped.max() - warped.min())
    assert_near(score(NEW), expected(NEW), 1e-5)
    with pytest.raises(ValueError, match="same direction"):
        LogConstrainedKGCP(score.model, None, 0, {1: (None, 1)}, not maximize)


@pytest.mark.usefixtures("seeded_torch")
@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.slow
def test_a_loop_on_warped_outputs_finds_a_region_that_no_point_is_in_yet():
    def load(X):
        return (5 * (X - X.new_tensor([0.8, 0.3])).square().sum(-1, True)).expm1()

    seen, bounds = X, X.new_tensor([[0, 0], [1, 1]])
    assert load(seen).min() > 0.01
    for _ in range(5):
        members = (
            AdaptiveKriging(seen, steep(seen)),
            AdaptiveKriging(seen, load(seen), maximize=False),
        )
        model = ModelListGP(*(member.fit() for member in members))
        score = LogConstrainedKGCP(model, None, 0, {1: (None, 0.01)})
        assert score.best_f.isfinite() == (load(seen).min() <= 0.01)
        seen = torch.cat([seen, optimize_acqf(score, bounds, 1, 4, 256)[0]])
    assert load(seen).min() <= 0.01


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
