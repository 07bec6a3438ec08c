"""Variables that do nothing are held still, and no others are."""

import numpy as np
import pytest
from scipy.optimize import rosen

from kgdet import Choice, Integer, Optimizer, Real, minimize
from tests.planning.runs import resumed, states, without

BOX = [(-2, 2)] * 8


def two_in_eight(x):
    return rosen(x[[2, 5]])


@pytest.mark.slow
def test_idle_variables_are_found_and_the_search_gains_by_it():
    def regrets(strategy=None):
        return [minimize(two_in_eight, BOX, 40, seed=s, strategy=strategy).fun for s in range(5)]

    assert np.median(regrets()) < np.median(regrets(without("idle"))) / 3


def test_only_idle_variables_are_held_and_a_run_resumes_exactly(tmp_path):
    options = {"budget": 40, "seed": 0}
    parts = resumed(two_in_eight, BOX, (13, 1, 1, 9, 16), tmp_path / "j", **options)
    np.testing.assert_array_equal(parts.X, minimize(two_in_eight, BOX, **options).X)
    held = states(tmp_path / "j")[-1].held
    assert held
    assert not {"x2", "x5"} & {*held}
    assert [two_in_eight(x) for x in parts.X] == list(parts.y)


def test_the_same_variables_stay_held_when_a_resumed_run_reorders_them(tmp_path):
    def f(x):
        return rosen([x["c"], x["f"]])

    options = {"budget": 40, "seed": 0}
    resumed(f, dict.fromkeys("abcdefgh", (-2, 2)), [30], tmp_path / "j", **options)
    held = states(tmp_path / "j")[-1].held
    result = resumed(f, dict.fromkeys("cfabdegh", (-2, 2)), [10], tmp_path / "j", **options)
    distinct = {name: len({x[name] for x in result.X[30:]}) for name in ["c", "f", *held]}
    assert held
    assert [name for name, count in distinct.items() if count > 2] == ["c", "f"]


@pytest.mark.parametrize(
    "rest",
    [lambda z: 1e-6 * z.sum(), lambda z: 1e-3 * np.sin(np.pi * z).sum()],
    ids=["weak", "periodic"],
)
def test_a_variable_with_any_effect_is_never_held(tmp_path, rest):
    minimize(lambda x: rosen(x[:2]) + rest(x[2:]), BOX, 40, seed=0, journal=tmp_path / "j")
    seen = states(tmp_path / "j")
    assert any(state.suspects for state in seen)
    assert not any(state.held for state in seen)


def test_held_variables_are_released_once_they_matter(tmp_path):
    with Optimizer(BOX, budget=60, seed=0, journal=tmp_path / "j") as optimizer:
        woken = False
        for _ in range(50):
            x = optimizer.ask()
            optimizer.tell(x, two_in_eight(x) + woken * np.square(x).sum())
            woken = woken or any(state.held for state in states(tmp_path / "j"))
    assert woken
    assert not states(tmp_path / "j")[-1].held


def test_a_trial_may_be_pending_among_other_scales_and_steps(tmp_path):
    bounds = [Real(0, 9, step=0.5), (-2, 2), (-2, 2), Real(0.1, 100, log=True), *[(0.1, 100)] * 3]

    def f(x):
        return abs(x[0] - 3) + rosen(x[1:3])

    with Optimizer(bounds, budget=54, seed=0, journal=tmp_path / "j") as optimizer:
        running = [optimizer.ask() for _ in range(3)]
        for count in range(54):
            optimizer.tell(x := running.pop(0), f(x))
            running += [optimizer.ask()] if count < 51 else []
    held = states(tmp_path / "j")[-1].held
    assert held
    assert not {"x0", "x1", "x2"} & {*held}


@pytest.mark.parametrize("switch", [Choice([0, 1]), Integer(0, 1)])
def test_variables_that_a_switch_may_turn_on_are_left_free(tmp_path, switch):
    def f(x):
        return rosen([x["a"], x["b"]]) + x["switch"] * (x["c"] + x["d"] + 3) / 1000

    bounds = dict.fromkeys("abcd", (-2, 2)) | {"switch": switch}
    minimize(f, bounds, 36, seed=0, journal=tmp_path / "j")
    assert not states(tmp_path / "j")[-1].screened
