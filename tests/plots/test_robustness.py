import numpy as np
import pytest
from scipy.stats import norm

from kgdet import Real, minimize, plots
from tests.plots.figures import points

CASES = {"$light$": {"load": 1.0}, "_heavy": {"load": 2.0}}
LIMITS = {"objective": "mass", "constraints": ["load <= strength", "sum(field**2) <= 100"]}


def bar(x):
    return {"mass": x["a"] + x["b"] ** 2, "strength": x["a"], "field": x["a"] * np.arange(3)}


@pytest.fixture(scope="module")
def both():
    bounds = {"a": Real(1, 4, scatter=0.1), "b": (-1, 1)}
    return minimize(bar, bounds, 26, cases=CASES, reliability=0.9, seed=0, **LIMITS)


def test_the_parts_that_fail_lie_past_each_limit(both):
    near, far = plots.scatter(both).axes
    passing, failing = ([each.get_height() for each in bars] for bars in near.containers)
    assert sum(failing) / 4096 == pytest.approx(norm.cdf((2 - both.x["a"]) / 0.1), abs=0.005)
    edges = np.array([each.get_x() for each in near.containers[0]])
    assert edges[np.nonzero(failing)].min() > -1e-12 > edges[np.nonzero(passing)].max()
    assert near.get_title().startswith("load <= strength") and "\n0% fail" in far.get_title()
    middle = np.median([each.get_x() for each in far.containers[0]])
    assert middle == pytest.approx(5 * both.x["a"] ** 2 - 100, abs=1.5)


def test_the_report_shows_each_case_at_the_answer(both):
    figure = plots.report(both)
    (axes,) = (each for each in figure.axes if each.get_xlabel() == "room in load <= strength")
    assert [each.get_width() for each in axes.patches] == [both.x["a"] - 1, both.x["a"] - 2]
    figure.canvas.draw()


def test_progress_counts_only_complete_designs_and_the_other_plots_are_of_designs():
    result = minimize(bar, {"a": (1, 4), "b": (-1, 1)}, 20, cases=CASES, seed=0, **LIMITS)
    best = points(plots.progress(result).axes[0], "best so far")[:, 1]
    assert np.nanmin(best) == result.fun > np.min(result.y[result.constraint_values.max(1) <= 0])
    assert [each.get_xlabel() for each in plots.slices(result).axes] == ["a", "b"]
    for figure in (plots.model(result), plots.response(result, "field"), plots.importance(result)):
        figure.canvas.draw()
    with pytest.raises(ValueError, match="Nothing scatters"):
        plots.scatter(result)
