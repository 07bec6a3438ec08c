import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import loky
import numpy as np
import pytest

from kgdet import Strategy, minimize
from tests.loop.forks import forked, is_running
from tests.loop.simulators import FATAL, SQUARE, Counted, bowl, deadly, wait_until

FORK = multiprocessing.get_context("fork")


def assert_whole(result, budget, failed=()):
    """Check that each point was evaluated once, and has its own value."""
    assert result.nfev == len(np.unique(result.X, axis=0)) == budget
    expected = [np.nan if list(x) in failed else bowl(x) for x in result.X]
    np.testing.assert_array_equal(result.y, expected)


def test_exactly_workers_evaluations_are_in_flight():
    barrier, running, counts = threading.Barrier(3, timeout=60), [], []

    def f(x):
        running.append(1)
        counts.append(len(running))
        barrier.wait()
        running.pop()
        return bowl(x)

    with ThreadPoolExecutor(8) as pool:
        result = minimize(f, SQUARE, 18, executor=pool, workers=3, seed=0)
        assert pool.submit(abs, -1).result() == 1
    assert_whole(result, 18)
    assert max(counts) == 3 and result.fun < 1e-3


def test_a_slow_evaluation_holds_up_no_other():
    rest_done = threading.Event()

    def f(x):
        assert list(x) != FATAL or rest_done.wait(60)
        return bowl(x)

    def callback(result):
        if result.nfev == 7:
            rest_done.set()

    with ThreadPoolExecutor(2) as pool:
        result = minimize(f, SQUARE, 8, x0=FATAL, executor=pool, workers=2, callback=callback)
    assert_whole(result, 8)
    assert result.X[-1].tolist() == FATAL


def test_a_callback_that_stops_the_run_lets_those_in_flight_finish():
    barrier = threading.Barrier(3, timeout=60)
    f = Counted(lambda x: 0 * barrier.wait() + bowl(x))
    with ThreadPoolExecutor(3) as pool:
        result = minimize(f, SQUARE, 50, executor=pool, workers=3, callback=lambda r: True)
    assert_whole(result, 3)
    assert len(f.calls) == 3


@pytest.mark.filterwarnings("ignore:.*fills space")
def test_quick_failures_before_a_slow_success_are_no_typing_mistake():
    many_failed = threading.Event()

    def f(x):
        assert list(x) == FATAL and many_failed.wait(60)
        return 1.0

    def callback(result):
        if result.nfev == 4:
            many_failed.set()

    with ThreadPoolExecutor(2) as pool:
        options = {"executor": pool, "workers": 2, "strategy": Strategy(n_initial=4)}
        result = minimize(f, SQUARE, 7, x0=FATAL, callback=callback, **options)
    assert (result.nfev, result.fun) == (7, 1.0)


@pytest.mark.filterwarnings("ignore:.*fills space")
def test_a_typing_mistake_on_a_process_pool_comes_back_with_its_traceback():
    with ProcessPoolExecutor(2, FORK) as pool, pytest.raises(RuntimeError, match="in bowl") as info:
        minimize(bowl, {"a": (0, 1), "b": (0, 1)}, 100, executor=pool, workers=2)
    assert 10 <= info.value.result.nfev <= 11


def test_a_broken_process_pool_loses_nothing_and_burns_no_budget(tmp_path):
    x0, journal = [[0.1, 0.1], [0.2, 0.2], [0.4, 0.4], FATAL], tmp_path / "run.jsonl"
    with ProcessPoolExecutor(1, FORK) as pool, pytest.raises(RuntimeError, match="Resume") as info:
        minimize(deadly, SQUARE, 8, x0=x0, executor=pool, workers=2, journal=journal)
    assert_whole(info.value.result, 3)
    with ProcessPoolExecutor(2, FORK) as pool:
        resumed = minimize(bowl, SQUARE, 8, x0=x0, executor=pool, workers=2, journal=journal)
    assert_whole(resumed, 8)
    assert FATAL in resumed.X.tolist()


def test_an_executor_that_is_shut_down_ends_the_run_with_its_results():
    pool = ThreadPoolExecutor(1)
    with pytest.raises(RuntimeError, match="new executor") as info:
        minimize(bowl, SQUARE, 9, executor=pool, workers=1, callback=lambda r: pool.shutdown())
    assert_whole(info.value.result, 1)


