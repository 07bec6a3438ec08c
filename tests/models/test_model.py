"""Kriging as a GPyTorch model: modes, training, caching, copies, batches and conditioning."""

import copy
import json
import pickle
from contextlib import nullcontext

import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from torch.profiler import ProfilerActivity, profile

from kgdet import Kriging, LogKGCP
from tests.devices import only_cpu_tensors
from tests.gp import oracle
from tests.gp.samples import (
    THETA,
    assert_near,
    assert_same_predictions,
    data,
    fixed_model,
    gradient,
    log_density,
    moments,
    noisy_data,
    points,
    wave,
)
from tests.stored.fixtures import FIRST_RELEASE

VARIANTS = {
    "plain": {},
    "sampled": {"num_samples": 4},
    "nugget": {"nugget": "mle"},
    "known noise": {"train_Yvar": 0.01 * points(12, 1)},
    "quadratic": {"trend": "quadratic", "nu": 1.5},
    "linear": {"trend": "linear", "isotropic": True, "nugget": 0.01},
}
variants = pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)


def loss(model):
    return -log_density(model) / model.train_targets.shape[-1]


def test_calling_in_eval_mode_gives_the_posterior():
    model, new = fixed_model(nugget=0.1), points(3, 4, 2)
    mean, covariance = moments(model, new)
    assert_near(model(new).mean, mean)
    assert_near(model(new).covariance_matrix, covariance)
    noisy = covariance.diagonal(dim1=-2, dim2=-1) + 0.1 * model.process_variance
    assert_near(model.likelihood(model(new)).variance, noisy)
    assert_near(model.posterior(new, observation_noise=True).variance[..., 0], noisy)


def test_samples_and_density_follow_the_covariance():
    model, new = Kriging(data()[0], 1e-12 * data()[1], theta=THETA), points(3, 2)
    mean, covariance = moments(model, new)
    posterior, identity = model.posterior(new), torch.eye(3, dtype=torch.float64)
    root = posterior.rsample_from_base_samples(torch.Size([3]), identity)[..., 0] - mean
    assert_near(root.T @ root, covariance)
    expected = torch.distributions.MultivariateNormal(mean, covariance).log_prob(mean + root)
    assert_near(posterior.distribution.log_prob(mean + root), expected)


@pytest.mark.parametrize("kind", ["exact", "nugget", "known noise"])
def test_adam_on_the_marginal_likelihood_finds_what_fit_finds(kind):
    X, Y = data(20) if kind == "exact" else noisy_data()
    options = {"nugget": {"nugget": "mle"}, "known noise": {"train_Yvar": 0.04 + 0 * Y}}
    trained, fitted = (Kriging(30 * X, 5 * Y, **options.get(kind, {})) for _ in range(2))
    trained.posterior(X)
    optimiser = torch.optim.Adam(trained.parameters(), lr=0.2, betas=(0.7, 0.9))
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.97)
    for _ in range(100):
        optimiser.zero_grad()
        loss(trained).backward()
        optimiser.step()
        schedule.step()
    assert_near(trained.theta, fitted.fit().theta, 0.05)
    assert abs(loss(trained) - loss(fitted)) < 1e-4
    assert_same_predictions(trained, fitted, 30 * points(5, 2), 0.05)


def test_the_plain_fit_beats_a_grid_of_likelihoods():
    X, Y = data(15)
    axis = torch.logspace(-2, 3, 30, dtype=torch.float64)
    grid = Kriging(X, Y, theta=torch.cartesian_prod(axis, axis))
    assert loss(Kriging(X, Y, prior=False).fit()) <= loss(grid).min() + 1e-5


def test_the_nugget_recovers_the_noise():
    X, Y = noisy_data(150)
    model = Kriging(X, Y, nugget="mle").fit()
    assert_near((model.nugget * model.process_variance).sqrt(), (Y - wave(X)).std(), 0.1)


@pytest.mark.parametrize("Yvar", [None, 0.01 * points(12, 1)])
def test_predictions_reuse_the_factor_of_the_fit(Yvar):
    model, new = Kriging(*data(), Yvar, Normalize(2)).fit(), points(3, 1, 2)

    def factorisations():
        with profile(activities=[ProfilerActivity.CPU]) as run:
            model.eval().posterior(new)
            model.marginals(new)
            gradient(LogKGCP(model), new)
        return sum(event.name == "aten::linalg_cholesky_ex" for event in run.events())

    assert factorisations() == 0
    model.set_train_data(targets=-model.train_targets)
    assert factorisations() == 1


