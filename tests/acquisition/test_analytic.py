"""KGCP and its forms as acquisition functions on a model."""

import copy
import math
import pickle

import pytest
import torch
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Normalize, Standardize
from botorch.optim import optimize_acqf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kgdet import (
    KGCP,
    AlternatingKGCP,
    ExpectedDecrement,
    Kriging,
    LogKGCP,
    NoisyKGCP,
    NormKGCP,
    SoftKGCP,
)
from kgdet.policy import policies
from tests.devices import only_cpu_tensors
from tests.gp.samples import THETA, assert_near, data, fixed_model, gradient, points

FORMS = [KGCP, LogKGCP, SoftKGCP, NormKGCP, ExpectedDecrement]
every_class = pytest.mark.parametrize("kind", [*FORMS, NoisyKGCP])
THETAS = [THETA, [2, 7], [20, 1]]
X, Y = data()
NEW = points(30, 1, 2)
MODELS = {
    "plain": fixed_model,
    "ensemble": lambda: fixed_model(theta=THETAS),
    "normalised": lambda: fixed_model(input_transform=Normalize(2), nu=1.5, nugget=0.01),
    "standardised": lambda: fixed_model(outcome_transform=Standardize(1), nu=math.inf),
    "linear": lambda: fixed_model(trend="linear"),
    "botorch": lambda: SingleTaskGP(X, Y).eval(),
}


def improvement_and_decrement(mean, variance, best):
    gap, s = (mean - best).detach().flatten().numpy(), variance.detach().sqrt().flatten().numpy()
    ei = gap * stats.norm.cdf(gap / s) + s * stats.norm.pdf(gap / s)
    return torch.as_tensor(ei), torch.as_tensor(ei - gap)


@pytest.mark.parametrize("name", ["plain", "normalised", "standardised", "botorch"])
def test_values_follow_from_the_posterior(name):
    model = MODELS[name]()
    posterior = model.posterior(NEW)
    ei, ed = improvement_and_decrement(posterior.mean, posterior.variance, 0.3)
    assert (ei < ed).any() and (ed < ei).any()
    assert_near(KGCP(model, 0.3)(NEW), torch.minimum(ei, ed))
    assert_near(LogKGCP(model, 0.3, smoothing=0)(NEW).exp(), torch.minimum(ei, ed))
    assert_near(ExpectedDecrement(model, 0.3)(NEW), ed)
    assert_near(KGCP(model).best_f, model.posterior(X).mean.max())


def test_soft_forms_approach_the_hard_one():
    model = fixed_model()
    hard = KGCP(model, 0.3)(NEW)
    for forms in (
        [SoftKGCP(model, 0.3, k=k) for k in (1, 10, 100, 1e8)],
        [NormKGCP(model, 0.3, a=a) for a in (-1, -4, -20, -1e8)],
    ):
        errors = torch.stack([(hard - form(NEW)).abs().max() for form in forms])
        assert (errors.diff() < 0).all() and errors[-1] < 1e-9


