import pickle
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kgdet import Optimizer, Stop, Strategy, maximize, minimize
from tests.loop.simulators import SQUARE, Counted, bowl
from tests.stored.fixtures import modules_named_by


def told(values, stop, **options):
    """Tell the values in turn until the run stops, and return its result."""
    options = {"strategy": Strategy(n_initial=3), "seed": 0} | options
    optimizer = Optimizer([(0, 1)], stop=stop, **options)
    for y in values:
        if (x := optimizer.ask()) is None:
            break
        optimizer.tell(x, y)
    return optimizer.result()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_target_needs_a_feasible_point(sign):
    values = [(5 * sign, 0), (0, 1), (2 * sign, 0), (0, 0)]
    result = told(values, Stop(target=2 * sign), n_constraints=1, maximize=sign < 0)
    assert result.nfev == 3 and "target" in result.message


def test_data_that_reaches_the_target_costs_no_call():
    result = maximize(bowl, SQUARE, 9, x0=[0, 0], y0=3, stop=Stop(target=1))
    assert result.nfev == 0 and "target" in result.message


@pytest.mark.parametrize(
    ("values", "tolerance", "nfev"),
    [
        ([1, 2, 3, 4, 5, 6], 0, 5),
        ([5, 6, 7, 6, 4, 4, None, 0], 0, 7),
        ([5, 6, 7, 4.9, 4.8, 0], 0.5, 5),
        ([5, 6, 7, 4.7, 4.4, 4.3, 4.2, 0], 0.5, 7),
    ],
    ids=["after the start", "a gain resets it", "small gains", "small gains add up"],
)
def test_patience(values, tolerance, nfev):
    result = told(values, Stop(patience=2, tolerance=tolerance))
    assert result.nfev == nfev and "patience" in result.message


@pytest.mark.parametrize(
    ("violations", "nfev"),
    [
        ([(3, 0), (2, 0), (1, 0), (0.6, 0), (0.1, -9), (0.01, 0), (0.02, -1), (1, 0), (0, 0)], 8),
        ([(9, 3), (9, 4), (9, 5), (9, 2), (9, 1), (9, 1), (9, 2), (0, 0)], 7),
        ([(3, 0), (0, 0), (2, 0), (1, 0), (0.5, 0), (0, 0)], 5),
    ],
    ids=["one falls", "the lesser falls", "a point is feasible"],
)
def test_less_violation_is_a_gain_until_a_point_is_feasible(violations, nfev):
    stop = Stop(patience=2, tolerance=5)
    result = told([(1, *g) for g in violations], stop, n_constraints=2)
    assert result.nfev == nfev and "patience" in result.message


def test_given_rows_use_up_the_start_but_no_patience():
    assert told([9] * 5, Stop(patience=2), x0=np.linspace(0, 1, 8), y0=range(8)).nfev == 2


def test_seconds_count_from_the_call():
    result = minimize(lambda x: time.sleep(0.2) or 1, SQUARE, 9, stop=Stop(seconds=0.2))
    assert result.nfev <= 1 and "seconds" in result.message
    assert minimize(bowl, SQUARE, 2, stop=Stop(seconds=3600)).nfev == 2


def test_a_stop_is_final_and_lets_those_in_flight_finish():
    optimizer = Optimizer(SQUARE, stop=Stop(patience=1), strategy=Strategy(n_initial=1), seed=0)
    for x, y in zip(batch := optimizer.ask(3), [1, 2], strict=False):
        optimizer.tell(x, y)
    assert optimizer.ask() is None
    optimizer.tell(batch[2], 0)
    assert pickle.loads(pickle.dumps(optimizer)).ask(2) == optimizer.ask(2) == []
    assert optimizer.result().fun == 0 and "patience" in optimizer.result().message


def test_workers_finish_what_they_began():
    together = threading.Barrier(3, timeout=60)
    with ThreadPoolExecutor(3) as pool:
        options = {"executor": pool, "workers": 3, "stop": Stop(target=9)}
        assert minimize(lambda x: together.wait(), SQUARE, 20, **options).nfev == 3


def test_a_low_expected_gain_stops_an_easy_run_without_changing_its_points(tmp_path):
    call = {"f": bowl, "bounds": SQUARE, "budget": 60, "seed": 0, "stop": Stop(expected_gain=1e-3)}
    result = minimize(**call)
    assert result.nfev < 25 and "expected_gain" in result.message
    assert result.expected_gain < 1e-3 and result.fun < 1e-3
    free = minimize(**call | {"stop": None}, callback=lambda r: r.nfev == result.nfev)
    np.testing.assert_array_equal(free.X, result.X)
    call |= {"f": (f := Counted(bowl)), "journal": tmp_path / "run.jsonl", "callback": bool}
    while "callback" in minimize(**call).message:
        pass
    np.testing.assert_array_equal(f.calls, result.X)


@pytest.mark.parametrize(
    "wrong",
    [
        {"target": np.nan},
        {"target": "1"},
        {"patience": 0},
        {"patience": 2.5},
        {"tolerance": -1, "patience": 2},
        {"tolerance": 0.1},
        {"seconds": -1},
        {"seconds": True},
        {"expected_gain": -1},
    ],
    ids=str,
)
def test_a_wrong_rule_is_refused(wrong):
    with pytest.raises(ValueError, match=f"{next(iter(wrong))} is "):
        Stop(**wrong)


def test_it_pickles_under_its_public_name():
    stop = Stop(target=1, patience=3, tolerance=0.1)
    assert pickle.loads(pickle.dumps(stop)) == stop and modules_named_by(stop) == {"kgdet"}
