"""The pictures of whole responses and of several objectives."""

import numpy as np
import pytest
import torch
from botorch.utils.multi_objective import Hypervolume, is_non_dominated

from kgdet import plots
from tests.plots.figures import points, star, texts, told

X = np.random.default_rng(0).random((16, 2))
PLACES = np.linspace(0, 1, 7)


def solve(x):
    curve = (1 + PLACES) * (x[0] + 0.2) + x[1] * PLACES**2
    costs = {"a": x[0] + x[1] ** 2, "b": (1 - x[0]) ** 2 + x[1], "c": -x[1], "$d^$": x[0] * x[1]}
    return costs | {"curve": curve, "wanted": 1 + PLACES}


def run(objective, constraints=(), **options):
    rows = [(x, None if i == 3 else solve(x)) for i, x in enumerate(X)]
    return told([(0, 1)] * 2, rows, objective=objective, constraints=constraints, **options)


@pytest.fixture(scope="module")
def fitted():
    return run("sum((curve - wanted)**2)", ["curve <= 2.2"])


@pytest.fixture(scope="module")
def traded():
    return run(["a", "b"], ["curve <= 2.4"])


def test_a_response_shows_the_best_curve_the_others_the_limit_and_the_target(fitted):
    (axes,) = plots.response(fitted, "curve").axes
    np.testing.assert_array_equal(points(axes, "best point")[:, 1], solve(fitted.x)["curve"])
    np.testing.assert_array_equal(points(axes, "wanted")[:, 1], 1 + PLACES)
    assert {*points(axes, "limit")[:, 1]} == {2.2}
    assert len(axes.lines) == len(X) - 1 + 2


def test_a_run_that_blew_up_does_not_flatten_the_response():
    rows = [(x, PLACES * (1e9 if x[0] > 0.9 else 1 + x[0])) for x in X]
    result = told([(0, 1)] * 2, rows, objective="sum(y**2)")
    assert plots.response(result, "y").axes[0].get_ylim()[1] < 5


@pytest.mark.parametrize("name", ["a", "curves"])
def test_only_an_array_is_a_response(fitted, name):
    with pytest.raises(ValueError, match=r"give one of.*curve"):
        plots.response(fitted, name)


def test_the_report_of_a_formula_names_it_and_has_its_array(fitted):
    figure = plots.report(fitted)
    assert "sum((curve - wanted)**2)" in texts(figure)
    assert [axes.get_ylabel() for axes in figure.axes].count("curve") == 1
    assert "KGCP" in texts(plots.model(fitted))


def test_the_front_has_each_point_once(traded):
    (axes,) = plots.front(traded).axes
    np.testing.assert_array_equal(points(axes, "front"), traded.y[traded.pareto])
    np.testing.assert_array_equal(star(axes), traded.fun)
    assert sum(len(points(axes, kind)) for kind in ("front", "dominated", "infeasible")) == 15
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "b")


@pytest.mark.parametrize(("count", "panels"), [(3, 3), (4, 6)])
def test_more_objectives_are_shown_in_pairs(count, panels):
    figure = plots.front(run(["a", "b", lambda out: out["c"], "`$d^$`"][:count]))
    assert len({(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes}) == panels
    assert "objective 3" in texts(figure)


@pytest.mark.parametrize("maximize", [False, True])
def test_progress_is_botorchs_hypervolume(maximize):
    result = run(["a", "b"], maximize=maximize)
    gains = torch.tensor(result.y if maximize else -result.y)
    known = gains[gains[:, 0].isfinite()]
    volume = Hypervolume(known.amin(0) - 0.1 * (known.amax(0) - known.amin(0))).compute
    so_far = [gains[:n][gains[:n, 0].isfinite()] for n in range(1, len(X) + 1)]
    expected = np.array([volume(y[is_non_dominated(y)]) for y in so_far])
    drawn = points(plots.progress(result).axes[0], "hypervolume")[:, 1]
    np.testing.assert_allclose(drawn, expected / expected[-1])


def test_the_other_pictures_show_each_objective(traded):
    bars = plots.importance(traded).axes[0].containers
    shares = np.array([*traded.importance().values()])
    for i, each in enumerate(bars):
        assert sorted(each.datavalues) == pytest.approx(sorted(shares[:, i]))
    stars = [star(axes)[1] for axes in plots.slices(traded).axes]
    assert stars == pytest.approx(np.repeat(traded.fun, 2))
    assert "observed a" in (words := texts(plots.leave_one_out(traded))) and "observed b" in words
    assert f"A front of {len(traded.pareto)} points" in texts(plots.report(traded))


def test_a_run_with_no_feasible_point_or_none_at_all_is_drawn():
    assert "No answer" in texts(plots.report(run(["a", "b"], ["curve <= -5"])))
    empty = told([(0, 1)], [], objective=["a", "b"])
    assert "No answer" in texts(plots.report(empty)) and not plots.front(empty).axes[0].lines


def test_a_picture_that_has_no_meaning_names_another(fitted, traded):
    with pytest.raises(ValueError, match=r"plots\.progress"):
        plots.front(fitted)
    with pytest.raises(ValueError, match=r"plots\.front"):
        plots.model(traded)
