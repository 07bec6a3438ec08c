"""A GPyTorch kernel of the user's, and an input transform that learns."""

import copy
import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import Warp
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import kernels as k
from gpytorch.constraints import Interval
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from torch.testing import assert_close

import kgdet
from kgdet import AdaptiveKriging, Kriging
from tests.devices import only_cpu_tensors
from tests.integrations.models import points

pytestmark = pytest.mark.usefixtures("seeded_torch")

X, NEW = points(24, 0), points(7, 1)
TWO = torch.Size([2])
KERNELS = {
    "scaled": lambda: k.ScaleKernel(k.RBFKernel(ard_num_dims=2)),
    "sum": lambda: k.MaternKernel(active_dims=[0]) + k.ScaleKernel(k.MaternKernel(1.5)),
    "product": lambda: k.MaternKernel(active_dims=[0]) * k.RQKernel(active_dims=[1]),
    "not stationary": lambda: k.LinearKernel() + k.PolynomialKernel(1) * k.MaternKernel(),
    "rough": lambda: k.MaternKernel(0.5, lengthscale_prior=LogNormalPrior(0.0, 1.0)),
}


def f(X):
    return 40 + 9 * (torch.sin(5 * X[..., :1]) * torch.cos(3 * X[..., 1:]) + X[..., 1:] ** 2)


def density(model):
    mll = ExactMarginalLogLikelihood(model.train().likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets)


def textbook(kernel, X, y, new, variance=None):
    """Return ordinary Kriging's mean, covariance and σ², from NumPy's inverse."""
    with torch.no_grad():
        K, r, own = (kernel(a, b).to_dense().numpy() for a, b in ((X, X), (new, X), (new, new)))
    inverse, y, one = np.linalg.inv(K), y.numpy().ravel(), np.ones(len(X))
    residual = y - (level := one @ inverse @ y / inverse.sum())
    variance = variance or residual @ inverse @ residual / len(X)
    u = r @ inverse @ one - 1
    covariance = own - r @ inverse @ r.T + np.outer(u, u) / inverse.sum()
    return level + r @ inverse @ residual, variance * covariance, variance


def assert_textbook(model, expected):
    normal = model.posterior(NEW).distribution
    np.testing.assert_allclose(normal.mean, expected[0], atol=1e-5)
    np.testing.assert_allclose(normal.covariance_matrix, expected[1], atol=1e-5 * expected[2])


