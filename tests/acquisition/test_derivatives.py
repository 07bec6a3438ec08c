"""Second derivatives and `torch.func`, against finite differences of plain gradients."""

import pickle

import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize

import kgdet
from tests.gp.samples import (
    THETA,
    assert_near,
    data,
    fixed_model,
    gradient,
    points,
    steep_data,
)

X, Y = data()
NEW = points(4, 2, seed=11)


def transformed():
    return fixed_model(input_transform=Normalize(2), outcome_transform=Standardize(1))


def constrained(model):
    both = ModelListGP(model, kgdet.Kriging(X, X[:, :1].sin(), theta=30))
    return kgdet.LogConstrainedKGCP(both, None, 0, {1: (None, 0.4)})


MODELS = {
    "transformed": transformed,
    "noisy ensemble": lambda: fixed_model(train_Yvar=0 * Y + 0.01, theta=[THETA, [2, 7]]),
    "warped": lambda: kgdet.AdaptiveKriging(*steep_data(8)).eval(),
}
SCORES = {
    "mean": PosteriorMean,
    "kgcp": kgdet.KGCP,
    "log": lambda model: kgdet.LogKGCP(model, X_pending=X[:1] + 0.1),
    "soft": kgdet.SoftKGCP,
    "norm": kgdet.NormKGCP,
    "decrement": kgdet.ExpectedDecrement,
    "alternating": lambda model: kgdet.AlternatingKGCP(model, -1.0),
    "noisy": kgdet.NoisyKGCP,
    "constrained": constrained,
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("score", SCORES)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_hessians_and_torch_func(model, score):
    acquisition = SCORES[score](MODELS[model]())

    def f(x):
        return acquisition(x.view(1, 1, 2)).sum()

    x = NEW[acquisition(NEW[:, None]).argmax()]
    steps = 1e-6 * torch.eye(2, dtype=x.dtype)
    expected = torch.stack([gradient(f, x + h) - gradient(f, x - h) for h in steps]) / 2e-6
    assert expected.any()
    assert_near(torch.autograd.functional.hessian(f, x), expected, 1e-5)
    assert_near(torch.func.hessian(f)(x), expected, 1e-5)
    assert_near(torch.func.vmap(f)(NEW), acquisition(NEW[:, None]))
    derivatives = gradient(acquisition, NEW[:, None])[:, 0]
    assert_near(torch.func.vmap(torch.func.grad(f))(NEW), derivatives, 1e-7)
    assert_near(pickle.loads(pickle.dumps(acquisition))(NEW[:, None]), acquisition(NEW[:, None]))


def test_a_gradient_reaches_best_f():
    def score(best_f):
        return kgdet.LogKGCP(fixed_model(), best_f)(NEW[:, None].clone().requires_grad_())

    assert torch.autograd.gradcheck(score, X.new_tensor(0.3, requires_grad=True))
