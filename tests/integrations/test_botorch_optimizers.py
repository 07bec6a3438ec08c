"""kgdet's acquisition functions under BoTorch's optimisers, against a grid."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler

from kgdet import (
    KGCP,
    ExpectedDecrement,
    Kriging,
    LogConstrainedKGCP,
    LogKGCP,
    NoisyKGCP,
    NormKGCP,
    SoftKGCP,
    optimize_acqf_swarm,
)
from tests.integrations import models
from tests.integrations.models import BOUNDS, THETA, TRAIN_X, TRAIN_Y, grid, scores, tensor

# L-BFGS-B reports a failed line search on a kink, and a retry would only repeat the test.
EFFORT = {"num_restarts": 4, "raw_samples": 128, "retry_on_optimization_warning": False}
GRID = grid(21)
POLICIES = [KGCP, LogKGCP, SoftKGCP, NormKGCP, ExpectedDecrement, NoisyKGCP]


def kriging():
    return Kriging(TRAIN_X, TRAIN_Y, theta=THETA)


def ensemble():
    return Kriging(TRAIN_X, TRAIN_Y, theta=[THETA, [12.0, 8.0]])


def assert_beats(acquisition, x, rivals):
    best = scores(acquisition, rivals).max()
    assert scores(acquisition, x.view(1, -1))[0] >= best - 1e-3 * abs(best)


@pytest.mark.parametrize("policy", POLICIES)
def test_optimize_acqf_beats_a_grid(policy):
    acquisition = policy(models.transformed_gp())
    x, value = optimize_acqf(acquisition, BOUNDS, q=1, **EFFORT)
    assert float(value) == pytest.approx(scores(acquisition, x)[0])
    assert_beats(acquisition, x, GRID)


@pytest.mark.parametrize("build", [models.transformed_gp, models.saas_gp, kriging, ensemble])
def test_a_sequential_batch_maximises_the_score_given_its_earlier_points(build):
    model = build()
    acquisition = LogKGCP(model)
    X, values = optimize_acqf(acquisition, BOUNDS, q=4, sequential=True, **EFFORT)
    assert acquisition.X_pending is None
    assert torch.pdist(torch.cat([X, TRAIN_X])).min() > 0.01
    for i in range(4):
        given_earlier = LogKGCP(model, X_pending=X[:i])
        assert float(values[i]) == pytest.approx(scores(given_earlier, X[i : i + 1])[0])
        # A few restarts may settle on the second of two peaks.
        assert float(values[i]) > np.quantile(scores(given_earlier, GRID), 0.98)


@pytest.mark.parametrize("build", [models.plain_gp, kriging])
def test_linear_constraints(build):
    acquisition = LogKGCP(build())
    above_diagonal = [(torch.tensor([0, 1]), tensor([1.0, 1.0]), 1.2)]
    free, _ = optimize_acqf(acquisition, BOUNDS, q=1, **EFFORT)
    x, _ = optimize_acqf(acquisition, BOUNDS, q=1, inequality_constraints=above_diagonal, **EFFORT)
    assert free.sum() < 1.2 <= x.sum() + 1e-6
    assert_beats(acquisition, x, GRID[GRID.sum(-1) >= 1.2])


@pytest.mark.parametrize("build", [models.transformed_gp, kriging])
def test_fixed_features(build):
    acquisition = LogKGCP(build(), X_pending=tensor([[0.3, 0.5]]))
    x, _ = optimize_acqf(acquisition, BOUNDS, q=1, fixed_features={1: 0.25}, **EFFORT)
    assert x[0, 1] == 0.25
    assert_beats(acquisition, x, GRID[GRID[:, 1] == 0.25])


@pytest.mark.parametrize("policy", [KGCP, LogKGCP, NoisyKGCP])
@pytest.mark.parametrize("build", [models.plain_gp, kriging])
def test_discrete_batches_are_greedy(policy, build):
    model, choices = build(), torch.cat([TRAIN_X, grid(7)])
    X, _ = optimize_acqf_discrete(policy(model), q=3, choices=choices)
    for i in range(3):
        assert X[i].equal(choices[scores(policy(model, X_pending=X[:i]), choices).argmax()])


def test_mixed_search_beats_a_grid_of_each_category():
    model = models.mixed_gp()
    categories = [{1: 0.0}, {1: 1.0}]
    X, _ = optimize_acqf_mixed(LogKGCP(model), BOUNDS, 2, fixed_features_list=categories, **EFFORT)
    assert set(X[:, 1].tolist()) <= {0.0, 1.0}
    for i in range(2):
        assert_beats(LogKGCP(model, X_pending=X[:i]), X[i], GRID[GRID[:, 1] % 1 == 0])


@pytest.mark.parametrize("policy", POLICIES)
def test_scores_and_gradients_are_finite_at_training_and_pending_points(policy):
    pending = tensor([[0.3, 0.5]])
    X = torch.cat([TRAIN_X, pending]).unsqueeze(-2).requires_grad_()
    for acquisition in (policy(kriging()), policy(kriging(), X_pending=pending)):
        values = acquisition(X)
        assert values.isfinite().all()
        assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


def test_the_swarm_beats_a_grid_on_the_hard_kgcp():
    acquisition = KGCP(models.transformed_gp())
    x, _ = optimize_acqf_swarm(acquisition, BOUNDS, iterations=30, seed=0)
    assert_beats(acquisition, x, GRID)


def test_the_swarm_chooses_a_joint_batch_for_botorchs_acquisition_function():
    sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
    acquisition = qLogExpectedImprovement(kriging(), TRAIN_Y.max(), sampler)
    _, value = optimize_acqf_swarm(acquisition, BOUNDS, q=2, iterations=30, seed=0)
    assert value > acquisition(torch.rand(1000, 2, 2, dtype=torch.float64)).max()


def test_a_constrained_loop_finds_the_optimum_on_the_constraint():
    dense, limit, X = grid(201), 0.2, TRAIN_X
    optimum = models.hill(dense)[models.load(dense) <= limit].max()
    for _ in range(7):
        model = ModelListGP(*(Kriging(X, f(X)).fit() for f in (models.hill, models.load)))
        acquisition = LogConstrainedKGCP(model, None, 0, {1: (None, limit)})
        x, _ = optimize_acqf(acquisition, BOUNDS, q=1, options={"maxiter": 30}, **EFFORT)
        X = torch.cat([X, x])
    values = models.hill(X).masked_fill(models.load(X) > limit, -torch.inf)
    assert optimum < models.hill(dense).max() - 0.1
    assert values[: len(TRAIN_X)].max() < optimum - 0.1
    assert values.max() > optimum - 0.02
