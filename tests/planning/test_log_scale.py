"""The likelihood chooses between a wide, positive variable and its logarithm."""

import pickle

import numpy as np
import pytest
import torch

from kgdet import Optimizer, Real, load, minimize
from tests.planning.runs import resumed, states

WIDE = [(1e-3, 10)] * 2


def power_law(x):
    """Its terms have a product of 1e-4, so their sum is least where all are equal."""
    return x[0] + x[1] + 1e-4 / x.prod()


def test_a_power_law_is_searched_in_logarithms_and_resumes_exactly(tmp_path):
    options = {"budget": 35, "seed": 0}
    parts = resumed(power_law, WIDE, (12, 9, 14), tmp_path / "j", **options)
    np.testing.assert_array_equal(parts.X, minimize(power_law, WIDE, **options).X)
    assert states(tmp_path / "j")[-1].log_scale
    assert parts.fun == pytest.approx(3 * 1e-4 ** (1 / 3), rel=1e-4)


@pytest.mark.slow
def test_the_final_model_has_the_scale_that_the_search_had(tmp_path):
    result = minimize(power_law, WIDE, 35, seed=0, journal=tmp_path / "j")
    told = Optimizer([Real(1e-3, 10, log=True)] * 2, seed=0)
    for x, y in zip(result.X, result.y, strict=True):
        told.tell(x, y)
    best = 1e-4 ** (1 / 3)
    probes = best * np.exp(np.random.default_rng(0).uniform(-1, 1, (20, 2)))
    for each in (result, load(tmp_path / "j"), pickle.loads(pickle.dumps(result))):
        mean = each.predict(probes)[0]
        # On the scale that was given, the worst of these is out by over 100%.
        np.testing.assert_allclose(mean, [*map(power_law, probes)], rtol=0.3)
        np.testing.assert_allclose(each.predict(each.X)[0], each.y, rtol=1e-3)
        np.testing.assert_allclose(each.x_model, best, rtol=0.01)
        assert each.expected_gain < max(10 * told.result().expected_gain, 1e-6)
    model = result.to_botorch()
    assert model.input_transform["log"].indices.tolist() == [0, 1]
    latent = model.latent.posterior(torch.tensor(probes)).mean[:, 0]
    np.testing.assert_allclose(model.warp.inverse(latent).detach(), mean, rtol=1e-4)
    left_out, deviation = result.leave_one_out()
    assert (left_out != result.y).all() and np.median(abs(left_out - result.y) / deviation) < 2
    assert np.isfinite(result.predict([[0.0, -1.0]])).all()


def test_a_plain_bowl_stays_on_the_scale_that_was_given(tmp_path):
    result = minimize(lambda x: ((x - 6) ** 2).sum(), WIDE, 22, seed=0, journal=tmp_path / "j")
    last = states(tmp_path / "j")[-1]
    assert last.compared
    assert not last.log_scale
    assert result.fun < 1e-4


def test_an_old_result_that_has_no_logarithm_leaves_the_scale_alone(tmp_path):
    with pytest.warns(UserWarning, match="bounds"):
        minimize(power_law, WIDE, 14, x0=[[0.0, 1.0]], y0=[5.0], seed=0, journal=tmp_path / "j")
    assert not states(tmp_path / "j")[-1].compared
