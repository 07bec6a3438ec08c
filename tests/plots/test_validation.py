import numpy as np
import pytest
import torch
from botorch.models.transforms import Standardize

import kgdet
from kgdet import AdaptiveKriging, Kriging, plots
from tests.plots.figures import told


def test_leave_one_out_shows_what_refitting_gives(wave):
    X, Y = wave
    left, right = plots.leave_one_out(model := Kriging(X, Y, theta=0.3)).axes
    expected = []
    for row in range(len(X)):
        rest = torch.arange(len(X)) != row
        other = Kriging(X[rest], Y[rest], theta=0.3)
        mean, variance = other.marginals(X[[row]])
        s = (variance * model.process_variance / other.process_variance).sqrt()
        expected.append([Y[row].item(), mean.item(), ((Y[row] - mean) / s).item()])
    np.testing.assert_allclose(left.lines[1].get_xydata(), np.array(expected)[:, :2])
    np.testing.assert_allclose(right.lines[1].get_xydata(), np.array(expected)[:, 1:])


@pytest.mark.parametrize("theta", [10.0, [[5.0], [20.0]]])
def test_leave_one_out_singles_out_a_wrong_value(theta):
    X = np.linspace(0, 1, 40)[:, None]
    y = np.sin(3 * X[:, 0])
    y[17] += 1
    regressor = kgdet.KrigingRegressor(theta=theta, nugget=0.1).fit(X, y)
    left, right = plots.leave_one_out(regressor).axes
    assert left.lines[-1].get_xdata() == pytest.approx([y[17]])
    assert right.get_title().startswith("39 of 40")


def test_leave_one_out_of_a_result_is_in_its_units_without_failures_or_penalties():
    rows = [([x], 500 + 20 * np.cos(4 * x)) for x in np.linspace(0, 0.9, 10)]
    result = told([(0, 1)], [*rows, ([0.95], 1e50), ([1.0], None)])
    with pytest.warns(UserWarning, match="penalty"):
        left, right = plots.leave_one_out(result).axes
    assert right.get_title().startswith("10 of 10 ")
    observed, predicted = left.lines[1].get_data()
    np.testing.assert_array_equal(observed, result.y[:10])
    np.testing.assert_allclose(predicted, observed, atol=3)


@pytest.mark.parametrize("options", [{}, {"outcome_transform": Standardize(1), "num_samples": 3}])
def test_a_warped_model_predicts_values_of_every_size_in_their_own_units(options):
    X = torch.linspace(0, 1, 14, dtype=torch.double)[:, None]
    Y = (30 * (X - 0.35) ** 2).exp()
    left, _ = plots.leave_one_out(AdaptiveKriging(X, Y, maximize=False, **options).fit(seed=0)).axes
    observed, predicted = np.hstack([line.get_data() for line in left.lines[1:]])
    np.testing.assert_allclose(np.sort(observed), np.sort(Y.ravel()))
    assert np.abs(np.log10(predicted / observed)).max() < 0.5
    assert left.get_xscale() == left.get_yscale() == "log"
