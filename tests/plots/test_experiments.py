from io import BytesIO

import numpy as np
import pytest
from scipy import stats

from kgdet import plots
from tests.experiments.samples import experiment_of, random_values


def test_curves_are_means_in_their_intervals_from_the_end_of_the_start():
    y = random_values("ab")
    figure = plots.experiment(experiment_of(y, optimum=-1.0, track_model=True))
    regret, cost = np.minimum.accumulate(y["b"], axis=1)[:, 3:] + 1, y["b"][:, 3:] + 1
    for axes, values in zip(figure.axes, (regret, cost), strict=True):
        np.testing.assert_allclose(axes.lines[1].get_data(), [range(4, 9), values.mean(axis=0)])
        band = axes.collections[1].get_paths()[0].vertices[:, 1]
        ends = stats.ttest_1samp(values, 0).confidence_interval()
        np.testing.assert_allclose(np.unique(band.round(9)), np.unique(np.round(ends, 9)))
        assert axes.get_yscale() == "log"
    assert figure.axes[1].get_ylabel() == "mean opportunity cost"


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize("last", [1e-9, 0.0, -1e-6])
@pytest.mark.parametrize("first", [5.0, 0.0])
def test_a_regret_of_zero_or_below_stays_in_view(replicates, first, last):
    y = {"a": [[first, first / 100, last]] * replicates}
    figure = plots.experiment(experiment_of(y, optimum=0.0, start_size=1))
    figure.savefig(BytesIO())
    for axes in figure.axes:
        low, high = axes.get_ylim()
        assert low < axes.lines[0].get_ydata().min() <= axes.lines[0].get_ydata().max() < high


def test_labels_stay_text():
    labels = ["_mine", r"$x_$ \frac", 7, *"abcd"]
    figure = plots.experiment(experiment_of(random_values(labels)))
    figure.savefig(BytesIO())
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [*map(str, labels)]
    assert len({(line.get_color(), line.get_linestyle()) for line in figure.axes[0].lines}) == 7


@pytest.mark.parametrize("done", [0, 2, 4])
def test_an_interrupted_experiment_shows_what_it_has(done):
    y = random_values("a", evaluations=done)
    figure = plots.experiment(experiment_of(y, budget=20, track_model=True))
    figure.savefig(BytesIO())
    assert f"interrupted after {done} of 20" in figure.get_suptitle()
    shown = [line.get_ydata()[0] for line in figure.axes[0].lines]
    assert shown == pytest.approx([y["a"].min(axis=1).mean()] if done else [])
