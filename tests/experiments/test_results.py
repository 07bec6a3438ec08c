import pickle
from itertools import product

import numpy as np
import pytest
import torch
from scipy import stats

from kgdet import Experiment
from kgdet.experiments.statistics import median_interval
from tests.experiments.samples import experiment_of, random_values
from tests.stored.fixtures import modules_named_by


@pytest.mark.parametrize("replicates", [2, 7, 100])
@pytest.mark.parametrize("unit", [1.0, 1e-200, 1e200])
def test_intervals_hold_students_in_any_units(replicates, unit):
    a, b = np.random.default_rng(0).lognormal(size=(2, replicates, 3))
    for ours, theirs in (
        (Experiment.interval(a * unit), stats.ttest_1samp(a, 0)),
        (Experiment.paired(a * unit, b * unit), stats.ttest_rel(a, b)),
    ):
        low, high = theirs.confidence_interval(0.95)
        mean, below, above = np.array(ours) / unit
        np.testing.assert_allclose(mean, (low + high) / 2)
        assert (below <= low + 1e-9).all() and (high - 1e-9 <= above).all()
        assert (above - below < 1.5 * (high - low)).all()


def test_the_interval_of_a_skewed_mean_covers_more_than_students():
    values, truth = np.random.default_rng(0).lognormal(0, 1.5, (30, 400)), np.exp(1.5**2 / 2)
    _, low, high = Experiment.interval(values)
    students = stats.ttest_1samp(values, truth).pvalue > 0.05
    assert ((low < truth) & (truth < high)).mean() > students.mean() + 0.03


def test_the_curves_have_a_row_for_each_value():
    values = random_values("ab", replicates=3, evaluations=6)
    frame = experiment_of(values, track_model=True).to_frame(curves=True)
    assert [*frame] == ["measure", "policy", "replicate", "evaluations", "value"]
    assert len(frame) == 2 * 3 * (6 + 3)
    for row in frame.itertuples():
        seen = values[row.policy][row.replicate, : row.evaluations]
        assert row.value == (seen.min() if row.measure == "best value" else seen[-1])


def signed_rank_p(gains):
    """Try every choice of signs."""
    ranks = stats.rankdata(abs(gains))
    sums = abs(np.array(list(product([-1, 1], repeat=len(gains)))) @ ranks)
    return np.mean(sums >= abs(np.sign(gains) @ ranks))


@pytest.mark.parametrize("replicates", [6, 20, 100])
def test_the_interval_of_a_skewed_median_covers_it(replicates):
    _, low, high = median_interval(np.random.default_rng(0).lognormal(0, 5, (replicates, 4000)))
    assert 0.945 < np.mean((low <= 1) & (high >= 1)) < 0.98


def test_a_difference_that_the_means_hide_shows():
    slow, quick = np.linspace(4e-3, 8e-3, 20), np.linspace(1e-6, 3e-6, 20)
    quick[:3] = 0.1
    e = experiment_of({"a": np.c_[slow + 1, slow], "b": np.c_[slow + 1, quick]}, start_size=1)
    row = e.to_frame().iloc[2]
    assert row.low < 0 < row.high and row.median_low > 0 and (row.wins, row.losses) == (3, 17)


def test_policies_that_always_tie():
    y = random_values("a")["a"]
    row = experiment_of({"a": y, "b": y}).to_frame().iloc[2]
    assert (row.wins, row.losses, row.p) == (0, 0, 1)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("optimum", [None, 3.0])
def test_the_table_holds_each_policy_and_each_pair(maximize, optimum):
    y = random_values("abc")
    e = experiment_of(y, maximize=maximize, optimum=optimum)
    best = {k: v.max(axis=1) if maximize else v.min(axis=1) for k, v in y.items()}
    last = {k: v[:, -1] for k, v in y.items()}
    expected = {"best value": best, "value at the model's optimum": last}
    if optimum:
        expected = {
            name: {k: (optimum - v) * (1 if maximize else -1) for k, v in values.items()}
            for name, values in (("regret", best), ("opportunity cost", last))
        }
    frame = e.to_frame().fillna({"minus": ""})
    assert list(frame.policy + frame.minus) == ["a", "b", "c", "ab", "ac", "bc"] * 2
    for row in frame.itertuples():
        values = expected[row.measure][row.policy] - expected[row.measure].get(row.minus, 0)
        _, low, high = Experiment.interval(values)
        assert row[4:8] == pytest.approx((values.mean(), low, high, np.median(values)))
        median = stats.quantile_test(values).confidence_interval()
        assert (row.median_low, row.median_high) == pytest.approx(tuple(median))
        if row.minus:
            gains = values if maximize and not optimum else -values
            assert (row.wins, row.losses) == ((gains > 0).sum(), (gains < 0).sum())
            assert row.p == pytest.approx(signed_rank_p(gains))
    assert ("above 0" in str(e)) == (maximize and not optimum)


def test_printing():
    y = {"kgcp": [[4, 1], [4, 2], [6, 6]], "two\nlines": [[4, 3], [4, 4], [6, 8]]}
    e = experiment_of(y, optimum=0, start_size=1)
    assert str(e).splitlines()[:7] == [
        "Experiment: 3 replicates, 2 evaluations, minimising",
        "",
        "regret                 median  95% interval   mean   95% interval  wins  losses     p",
        "  kgcp                      2          none      3  -3.57 to 9.57",
        r"  'two\nlines'              4          none   4.33  0.539 to 8.13",
        r"  kgcp - 'two\nlines'      -2          none  -1.33   -4.2 to 1.54     2       0   0.5",
        "",
    ]
    assert str(e).splitlines()[10].split()[-7:] == ["-2", "-2", "to", "-2", "3", "0", "0.25"]


def test_an_interval_far_from_zero_keeps_its_ends_apart():
    e = experiment_of({"a": 1e6 + np.array([[1.0], [2.0], [3.0]])}, start_size=1)
    assert "999999.52 to 1000004.5" in str(e)


def test_one_replicate_has_no_interval_and_one_policy_no_difference():
    e = experiment_of({"a": [[3, 2.5]]}, start_size=1)
    assert str(e).splitlines()[3].split() == ["a", "2.5", "none", "2.5", "none"]
    assert "paired" not in str(e)
    assert e.to_frame()[["low", "high"]].isna().all(axis=None)


@pytest.mark.parametrize(("done", "measures"), [(0, 0), (4, 1), (6, 2)])
def test_an_interrupted_experiment_says_so(done, measures):
    e = experiment_of(random_values("ab", evaluations=done), budget=20)
    if measures < 2:
        e.model_y = {label: y[:, :0] for label, y in e.y.items()}
    assert f"interrupted after {done} of 20 evaluations" in str(e)
    assert str(e).count("median") == e.to_frame().measure.nunique() == measures


def test_a_pickle_is_versioned_data_under_the_public_name():
    e = experiment_of(random_values("ab"), maximize=True, optimum=9.0)
    copy = pickle.loads(pickle.dumps(e))
    assert modules_named_by(e) == {"kgdet"}
    assert str(copy) == str(e) and torch.equal(copy.X["b"], e.X["b"])
    with pytest.raises(ValueError, match="Upgrade"):
        copy.__setstate__(e.__getstate__() | {"version": 99})
