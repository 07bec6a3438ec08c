from io import BytesIO

import numpy as np
import pytest

import kgdet
from kgdet import plots
from tests.plots.figures import points, told


@pytest.mark.parametrize("sign", [1, -1])
def test_progress_tells_each_kind_of_row_apart(sign):
    rows = [(5, -1), (1, 1), None, (3, 0), (1e50, -1), (4, -1)]
    rows = [([i / 10], row and (sign * row[0], row[1])) for i, row in enumerate(rows)]
    old = {"x0": [[2.0], [0.9]], "y0": [(0, -1), (sign * 7, -1)]}
    result = told([(0, 1)], rows, n_constraints=1, maximize=sign < 0, **old)
    (axes,) = plots.progress(result).axes

    def shown(label):
        return (points(axes, label) * [1, sign]).tolist()

    assert shown("out of bounds") == [[-1, 0]]
    assert shown("evaluated") == [[0, 7], [1, 5], [4, 3], [6, 4]]
    assert shown("infeasible") == [[2, 1]]
    assert [points(axes, label)[:, 0].tolist() for label in ("failed", "penalty")] == [[3], [5]]
    best = sign * points(axes, "best so far")[:, 1]
    np.testing.assert_array_equal(best, [np.nan, 7, 5, 5, 5, 3, 3, 3])
    assert np.abs(axes.get_ylim()).max() < 10


def test_a_run_resumed_after_a_mistake_in_f_can_be_drawn(tmp_path):
    call = {"bounds": [(0, 1)], "budget": 8, "seed": 0, "journal": tmp_path / "run.jsonl"}
    with pytest.raises(RuntimeError, match="mistake"):
        kgdet.minimize(lambda x: x.sqr(), **call)
    result = kgdet.minimize(lambda x: x[0] ** 2, **call)
    (axes,) = plots.progress(result).axes
    assert points(axes, "failed")[:, 0].tolist() == [1, 2, 3, 4]
    np.testing.assert_array_equal(points(axes, "evaluated")[:, 1], result.y[4:])
    x, y = points(plots.model(result).axes[0], "data").T
    np.testing.assert_allclose(y, result.X[4:, 0] ** 2)
    np.testing.assert_allclose(y, x**2)


def test_rows_given_on_resuming_are_drawn_with_their_own_values(tmp_path):
    journal = tmp_path / "run.jsonl"
    with kgdet.Optimizer([(0, 1)], journal=journal) as first:
        first.tell([0.5], 5)
    with kgdet.Optimizer([(0, 1)], journal=journal, x0=[[2.0], [0.1]], y0=[20, 1]) as second:
        result = second.result()
    (axes,) = plots.progress(result).axes
    assert points(axes, "out of bounds").tolist() == [[-1, 20]]
    assert sorted(points(plots.model(result).axes[0], "data").tolist()) == [
        [0.1, 1],
        [0.5, 5],
        [2, 20],
    ]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("failures", [0, 2])
def test_progress_of_a_run_with_no_success(failures):
    figure = plots.progress(told([(0, 1)], [([i / 2], None) for i in range(failures)]))
    figure.savefig(BytesIO())
    assert sum(len(line.get_xdata()) for line in figure.axes[0].lines) == failures


def heights(axes, values):
    """Where values are drawn, from 0 at the foot of the axes to 1 at the top."""
    axes.figure.savefig(BytesIO(), dpi=20)
    places = np.column_stack([np.ones(len(values)), values])
    return (axes.transData - axes.transAxes).transform(places)[:, 1]


def progress_of(y, sign=1, **options):
    rows = [([i / len(y)], np.multiply(sign, value)) for i, value in enumerate(y)]
    return plots.progress(told([(0, 1)], rows, maximize=sign < 0, **options)).axes[0]


STEADY = np.array([9.0, 9.5, 8, 8.7, 10, 7, 8.2, 9.1, 6, 7.7, 6.5, 5])


@pytest.mark.parametrize(("sign", "offset"), [(1, 0), (-1, -7), (1, 1e7)])
@pytest.mark.parametrize(
    ("row", "huge"), [(0, 1e12), (6, 1e12), (6, 1e4), (0, 1e300), (12, -1e12), (12, -1e300)]
)
def test_a_huge_value_hides_no_improvement(sign, offset, row, huge):
    y = np.insert(STEADY, row, huge) + offset
    axes = progress_of(y, sign)
    steps = heights(axes, sign * (np.array([9, 8, 7, 6, 5]) + offset))
    assert np.abs(np.diff(steps)).min() > 0.1
    assert 0 < heights(axes, [sign * y.min()])[0] < 1
    marks = [line for line in axes.lines if line.get_linestyle() == "None"]
    assert sorted(x for line in marks for x in line.get_xdata()) == list(range(1, 14))


def test_a_huge_infeasible_value_on_the_better_side_is_marked_on_that_edge():
    axes = progress_of([*((y, -1) for y in STEADY), (-1e12, 1)], n_constraints=1)
    assert points(axes, "below the scale").tolist() == [[13, 0]]
    assert np.ptp(heights(axes, STEADY)) > 0.8


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "y",
    [np.logspace(8, -6, 15), -np.logspace(-6, 8, 15), [*np.logspace(8, -6, 15), 0]],
    ids=["falling", "growing", "to zero"],
)
def test_improvements_over_many_decades_are_all_visible(y, sign):
    steps = heights(progress_of(y, sign), np.multiply(sign, y))
    assert np.abs(np.diff(steps)).min() > 0.04
    assert steps.min() > 0 and steps.max() < 1


@pytest.mark.parametrize("y", [STEADY, STEADY - 7.001, [3.0] * 4, [0.0]])
def test_ordinary_values_are_all_shown_on_a_linear_scale(y):
    axes = progress_of(y)
    assert axes.get_yscale() == "linear"
    np.testing.assert_array_equal(points(axes, "evaluated")[:, 1], y)


def test_a_point_that_breaks_an_input_constraint_is_never_the_best(ruled):
    (axes,) = plots.progress(ruled).axes
    assert points(axes, "not allowed").tolist() == [[0, 0]]
    assert points(axes, "best so far")[-1, 1] == ruled.fun > 0