@every_class
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("pending", [None, points(2, 2, seed=7)])
def test_gradcheck(kind, name, pending):
    options = {} if kind is NoisyKGCP else {"best_f": 0.3}
    score = kind(MODELS[name](), maximize=name != "normalised", X_pending=pending, **options)
    assert torch.autograd.gradcheck(score, NEW[:6].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", ["plain", "ensemble", "normalised"])
@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("kind", [KGCP, LogKGCP])
def test_analytic_gradients_equal_plain_autograd(kind, maximize, name):
    model = MODELS[name]()
    score = kind(model, maximize=maximize)

    def plain(X):
        mean, variance = (part[..., 0] for part in model.marginals(X))
        gap = (mean - score.best_f) * (1 if maximize else -1)
        log = policies.log_kgcp(gap, variance.sqrt(), 0.02 * (kind is LogKGCP)).view(len(X), -1)
        return log.exp().mean(-1) if kind is KGCP else log.logsumexp(-1) - math.log(log.shape[-1])

    assert_near(score(NEW.clone().requires_grad_()), plain(NEW))
    assert_near(gradient(score, NEW), gradient(plain, NEW))
    assert_near(gradient(score, NEW.view(5, 6, 1, 2)).view_as(NEW), gradient(plain, NEW))


@pytest.mark.parametrize("name", ["plain", "ensemble", "botorch"])
def test_second_derivatives(name):
    score = LogKGCP(MODELS[name](), 0.3)
    assert torch.autograd.gradgradcheck(score, NEW[:3].clone().requires_grad_(), fast_mode=True)


@every_class
@pytest.mark.parametrize("name", ["plain", "ensemble", "linear"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_training_and_pending_points_score_nothing_with_finite_gradients(kind, name, dtype):
    model, pending = MODELS[name]().to(dtype), NEW[:2, 0].to(dtype)
    for score, known in (
        (kind(model), X.to(dtype)),
        (kind(model, X_pending=torch.cat([pending, pending, X[:1].to(dtype)])), pending),
    ):
        values = score(known[:, None])
        assert values.dtype == dtype and values.square().isfinite().all()
        assert gradient(score, known[:, None]).isfinite().all()
        assert (
            kind is ExpectedDecrement or (values.exp() if kind is LogKGCP else values).max() < 1e-3
        )


def test_the_log_form_ranks_points_where_ei_is_zero():
    grid = torch.linspace(-1, 1, 40, dtype=torch.float64)[:, None]
    model = Kriging(grid, grid**2).fit()
    between = (grid[22:-1, None] + grid[23:, None]) / 2
    assert (KGCP(model, maximize=False)(between) == 0).all()
    score = LogKGCP(model, maximize=False)
    assert (score(between)[:10].diff() < 0).all()
    derivatives = gradient(score, between)
    assert derivatives.isfinite().all() and (derivatives != 0).all()


@every_class
@given(st.integers(0, 1000))
def test_minimising_is_maximising_the_negative(kind, seed):
    new, pending = points(6, 1, 2, seed=seed), points(seed % 2, 2, seed=seed + 1)
    lowest = kind(fixed_model(), maximize=False, X_pending=pending)
    assert_near(lowest(new), kind(Kriging(X, -Y, theta=THETA), X_pending=pending)(new))


@every_class
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
@pytest.mark.parametrize("pending", [None, points(2, 2, seed=7)])
def test_scores_have_the_units_of_y(kind, scale, shift, pending):
    moved = kind(Kriging(X, scale * Y + shift, theta=THETA), X_pending=pending)
    expected = kind(fixed_model(), X_pending=pending)(NEW)
    assert_near(
        moved(NEW) - math.log(scale) if kind is LogKGCP else moved(NEW) / scale, expected, 1e-7
    )


@pytest.mark.parametrize("kind", [KGCP, LogKGCP, SoftKGCP, NoisyKGCP])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_no_floor_erases_the_units_of_a_botorch_model(kind, scale):
    def scores(scale):
        transform = Standardize(1, min_stdv=0.0)
        return kind(SingleTaskGP(X, scale * Y, outcome_transform=transform))(NEW)

    assert_near(
        scores(scale) - math.log(scale) if kind is LogKGCP else scores(scale) / scale, scores(1)
    )


def test_best_f_keeps_its_digits():
    score = KGCP(Kriging(X, Y + 1e6, theta=THETA), 1e6 + 0.3)
    assert_near(score(NEW), KGCP(fixed_model(), 0.3)(NEW), 1e-7)


@every_class
@pytest.mark.parametrize("pending", [None, points(2, 2, seed=7)])
def test_an_ensemble_averages_the_scores_of_its_members(kind, pending):
    def scores(theta):
        values = kind(fixed_model(theta=theta), X_pending=pending)(NEW)
        return values.exp() if kind is LogKGCP else values

    assert_near(scores(THETAS), sum(map(scores, THETAS)) / 3, 1e-7)


def test_the_mean_score_is_not_the_score_of_the_mean():
    ensemble = fixed_model(theta=THETAS)
    mean, variance = (part.mean(-2) for part in ensemble.marginals(NEW))
    of_the_mean = torch.minimum(*improvement_and_decrement(mean, variance, Y.max()))
    assert (KGCP(ensemble)(NEW) - of_the_mean).abs().max() > 0.05 * of_the_mean.max()


@every_class
def test_a_batched_model_scores_as_its_members(kind):
    batch = Kriging(X.view(2, 6, 2), Y.view(2, 6, 1), theta=THETA)
    members = [Kriging(*pair, theta=THETA) for pair in zip(X.split(6), Y.split(6), strict=True)]
    options = {"k": 50} if kind is SoftKGCP else {}
    expected = torch.stack([kind(member, **options)(NEW) for member in members], -1)
    assert_near(kind(batch, **options)(NEW[:, None]), expected)
    assert_near(kind(batch, **options)(NEW[:2]), expected[:2].diag())


@pytest.mark.parametrize("kind", [KGCP, LogKGCP, NoisyKGCP])
def test_pending_points_are_observed_at_the_mean(kind):
    model = Kriging(X, Y.clamp_max(0.3), theta=THETA)
    means = model.posterior(NEW).mean[:, 0]
    order = means[:, 0].argsort(descending=True)
    pending, rest = NEW[order[:2], 0], NEW[order[2:]]
    assert means.max() > 0.3
    score = kind(model, X_pending=pending)
    believer = model.condition_on_observations(pending, means[order[:2]])
    assert_near(score(rest), kind(believer)(rest), 1e-7)
    score.set_X_pending(None)
    assert_near(score(rest), kind(model)(rest))


def test_a_gradient_search_beats_a_grid():
    score, axis = LogKGCP(fixed_model()), torch.linspace(0, 1, 100, dtype=torch.float64)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        value = optimize_acqf(score, X.new_tensor([[0, 0], [1, 1]]), 1, 5, 64)[1]
    assert value >= score(torch.cartesian_prod(axis, axis)[:, None]).max()


@every_class
def test_copies_score_the_same(kind):
    score = kind(fixed_model(), X_pending=NEW[0])
    expected = gradient(score, NEW)
    for other in (copy.deepcopy(score), pickle.loads(pickle.dumps(score))):
        assert_near(gradient(other, NEW), expected)


def values_and_gradients(kind, model, new):
    scores = kind(model), kind(model, X_pending=new[-2:, 0] / 2)
    return [part for score in scores for part in (score(new), gradient(score, new))]


@every_class
@pytest.mark.parametrize("name", ["plain", "ensemble", "linear"])
def test_follows_the_device_of_the_model(kind, name):
    model = MODELS[name]()
    with only_cpu_tensors():
        guarded = values_and_gradients(kind, model, NEW)
    for actual, expected in zip(guarded, values_and_gradients(kind, model, NEW), strict=True):
        assert actual.equal(expected)


@pytest.mark.cuda
@every_class
@pytest.mark.parametrize("name", ["plain", "ensemble"])
def test_a_gpu_agrees_with_the_cpu(kind, name):
    on_gpu = values_and_gradients(kind, MODELS[name]().cuda(), NEW.cuda())
    for actual, expected in zip(
        on_gpu, values_and_gradients(kind, MODELS[name](), NEW), strict=True
    ):
        assert actual.is_cuda
        assert_near(actual.cpu(), expected, 1e-6)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (KGCP, {"best_f": math.nan}, "best_f is nan"),
        (KGCP, {"X_pending": X[0]}, "X_pending .* m × d"),
        (KGCP, {"X_pending": X[:, :1]}, "has 2 inputs"),
        (LogKGCP, {"smoothing": -1}, "smoothing is -1"),
        (SoftKGCP, {"k": 0}, "k is 0"),
        (NormKGCP, {"a": 2}, "a is 2"),
        (NoisyKGCP, {"X_baseline": X[:0]}, "X_baseline has shape"),
    ],
)
def test_bad_arguments(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind(fixed_model(), **options)


def test_a_model_without_training_inputs_needs_best_f():
    with pytest.raises(ValueError, match="pass best_f"):
        KGCP(GenericDeterministicModel(lambda x: x[..., :1]))


def test_a_batch_of_several_points_is_refused():
    with pytest.raises(ValueError, match=r"q is 2.*qAlternatingKGCP"):
        KGCP(fixed_model())(points(3, 2, 2))


@pytest.mark.filterwarnings("ignore:Sparse invariant checks")
def test_another_tasks_values_are_not_taken_for_the_best():
    tasks = (torch.arange(12) % 2).to(X)[:, None]
    model = MultiTaskGP(torch.cat([X, tasks], -1), Y + 10 * tasks, -1, output_tasks=[0]).eval()
    for kind, remedy in ((KGCP, "best_f"), (AlternatingKGCP, "best_f"), (NoisyKGCP, "X_baseline")):
        with pytest.raises(ValueError, match=f"several tasks: pass {remedy}"):
            kind(model)
    posterior = model.posterior(NEW)
    expected = torch.minimum(*improvement_and_decrement(posterior.mean, posterior.variance, 0.9))
    assert_near(KGCP(model, 0.9)(NEW), expected)
    assert AlternatingKGCP(model, -9.0)(NEW).argmax() == posterior.mean.argmax()
    assert (NoisyKGCP(model, X)(NEW) > 0).any()


def test_pending_points_move_with_the_acquisition_function():
    from tests.gp.samples import fixed_model, points

    acquisition = LogKGCP(fixed_model(), X_pending=points(2, 2))
    assert acquisition.to(torch.float32).X_pending.dtype == torch.float32
    assert acquisition.to("meta").X_pending.is_meta
