"""qAlternatingKGCP against the closed forms, brute force and finite differences."""

import pickle

import pytest
import torch
from botorch.acquisition.objective import GenericMCObjective
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

from kgdet import (
    KGCP,
    AdaptiveKriging,
    AlternatingKGCP,
    Kriging,
    LogConstrainedKGCP,
    qAlternatingKGCP,
)

pytestmark = pytest.mark.usefixtures("seeded_torch")

CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
EFFORT = {"num_restarts": 4, "raw_samples": 128, "retry_on_optimization_warning": False}
FIRST = GenericMCObjective(lambda Y, X=None: Y[..., 0])


def points(*shape, seed=0):
    return torch.rand(*shape, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def outputs(X):
    return torch.stack([(5 * X).sin().sum(-1), (4 * X[..., 0]).cos() + X[..., 1] - 0.3], -1)


def sampler(count=4096):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


X = points(9)
Y = outputs(X)


@pytest.mark.parametrize("kind", [Kriging, AdaptiveKriging, SingleTaskGP])
@pytest.mark.parametrize("maximize", [True, False])
def test_one_point_has_the_closed_form(kind, maximize):
    model = kind(X, Y[:, :1], **({"maximize": maximize} if kind is AdaptiveKriging else {}))
    model = model.eval() if kind is SingleTaskGP else model.fit()
    candidates = points(200, 1, seed=1)
    exact = KGCP(model, maximize=maximize)(candidates)
    drawn = qAlternatingKGCP(model, sampler=sampler(), every=None, maximize=maximize)(candidates)
    assert torch.allclose(drawn.exp(), exact, rtol=0.03, atol=0.005 * exact.max().item())


def test_with_a_constraint_it_has_the_closed_form():
    model, candidates = Kriging(X, Y).fit(), points(200, 1, seed=1)
    exact = LogConstrainedKGCP(model, None, 0, {1: (None, 0.0)})(candidates).exp()
    options = {"objective": FIRST, "constraints": [lambda Y: Y[..., 1]], "every": None}
    drawn = qAlternatingKGCP(model, sampler=sampler(), **options)(candidates).exp()
    assert torch.allclose(drawn, exact, rtol=0.05, atol=0.01 * exact.max().item())


def test_a_batch_of_a_formula_has_the_value_of_the_definition():
    def h(Y, X=None):
        return -(Y - 0.9).square().sum(-1)

    model, batches = Kriging(X, Y).fit(), points(30, 3, seed=2)
    values, best = h(model.posterior(batches).rsample(torch.Size([40_000]))), h(Y).max()
    exact = values.amax(-1).maximum(best).mean(0) - values.mean(0).amax(-1).maximum(best)
    score = qAlternatingKGCP(model, sampler=sampler(), objective=GenericMCObjective(h), every=None)
    assert torch.allclose(score(batches).exp(), exact, rtol=0.06, atol=0.02 * exact.max().item())


def test_pending_points_join_the_batch():
    model, batches, pending = Kriging(X, Y[:, :1]).fit(), points(5, 1, seed=3), points(2, seed=4)
    joined = torch.cat([batches, pending.expand(5, 2, 2)], -2)
    apart = qAlternatingKGCP(model, sampler=sampler(64), X_pending=pending, every=None)
    together = qAlternatingKGCP(model, sampler=sampler(64), every=None)
    assert torch.allclose(apart(batches), together(joined))


@pytest.mark.parametrize("every", [None, 1])
@pytest.mark.parametrize("constraints", [None, [lambda Y: Y[..., 1]]])
def test_the_gradient_is_that_of_differences(every, constraints):
    options = {"objective": FIRST, "constraints": constraints, "every": every}
    score = qAlternatingKGCP(Kriging(X, Y).fit(), sampler=sampler(64), **options)
    batches = points(3, 2, seed=5).requires_grad_()
    assert torch.autograd.gradcheck(score, batches, eps=1e-5, atol=1e-3, rtol=1e-2)


def test_where_no_draw_gains_the_gradient_leads_towards_a_gain():
    x = torch.linspace(0, 1, 12, dtype=torch.float64).unsqueeze(-1)
    model = Kriging(x, -(x - 0.5).square()).fit()
    far = torch.tensor([[[0.045]], [[0.955]]], dtype=torch.float64, requires_grad=True)
    assert model.posterior(far).rsample(torch.Size([64])).max() < -0.1
    qAlternatingKGCP(model, sampler=sampler(64), every=None)(far).sum().backward()
    assert far.grad.isfinite().all() and far.grad.abs().min() > 0.1


def test_while_nothing_is_feasible_it_seeks_feasibility():
    model, limit = Kriging(X, Y).fit(), Y[:, 1].min() - 0.2
    options = {"objective": FIRST, "constraints": [lambda Y: Y[..., 1] - limit]}
    candidates = points(100, 1, seed=6)
    posterior = model.posterior(candidates)
    chance = torch.special.ndtr((limit - posterior.mean) / posterior.variance.sqrt())[:, 0, 1]
    drawn = qAlternatingKGCP(model, sampler=sampler(), **options)(candidates).exp()
    assert chance.max() > 0.1 and torch.allclose(drawn, chance, atol=0.01)


@pytest.mark.parametrize("sequential", [False, True])
def test_one_point_of_a_batch_goes_to_the_models_optimum(sequential):
    known = points(14, seed=7)
    model = Kriging(known, -(known - 0.43).square().sum(-1, keepdim=True)).fit()
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 201, dtype=torch.float64)] * 2)
    optimum = grid[model.marginals(grid)[0].argmax()]
    score = qAlternatingKGCP(model, sampler=sampler(128))
    batch, _ = optimize_acqf(
        score, CUBE, q=3, sequential=sequential, options={"maxiter": 30}, **EFFORT
    )
    assert (batch - optimum).norm(dim=-1).min() < 0.01
    assert torch.pdist(batch).min() > 1e-3


