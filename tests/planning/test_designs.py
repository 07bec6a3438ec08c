import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from kgdet import Optimizer, Strategy
from kgdet.planning.designs import maximin_latin_hypercube, tplhd


def test_tplhd_gives_the_known_designs():
    plane = sorted((tplhd(10, 2) * 9 + 1).round().tolist())
    assert [second for _, second in plane] == [6, 9, 3, 7, 10, 1, 4, 8, 2, 5]
    cube = set(map(tuple, (tplhd(5, 3) * 4 + 1).tolist()))
    assert cube == {(3, 1, 1), (1, 4, 2), (4, 5, 3), (2, 2, 4), (5, 3, 5)}


@pytest.mark.parametrize(("n", "d"), [(2, 1), (7, 1), (16, 2), (10, 6), (10, 10)])
def test_tplhd_uses_each_level_once(n, d):
    np.testing.assert_allclose(np.sort(tplhd(n, d), axis=0).T, [np.linspace(0, 1, n)] * d)


def test_a_tplhd_too_large_to_build_is_refused_at_once():
    with pytest.raises(ValueError, match='design="lhs"'):
        Optimizer([(0, 1)] * 40, strategy=Strategy(design="tplhd"))


def test_the_maximin_design_is_latin_and_better_spread_than_most():
    design = maximin_latin_hypercube(10, 3, np.random.default_rng(0))
    assert (np.arange(10) == np.sort(np.floor(design * 10), axis=0).T).all()
    plain = [pdist(qmc.LatinHypercube(3, rng=seed).random(10)).min() for seed in range(100)]
    assert pdist(design).min() > np.quantile(plain, 0.9)
