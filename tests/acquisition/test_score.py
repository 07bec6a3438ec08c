"""The loop's scores against the public classes, and their gradients against differences."""

import numpy as np
import pytest
from botorch.models import ModelListGP

from kgdet import Kriging, LogConstrainedKGCP, LogKGCP
from kgdet.acquisition.score import HARD_KGCP, MEAN, POLICIES, Output, Score
from kgdet.kriging.solver import Solver
from tests.kriging.samples import THETA, assert_near, data, fixed_model, points

X, Y = data()
G = (7 * X[:, 1:]).sin() * X[:, :1]
NEW = points(8, 2)
thetas = pytest.mark.parametrize("theta", [THETA, [THETA, [2, 7], [20, 1]]])


def output(values, theta, shear=None):
    return Output(Solver(X, values[:, 0], X.new_tensor(theta)), np.zeros(2), shear)


@thetas
def test_agrees_with_the_public_classes(theta):
    model, best, objective = fixed_model(theta=theta), X.new_tensor(0.3), output(Y, theta)
    score = Score(POLICIES["kgcp"], objective, best)
    assert_near(score(NEW.numpy()), LogKGCP(model, best)(NEW[:, None]))
    both = ModelListGP(model, Kriging(X, G, theta=[9, 30]))
    score = Score(POLICIES["kgcp"], objective, best, [output(G, [9, 30])])
    assert_near(score(NEW.numpy()), LogConstrainedKGCP(both, best, 0, {1: (None, 0)})(NEW[:, None]))


@thetas
@pytest.mark.parametrize("policy", [*POLICIES.values(), HARD_KGCP, MEAN])
@pytest.mark.parametrize(("constraints", "best"), [(0, 0.3), (2, 0.3), (1, None)])
def test_gradients_match_finite_differences(theta, policy, constraints, best):
    objective = output(Y, theta, shear=np.array([[1, 0.3], [0, 1]]))
    limits = [output(G, [9, 30]), output(-Y * G, THETA)][:constraints]
    score, new = Score(policy, objective, best and X.new_tensor(best), limits), NEW.numpy()
    value, gradient = score.with_gradient(new)
    assert_near(value, score(new))
    expected = np.transpose([score(new + h) - score(new - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-6)
