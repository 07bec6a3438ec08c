"""The schedule: its stored state, its phases, and what the local model gives."""

import json

import numpy as np
import pytest
import torch
from scipy.optimize import rosen

from kgdet import Choice, Integer, minimize
from kgdet.planning import fitting
from kgdet.planning.schedule import Phase, Schedule
from kgdet.planning.views import Frame
from tests.planning.runs import resumed, states, without


def test_a_schedule_survives_json_and_a_field_of_another_form_starts_afresh():
    schedule = Schedule(Phase.LOCAL, ends=30, held=["a"])
    restored = Schedule.restored(json.loads(json.dumps(schedule.stored())))
    assert restored == schedule and restored.phase is Phase.LOCAL
    edited = {"phase": "other", "away": "yes", "ends": 30.0, "more": 1}
    assert Schedule.restored(edited) == Schedule(ends=30)
    assert Schedule.restored(7) == Schedule()
    assert Schedule().stored() == {}


def test_with_its_switches_off_a_long_run_stays_global(tmp_path):
    plain = without("local", "idle", "log_scale", "coarse_start", "restart")
    minimize(rosen, [(0.1, 2)] * 2, 100, seed=0, strategy=plain, journal=tmp_path / "j")
    assert states(tmp_path / "j") == [Schedule(Phase.GLOBAL)] * 90


@pytest.mark.parametrize(
    "stored",
    [
        None,
        3,
        {},
        {"nu": "2.5", "sheared": 0, "p": [], "counts": []},
        {"nu": "0.5", "sheared": 0, "p": [1], "counts": [5, 5, 0]},
    ],
)
def test_a_warm_start_of_another_form_is_no_warm_start(stored):
    assert fitting.from_json(stored, torch.zeros(())) is None


def test_a_frame_whitens_its_points_and_keeps_to_its_slice():
    rng = np.random.default_rng(0)
    points = np.c_[rng.normal(size=(30, 3)) @ rng.normal(size=(3, 3)) * [1, 1, 1e-3], np.ones(30)]
    frame = Frame.round(points, np.array([True, True, True, False]))
    local = frame.inward(np.vstack([points, np.zeros(4)]))
    np.testing.assert_allclose((local - 0.5).T @ (local - 0.5) / 30, np.eye(3) / 36, atol=1e-9)
    np.testing.assert_allclose(frame.outward(local), points, atol=1e-12)


def sharp_valley(x):
    return (x.sum() - 1) ** 2 + 100 * np.hypot(x[0] - x[1], x[1] - x[2] - 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("f", "budget", "bar"), [(rosen, 120, 1e-5), (sharp_valley, 100, 0.02)])
def test_the_local_model_follows_a_narrow_valley(f, budget, bar):
    """The geometric means of many runs are 1e-7 and 0.005 with it, and 2e-5 and 0.06 without."""
    found = [minimize(f, [(-5, 5)] * 3, budget, seed=seed).fun for seed in range(8)]
    assert np.exp(np.log(found).mean()) < bar


def test_local_and_global_blocks_alternate_from_twelve_points_a_variable(tmp_path):
    strategy = without("restart", "coarse_start")
    minimize(rosen, [(-2, 2)] * 2, 49, seed=0, journal=tmp_path / "j", strategy=strategy)
    phases = "".join(state.phase[0] for state in states(tmp_path / "j"))
    assert phases == "g" * 14 + "lllllggggg" * 2 + "lllll"


@pytest.mark.slow
def test_local_steps_keep_to_a_mixed_space_and_resume_exactly(tmp_path):
    bounds = {"a": (0, 1), "b": (0, 1), "n": Integer(0, 40), "c": Choice(["p", "q"])}
    options = {"budget": 56, "seed": 1, "input_constraints": ["a + b <= 1"]}

    def f(x):
        if x["a"] > 0.9:
            return None
        return rosen([2 * x["a"], 2 * x["b"] + 0.2]) + (x["n"] - 17) ** 2 / 100 + (x["c"] == "q")

    whole = minimize(f, bounds, **options)
    assert resumed(f, bounds, (33, 14, 9), tmp_path / "j", **options).X == whole.X
    assert any(state.phase is Phase.LOCAL for state in states(tmp_path / "j"))
    assert all(x["a"] + x["b"] <= 1 + 1e-12 for x in whole.X)


def test_an_optimum_where_constraints_meet_is_found_to_many_digits():
    def f(x):
        return x.sum(), 1e4 * (0.06 / x.prod() - 1), x[1] - x[0] ** 2, 0.5 - x[2]

    # With the last two active, x = (a, a², 1/2), and the first then gives a³ = 0.12.
    a = 0.12 ** (1 / 3)
    result = minimize(f, [(0.05, 1)] * 3, 35, n_constraints=3, seed=0)
    assert result.fun == pytest.approx(a + a**2 + 0.5, rel=1e-3)


def test_a_rule_function_runs_with_the_users_settings():
    seen, threads = set(), torch.get_num_threads()

    def rule(x):
        seen.add((torch.get_num_threads(), torch.is_inference_mode_enabled()))
        return x.sum() - 1

    torch.set_num_threads(3)
    try:
        minimize(lambda x: -x.sum(), [(0, 1)] * 2, 8, input_constraints=[rule], seed=0)
    finally:
        torch.set_num_threads(threads)
    assert seen == {(3, False)}
