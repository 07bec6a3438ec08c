import io
import math
import multiprocessing
import random
import signal
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

from kgdet import Strategy, maximize, minimize
from tests.loop.forks import forked
from tests.loop.simulators import SQUARE, Counted, bowl
from tests.threads import ThreadCounts


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"f": 3}, "f is 3"),
        ({"f": lambda a, b: a + b}, r"f takes \(a, b\).*f\(\*\*x\)"),
        ({"budget": 0}, "budget is 0"),
        ({"budget": 1e3}, "budget is 1000.0"),
        ({"budget": None}, "budget is None"),
        ({"seed": -1}, "seed is -1"),
        ({"seed": "abc"}, "seed is 'abc'"),
        ({"strategy": "ei"}, "strategy is 'ei'"),
        ({"stop": 10}, "stop is 10"),
        ({"timeout": 0}, "timeout is 0"),
        ({"input_constraints": ["x0 + z <= 1"]}, "'z'"),
        ({"n_constraints": True}, "n_constraints is True"),
        ({"workers": -1}, "workers is -1"),
        ({"executor": "dask", "workers": 2}, "executor is 'dask'"),
        ({"executor": ThreadPoolExecutor, "workers": 2}, "running Executor"),
        ({"executor": ThreadPoolExecutor(2)}, "without workers"),
        ({"f": lambda x, lock=threading.Lock(): 0, "workers": 2}, "cannot be sent"),  # noqa: B008
        ({"callback": "print"}, "callback is 'print'"),
        ({"journal": True}, "journal is True"),
        ({"journal": "."}, "a file's path"),
        ({"device": "gpu"}, "device is 'gpu'"),
        ({"device": "cuda:99"}, "device is 'cuda:99'"),
        ({"x0": [[5, 5]]}, "outside the bounds"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_evaluation(wrong, message, tmp_path):
    f, journal = Counted(bowl), tmp_path / "run.jsonl"
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"f": f, "bounds": SQUARE, "budget": 5, "journal": journal} | wrong)
    assert not f.calls and not journal.exists()


def test_a_lambda_is_refused_by_an_executor_that_cannot_send_it():
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="workers without executor"):
        minimize(lambda x: 0, SQUARE, 5, executor=pool, workers=1)


@pytest.mark.parametrize("budget", [1, 2, 3, np.int64(7)])
def test_f_is_called_exactly_budget_times(budget):
    f = Counted(bowl)
    assert minimize(f, SQUARE, budget).nfev == len(f.calls) == budget


def test_minimising_f_is_maximising_minus_f():
    low = minimize(lambda x: (bowl(x), 0.5 - x[0]), SQUARE, 10, seed=1, n_constraints=1)
    high = maximize(lambda x: (-bowl(x), 0.5 - x[0]), SQUARE, 10, seed=1, n_constraints=1)
    np.testing.assert_array_equal(low.X, high.X)
    np.testing.assert_array_equal(low.x_model, high.x_model)
    assert low.fun == -high.fun
    assert low.predict([0.1, 0.9])[0] == -high.predict([0.1, 0.9])[0]


def test_the_seed_alone_decides_the_run():
    def run(seed, noise):
        random.seed(noise), np.random.seed(noise), torch.manual_seed(noise)
        strategy = Strategy(hyperparameters="slice", num_samples=4, search="swarm")
        return minimize(bowl, SQUARE, 6, seed=seed, strategy=strategy).X.tolist()

    assert run(0, noise=1) == run(0, noise=2) != run(1, noise=1)
    assert run(None, noise=1) != run(None, noise=1)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: torch.tensor(y, dtype=torch.float64, requires_grad=True),
        lambda y: np.array([[y]]),
        lambda y: [y],
        lambda y: pd.DataFrame([y]),
    ],
    ids=["0-d tensor", "array", "list", "frame"],
)
def test_f_may_wrap_its_number(wrap):
    result = minimize(lambda x: wrap(bowl(x)), SQUARE, 2)
    assert result.y.tolist() == [bowl(x) for x in result.X]


def test_f_may_change_its_argument():
    def spoiling(x):
        y = bowl(x)
        x[:] = 99
        return y

    result = minimize(spoiling, SQUARE, 3)
    assert result.y.tolist() == [bowl(x) for x in result.X]
    named = minimize(lambda x: x.pop("a"), {"a": (0, 1)}, 3)
    assert named.y.tolist() == [x["a"] for x in named.X]


@pytest.mark.parametrize(
    ("failure", "reason"),
    [
        (lambda: 1 / 0, "ZeroDivisionError: division by zero"),
        (lambda: sys.exit(2), "SystemExit: 2"),
        (lambda: None, "returned None"),
        (lambda: math.nan, "returned nan"),
        (lambda: -math.inf, "returned -inf"),
        (lambda: 10**400, "returned inf"),
        (lambda: "diverged", "'diverged'"),
        (lambda: 1j, "1j"),
    ],
)
def test_a_failure_is_recorded_with_its_reason_and_the_run_goes_on(failure, reason):
    result = minimize(lambda x: failure() if x[0] > 0.5 else bowl(x), SQUARE, 5, seed=0)
    failed = result.X[:, 0] > 0.5
    assert failed.any() and result.nfev == 5 and result.fun == result.y[~failed].min()
    assert np.isnan(result.y).tolist() == failed.tolist()
    assert [reason in (error or "") for error in result.errors] == failed.tolist()


