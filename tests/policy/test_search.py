"""The one search, on scores with and without a gradient."""

import numpy as np
import pytest
import torch

from kgdet.policy.search import Search
from kgdet.support.ascent import Effort
from tests.gp.samples import points

PEAK = torch.tensor([0.3, 1.2, 0.6], dtype=torch.float64)  # beyond the cube in one coordinate


def bowl(X):
    return -(X - PEAK).square().sum(-1)


class Differentiable:
    __call__ = staticmethod(bowl)

    def with_gradient(self, X):
        return bowl(X), 2 * (PEAK - X)


def search_of(*batch):
    ones = torch.ones(3, dtype=torch.float64)
    lengths = (ones / 2).expand(*batch, 1, 3)
    return Search(points(*batch, 5, 3), lengths, ones, np.random.default_rng(0))


@pytest.mark.parametrize("score", [bowl, Differentiable()], ids=["plain", "gradient"])
@pytest.mark.parametrize("batch", [(), (4,)])
def test_finds_the_peak_within_the_cube(score, batch):
    search = search_of(*batch)
    starts = search.screen(score, search.uniform(50), 2)
    ends, values = search.refine(score, starts, Effort(30, 1e-12))
    assert (ends - PEAK.clamp(0, 1)).abs().max() < 1e-3
    torch.testing.assert_close(values, bowl(ends))


@pytest.mark.parametrize("score", [bowl, Differentiable()], ids=["plain", "gradient"])
def test_holds_the_coordinates_that_may_not_move(score):
    starts, movable = points(2, 3, seed=3), PEAK.new_tensor([1, 1, 0])
    ends = search_of().refine(score, starts, Effort(30, 1e-12), movable)[0]
    assert ends[:, 2].equal(starts[:, 2]) and (ends[:, 0] - 0.3).abs().max() < 1e-3


def test_the_runs_of_a_batch_share_no_pattern_of_candidates():
    first, second = search_of(2).uniform(500)
    assert ((first - second) % 1).std(0).min() > 0.25  # that of a uniform variable is 0.29
