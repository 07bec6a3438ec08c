"""AlternatingKGCP, and what every class does with a warped model."""

import warnings

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

from kgdet import (
    KGCP,
    AdaptiveKriging,
    AlternatingKGCP,
    Kriging,
    LogKGCP,
    NoisyKGCP,
    SoftKGCP,
)
from tests.gp.samples import (
    THETA,
    assert_near,
    data,
    fixed_model,
    gradient,
    points,
    steep,
    steep_data,
    warped_model,
)

pytestmark = pytest.mark.usefixtures("seeded_torch")

X, Y = data()
AXIS = torch.linspace(0, 1, 41, dtype=torch.float64)
GRID = torch.cartesian_prod(AXIS, AXIS)[:, None]
BOUNDS = X.new_tensor([[0, 0], [1, 1]])
MODELS = {
    "kriging": fixed_model,
    "ensemble": lambda: fixed_model(theta=[THETA, [2, 7]]),
    "warped": warped_model,
    "botorch": lambda: SingleTaskGP(X, Y).eval(),
}


def means(model, X):
    return getattr(model, "latent", model).posterior(X).mean.detach().view(len(X), -1).mean(-1)


def value_of(model, latent):
    return model.warp.inverse(latent).squeeze() if getattr(model, "warp", None) else latent


@pytest.mark.parametrize("name", MODELS)
def test_a_promised_gain_scores_above_all_else_and_other_points_as_log_kgcp(name):
    model = MODELS[name]()
    best = means(model, GRID).quantile(0.99)
    score, plain = (
        AlternatingKGCP(model, value_of(model, best)),
        LogKGCP(model, value_of(model, best))(GRID),
    )
    gain, values = means(model, GRID) - best, score(GRID)
    promising, hopeless = gain > 1e-3, gain <= 0
    assert promising.any() and values[promising].min() > plain.max()
    assert values[hopeless].equal(plain[hopeless])
    assert_near(values[promising].softmax(0), gain[promising] / gain[promising].sum(), 1e-7)
    some = torch.cat([GRID[promising][:2], GRID[hopeless][:2]])
    assert torch.autograd.gradcheck(score, some.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("pending", "options", "exploits"),
    [
        (0, {}, True),
        (1, {}, False),
        (2, {}, True),
        (0, {"every": 5}, False),
        (3, {"every": 5}, True),
        (1, {"every": 1}, True),
        (0, {"every": None}, False),
        (0, {"every": None, "remaining": 4}, False),
        (0, {"every": None, "remaining": 3}, True),
        (1, {"remaining": 1}, True),
    ],
)
def test_which_steps_lead_to_the_optimum(pending, options, exploits):
    model, pending = fixed_model(), X[Y[:, 0].argsort()[:pending]] + 0.01
    score = AlternatingKGCP(model, X_pending=pending, **options)
    assert score(GRID).equal(LogKGCP(model, X_pending=pending)(GRID)) != exploits


@pytest.mark.parametrize("name", ["kriging", "botorch"])
def test_follows_a_model_whose_data_change(name):
    model = MODELS[name]()
    score = AlternatingKGCP(model, 0.3)
    assert not score(GRID).equal(LogKGCP(model, 0.3)(GRID))
    model.set_train_data(X[:11], model.train_targets[:11], strict=False)
    assert score(GRID).equal(LogKGCP(model, 0.3)(GRID))


def test_minimising_is_maximising_the_negative_in_any_units():
    lowest = AlternatingKGCP(Kriging(X, -1e-12 * Y, theta=THETA), maximize=False)(GRID)
    assert_near(lowest.softmax(0), AlternatingKGCP(fixed_model())(GRID).softmax(0), 1e-6)


def test_a_model_that_shows_no_data_has_any_gain_count():
    model = GenericDeterministicModel(lambda x: x.sum(-1, keepdim=True))
    assert AlternatingKGCP(model, 1.5, remaining=1)(GRID).argmax() == len(GRID) - 1


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:Optimization failed")
def test_a_batch_starts_at_the_optimum_and_then_moves_away(name):
    model = MODELS[name]()
    score = AlternatingKGCP(model, value_of(model, means(model, GRID).quantile(0.95)), every=1)
    batch = optimize_acqf(score, BOUNDS, 3, 4, 256, sequential=True)[0]
    assert means(model, batch[:1, None]) >= means(model, GRID).max()
    assert torch.pdist(batch).min() > 1e-3