@pytest.mark.parametrize(("budget", "calls"), [(100, 10), (2, 2)])
def test_a_typing_mistake_stops_the_run_with_its_traceback(budget, calls):
    def mistyped(x):
        return np.sqr(x)

    with pytest.raises(
        RuntimeError, match=r"(?s)in mistyped.*np\.sqr\(x\).*AttributeError"
    ) as info:
        minimize(mistyped, SQUARE, budget)
    assert info.value.result.nfev == calls


@pytest.mark.parametrize(
    ("returns", "calls"),
    [([(1.5, -2.5)], 1), ([None, (1.5, -2.5)], 2), ([(1.5, math.nan)] * 10, 10)],
    ids=["at once", "after a failure", "perhaps a failure's code"],
)
def test_forgetting_n_constraints_stops_the_run_and_names_it(returns, calls):
    values = iter(returns)
    with pytest.raises(RuntimeError, match=r"\(1\.5, .*n_constraints=0") as info:
        minimize(lambda x: next(values), SQUARE, 100)
    assert info.value.result.nfev == calls


def test_too_many_numbers_are_a_failure_once_f_has_worked():
    values = iter([1.0, (9, 9), 2.0])
    assert minimize(lambda x: next(values), SQUARE, 3).y[::2].tolist() == [1, 2]


def test_a_start_of_returned_failures_is_no_typing_mistake():
    with pytest.warns(UserWarning, match="fills space"):
        result = minimize(lambda x: None, SQUARE, 12)
    assert (result.nfev, result.success) == (12, False)


def test_with_no_feasible_start_the_run_searches_for_a_feasible_point():
    def cornered(x):
        return bowl(x), float(np.hypot(*(x - 0.85))) - 0.08

    result = minimize(cornered, SQUARE, 18, n_constraints=1, seed=0, x0=np.eye(2))
    assert (result.constraint_values[:9] > 0).all()
    assert result.success and cornered(result.x)[1] <= 0


def test_without_a_feasible_point_there_is_no_answer():
    result = minimize(lambda x: (x[0], 1 + bowl(x)), SQUARE, 7, n_constraints=1, seed=0)
    assert (result.success, result.x, result.nfev) == (False, None, 7)
    assert math.isnan(result.fun) and "No feasible point" in result.message


def test_the_callback_sees_each_evaluation_and_can_stop_the_run():
    seen = []
    result = minimize(bowl, SQUARE, 50, callback=lambda r: seen.append(r) or r.nfev == 4)
    assert [r.y.tolist() for r in seen] == [result.y[:n].tolist() for n in (1, 2, 3, 4)]
    assert result.nfev == 4 and "callback" in result.message


def test_an_error_in_the_callback_carries_the_results():
    with pytest.raises(ZeroDivisionError) as info:
        minimize(bowl, SQUARE, 50, callback=lambda r: 0 / (3 - r.nfev))
    assert info.value.result.nfev == 3


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [
        (io.StringIO, None, False),
        (io.StringIO, True, True),
        (Terminal, None, True),
        (Terminal, False, False),
    ],
)
def test_the_bar_shows_on_a_terminal_unless_set(stream, progress, shown, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stderr", stream())
    minimize(lambda x: 0.625, SQUARE, 2, progress=progress)
    text = sys.stderr.getvalue()
    assert ("2/2" in text and "best=0.625" in text) if shown else text == ""
    assert capsys.readouterr().out == ""


def global_state():
    return {
        "threads": (torch.get_num_threads(), threading.active_count()),
        "dtype": torch.get_default_dtype(),
        "modes": (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        "torch seed": torch.get_rng_state().tolist(),
        "numpy seed": (np.random.get_state()[1].tolist(), np.random.get_state()[2]),
        "python seed": random.getstate(),
        "numpy errors": np.geterr(),
        "warnings": list(warnings.filters),
        "ctrl-c": signal.getsignal(signal.SIGINT),
        "start method": multiprocessing.get_start_method(allow_none=True),
    }


def test_small_models_use_one_thread_and_global_state_is_never_seen_changed(tmp_path):
    def run():
        torch.set_num_threads(3)
        multiprocessing.set_start_method(None, force=True)
        states = [global_state()]

        def f(x):
            states.append(global_state())
            return bowl(x)

        def callback(result):
            states.append(global_state())
            result.predict(result.x_model)
            states.append(global_state())

        with ThreadCounts() as counts:
            minimize(f, SQUARE, 5, callback=callback, journal=tmp_path / "run", progress=False)
        return counts.seen, [*states, global_state()]

    with forked(run) as (_, answer):
        threads, states = answer()
    assert threads == {1}
    assert len(states) == 17 and all(state == states[0] for state in states)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_users_grad_mode_does_not_change_the_run(mode):
    with mode():
        inside = minimize(bowl, SQUARE, 6, seed=0)
    np.testing.assert_array_equal(inside.X, minimize(bowl, SQUARE, 6, seed=0).X)


def test_a_run_works_outside_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(minimize, bowl, SQUARE, 3, journal=tmp_path / "run.jsonl")
    assert run.result().nfev == 3
