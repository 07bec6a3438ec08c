"""The other kinds of BoTorch's tutorials: each takes a step on our model, and a sensible one.

The loops of the commonest kinds are in test_botorch_loops.py.
"""

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective.multi_output_risk_measures import MARS
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.risk_measures import CVaR
from botorch.acquisition.utils import get_optimal_samples, project_to_target_fidelity
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.generation.sampling import ConstrainedMaxPosteriorSampling
from botorch.models import AffineFidelityCostModel, KroneckerMultiTaskGP, ModelListGP
from botorch.models.kernels import DownsamplingKernel, InfiniteWidthBNNKernel
from botorch.models.transforms.input import AppendFeatures, InputPerturbation, Warp
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from kgdet import AdaptiveKriging, Kriging, LogKGCP, qAlternatingKGCP
from tests.integrations.test_botorch_loops import EFFORT, bowl, cube, loop, sampler, start

X = start(20, 2)
Y, PEAK = bowl(X), 0.37
CANDIDATES = start(320, 2)[20:]
OFFSETS = 0.03 * (start(8, 2) - 0.5)


def fitted(model):
    return fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).model


def best(score, d=2, q=1):
    return optimize_acqf(score, cube(d), q, **EFFORT)[0]


def assert_near_peak(x, within=0.15):
    assert (x - PEAK).norm(dim=-1).min() < within


def test_turbo_with_its_kernel_and_thompson_sampling():
    def propose(X, Y):
        matern = MaternKernel(ard_num_dims=2, lengthscale_constraint=Interval(0.005, 4.0))
        model = fitted(Kriging(X, Y, covar_module=ScaleKernel(matern)))
        weights = model.covar_module.base_kernel.lengthscale.squeeze().detach()
        box = 0.4 * weights / weights.mean() * (torch.rand(200, 2, dtype=X.dtype) - 0.5)
        return MaxPosteriorSampling(model, replacement=False)(X[Y.argmax()] + box, 2)

    assert loop(bowl, X[:8], 4, propose)[1].max() > -5e-3


def test_thompson_sampling_under_a_constraint():
    limit = ModelListGP(fitted(Kriging(X, 0.6 - X[:, :1])))
    x = ConstrainedMaxPosteriorSampling(fitted(Kriging(X, Y)), limit)(CANDIDATES, 4)
    assert (x[:, 0] > 0.59).all() and (x[:, 0] < 0.75).all()


def test_the_kernel_of_an_infinitely_wide_network():
    model = fitted(Kriging(X, Y, covar_module=ScaleKernel(InfiniteWidthBNNKernel(depth=3))))
    assert_near_peak(best(acquisition.PosteriorMean(model)))


def test_warped_inputs():
    model = fitted(AdaptiveKriging(X, bowl(X**2), input_transform=Warp(2, indices=[0, 1])))
    assert_near_peak(best(qAlternatingKGCP(model, sampler=sampler())) ** 2)


@pytest.mark.parametrize("kind", ["max-value", "GIBBON", "joint"])
def test_entropy_search(kind):
    model = fitted(AdaptiveKriging(X, Y))
    if kind == "joint":
        score = qJointEntropySearch(model, *get_optimal_samples(model.latent, cube(2), 4, 64, 2))
    else:
        classes = acquisition.qMaxValueEntropy, acquisition.qLowerBoundMaxValueEntropy
        score = classes[kind == "GIBBON"](model, CANDIDATES)
    assert_near_peak(CANDIDATES[score(CANDIDATES[:, None]).argmax()], 0.25)


def test_several_fidelities():
    points = start(24, 3)
    kernel = MaternKernel(ard_num_dims=2, active_dims=[0, 1]) * DownsamplingKernel(active_dims=[2])
    values = bowl(points[:, :2]) + 0.1 * (1 - points[:, 2:]) * points[:, :1]
    model = fitted(Kriging(points, values, covar_module=kernel))
    score = acquisition.qMultiFidelityKnowledgeGradient(
        model,
        num_fantasies=4,
        current_value=values.max(),
        cost_aware_utility=InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}, 5.0)),
        project=lambda X: project_to_target_fidelity(X, {2: 1.0}, d=3),
    )
    found, _ = optimize_acqf(score, cube(3), 1, **EFFORT, return_full_tree=True)
    assert_near_peak(found[1:, :2])  # the optima of the fantasies


@pytest.mark.parametrize("risk", ["of the inputs", "of the environment"])
def test_risk_measures(risk):
    if risk == "of the inputs":
        model = fitted(Kriging(X, Y, input_transform=InputPerturbation(OFFSETS)))
    else:
        model = fitted(Kriging(X, Y, input_transform=AppendFeatures(PEAK + OFFSETS[:, :1])))
    d = 1 + (risk == "of the inputs")
    score = qAlternatingKGCP(model, X[:, :d], sampler(), CVaR(0.7, n_w=8))
    assert_near_peak(best(score, d))


def test_robust_fronts_by_mars():
    both = torch.cat([Y, bowl(X - 0.2)], -1)
    moved = (InputPerturbation(OFFSETS) for _ in range(2))
    model = ModelListGP(*map(lambda y, t: fitted(Kriging(X, y, None, t)), both.split(1, -1), moved))
    mars = MARS(0.8, n_w=8, chebyshev_weights=[0.5, 0.5], ref_point=[-1.0, -1.0])
    mars.set_baseline_Y(model, X)
    assert_near_peak(best(qAlternatingKGCP(model, X, sampler(), mars)) - 0.1, 0.2)


@pytest.mark.filterwarnings("ignore")  # BoTorch's model warns of its own jitter
def test_a_composite_of_correlated_tasks():
    model = KroneckerMultiTaskGP(X, torch.cat([X, X.sum(-1, keepdim=True)], -1) - PEAK).eval()
    misfit = GenericMCObjective(lambda Y, X=None: -Y[..., :2].square().sum(-1))
    assert_near_peak(best(qAlternatingKGCP(model, None, sampler(), misfit), q=2), 0.2)


def test_cross_validation_in_a_batch():
    folds = gen_loo_cv_folds(X, Y)
    found = batch_cross_validation(Kriging, ExactMarginalLogLikelihood, folds)
    assert (found.posterior.mean - folds.test_Y).abs().median() < 0.05


def test_a_training_loop_of_ones_own():
    model = Kriging(X, Y).train()
    mll, steps = ExactMarginalLogLikelihood(model.likelihood, model), []
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(30):
        optimizer.zero_grad()
        steps.append(-mll(model(X), model.train_targets))
        steps[-1].backward()
        optimizer.step()
    assert steps[-1] < steps[0]
    assert_near_peak(best(acquisition.PosteriorMean(model)))


def test_a_mixed_search_of_a_closed_form_builds_a_batch():
    points = torch.cat([X, (torch.arange(20) % 3).to(X)[:, None]], -1)
    model = fitted(AdaptiveKriging(points, Y - (points[:, 2:] != 1) / 2, cat_dims=[2]))
    box, options = cube(3) * X.new_tensor([1, 1, 2]), [{2: k} for k in range(3)]
    batch, _ = optimize_acqf_mixed(LogKGCP(model), box, 2, 3, options, 64)
    assert batch[0, 2] == 1 and not batch[0].equal(batch[1])
