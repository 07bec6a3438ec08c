"""The core's scores against the public classes, and their gradients against differences."""

import math

import pytest
import torch
from botorch.models import ModelListGP

from kgdet import Kriging, LogConstrainedKGCP, LogKGCP
from kgdet.gp.likelihood import Family
from kgdet.gp.process import GaussianProcess
from kgdet.policy.policies import MEAN, POLICIES, Policy, smoothed_log_kgcp
from kgdet.policy.score import Constraint, Score
from tests.gp.samples import THETA, assert_near, data, fixed_model, likelihood_of, points

X, Y = data()
G = (7 * X[:, 1:]).sin() * X[:, :1]
NEW, ZERO = points(8, 2), X.new_zeros(1)
thetas = pytest.mark.parametrize("theta", [[THETA], [THETA, [2, 7], [20, 1]]])


def process(values, theta, shear=None):
    rows = X.new_tensor(theta).log()
    if shear is not None:
        rows = torch.nn.functional.pad(rows, (0, 1), value=shear)
    return GaussianProcess.of_rows(likelihood_of(X, values, Family(2.5, shear is not None)), rows)


def at_most_zero(values, theta):
    output = process(values, [theta])
    return Constraint(output, upper=output.latent(ZERO))


@thetas
@pytest.mark.parametrize("pending", [None, points(2, 2, seed=4)])
def test_agrees_with_the_public_classes(theta, pending):
    model, objective = fixed_model(theta=theta), process(Y, theta)
    best, unit = objective.latent(ZERO + 0.3), objective.data.y_scale

    def scored(*constraints):
        score = Score(POLICIES["kgcp"], objective, best, constraints, ZERO + 1)
        return (score if pending is None else score.with_pending(pending))(NEW) + unit.log()

    assert_near(scored(), LogKGCP(model, 0.3, X_pending=pending)(NEW[:, None]), 1e-7)
    both = ModelListGP(model, Kriging(X, G, theta=[9, 30]))
    public = LogConstrainedKGCP(both, 0.3, 0, {1: (None, 0)}, X_pending=pending)
    assert_near(scored(at_most_zero(G, [9, 30])), public(NEW[:, None]), 1e-7)


@thetas
@pytest.mark.parametrize(
    "policy",
    [*POLICIES.values(), smoothed_log_kgcp(0), MEAN, Policy(lambda gap, s: gap.tanh() + s)],
)
@pytest.mark.parametrize(("constraints", "best"), [(0, 0.1), (2, 0.1), (1, -math.inf)])
def test_gradients_match_finite_differences(theta, policy, constraints, best):
    with torch.inference_mode():
        limits = [at_most_zero(G, [9, 30]), at_most_zero(-Y * G, THETA)][:constraints]
        score = Score(policy, process(Y, theta, shear=0.3), ZERO + best, limits, ZERO + 1)
        value, gradient = score.with_gradient(NEW)
        steps = 1e-6 * torch.eye(2, dtype=X.dtype)
        expected = torch.stack([score(NEW + h) - score(NEW - h) for h in steps], -1) / 2e-6
        assert_near(value, score(NEW))
    torch.testing.assert_close(gradient, expected, rtol=1e-4, atol=1e-6)
