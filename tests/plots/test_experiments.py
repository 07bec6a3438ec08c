from io import BytesIO

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from kgdet import plots
from tests.experiments.samples import experiment_of, random_values


def test_curves_are_medians_in_their_intervals_from_the_end_of_the_start():
    y = random_values("ab")
    figure = plots.experiment(experiment_of(y, optimum=-1.0, track_model=True))
    regret, cost = np.minimum.accumulate(y["b"], axis=1)[:, 3:] + 1, y["b"][:, 3:] + 1
    for axes, values in zip(figure.axes, (regret, cost), strict=True):
        np.testing.assert_allclose(axes.lines[1].get_data(), [range(4, 9), np.median(values, 0)])
        np.testing.assert_allclose(axes.lines[3].get_ydata(), values.mean(axis=0))
        band = axes.collections[1].get_paths()[0].vertices[:, 1]
        ends = [tuple(stats.quantile_test(step).confidence_interval()) for step in values.T]
        np.testing.assert_allclose(np.unique(band.round(9)), np.unique(np.round(ends, 9)))
        assert axes.get_yscale() == "log"
    assert figure.axes[1].get_ylabel() == "median opportunity cost (faint: mean)"
    wins, p = (y["a"][:, -1] < y["b"][:, -1]).sum(), stats.wilcoxon(y["a"] - y["b"]).pvalue[-1]
    assert figure.axes[1].texts[0].get_text() == (
        f"a against b: won {wins}, lost {9 - wins}, p = {p:.2g}"
    )


def test_it_draws_in_the_users_axes():
    e, figure = experiment_of(random_values("ab"), optimum=0.0), Figure()
    one, *two = figure.subplots(1, 3)
    one.axhline(1.0)
    assert plots.experiment(e, ax=one, means=False, pairs=False) is figure
    assert plots.experiment(e, ax=np.array(two)) is figure
    figure.savefig(BytesIO())
    assert [axes.get_ylabel().split()[1] for axes in figure.axes] == ["regret"] * 2 + [
        "opportunity"
    ]
    assert len(one.lines) == 3 and not one.texts and not figure.legends and not figure.texts
    assert [text.get_text() for text in one.get_legend().get_texts()] == ["a", "b"]
    with pytest.raises(TypeError, match="give one matplotlib Axes"):
        plots.experiment(e, ax=figure)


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
    assert shown == pytest.approx([f(y["a"].min(axis=1)) for f in (np.median, np.mean) if done])


def test_several_problems_share_a_legend_with_their_mean_ranks():
    ones = np.ones((4, 8))
    problems = {"$p$": {"a": ones, "b": 2 * ones}, "q": {"b": ones, "a": ones}}
    figure = plots.experiment({name: experiment_of(v) for name, v in problems.items()})
    assert [axes.get_title() for axes in figure.axes] == ["$p$", "q"]
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.get_texts()] == [
        "a (mean rank 1.25)",
        "b (mean rank 1.75)",
    ]
    with pytest.raises(ValueError, match="same labels"):
        plots.experiment({"p": experiment_of({"a": ones}), "q": experiment_of({"b": ones})})


def test_a_panel_of_an_interrupted_experiment_says_so():
    e = experiment_of({"a": np.ones((4, 8))}, budget=20)
    assert "interrupted" in plots.experiment({"p": e}).axes[0].get_xlabel()
