import os
import re
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from kgdet.execution.workers import Workers
from tests.execution.scripts import ESCAPES, noted, survivors


def outcomes(f, points, timeout):
    with closing(Workers(f, 0, None, None, timeout)) as workers:
        for x in points:
            workers.submit([x])
            workers.wait()
            yield workers.collect()[1]


def test_a_hung_call_is_one_failure_and_leaves_no_process(tmp_path):
    def f(x):
        if x[0]:
            (tmp_path / "pids").write_text(f"{os.getpid()}\n")
            subprocess.Popen(["sh", "-c", ESCAPES], cwd=tmp_path)
            re.match("(a+)+b", "a" * 99)  # hangs, and holds the GIL
        return 7.0

    results = outcomes(f, [1, 0], timeout=2)
    assert next(results).error == "timed out after 2 s"
    assert len(noted(tmp_path)) == 5 and not survivors(tmp_path)
    assert [outcome.values for outcome in results] == [(7.0,)]


class Loading:
    """Becomes `sum` on a worker, after the given call."""

    def __init__(self, call, argument):
        self.call, self.argument = call, argument

    def __call__(self, x):
        raise AssertionError("f ran in the program's own process")

    def __reduce__(self):
        return (lambda call, argument: call(argument) or sum), (self.call, self.argument)


def test_the_clock_starts_when_f_is_called():
    (outcome,) = outcomes(Loading(time.sleep, 1.5), [3], timeout=1)
    assert outcome.values == (3.0,)


def test_an_f_whose_loading_kills_the_worker_is_an_error_and_no_failure():
    with pytest.raises(RuntimeError, match="cannot load f"):
        list(outcomes(Loading(os._exit, 1), [3], timeout=60))


@pytest.mark.parametrize("timeout", [0, -1, float("nan"), float("inf"), "60", True])
def test_a_time_out_is_a_number_of_seconds(timeout):
    with pytest.raises(ValueError, match=r"timeout is .* seconds"):
        Workers(sum, 0, None, None, timeout)


def test_a_time_out_on_the_users_executor_is_refused_with_the_remedy():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="Leave out executor"):
        Workers(sum, 0, pool, 1, 60)
