from itertools import combinations

import numpy as np
import pytest

import kgdet
from kgdet import plots
from kgdet.loop.result import final_model_of, with_quick_model
from kgdet.plots.validation import verdict
from tests.plots.figures import points, texts, titled, told
from tests.plots.studies import BOUNDS

POOR = "too poor to trust"


def sampled(f, count, variables=2, **options):
    X = np.random.default_rng(0).random((count, variables))
    return told([(0, 1)] * variables, [(x, f(x)) for x in X], **options)


def test_the_page_holds_every_picture_and_none_covers_another(mixed):
    figure = plots.report(mixed)
    words = texts(figure)
    for part in ("best so far", "total Sobol index", "through the best point", "of 39 errors"):
        assert part in words
    assert f"{mixed.fun:.8g}" in words and POOR not in words
    assert len(figure.axes) == 4 + len(BOUNDS)
    boxes = [axes.get_tightbbox() for axes in figure.axes]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_noise_is_too_poor_to_trust_even_with_a_cluster_that_predicts_itself():
    rng = np.random.default_rng(0)
    rows = [(x, rng.normal()) for x in rng.random((20, 2))]
    rows += [(0.5 + step, step.sum() - 4) for step in rng.random((20, 2)) / 1000]
    result = told([(0, 1)] * 2, rows)
    assert np.mean((result.leave_one_out()[0] - result.y) ** 2) < result.y.var() / 2
    assert POOR in texts(plots.report(result))


@pytest.mark.parametrize(
    ("f", "count", "finding"),
    [
        (np.sum, 0, "no model"),
        (lambda x: None, 3, "no model"),
        (np.sum, 1, "values at 5 points"),
        (np.sum, 2, "values at 5 points"),
        (lambda x: 0.0, 6, "values are equal"),
    ],
)
def test_a_run_with_little_to_show_says_why(f, count, finding):
    assert finding in texts(plots.report(sampled(f, count)))


def test_a_run_with_no_feasible_point_has_no_answer_but_a_model():
    words = texts(plots.report(sampled(lambda x: (x.sum(), 1 + x[0]), 8, n_constraints=1)))
    assert "No answer" in words and "The model fits" in words


def test_of_many_variables_the_page_keeps_those_that_matter():
    figure = plots.report(sampled(lambda x: x[21] + x[20] / 2, 30, 22))
    sliced = [axes.get_xlabel() for axes in figure.axes[2:-2]]
    assert len(sliced) == 20 and sliced[-2:] == ["x20", "x21"]
    assert "20 of 22" in figure.axes[1].get_title()


def test_a_loaded_run_saves_in_each_format_and_its_names_stay_text(tmp_path):
    bounds = {"<b> & $x_$": (0, 1), "rule": kgdet.Choice([min, max])}
    journal = tmp_path / "run.jsonl"
    kgdet.minimize(lambda x: x["rule"](x["<b> & $x_$"], 0.3), bounds, 6, seed=0, journal=journal)
    figure = plots.report(kgdet.load(journal))
    assert "<b> & $x_$" in texts(figure)
    for suffix, start in {"pdf": b"%PDF", "png": b"\x89PNG", "svg": b"<?xml"}.items():
        figure.savefig(path := tmp_path / f"report.{suffix}", dpi=30)
        assert path.read_bytes().startswith(start)


def test_a_progress_bar_names_each_stage_if_asked(capsys):
    result = sampled(np.sum, 6)
    plots.report(result)
    assert capsys.readouterr().err == ""
    plots.report(result, progress=True)
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("fitting the model: 0/4", "slices: 3/4", "4/4"))


def test_one_wild_infeasible_start_sets_neither_the_axes_nor_the_verdict():
    X = np.random.default_rng(0).random((150, 4))
    y = 1 + np.square(X - 0.3).sum(axis=1)
    y[3] *= 10
    rows = zip(X, zip(y, np.arange(150) == 3, strict=True), strict=True)
    result = told([(0, 1)] * 4, rows, n_constraints=1)
    axes = plots.progress(result).axes[0]
    assert axes.get_ylim()[1] < 3 and points(axes, "above the scale")[0, 0] == 4
    finding, trusted = verdict(result)
    assert trusted and "the best two thirds" in finding


def test_a_long_run_is_reported_from_a_model_of_fewer_points(monkeypatch):
    monkeypatch.setattr("kgdet.loop.result.QUICK_MODEL", 30)
    X = np.random.default_rng(0).random((200, 2))
    result = told([(0, 1)] * 2, zip(X, np.square(X - 0.3).sum(axis=1), strict=True))
    quick = final_model_of(with_quick_model(result))
    assert len(quick.records) == 30 and {*np.sort(result.y)[:15]} < {
        r.values[0] for r in quick.records
    }
    assert "It is of 30 of the results" in texts(plots.report(result))
    assert len(final_model_of(result).records) == 200


def test_a_calibration_marks_what_is_undetermined_in_place_of_a_sharp_valley():
    t = np.linspace(0, 1, 15)

    def f(x):
        return {"y": (x["a"] + x["b"] - 1) * t + x["c"] - 0.02 * np.sin(40 * t)}

    bounds = {"a": (0, 1), "b": (0, 1), "c": (-1, 1)}
    result = kgdet.minimize(f, bounds, 18, objective="sum(y**2)", seed=0)
    figure = plots.report(result)
    slices = {axes.get_xlabel(): [each.get_text() for each in axes.texts] for axes in figure.axes}
    assert [slices[name] for name in "abc"] == [["undetermined"], ["undetermined"], []]
    residuals = titled(figure, "Residuals, with ±2 deviations of the noise").lines[0].get_ydata()
    assert residuals == pytest.approx(f(result.x)["y"])
    assert titled(figure, "Correlations").images[0].get_array()[0, 1] < -0.95
    corner = plots.uncertainty(result)
    assert [axes.get_title() for axes in corner.axes].count("undetermined") == 2
    corner.canvas.draw()
