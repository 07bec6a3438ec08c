"""The general KGCP against KGCP, quadrature, and sampling of its definition."""

import pytest
import torch
from botorch.models import SingleTaskGP

from kgdet import KGCP, Kriging, NoisyKGCP
from kgdet.policy.normal import expected_gain
from tests.gp.samples import THETA, assert_near, data, noisy_data, points

# Stratified draws of a standard normal.
DRAWS = torch.special.ndtri((torch.arange(4000, dtype=torch.float64) + 0.5) / 4000)


@pytest.mark.parametrize(
    ("a", "b"),
    [
        (points(9), points(9, seed=2) - 0.5),
        ([0, 0, 0, 0], [-1, 0, 0.5, 1]),  # all through one point
        ([0, 1, 0.5, 1, 0], [1, 1, -1, 1, -1]),  # parallel and repeated
        ([1, 2], [3, 3]),
        ([1], [1]),
    ],
)
def test_the_envelope_matches_quadrature(a, b):
    a, b = (torch.as_tensor(each, dtype=torch.float64) for each in (a, b))
    z = torch.linspace(-9, 9, 36001, dtype=torch.float64)
    weights = (-(z**2) / 2).softmax(0)
    expected = (a + b * z[:, None]).amax(-1) @ weights - a.max()
    assert abs(expected_gain(a, b) - expected) < 1e-7


@pytest.mark.parametrize("n", [12, 80])
@pytest.mark.parametrize("options", [{}, {"trend": "linear"}, {"nu": 1.5}])
def test_without_noise_it_is_kgcp(n, options):
    X, Y = data(n)
    model, new = Kriging(X, Y, **options).fit(), points(200, 1, 2)
    assert_near(NoisyKGCP(model)(new), KGCP(model)(new), 1e-6)


def sampled_gain(model, x, choices, **noise):
    """Observe draws at x, condition the model on each, and average the best mean."""
    outcome = model.posterior(x, observation_noise=True)
    values = outcome.mean + outcome.variance.sqrt() * DRAWS[:, None, None]
    after = model.condition_on_observations(x, values, **noise)
    best = after.posterior(choices).mean.amax((-2, -1)).mean()
    return best - model.posterior(choices).mean.max()


@pytest.mark.parametrize("kind", ["nugget", "known noise", "botorch"])
@torch.no_grad()
@pytest.mark.filterwarnings("ignore:Non-strict enforcement of botorch tensor conventions")
def test_with_noise_it_matches_sampling(kind):
    X, Y = noisy_data(8)
    model = {
        "nugget": lambda: Kriging(X, Y, theta=THETA, nugget=0.2),
        "known noise": lambda: Kriging(X, Y, 0.2 * points(8, 1), theta=THETA).fit(),
        "botorch": lambda: SingleTaskGP(X, Y),
    }[kind]()
    # Near the best point the gain is large enough for sampling to resolve.
    new = X[Y.argmax()] + 0.5 * points(5, 1, 2) - 0.25
    expected = torch.stack([sampled_gain(model, x, torch.cat([X, x])) for x in new])
    assert_near(NoisyKGCP(model)(new), expected, 3e-3)


def test_over_fixed_candidates_it_is_the_discrete_knowledge_gradient():
    model, candidates = Kriging(*noisy_data(8), theta=THETA, nugget=0.2), points(6, 2)
    expected = torch.stack([sampled_gain(model, x, candidates) for x in candidates.split(1)])
    assert_near(NoisyKGCP(model, candidates)(candidates[:, None]), expected, 3e-3)


def test_a_pending_point_is_observed_with_its_noise():
    model, pending = Kriging(*noisy_data(8), theta=THETA, nugget=0.2), points(2, 2)
    believer = model.condition_on_observations(pending, model.posterior(pending).mean)
    new = points(20, 1, 2)
    assert_near(NoisyKGCP(model, X_pending=pending)(new), NoisyKGCP(believer)(new))


def test_candidates_do_not_affect_each_other():
    score, new = NoisyKGCP(Kriging(*noisy_data(8), theta=THETA, nugget=0.2)), points(3, 99, 1, 2)
    assert_near(score(new)[:, -1], torch.cat([score(x) for x in new[:, -1]]))
