"""The loop shapes of BoTorch's tutorials, with our classes in the stock ones' places."""

import pytest
import torch
from botorch.acquisition import (
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.multi_objective import logei
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Rosenbrock
from botorch.utils.multi_objective import Hypervolume, is_non_dominated
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood

from kgdet import AdaptiveKriging, Kriging, qAlternatingKGCP

pytestmark = pytest.mark.usefixtures("seeded_torch")

EFFORT = {
    "num_restarts": 4,
    "raw_samples": 128,
    "options": {"maxiter": 40},
    "retry_on_optimization_warning": False,
}
FIRST = GenericMCObjective(lambda Y, X=None: Y[..., 0])


def cube(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def start(n, d):
    return torch.quasirandom.SobolEngine(d, scramble=True, seed=1).draw(n, dtype=torch.float64)


def sampler():
    return SobolQMCNormalSampler(torch.Size([64]))


def fitted(X, Y, **options):
    model = AdaptiveKriging(X, Y, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def bowl(X):
    return -(4 * (X - 0.37).square().sum(-1, keepdim=True)).log1p()


def loop(f, X, steps, propose):
    Y = f(X)
    for _ in range(steps):
        new = propose(X, Y)
        X, Y = torch.cat([X, new]), torch.cat([Y, f(new)])
    return X, Y


def test_plain():
    def propose(X, Y):
        return optimize_acqf(qAlternatingKGCP(fitted(X, Y), Y.max()), cube(2), 1, **EFFORT)[0]

    assert loop(bowl, start(8, 2), 8, propose)[1].max() > -1e-3


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.slow
def test_a_batch_with_a_constraint(listed):
    def f(X):
        return torch.cat([bowl(X), 1 - X.sum(-1, keepdim=True)], -1)

    def propose(X, Y):
        if listed:
            model = ModelListGP(*(AdaptiveKriging(X, y) for y in Y.split(1, -1)))
            fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        else:
            model = fitted(X, Y)
        score = qAlternatingKGCP(model, X, sampler(), FIRST, constraints=[lambda Y: Y[..., 1]])
        return optimize_acqf(score, cube(2), 3, **EFFORT)[0]

    Y = loop(f, start(8, 2), 4, propose)[1]
    assert Y[Y[:, 1] <= 0, 0].max() > bowl(cube(2).mean(0)) - 5e-3


def test_composite():
    def f(X):
        times = torch.linspace(0.2, 2, 5, dtype=torch.float64)
        return (1 + X[..., :1]) * (-2 * X[..., 1:] * times).exp()

    measured = f(torch.tensor([0.6, 0.3], dtype=torch.float64))
    fit = GenericMCObjective(lambda Y, X=None: -(Y - measured).square().sum(-1))

    def propose(X, Y):
        score = qAlternatingKGCP(fitted(X, Y), fit(Y).max(), sampler(), fit)
        return optimize_acqf(score, cube(2), 2, **EFFORT)[0]

    assert fit(loop(f, start(7, 2), 4, propose)[1]).max() > -1e-5


def test_turbo():
    def propose(X, Y):
        model = fitted(X, Y)
        weights = model.covar_module.lengthscale.squeeze().detach()
        half = 0.2 * weights / weights.log().mean().exp()
        region = (X[Y.argmax()] + torch.stack([-half, half])).clamp(0, 1)
        batch = optimize_acqf(qAlternatingKGCP(model, Y.max(), sampler()), region, 4, **EFFORT)[0]
        assert ((region[0] <= batch) & (batch <= region[1])).all()
        return batch

    assert loop(bowl, start(10, 4), 5, propose)[1].max() > -5e-3


def test_mixed_variables():
    def f(X):
        return bowl(X[:, :2]) - 0.5 * (1 - X[:, 2:])

    def propose(X, Y):
        score = qAlternatingKGCP(fitted(X, Y), Y.max(), sampler())
        effort = {"num_restarts": 3, "raw_samples": 64, "retry_on_optimization_warning": False}
        return optimize_acqf_mixed(
            score, cube(3), 2, fixed_features_list=[{2: 0}, {2: 1}], **effort
        )[0]

    X = start(10, 3)
    X[:, 2] = X[:, 2].round()
    X, Y = loop(f, X, 4, propose)
    assert {*X[:, 2].tolist()} == {0, 1} and Y.max() > -5e-3


def test_noisy():
    def f(X):
        return bowl(X) + 0.05 * torch.randn(len(X), 1, dtype=X.dtype)

    def propose(X, Y):
        score = qAlternatingKGCP(fitted(X, Y, nugget="mle"), X, sampler(), prune_baseline=True)
        return optimize_acqf(score, cube(2), 4, **EFFORT)[0]

    X, Y = loop(f, start(12, 2), 4, propose)
    answer = X[fitted(X, Y, nugget="mle").posterior(X).mean.argmax()]
    assert bowl(answer) > -0.03


@pytest.mark.parametrize("listed", [False, True])
def test_hypervolume_on_our_models(listed):
    def f(X):
        return -torch.stack([X.square().sum(-1), (X - 1).square().sum(-1)], -1)

    reference = torch.tensor([-2.0, -2.0], dtype=torch.float64)

    def propose(X, Y):
        if listed:
            model = ModelListGP(*(fitted(X, y) for y in Y.split(1, -1)))
        else:
            model = fitted(X, Y, maximize=[True, True])
        score = logei.qLogNoisyExpectedHypervolumeImprovement(model, reference, X, sampler())
        return optimize_acqf(score, cube(2), 1, **EFFORT)[0]

    Y = loop(f, start(6, 2), 5, propose)[1]
    before, after = (Hypervolume(reference).compute(y[is_non_dominated(y)]) for y in (Y[:6], Y))
    assert after - before > 0.6 * (10 / 3 - before)  # 10 / 3 is that of the whole front


def steep():
    X = 15 * start(15, 2) - 5
    return X, Rosenbrock(negate=True)(X).unsqueeze(-1)


@pytest.mark.parametrize("kind", [qLogExpectedImprovement, qLogNoisyExpectedImprovement])
def test_a_normal_sampler_draws_from_a_list_of_warped_models(kind):
    X, Y = steep()
    first, new = fitted(X, Y), 15 * start(30, 2)[15:, None] - 5
    level = Y.max() if kind is qLogExpectedImprovement else X
    many = [SobolQMCNormalSampler(torch.Size([2048]), seed=0) for _ in range(2)]
    listed = kind(ModelListGP(first, fitted(X, 2 * Y)), level, many[0], FIRST)(new).exp()
    alone = kind(first, level, many[1])(new).exp()
    assert torch.allclose(listed, alone, rtol=0.1, atol=0.02 * alone.max().item())


def test_what_needs_a_normal_posterior_names_the_remedies():
    X, Y = steep()
    model = fitted(X, Y)
    with pytest.raises(AttributeError, match=r"(?s)(?=.*\.latent)(?=.*quantile)"):
        model.posterior(X).mvn.confidence_region()


@pytest.mark.parametrize(
    ("kind", "option", "remedy"),
    [(AdaptiveKriging, "covar_module", "kgdet.Kriging"), (Kriging, "cat_dims", "AdaptiveKriging")],
)
def test_an_argument_of_the_other_model_gets_a_remedy(kind, option, remedy):
    with pytest.raises(TypeError, match=remedy):
        kind(*steep(), **{option: [0]})
