import os
import re
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from kgdet import minimize
from tests.execution.scripts import ESCAPES, noted, survivors
from tests.loop.forks import forked, is_running
from tests.loop.simulators import wait_until


def test_a_hung_call_is_one_failure_and_leaves_no_process(tmp_path):
    def f(x):
        if x[0]:
            (tmp_path / "pids").write_text(f"{os.getpid()}\n")
            subprocess.Popen(["sh", "-c", ESCAPES], cwd=tmp_path)
            re.match("(a+)+b", "a" * 99)  # hangs, and holds the GIL
        return 7.0

    result = minimize(f, [(0, 1)], 2, x0=[[1], [0]], timeout=2)
    assert result.errors == ["timed out after 2 s", None] and result.fun == 7
    assert len(noted(tmp_path)) == 5 and not survivors(tmp_path)


def test_an_idle_worker_and_its_watchdog_go_after_the_run():
    def note(result):
        started.extend(set(psutil.Process().children()) - before)

    before, started = set(psutil.Process().children()), []
    minimize(sum, [(0, 1)], 1, timeout=60, callback=note)
    # Besides the two, there may be the resource trackers that last as long as this process.
    wait_until(lambda: sum(not process.is_running() for process in started) == 2)
    assert all("resource_tracker" in p.cmdline()[-1] for p in started if p.is_running())


def test_a_worker_that_is_slow_to_go_holds_up_neither_its_run_nor_a_fork(tmp_path):
    def lingering(x):
        threading.Thread(target=wait_until, args=[(tmp_path / "go").exists]).start()
        return os.getpid()

    pid = int(minimize(lingering, [(0, 1)], 1, timeout=60).fun)
    with forked(lambda: minimize(lambda x: time.sleep(99), [(0, 1)], 1, timeout=0.1)) as (
        _,
        answer,
    ):
        assert answer().errors == ["timed out after 0.1 s"] and is_running(pid)
    (tmp_path / "go").touch()
    wait_until(lambda: not is_running(pid))


class Loading:
    """Becomes `sum` on a worker, after the given call."""

    def __init__(self, call, argument):
        self.call, self.argument = call, argument

    def __call__(self, x):
        raise AssertionError("f ran in the program's own process")

    def __reduce__(self):
        return (lambda call, argument: call(argument) or sum), (self.call, self.argument)


def test_the_clock_starts_when_f_is_called():
    assert minimize(Loading(time.sleep, 1.5), [(0, 5)], 1, x0=[3], timeout=1).fun == 3


def test_an_f_whose_loading_kills_the_worker_is_an_error_and_no_failure():
    with pytest.raises(RuntimeError, match="cannot load f"):
        minimize(Loading(os._exit, 1), [(0, 5)], 1, timeout=60)


@pytest.mark.parametrize(
    "timeout",
    [0, -1, float("nan"), float("inf"), "60", True, 1 << 1024],
    ids=lambda timeout: str(timeout)[:9],
)
def test_a_time_out_is_a_number_of_seconds(timeout):
    with pytest.raises(ValueError, match=r"timeout is .* seconds"):
        minimize(sum, [(0, 1)], 1, timeout=timeout)


def test_a_time_out_on_the_users_executor_is_refused_with_the_remedy():
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="Leave out executor"):
        minimize(sum, [(0, 1)], 1, executor=pool, workers=1, timeout=60)