def test_local_workers_run_lambdas_without_torch_and_end_with_the_run():
    def whoami():
        return os.getpid(), "torch" in sys.modules

    result = minimize(lambda x: (bowl(x), *whoami()), SQUARE, 6, n_constraints=2, workers=2)
    assert_whole(result, 6)
    pids, has_torch = result.constraint_values.astype(int).T.tolist()
    assert len(set(pids) - {os.getpid()}) == 2 and not any(has_torch)
    wait_until(lambda: not any(map(is_running, pids)))


def test_a_killed_local_worker_costs_one_evaluation():
    result = minimize(deadly, SQUARE, 8, x0=[[0.5, 0.5], FATAL], workers=2, seed=0)
    assert_whole(result, 8, failed=[FATAL])
    assert "SIGKILL" in "".join(filter(None, result.errors))


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL], ids=["SIGINT", "SIGKILL"])
def test_local_workers_and_their_programs_do_not_outlive_their_run(ending, tmp_path):
    def simulate(x):
        solver = subprocess.Popen(["sleep", "100"])
        (tmp_path / f"{os.getpid()} {solver.pid}").touch()
        solver.wait()

    with forked(lambda: minimize(simulate, SQUARE, 4, workers=2)) as (pid, _):
        wait_until(lambda: len(os.listdir(tmp_path)) == 2)
        os.kill(pid, ending)
        started = " ".join(os.listdir(tmp_path)).split()
        wait_until(lambda: not any(is_running(int(pid)) for pid in started))


def test_dask_evaluates_equal_calls_afresh_and_without_torch(client, tmp_path):
    def f(x):
        return float((tmp_path / "value").read_text()) + x["a"], "torch" in sys.modules

    for value in (1, 2):
        (tmp_path / "value").write_text(str(value))
        options = {"executor": client, "workers": 2, "n_constraints": 1, "seed": 0}
        result = minimize(f, {"a": (0, 1)}, 2, **options)
        assert result.y.tolist() == [value + x["a"] for x in result.X]
        assert not result.constraint_values.any()


def test_a_killed_dask_worker_loses_nothing(client, tmp_path):
    def dies_once(x):
        if list(x) == FATAL and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            deadly(x)
        return bowl(x)

    x0 = [[0.1, 0.1], [0.2, 0.2], [0.4, 0.4], FATAL]
    assert_whole(minimize(dies_once, SQUARE, 8, x0=x0, executor=client, workers=2), 8)
    assert (tmp_path / "died").exists()


def test_a_point_that_always_kills_its_dask_worker_is_one_failure(client):
    result = minimize(deadly, SQUARE, 5, x0=[[0.1, 0.1], FATAL], executor=client, workers=1)
    assert_whole(result, 5, failed=[FATAL])
    assert "KilledWorker" in result.errors[1]


@pytest.mark.parametrize("kind", ["dask", "loky", "pool", "local"])
def test_an_f_that_workers_cannot_load_is_a_prompt_error_and_costs_nothing(
    kind, request, tmp_path, monkeypatch
):
    (tmp_path / "only_here.py").write_text("def f(x):\n    return 1.0\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        monkeypatch.setitem(sys.modules, "only_here", importlib.import_module("only_here"))
    executors = {
        "dask": lambda: nullcontext(request.getfixturevalue("client")),
        "loky": lambda: loky.ProcessPoolExecutor(1),
        "pool": lambda: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
        "local": nullcontext,
    }
    with executors[kind]() as executor, pytest.raises(RuntimeError, match="'only_here'") as info:
        minimize(sys.modules["only_here"].f, SQUARE, 5, executor=executor, workers=2)
    assert info.value.result.nfev == 0


def test_dask_workers_without_kgdet_are_a_prompt_error(client):
    name = "kgdet.execution.evaluation"
    client.run(lambda: sys.modules.update({name: None}))
    try:
        with pytest.raises(RuntimeError, match=f"cannot load f .*{name}"):
            minimize(sum, SQUARE, 5, executor=client, workers=2)
    finally:
        client.run(lambda: sys.modules.pop(name))


def test_a_closed_dask_client_ends_the_run_with_its_results(client, tmp_path):
    def f(x):
        wait_until(lambda: list(x) != FATAL or (tmp_path / "over").exists())
        return bowl(x)

    options = {"executor": client, "workers": 2, "callback": lambda r: client.close()}
    with pytest.raises(RuntimeError, match="new executor") as info:
        minimize(f, SQUARE, 2, x0=[[0.1, 0.1], FATAL], **options)
    (tmp_path / "over").touch()
    assert_whole(info.value.result, 1)
