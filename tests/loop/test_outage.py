import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from kgdet import Choice, Integer, Optimizer, Strategy, load, minimize
from tests.loop.simulators import SQUARE, bowl

# A long start stands in for the model, which has no part in finding an outage.
NO_MODEL = {"strategy": Strategy(n_initial=60), "seed": 0}


def no_licence():
    raise ConnectionError("no licence")


def down_for(calls, failure=no_licence):
    """Return a function that fails at the calls with these numbers."""
    numbers, lock = iter(range(10**6)), threading.Lock()

    def f(x):
        with lock:
            number = next(numbers)
        return failure() if number in calls else float(number % 7)

    return f


@pytest.mark.parametrize(
    ("failure", "cause"),
    [(no_licence, "no licence"), (lambda: None, "None"), (lambda: math.nan, "nan")],
)
def test_an_outage_ends_the_run_with_its_cause(failure, cause):
    result = minimize(down_for(range(15, 100), failure), SQUARE, 100, **NO_MODEL)
    assert result.nfev == 33 and result.success
    assert "outage" in result.message and cause in result.message
    assert len(np.unique(result.X, axis=0)) == 33


@pytest.mark.parametrize(
    "problem",
    [
        {"bounds": [Integer(1, 30)] * 2},
        {"bounds": dict.fromkeys("abcd", Choice(range(4)))},
        {"bounds": [(0, 1)] * 3, "input_constraints": ["x0 + x1 + x2 == 1"]},
        {"bounds": [Integer(0, 20)] * 3, "input_constraints": ["x0 + x1 + x2 == 20"]},
    ],
    ids=["integers", "choices", "simplex", "whole shares"],
)
def test_an_outage_is_found_in_any_space(problem):
    result = minimize(down_for(range(15, 100)), budget=100, **problem, **NO_MODEL)
    assert result.nfev == 33 and "outage" in result.message


def test_workers_waste_no_more():
    class Prompt(ThreadPoolExecutor):
        def submit(self, *call):
            (future := super().submit(*call)).result()
            return future

    with Prompt(4) as pool:
        result = minimize(down_for(range(15, 99)), SQUARE, 99, executor=pool, workers=4, **NO_MODEL)
    assert result.nfev <= 35 and "outage" in result.message


def test_a_resumed_run_counts_the_failures_and_its_model_ignores_them(tmp_path):
    call = {"bounds": SQUARE, "budget": 40, "seed": 0, "journal": tmp_path / "run.jsonl"}
    broken = down_for(range(6, 100))
    stopped = minimize(lambda x: broken(x) * 0 + bowl(x), **call)
    assert len(Optimizer(SQUARE, x0=load(call["journal"])).result().y) == 6
    result = minimize(bowl, **call)
    assert (stopped.nfev, result.nfev, np.isnan(result.y).sum()) == (24, 40, 18)
    np.testing.assert_array_equal(result.X[24], result.X[6])
    assert result.fun < 1e-6


def test_a_run_stopped_among_the_probes_goes_on_as_it_would_have(tmp_path):
    unbroken = minimize(down_for(range(3, 99), lambda: None), SQUARE, 50, **NO_MODEL)
    f, options = down_for(range(3, 99), lambda: None), NO_MODEL | {"journal": tmp_path / "run"}
    minimize(f, SQUARE, 50, callback=lambda result: result.nfev == 16, **options)
    np.testing.assert_array_equal(minimize(f, SQUARE, 50, **options).X, unbroken.X)


def test_only_a_streak_that_chance_makes_in_under_one_run_of_1000_is_an_outage():
    # The chance of k failures in a row among 100 fair tosses is below (102 - k) / 2**(k + 1).
    survived = 17
    assert (102 - (survived + 1)) / 2 ** (survived + 2) < 1e-3
    assert minimize(down_for(range(5, 5 + survived)), SQUARE, 30, **NO_MODEL).nfev == 30


@pytest.mark.parametrize(
    ("bounds", "edge"), [(SQUARE, 0.01), ([Integer(0, 6)] * 2, 1)], ids=["real", "integer"]
)
def test_a_large_bad_region_is_no_outage(bounds, edge):
    result = minimize(lambda x: None if x.max() > edge else 1, bounds, 49, x0=[0, 0], **NO_MODEL)
    assert len(np.unique(result.X, axis=0)) == 49 and "outage" not in result.message


def test_an_optimizer_declares_no_outage():
    optimizer = Optimizer(SQUARE, **NO_MODEL)
    for call in range(30):
        optimizer.tell(optimizer.ask(), None if call > 2 else 1.0)
    assert optimizer.result().message == "The run can go on."
