import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kgdet import minimize
from kgdet.goals.problem import Problem
from kgdet.records.training_set import on_borders
from kgdet.support.penalties import penalised
from tests.loop.simulators import SQUARE, bowl


def marked(values, cube=None):
    cube = np.linspace(0, 1, len(values))[:, None] if cube is None else cube
    return np.flatnonzero(penalised(np.array(values, dtype=float), cube)).tolist()


@pytest.mark.parametrize(
    ("values", "rows"),
    [
        ([3.0, 1e50, -2.0, math.nan, 7.0], [1]),
        ([1e6, 3.0, 1e6, 1e6, 2.0, 1e6], [0, 2, 3, 5]),
        ([1.0, 2.0, 3e30, 5e30], [2, 3]),
        ([1e9 + 1, 1e9 + 1e6, 1e9 + 1e6, 1e9 + 2], [1, 2]),
        ([-1.0, 1.7e308, 1.0], [1]),
        (list(np.logspace(-12, 12, 13)), []),
        ([0.0, 5.0, 5.0, 0.0], []),
        ([0.3, 1, 2, 0.1 + 0.2], []),
        ([math.nan], []),
        ([6e-17, 0.2, 0.0, 0.9, 0.5, 4e-33, 0.7], []),
        ([1.0, 2e17, 3.0, 9e45, 5e32], [1, 3, 4]),
        ([1.0, 2e10, 3.0, 9e10, 5e10], [1, 3, 4]),
    ],
    ids=[
        "one",
        "most",
        "varying",
        "offset",
        "huge",
        "decades",
        "two levels",
        "noise",
        "none",
        "floor",
        "blown up",
        "most vary",
    ],
)
def test_only_penalties_are_marked(values, rows):
    assert marked(values) == rows


@pytest.mark.parametrize("power", [1, 2, 4])
@pytest.mark.parametrize("cap", [math.inf, 1e-4])
def test_a_cluster_that_converges_makes_no_penalty_of_the_rest(power, cap):
    rng = np.random.default_rng(0)
    cube = np.vstack([rng.random((10, 3)), 0.3 + 1e-5 * rng.random((4, 3))])
    cube[:, 2] = rng.random(14)  # a variable that does nothing
    values = np.linalg.norm(cube[:, :2] - 0.3, axis=1) ** power
    assert marked(np.minimum(values, cap ** (power / 4)), cube) == []


@given(
    seed=st.integers(0, 1000),
    penalty=st.sampled_from([3.0, 1e2, 1e5, 1e9, 1e50]),
    shift=st.floats(-1e6, 1e6),
    scale=st.floats(1e-9, 1e9),
)
def test_no_shift_scale_or_order_changes_what_is_set_aside(seed, penalty, shift, scale):
    rng = np.random.default_rng(seed)
    cube, order = rng.random((20, 2)), rng.permutation(20)
    values = np.where(cube[:, 0] > 0.6, penalty, np.sin(5 * cube).sum(axis=1))
    expected = (values == penalty) & (penalty >= 1e5)
    assert (penalised(values, cube) == expected).all()
    assert (penalised(scale * (values + shift)[order], cube[order]) == expected[order]).all()


def test_a_function_that_vanishes_on_two_faces_has_no_penalties():
    cube = np.vstack([np.random.default_rng(0).random((10, 2)), [(1 - 1e-9, 0.2), (0.4, 1)]])
    y = np.cos(cube * np.pi / 2).prod(axis=1)
    assert not penalised(y, cube, on_borders(Problem.of(SQUARE), cube, y[:, None])).any()


@pytest.mark.parametrize("shift", [0, 1])
def test_a_plateau_is_no_penalty(shift):
    def f(x):
        return shift + min(1, 200 * bowl(x))

    assert minimize(f, SQUARE, 40, x0=[[0.301, 0.3]], seed=0).fun - shift < 1e-6


def test_setting_penalties_aside_warns_once_in_a_run():
    with pytest.warns(UserWarning, match=r"penalty.*1e\+50") as caught:
        result = minimize(lambda x: 1e50 if x[1] > 0.7 else bowl(x), SQUARE, 13, seed=0)
        result.predict([0.3, 0.3])
    assert len(caught) == 1 and (result.y == 1e50).any()


def test_scaling_f_by_a_power_of_two_changes_no_point():
    def run(scale):
        def f(x):
            return scale * bowl(x), scale * (0.4 - x[0])

        return minimize(f, SQUARE, 12, n_constraints=1, seed=0).X

    np.testing.assert_array_equal(run(1), run(2.0**-40))


def test_two_best_points_that_differ_only_in_a_weak_variable_make_no_penalty_of_the_rest():
    cube = np.random.default_rng(0).random((12, 3))
    cube[0], cube[1] = (0.3, 0.6, 0.1), (0.3, 0.6, 0.9)
    values = ((cube[:, :2] - (0.3, 0.6)) ** 2).sum(axis=1) + 1e-10 * cube[:, 2]
    assert not penalised(values, cube).any()
