"""A call that the executor loses is no failure of its point."""

import itertools
import multiprocessing
import os
import resource
import time
from concurrent.futures import Future, ThreadPoolExecutor

import dask
import pytest
from distributed import Client, LocalCluster

from kgdet import Strategy, load, minimize
from tests.loop.forks import forked
from tests.loop.simulators import SQUARE, Counted, bowl

NO_MODEL = {"strategy": Strategy(n_initial=20), "seed": 0}


class Losing(ThreadPoolExecutor):
    """Loses the calls with these numbers."""

    def __init__(self, *lost):
        super().__init__(1)
        self._lost, self._numbers = lost, itertools.count()

    def submit(self, call):
        if next(self._numbers) not in self._lost:
            return super().submit(call)
        (future := Future()).set_exception(ConnectionResetError("the queue went away"))
        return future


def test_its_point_is_run_again_at_no_cost():
    with Losing(1, 2, 4, 5) as executor:
        result = minimize(f := Counted(bowl), SQUARE, 5, executor=executor, workers=1, **NO_MODEL)
    assert result.errors == [None] * 5 and len(f.calls) == 5
    assert result.X.tolist() == minimize(bowl, SQUARE, 5, **NO_MODEL).X.tolist()


def test_three_in_a_row_end_the_run(tmp_path):
    journal = tmp_path / "run.jsonl"
    with Losing(2, 3, 4) as executor, pytest.raises(RuntimeError, match=r"lost 3 .*went away"):
        minimize(bowl, SQUARE, 5, executor=executor, workers=1, journal=journal, **NO_MODEL)
    assert load(journal).errors == [None] * 2


def cluster_of(workers, threads, tmp_path, **settings):
    settings = {f"distributed.scheduler.{key}": value for key, value in settings.items()}
    with dask.config.set(settings | {"temporary-directory": str(tmp_path)}):
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )


@pytest.mark.slow
def test_dask_with_no_worker_costs_nothing(tmp_path):
    with (
        cluster_of(0, 1, tmp_path, no_workers_timeout="100ms") as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(RuntimeError, match=r"lost 3 calls.*NoWorkerError") as info,
    ):
        minimize(bowl, SQUARE, 5, executor=client, workers=1)
    assert info.value.result.nfev == 0


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_only_the_point_that_kills_a_shared_dask_worker_fails(threads, tmp_path):
    def f(x):
        time.sleep(0.3 if x[0] == 1 else 0.6)
        return os._exit(1) if x[0] == 1 else x[0]

    with (
        cluster_of(1, threads, tmp_path, allowed_failures=0) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        result = minimize(f, [(0, 1)], 2, x0=[1, 0.5], executor=client, workers=2)
    errors = dict(zip(result.X[:, 0], result.errors, strict=True))
    assert "KilledWorker" in errors[1] and errors[0.5] is None


def in_a_pool(_):
    with pytest.raises(RuntimeError) as info:
        minimize(bowl, SQUARE, 3, timeout=60)
    return str(info.value)


def test_a_daemonic_process_is_told_that_it_can_have_no_workers():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert "multiprocessing.Pool" in pool.map(in_a_pool, [0])[0]


def test_too_few_file_descriptors_for_a_worker_are_no_mistake_in_f():
    def life():
        minimize(bowl, SQUARE, 1)
        os.close(free := os.dup(0))
        resource.setrlimit(resource.RLIMIT_NOFILE, (free + 1,) * 2)
        with pytest.raises(RuntimeError) as info:
            minimize(bowl, SQUARE, 3, timeout=60)
        return str(info.value), info.value.result.nfev

    with forked(life) as (_, answer):
        message, nfev = answer()
    assert "Too many open files" in message and "mistake" not in message and nfev == 0