def loop(f, budget, maximize=True):
    """Run the stock loop with its two lines changed; return the points and BoTorch's complaints."""
    X = data(6)[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Optimization failed")
        while len(X) < budget:
            model = AdaptiveKriging(X, f(X), maximize=maximize)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            best = f(X).max() if maximize else f(X).min()
            score = AlternatingKGCP(model, best, maximize=maximize, remaining=budget - len(X))
            X = torch.cat([X, optimize_acqf(score, BOUNDS, 1, 10, 512)[0]])
    return X, len(caught)


@pytest.mark.parametrize("power", [1, 2])
def test_an_optimum_in_a_corner_is_evaluated_once(power):
    X, _ = loop(lambda X: (X + 0.2).pow(power).sum(-1, True), 16, maximize=False)
    assert (X == 0).all(-1).sum() == 1
    assert torch.pdist(X).min() > 1e-6


def test_a_loop_refines_its_best_value_with_few_complaints():
    X, complaints = loop(steep, 20)
    assert steep(X).max() > steep(GRID).max() - 1e-4
    assert complaints <= 4


@pytest.mark.parametrize("options", [{"every": 0}, {"every": 1.5}, {"remaining": -1}])
def test_bad_counts(options):
    with pytest.raises(ValueError, match="give an int"):
        AlternatingKGCP(fixed_model(), **options)


@pytest.mark.parametrize("kind", [KGCP, LogKGCP, SoftKGCP, AlternatingKGCP])
@pytest.mark.parametrize("below", [-0.1, 0.0, 2.0])
def test_a_warped_model_is_scored_as_its_latent_one(kind, below):
    model, best = warped_model(), steep_data()[1].max()
    c = model.warp.width.item()
    image = best - (c * torch.tensor(below / c, dtype=X.dtype).log1p() if below > 0 else below)
    new, pending = points(30, 1, 2), points(2, 2, seed=7)
    expected = kind(model.latent, image, X_pending=pending)(new)
    assert_near(kind(model, best - below, X_pending=pending)(new), expected, 1e-6)


@pytest.mark.parametrize("kind", [LogKGCP, AlternatingKGCP, NoisyKGCP])
def test_a_warped_model_may_be_selected_and_no_more(kind):
    model, new = warped_model(), points(30, 1, 2)
    both = ModelListGP(Kriging(*steep_data()), model)

    def scores(model, weights, offset=0.0):
        transform = ScalarizedPosteriorTransform(X.new_tensor(weights), offset)
        return kind(model, posterior_transform=transform)(new)

    assert_near(scores(both, [0, 1]), kind(model.latent)(new), 1e-6)
    for arguments in ((model, [-1]), (model, [1], 2.0), (both, [0, 2]), (both, [1, 1])):
        with pytest.raises(UnsupportedError, match="only select an output"):
            scores(*arguments)
    with pytest.raises(ValueError, match="same direction"):
        kind(model, maximize=False)
    with pytest.raises(ValueError, match="same direction"):
        kind(AdaptiveKriging(X, Y, maximize=False))


@pytest.mark.parametrize("kind", [LogKGCP, AlternatingKGCP, NoisyKGCP])
@pytest.mark.parametrize("given", [False, True])
def test_a_batch_of_ensembles_scores_as_its_ensembles(kind, given):
    train_X, train_Y, new = X.view(2, 6, 2), Y.view(2, 6, 1), points(30, 1, 2)
    batch, pending = Kriging(train_X, train_Y, num_samples=3).fit(), points(2, 2, seed=7)
    best = X.new_tensor([0.1, 0.4]) if given and kind is not NoisyKGCP else [None, None]
    score = kind(batch, None if best[0] is None else best, X_pending=pending)
    members = [
        kind(Kriging(train_X[i], train_Y[i], theta=batch.theta[i]), best[i], X_pending=pending)
        for i in range(2)
    ]
    assert_near(score(new[:, None]), torch.stack([each(new) for each in members], -1), 1e-6)
    assert_near(gradient(score, new[:, None])[:, 0], sum(gradient(m, new) for m in members), 1e-6)