@pytest.mark.parametrize("change", ["in place", "replaced", "shortened", "cast"])
def test_predictions_follow_changed_data(change):
    X, Y = data()
    model = Kriging(X, Y, theta=THETA)
    model.posterior(X)
    if change == "in place":
        Y = Y.square()
        model.train_targets.square_()
    elif change == "replaced":
        Y = Y.square()
        model.set_train_data(targets=Y[:, 0])
    elif change == "shortened":
        X, Y = X[:7], Y[:7]
        model.set_train_data(X, Y[:, 0], strict=False)
    else:
        assert model.float().process_variance.dtype == torch.float32
    assert_same_predictions(model, Kriging(X, Y, theta=THETA), tolerance=1e-5)


def test_predictions_follow_parameters_written_through_data():
    model = Kriging(*data()).fit()
    next(model.train().parameters()).data.fill_(0.0)
    assert_same_predictions(model, fixed_model(theta=1.0))


@variants
def test_copies_predict_the_same(options):
    def build():
        transforms = {"input_transform": Normalize(2), "outcome_transform": Standardize(1)}
        return Kriging(*data(), **transforms, **options)

    model, loaded = build().fit(), build()
    for each in (model, loaded):
        gradient(lambda x, each=each: each.posterior(x).variance, points(3, 2))
    loaded.load_state_dict(model.state_dict())
    for other in (loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_same_predictions(other, model, tolerance=1e-12)


def test_a_state_dict_of_the_first_release_still_loads():
    # Never write this file again: it stands for the models that users have saved.
    stored = json.loads((FIRST_RELEASE / "state_dict_0.1.json").read_text())
    X, Y, Yvar, new = (
        torch.tensor(stored[k], dtype=torch.float64) for k in ("X", "Y", "Yvar", "new")
    )
    model = Kriging(X, Y, Yvar, nugget="mle")
    model.load_state_dict({k: X.new_tensor(v) for k, v in stored["state_dict"].items()})
    mean, variance = model.marginals(new)
    assert_near(mean, stored["mean"])
    assert_near(variance, stored["variance"])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("inside", ["fit", "construction", "data"])
@pytest.mark.parametrize("transformed", [False, True])
def test_a_model_fitted_without_gradients_has_them_later(mode, inside, transformed):
    def build(X, Y):
        return Kriging(X, Y, 0.01 + 0 * Y, Normalize(2) if transformed else None)

    with mode() if inside == "data" else nullcontext():
        X, Y = data()
    with nullcontext() if inside == "fit" else mode():
        model = build(X, Y)
    new = points(3, 1, 2)
    with mode():
        LogKGCP(model.fit())(new)
    plain = build(*data()).fit()
    assert_near(gradient(LogKGCP(model), new), gradient(LogKGCP(plain), new))
    assert_near(*(gradient(lambda x, m=m: m.posterior(x).variance, new) for m in (model, plain)))
    model.load_state_dict(plain.state_dict())
    loss(model).backward()
    assert_same_predictions(model.fit(), plain)


def test_fit_is_repeatable_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    first, again, other = (Kriging(*data(), num_samples=3).fit(seed).theta for seed in (1, 1, 2))
    assert first.equal(again) and not first.equal(other)
    assert state.equal(torch.get_rng_state())


@pytest.mark.parametrize("options", [{}, {"nugget": "mle", "trend": "linear"}])
def test_a_batch_is_its_members(options):
    X = points(2, 15, 2)
    X[1, 3] = X[1, 0]
    Y = wave(X) * X.new_tensor([1, 1e3])[:, None, None]
    batch, new = Kriging(X, Y, **options).fit(), points(3, 1, 4, 2, seed=2)
    for i in range(2):
        member = Kriging(X[i], Y[i], **options).fit()
        for actual, expected in zip(moments(batch, new), moments(member, new[:, 0]), strict=True):
            assert_near(actual[:, i], expected, 0.02)
        assert_near(batch.leave_one_out().mean[i], member.leave_one_out().mean, 0.02)


def test_an_ensemble_is_its_members_even_with_an_offset():
    (X, Y), new, thetas = data(), points(3, 4, 2), [[9, 4], [2, 7], [20, 1]]
    ensemble = Kriging(X, Y + 1e6, theta=thetas)
    members = [fixed_model(theta=theta).posterior(new) for theta in thetas]
    means = torch.stack([member.mean for member in members], 1)
    variances = torch.stack([member.variance for member in members], 1)
    posterior = ensemble.posterior(new)
    assert_near(posterior.mean - 1e6, means, 1e-8)
    assert_near(posterior.variance, variances, 1e-8)
    assert_near(ensemble.marginals(new)[1], variances[..., 0], 1e-8)
    mixed = (variances + means**2).mean(1) - means.mean(1) ** 2
    assert_near(posterior.mixture_variance, mixed, 1e-7)
    noise = points(3, 4, 1)
    noisy = ensemble.posterior(new, observation_noise=noise)
    assert_near(noisy.variance, variances + noise[:, None], 1e-8)


@pytest.mark.parametrize("theta", [THETA, [[9, 4], [2, 7]]])
def test_an_outcome_transform_changes_no_prediction(theta):
    transformed, new = fixed_model(theta=theta, outcome_transform=Standardize(1)), points(3, 4, 2)
    plain = fixed_model(theta=theta)
    assert_same_predictions(transformed, plain, new)
    for actual, expected in zip(transformed.marginals(new), plain.marginals(new), strict=True):
        assert_near(actual, expected)


@pytest.mark.parametrize("kind", ["exact", "nugget", "known noise"])
def test_conditioning_equals_refitting_with_the_variance_held(kind):
    X, Y = data(11)
    X[-1] += 1  # widens the range, and so changes the scaling
    new, Yvar = points(4, 2), 0.1 * points(11, 1) if kind == "known noise" else None
    options = {"trend": "linear", "nugget": 0.1 * (kind == "nugget")}
    old, added = (None, None) if Yvar is None else Yvar.split(9)
    model = Kriging(X[:9], Y[:9], old, **options).fit()
    before = moments(model, new)[0]
    conditioned = model.condition_on_observations(X[9:], Y[9:], noise=added)
    variance, theta = float(model.process_variance), model.theta.tolist()
    expected = oracle.kriging(X, Y, new, theta, Yvar=Yvar, variance=variance, **options)
    mean, covariance = moments(conditioned, new)
    assert_near(mean, expected.mean)
    assert_near(covariance, expected.covariance, 1e-8)
    assert moments(model, new)[0].equal(before)
    assert_same_predictions(conditioned.fit(), Kriging(X, Y, Yvar, **options).fit())


def test_conditioning_on_a_batch_of_values_is_differentiable():
    model, new, Y = fixed_model(), points(4, 2), points(3, 2, 1, 1)

    def predict(X, Y):
        return moments(model.condition_on_observations(X, Y), new)

    X = points(2, 1, 2, seed=3)
    for actual, expected in zip(predict(X, Y), predict(X[1], Y[2, 1]), strict=True):
        assert_near(actual[2, 1], expected)
    assert torch.autograd.gradcheck(
        predict, (X.requires_grad_(), Y.requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize("shape", [(3, 2), (2, 3, 2)])
def test_a_batch_of_ensembles_is_conditioned_by_data_set(shape):
    X, new, values = points(2, 8, 2), points(*shape, seed=2), points(2, 3, 1, seed=3)
    model = Kriging(X, wave(X), num_samples=2).fit().condition_on_observations(new, values)
    assert_near(model.posterior(new).mean, values[:, None].expand(-1, 2, -1, -1), 1e-5)


def test_conditioning_on_a_conflict_warns():
    X, Y = data()
    with pytest.warns(UserWarning, match="Rows 0 and 12") as caught:
        fixed_model().condition_on_observations(X[:1], Y[:1] + 1)
    assert caught[0].filename == __file__


def everything(X, Y, new, options):
    """Fit, predict, condition and differentiate."""
    options = {k: v.to(X) if torch.is_tensor(v) else v for k, v in options.items()}
    model = Kriging(X, Y, **options).fit()
    conditioned = model.condition_on_observations(new[0], wave(new[0]))
    results = [*moments(model, new), *model.marginals(new), *model.leave_one_out()]
    results += [model.theta, model.trend_coefficients, *moments(conditioned, new[1])]
    results.append(gradient(lambda x: model.posterior(x, observation_noise=True).variance, new))
    assert model.posterior(new).rsample().device == X.device
    value = loss(model).sum()
    value.backward()
    return [*results, value]


@variants
def test_follows_the_device_of_its_data(options):
    X, Y = data(11)
    inputs = X[[*range(11), 0]], Y[[*range(11), 0]], points(2, 3, 2)
    with only_cpu_tensors():
        guarded = everything(*inputs, options)
    assert_near(guarded[0], everything(*inputs, options)[0])


def test_the_device_guard_catches_a_stray_tensor():
    X = points(3, 2)
    with pytest.raises(AssertionError, match="without device"), only_cpu_tensors():
        X + torch.ones(2)


@pytest.mark.cuda
@pytest.mark.parametrize("name", [name for name in VARIANTS if name != "sampled"])
def test_a_gpu_agrees_with_the_cpu(name):
    inputs = *data(), points(2, 3, 2)
    on_gpu = everything(*(tensor.cuda() for tensor in inputs), VARIANTS[name])
    for actual, expected in zip(on_gpu, everything(*inputs, VARIANTS[name]), strict=True):
        assert actual.is_cuda
        assert_near(actual.cpu(), expected, 1e-4)