@pytest.mark.parametrize("options", [{}, {"nugget": 0.01}, {"trend": "linear"}])
def test_a_matern_kernel_is_the_built_in_model(options):
    lengthscale = torch.tensor([30.0, 55.0], dtype=torch.float64)
    kernel = k.MaternKernel(ard_num_dims=2).double()
    kernel.lengthscale = lengthscale
    given = Kriging(100 * X + 7, f(X), covar_module=kernel, **options)
    built_in = Kriging(100 * X + 7, f(X), theta=lengthscale**-2, **options)
    assert_close(density(given), density(built_in), rtol=0, atol=1e-8)
    ours, theirs = (model.posterior(100 * NEW) for model in (given, built_in))
    assert_close(ours.mean, theirs.mean, rtol=0, atol=1e-8)
    assert_close(ours.variance, theirs.variance, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel_gives_textbook_kriging_also_after_conditioning(name):
    kernel = KERNELS[name]().double()
    for part in kernel.modules():
        if getattr(part, "has_lengthscale", False):
            part.lengthscale = 0.25
    model, more = Kriging(X, f(X), covar_module=kernel), 2 * points(3, 2)
    assert_textbook(model, expected := textbook(kernel, X, f(X), NEW))
    assert_close(model.covar_module(NEW).to_dense(), expected[2] * kernel(NEW).to_dense())
    both = torch.cat([X, more])
    held = textbook(kernel, both, f(both), NEW, expected[2])
    assert_textbook(model.condition_on_observations(more, f(more)), held)


@pytest.mark.parametrize("name", KERNELS)
def test_a_fit_climbs_and_interpolates(name):
    model = Kriging(X, f(X), covar_module=KERNELS[name]())
    before = density(model)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(model.posterior(X).mean, f(X), rtol=0, atol=1e-4)
    assert (model.posterior(NEW).mean - f(NEW)).square().mean().sqrt() < 0.6 * f(X).std()
    assert density(model) > before


@pytest.mark.parametrize("scales", [[1, 1], [1e3, 1e3], [1e-3, 50]])
def test_a_fit_finds_the_built_in_models_lengthscales_in_any_units(scales):
    scaled = X * torch.tensor(scales)
    given = Kriging(scaled, f(X), covar_module=k.ScaleKernel(k.MaternKernel(ard_num_dims=2))).fit()
    expected = Kriging(scaled, f(X), prior=False).fit().covar_module.lengthscale
    assert_close(given.covar_module.base_kernel.lengthscale, expected, rtol=0.05, atol=0)


def test_priors_constraints_and_frozen_parameters_hold():
    def fitted(kernel):
        return float(Kriging(X, f(X), covar_module=kernel).fit().covar_module.lengthscale.detach())

    assert fitted(k.MaternKernel()) > 0.5
    assert fitted(k.MaternKernel(lengthscale_prior=LogNormalPrior(-2.0, 0.002))) < 0.14
    for transform in ({}, {"transform": None, "initial_value": 0.1}):
        limits = Interval(0.05, 0.2, **transform)
        assert 0.19 < fitted(k.MaternKernel(lengthscale_constraint=limits)) < 0.2001
    assert fitted(k.MaternKernel().requires_grad_(False)) == pytest.approx(np.log(2))


def test_a_lengthscale_that_is_set_by_hand_moves_the_predictions():
    model = Kriging(X, f(X), covar_module=(kernel := k.MaternKernel())).fit()
    model.covar_module.lengthscale = 0.2
    assert_textbook(model, textbook(kernel, X, f(X), NEW))


@pytest.mark.parametrize("known", [False, True])
def test_noise_is_smoothed(known):
    many = points(80, 3)
    Y, options = f(many) + torch.randn(80, 1), {} if known else {"nugget": "mle"}
    Yvar = torch.ones_like(Y) if known else None
    model = Kriging(many, Y, Yvar, covar_module=KERNELS["scaled"](), **options).fit()
    assert (model.posterior(many).mean - f(many)).std() < 0.7
    noise = model.posterior(NEW, observation_noise=True).variance - model.posterior(NEW).variance
    assert 0.5 < noise.mean() < 2


@pytest.mark.parametrize("columns", [False, True])
def test_each_column_or_data_set_has_its_own_parameters(columns):
    def kernel(**batch):
        first = k.MaternKernel(active_dims=[0], **batch)
        return k.ScaleKernel(first * k.MaternKernel(active_dims=[1], **batch), **batch)

    Ys = f(X), f(X.flip(-1) / 2)
    data = (X, torch.cat(Ys, -1)) if columns else (X.expand(2, -1, -1), torch.stack(Ys))
    model = Kriging(*data, covar_module=kernel(batch_shape=TWO)).fit()
    means = model.posterior(NEW).mean
    for i, (mean, Y) in enumerate(zip(means.split(1, -1) if columns else means, Ys, strict=True)):
        alone = Kriging(X, Y, covar_module=kernel()).fit()
        assert_close(mean, alone.posterior(NEW).mean, rtol=0, atol=0.02)
        if columns:
            assert_close(model.subset_output([i]).posterior(NEW).mean, mean)
    fantasies = model.fantasize(NEW[:2], SobolQMCNormalSampler(torch.Size([3])))
    assert fantasies.posterior(NEW[:2]).variance.max() < 1e-6


def test_columns_may_share_a_kernel():
    model = Kriging(X, torch.cat([f(X), -2 * f(X)], -1), covar_module=k.MaternKernel()).fit()
    first, second = model.posterior(NEW).mean.T
    assert_close(second, -2 * first)
    assert_close(model.subset_output([1]).posterior(NEW).mean[:, 0], second)


@pytest.mark.filterwarnings("ignore:Sparse invariant")  # linear_operator's, of torch
def test_a_task_may_be_an_input():
    tasks = torch.arange(24.0).remainder(3).unsqueeze(-1)
    kernel = k.MaternKernel(active_dims=[0, 1]) * k.IndexKernel(3, active_dims=[2])
    model = Kriging(torch.cat([X, tasks], -1), f(X) + tasks, covar_module=kernel).fit()
    assert_close(model.posterior(torch.cat([X, tasks], -1)).mean, f(X) + tasks, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "kind",
    [
        kgdet.LogKGCP,
        kgdet.AlternatingKGCP,
        kgdet.NoisyKGCP,
        kgdet.qAlternatingKGCP,
        lambda model: kgdet.KGCP(model, X_pending=NEW[-1:]),
        lambda model: qLogNoisyExpectedImprovement(model, X[:8], prune_baseline=False),
    ],
)
def test_acquisition_functions_have_the_right_gradient(kind):
    model = Kriging(X[:9], f(X[:9]), None, Normalize(2), covar_module=KERNELS["not stationary"]())
    x = NEW[:3, None].clone().requires_grad_()
    assert torch.autograd.gradcheck(kind(model.fit()), x, atol=1e-4, rtol=1e-3)


def test_the_one_shot_knowledge_gradient_differentiates_through_fantasies():
    model = Kriging(X[:9], f(X[:9]), covar_module=KERNELS["sum"]()).fit()
    x = NEW[None, :3].clone().requires_grad_()
    assert torch.autograd.gradcheck(qKnowledgeGradient(model, 2), x, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("columns", [1, 2])
def test_sample_paths_have_the_posteriors_moments(columns):
    kernel = k.ScaleKernel(
        k.MaternKernel(batch_shape=TWO[: columns - 1]), batch_shape=TWO[: columns - 1]
    )
    model = Kriging(30 * X[:9], f(X[:9]).repeat(1, columns), covar_module=kernel).fit()
    drawn = draw_matheron_paths(model, torch.Size([2000]))(30 * NEW).detach().reshape(2000, -1, 7)
    mean, s = model.posterior(30 * NEW).mean.T, model.posterior(30 * NEW).variance.T.sqrt()
    assert ((drawn.mean(0) - mean).abs() < 0.15 * s).all()
    assert_close(drawn.std(0), s, rtol=0.4, atol=0)


def with_kernel():
    return Kriging(X, f(X), covar_module=KERNELS["not stationary"]())


def with_transform():
    return AdaptiveKriging(X, f(X**3), input_transform=Warp(2, [0, 1]))


@pytest.mark.parametrize("build", [with_kernel, with_transform])
def test_copies_predict_the_same(build):
    model, loaded = build().fit(), build().eval()
    expected = model.posterior(NEW)
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_close(other.posterior(NEW).mean, expected.mean)
        assert_close(other.posterior(NEW).variance, expected.variance)
    assert_close(build().fit(start=model).posterior(NEW).mean, expected.mean, rtol=0, atol=0.3)


def test_it_follows_the_device_and_the_dtype_of_its_data():
    model, single = with_kernel(), Kriging(X.float(), f(X).float(), covar_module=k.MaternKernel())
    with only_cpu_tensors():
        assert kgdet.LogKGCP(model)(NEW).isfinite().all()
    assert_close(single.fit().posterior(X.float()).mean, f(X).float())


@pytest.mark.parametrize(
    "build",
    [
        Kriging,
        AdaptiveKriging,
        lambda *data: Kriging(*data, num_samples=4),
        lambda *data: Kriging(*data, covar_module=k.MaternKernel(ard_num_dims=2)),
    ],
)
def test_an_input_warp_is_learnt(build):
    def steep(X):
        return torch.sin(12 * X[..., :1] ** 4) + torch.cos(3 * X[..., 1:])

    def error(model):
        return (model.fit().marginals(test)[0] - steep(test).squeeze(-1)).abs().mean()

    train, test, cube = points(30, 4), points(200, 5), torch.tensor([[0.0, 0], [1, 1]]).double()
    warped = build(train, steep(train), None, warp := Warp(2, [0, 1], bounds=cube))
    assert error(warped) < 0.6 * error(build(train, steep(train)))
    assert warp.concentration1[0] > 2
    assert (warped.marginals(train)[0] - steep(train).squeeze(-1)).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": 1.0}, "theta"),
        ({"nu": 1.5}, "nu"),
        ({"isotropic": True}, "isotropic"),
        ({"num_samples": 4}, "num_samples"),
        ({"nugget": None}, "nugget"),
        ({"covar_module": "matern"}, "GPyTorch kernel"),
        ({"covar_module": k.RBFKernelGrad()}, "RBFKernelGrad"),
        ({"covar_module": k.RBFKernel(batch_shape=TWO)}, "batch_shape"),
        ({"covar_module": k.LinearKernel()}, "LinearKernel cannot pass"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Kriging(X, f(X), **{"covar_module": k.MaternKernel()} | options).fit()


def test_the_refusals_that_come_later():
    with pytest.raises(TypeError, match=r"kgdet\.Kriging"):
        AdaptiveKriging(X, f(X), covar_module=k.MaternKernel())
    with pytest.raises(UnsupportedError, match="theta"):
        _ = with_kernel().theta
    with pytest.raises(UnsupportedError, match="MaxPosteriorSampling"):
        draw_matheron_paths(Kriging(X, f(X), covar_module=k.RQKernel()), TWO)


def test_a_column_keeps_its_scale_where_only_the_inner_kernel_has_a_batch():
    inner = k.MaternKernel(batch_shape=torch.Size([2]))
    model = Kriging(X, (4 * X).sin(), covar_module=k.ScaleKernel(inner)).fit()
    alone = model.subset_output([1]).posterior(NEW)
    assert_close(alone.variance, model.posterior(NEW).variance[:, 1:])
