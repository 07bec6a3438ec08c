"""Variables that do nothing are held still, and no others are."""

import numpy as np
import pytest
from scipy.optimize import rosen

from kgdet import Choice, Integer, Optimizer, Real, minimize
from kgdet.planning.rules.idle_variables import IdleVariables
from tests.planning.runs import resumed, states, without

BOX = [(-2, 2)] * 8


def two_in_eight(x):
    return rosen(x[[2, 5]])


def test_idle_variables_are_found_and_the_search_gains_by_it():
    def regrets(strategy=None):
        return [minimize(two_in_eight, BOX, 40, seed=s, strategy=strategy).fun for s in range(5)]

    assert np.median(regrets()) < np.median(regrets(without("idle"))) / 3


def test_only_idle_variables_are_held_and_a_run_resumes_exactly(tmp_path):
    options = {"budget": 40, "seed": 0}
    parts = resumed(two_in_eight, BOX, (13, 1, 1, 9, 16), tmp_path / "j", **options)
    np.testing.assert_array_equal(parts.X, minimize(two_in_eight, BOX, **options).X)
    held = states(tmp_path / "j", IdleVariables)[-1].idle
    assert held
    assert not {2, 5} & {*held}
    assert [two_in_eight(x) for x in parts.X] == list(parts.y)


@pytest.mark.parametrize(
    "rest",
    [lambda z: 1e-6 * z.sum(), lambda z: 1e-3 * np.sin(np.pi * z).sum()],
    ids=["weak", "periodic"],
)
def test_a_variable_with_any_effect_is_never_held(tmp_path, rest):
    minimize(lambda x: rosen(x[:2]) + rest(x[2:]), BOX, 40, seed=0, journal=tmp_path / "j")
    seen = states(tmp_path / "j", IdleVariables)
    assert any(state.suspects for state in seen)
    assert not any(state.idle for state in seen)


def test_held_variables_are_released_once_they_matter(tmp_path):
    with Optimizer(BOX, budget=60, seed=0, journal=tmp_path / "j") as optimizer:
        woken = False
        for _ in range(50):
            x = optimizer.ask()
            optimizer.tell(x, two_in_eight(x) + woken * np.square(x).sum())
            woken = woken or any(state.idle for state in states(tmp_path / "j", IdleVariables))
    assert woken
    assert not states(tmp_path / "j", IdleVariables)[-1].idle


def test_a_trial_may_be_pending_among_mixed_variables(tmp_path):
    bounds = {"c": Choice(["p", "q"]), "n": Integer(0, 9), "a": (-2, 2), "b": (-2, 2)}
    bounds |= {f"idle{i}": Real(0.1, 100, log=i == 0) for i in range(4)}

    def f(x):
        return rosen([x["a"], x["b"]]) + abs(x["n"] - 3) + (x["c"] == "q")

    with Optimizer(bounds, budget=54, seed=0, journal=tmp_path / "j") as optimizer:
        running = [optimizer.ask() for _ in range(3)]
        for count in range(54):
            optimizer.tell(x := running.pop(0), f(x))
            running += [optimizer.ask()] if count < 51 else []
    held = states(tmp_path / "j", IdleVariables)[-1].idle
    assert held
    assert min(held) >= 4
