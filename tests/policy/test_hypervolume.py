"""The gain in hypervolume against moocore, and a formula's score against the closed form."""

import itertools

import moocore
import numpy as np
import pytest
import torch
from scipy.special import ndtri

from kgdet.policy.policies import POLICIES, log_ei, log_kgcp
from kgdet.policy.sampled import FormulaScore, HypervolumeScore

LIKE = torch.zeros((), dtype=torch.float64)


@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.parametrize("digits", [1, 9], ids=["ties", "distinct"])
def test_the_gain_is_the_mean_over_every_combination_of_draws(m, digits):
    rng = np.random.default_rng(m)
    front, reference = rng.dirichlet(np.ones(m), 12).round(digits), np.full(m, 0.02)
    draws = rng.uniform(-0.1, 1.1, (3, 5, m))

    def volume(points):
        return moocore.hypervolume(points, ref=reference, maximise=True)

    def expected(values):
        return np.mean([volume([*front, y]) for y in itertools.product(*values.T)]) - volume(front)

    drawn = torch.as_tensor(draws), torch.full((3, 5), 0.5, dtype=torch.float64)
    score = HypervolumeScore(lambda X, _: drawn, front, reference, np.full(m, 1e-12), LIKE)
    gains = [expected(draws[:, i]) / 2 for i in range(5)]
    np.testing.assert_allclose(score(torch.zeros(5, 1)).exp() * 1e-12**m, gains, atol=1e-10)


@pytest.mark.parametrize(("name", "closed_form"), [("kgcp", log_kgcp), ("ei", log_ei)])
def test_a_linear_formula_scores_as_the_closed_form(name, closed_form):
    def draws(X, count):
        values = (
            X[:, 0] + X[:, 1] * torch.as_tensor(ndtri((np.arange(count) + 0.5) / count))[:, None]
        )
        return values[..., None], torch.ones_like(values)

    X = torch.tensor([[0.0, 1.0], [2.0, 2.0], [1.2, 0.3]], dtype=torch.float64)
    score = FormulaScore(POLICIES[name], draws, 1.0, 1e-9, 1.0, count=20_000)
    np.testing.assert_allclose(score(X), closed_form(X[:, 0] - 1, X[:, 1]), atol=1e-3)
