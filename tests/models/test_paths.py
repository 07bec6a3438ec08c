"""BoTorch's Thompson sampling, and a step of TuRBO."""

import pytest
import torch
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model

from kgdet import AdaptiveKriging
from tests.gp.samples import (
    THETA,
    assert_near,
    data,
    fixed_model,
    moments,
    points,
    steep,
    steep_data,
    warped_model,
    wave,
)

pytestmark = pytest.mark.usefixtures("seeded_torch")

NEW = points(4, 2)
MODELS = {
    "plain": lambda: (fixed_model(), wave, data()[0]),
    "transformed": lambda: (
        fixed_model(input_transform=Normalize(2), outcome_transform=Standardize(1), trend="linear"),
        wave,
        data()[0],
    ),
    "warped": lambda: (warped_model(), steep, steep_data()[0]),
}
each_model = pytest.mark.parametrize("name", MODELS)


@each_model
def test_paths_interpolate_and_are_differentiable(name):
    model, f, X = MODELS[name]()
    paths = draw_matheron_paths(model, torch.Size([3]))
    assert_near(paths(X), f(X).T.expand(3, -1), 1e-5)
    assert torch.autograd.gradcheck(paths, NEW.clone().requires_grad_(), fast_mode=True)
    assert_near(get_matheron_path_model(model).posterior(X).mean, f(X), 1e-5)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fixed_model(nu=1.5, trend="linear"),
        lambda: fixed_model(nugget=0.1),
        lambda: AdaptiveKriging(*steep_data(11)).fit().latent,
    ],
)
def test_paths_have_the_posteriors_moments(build):
    model = build()
    # Each call draws its own features, whose error only several calls average out.
    values = torch.cat([draw_matheron_paths(model, torch.Size([200]))(NEW) for _ in range(10)])
    mean, covariance = moments(model, NEW)
    assert ((values.mean(0) - mean) / covariance.diag().sqrt()).abs().max() < 0.1
    assert_near(values.T.cov(), covariance, 0.2)


def test_paths_of_an_ensemble_and_of_a_list():
    (X, Y), ensemble = data(), fixed_model(theta=[THETA, [2, 7]])
    assert_near(draw_matheron_paths(ensemble, torch.Size([3]))(X), Y.T.expand(3, 2, -1), 1e-6)
    both = get_matheron_path_model(ModelListGP(fixed_model(), warped_model()))
    assert_near(both.posterior(X).mean, torch.cat([Y, steep(X)], -1), 1e-5)


@each_model
def test_a_step_of_turbo_improves_on_its_centre(name):
    model, f, X = MODELS[name]()
    weights = model.covar_module.lengthscale.squeeze().detach()
    assert model.covar_module.base_kernel.lengthscale.shape == (1, 2)
    centre, half = X[f(X).argmax()], 0.2 * weights / weights.prod().sqrt()
    low, high = (centre - half).clamp(0, 1), (centre + half).clamp(0, 1)
    sample, candidates = MaxPosteriorSampling(model, replacement=False), points(300, 2)
    candidates = low + (high - low) * candidates
    steps = torch.stack([sample(candidates, 4) for _ in range(100)])  # only one in five gains
    assert all(len(chosen.unique(dim=0)) == 4 for chosen in steps)
    assert f(steps).max() > f(X).max()
    assert f(steps).median() > f(candidates).quantile(0.57)


def test_the_kernel_is_the_prior_covariance():
    model = fixed_model()
    assert_near(model.covar_module.lengthscale, NEW.new_tensor([THETA]).rsqrt())
    assert_near(model.covar_module(NEW).to_dense(), model.forward(NEW).covariance_matrix)