def test_a_formula_with_many_optima_gets_its_best_one_to_four_digits():
    def h(Y, X=None):
        return (9 * Y).cos().sum(-1) - (Y - 0.698).square().sum(-1)

    known = torch.cat([CUBE, torch.full((1, 2), 0.02), points(12, seed=11)])
    model, objective = Kriging(known, known).fit(), GenericMCObjective(h)
    score = qAlternatingKGCP(model, sampler=sampler(64), objective=objective)
    batch, _ = optimize_acqf(score, CUBE, q=3, options={"maxiter": 50}, **EFFORT)
    assert (batch[0] - 2 * torch.pi / 9).abs().max() < 5e-4


def test_a_search_that_may_not_reach_the_optimum_does_not_repeat_itself():
    known, box = points(14, seed=7), CUBE * 0.3
    for _ in range(3):
        model = Kriging(known, (5 * known).cos().sum(-1, True) + 9 * known.sum(-1, True)).fit()
        score = qAlternatingKGCP(model, sampler=sampler(64))
        known = torch.cat(
            [known, optimize_acqf(score, box, q=2, options={"maxiter": 30}, **EFFORT)[0]]
        )
    assert torch.pdist(known).min() > 1e-4


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_units_of_the_values_only_shift_the_logarithm(scale):
    def scores(unit):
        model = Kriging(X, unit * Y[:, :1]).fit()
        return qAlternatingKGCP(model, sampler=sampler(64), every=None)(points(20, 2, seed=8))

    assert torch.allclose(scores(scale) - torch.tensor(scale).log(), scores(1.0), atol=1e-3)


def test_it_takes_the_arguments_of_both_stock_classes():
    model, batches = Kriging(X, Y[:, :1]).fit(), points(5, 2, seed=9)
    noisy = qAlternatingKGCP(model, X, sampler(64), prune_baseline=True, cache_root=False)
    exact = qAlternatingKGCP(model, Y[:, 0].max(), sampler(64), eta=1e-3, fat=True)
    assert torch.allclose(noisy(batches), exact(batches), atol=1e-4)
    assert torch.equal(pickle.loads(pickle.dumps(noisy))(batches), noisy(batches))
    with pytest.raises(TypeError, match="takes no beta"):
        qAlternatingKGCP(model, beta=2)


def test_an_ensemble_averages_its_members():
    ensemble, batches = Kriging(X, Y[:, :1], num_samples=3).fit(), points(50, 1, seed=10)
    drawn = qAlternatingKGCP(ensemble, sampler=sampler(), every=None)(batches).exp()
    exact = KGCP(ensemble)(batches)
    assert torch.allclose(drawn, exact, rtol=0.03, atol=0.005 * exact.max().item())


def test_the_closed_forms_name_it_for_what_they_cannot_do():
    model = AdaptiveKriging(X, Y[:, :1]).fit()
    with pytest.raises(ValueError, match=r"qAlternatingKGCP.*sequential=True"):
        optimize_acqf(AlternatingKGCP(model), CUBE, q=3, **EFFORT)
    for option in ({"objective": FIRST}, {"sampler": sampler()}, {"constraints": [FIRST]}):
        with pytest.raises((TypeError, UnsupportedError), match="qAlternatingKGCP"):
            AlternatingKGCP(model, **option)
    with pytest.raises((TypeError, UnsupportedError), match="qAlternatingKGCP"):
        LogConstrainedKGCP(Kriging(X, Y).fit(), None, 0, [FIRST])
