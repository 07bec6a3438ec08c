"""The likelihood chooses between a wide, positive variable and its logarithm."""

import numpy as np
import pytest

from kgdet import minimize
from kgdet.planning.rules.log_scale import LogScale
from tests.planning.runs import resumed, states

WIDE = [(1e-3, 10)] * 2


def power_law(x):
    """Its terms have a product of 1e-4, so their sum is least where all are equal."""
    return x[0] + x[1] + 1e-4 / x.prod()


def test_a_power_law_is_searched_in_logarithms_and_resumes_exactly(tmp_path):
    options = {"budget": 35, "seed": 0}
    parts = resumed(power_law, WIDE, (12, 9, 14), tmp_path / "j", **options)
    np.testing.assert_array_equal(parts.X, minimize(power_law, WIDE, **options).X)
    assert states(tmp_path / "j", LogScale)[-1].chosen
    assert parts.fun == pytest.approx(3 * 1e-4 ** (1 / 3), rel=1e-4)


def test_a_plain_bowl_stays_on_the_scale_that_was_given(tmp_path):
    result = minimize(lambda x: ((x - 6) ** 2).sum(), WIDE, 22, seed=0, journal=tmp_path / "j")
    last = states(tmp_path / "j", LogScale)[-1]
    assert last.compared
    assert not last.chosen
    assert result.fun < 1e-4


def test_an_old_result_that_has_no_logarithm_leaves_the_scale_alone(tmp_path):
    with pytest.warns(UserWarning, match="bounds"):
        minimize(power_law, WIDE, 14, x0=[[0.0, 1.0]], y0=[5.0], seed=0, journal=tmp_path / "j")
    assert states(tmp_path / "j", LogScale)[-1] == LogScale()
