import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from kgdet import Optimizer, Strategy, minimize
from kgdet.execution.signals import uninterrupted
from tests.loop.forks import forked, is_running
from tests.loop.simulators import SQUARE, Counted, bowl, wait_until


@pytest.fixture(autouse=True)
def _ctrl_c_raises():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@contextmanager
def ctrl_c_at(name, occurrence, event="call"):
    """Send a real SIGINT as the function of that name begins or ends for the given time."""
    count = 0

    def watch(frame, kind, argument):
        nonlocal count
        called = argument.__name__ if kind.startswith("c_") else frame.f_code.co_qualname
        count += (kind, called) == (event, name)
        if count == occurrence:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)


def test_ctrl_c_is_held_to_the_end_of_the_block():
    steps = []
    with pytest.raises(KeyboardInterrupt), uninterrupted():
        with uninterrupted():
            signal.raise_signal(signal.SIGINT)
            steps.append("inner")
        steps.append("outer")
    assert steps == ["inner", "outer"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def run(f, **more):
    return minimize(f, SQUARE, 6, seed=0, strategy=Strategy(n_initial=4), **more)


@pytest.mark.parametrize(
    "moment",
    [
        ("Counted.__call__", 3),
        ("Workers.submit", 3, "return"),
        ("Workers.collect", 3, "return"),
        ("History.add", 3),
        ("Box.contains", 3),
        ("fsync", 6, "c_call"),
        ("fsync", 7, "c_call"),
        ("fsync", 8, "c_return"),
        ("Surrogate.score", 1),
        ("Planner.next_point", 5, "return"),
        ("Journal.asked", 5),
        ("Run.ask", 5, "return"),
    ],
    ids=str,
)
def test_ctrl_c_at_any_moment_keeps_all_that_finished(moment, tmp_path):
    f, journal = Counted(bowl), tmp_path / "run.jsonl"
    with ctrl_c_at(*moment):
        stopped = run(f, journal=journal)
    assert "Ctrl-C" in stopped.message and 0 < stopped.nfev < 6
    np.testing.assert_array_equal(stopped.X, f.calls)
    assert not torch.is_inference_mode_enabled()
    np.testing.assert_array_equal(run(f, journal=journal).X, run(bowl).X)
    assert len(f.calls) == 6


def test_a_point_whose_ask_was_interrupted_is_handed_out_next(tmp_path):
    with Optimizer(SQUARE, budget=1, seed=0, journal=tmp_path / "run.jsonl") as optimizer:
        with pytest.raises(KeyboardInterrupt), ctrl_c_at("Journal.asked", 1):
            optimizer.ask()
        np.testing.assert_array_equal(optimizer.ask(), Optimizer(SQUARE, budget=1, seed=0).ask())


@pytest.mark.parametrize(
    "moment",
    [("Workers.collect", 3, "return"), ("fsync", 9, "c_call"), ("Planner.next_point", 5)],
    ids=str,
)
def test_ctrl_c_with_workers_keeps_what_had_landed(moment, tmp_path):
    class Prompt(ThreadPoolExecutor):
        def submit(self, *call):
            future = super().submit(*call)
            future.result()
            return future

    f, journal = Counted(bowl), tmp_path / "run.jsonl"
    with Prompt(2) as pool, ctrl_c_at(*moment):
        stopped = run(f, journal=journal, executor=pool, workers=2)
    assert "Ctrl-C" in stopped.message
    np.testing.assert_array_equal(stopped.X, f.calls)
    assert run(f, journal=journal).nfev == len(f.calls) == 6


@pytest.mark.parametrize("threads", [False, True], ids=["processes", "threads"])
def test_ctrl_c_at_a_terminal_leaves_the_running_simulations_open(threads, tmp_path):
    x0, journal = [[0.1, 0.1], [0.2, 0.2], [0.8, 0.8], [0.9, 0.9]], tmp_path / "run.jsonl"

    def simulate(x):
        if x[0] > 0.5:
            solver = subprocess.Popen(["sleep", "100"])
            (tmp_path / f"{solver.pid}.pid").touch()
            if solver.wait():
                raise RuntimeError("the solver died")
        return bowl(x)

    def life():
        pool = ThreadPoolExecutor(2) if threads else None
        return minimize(simulate, SQUARE, 4, x0=x0, journal=journal, executor=pool, workers=2)

    with forked(life) as (pid, answer):
        wait_until(lambda: len(list(tmp_path.glob("*.pid"))) == 2)
        os.killpg(pid, signal.SIGINT)
        stopped = answer()
        wait_until(lambda: not any(is_running(int(p.stem)) for p in tmp_path.glob("*.pid")))
    assert "Ctrl-C" in stopped.message
    assert sorted(stopped.X.tolist()) == x0[:2]
    f = Counted(bowl)
    assert minimize(f, SQUARE, 4, journal=journal).errors == [None] * 4
    assert np.array(f.calls).tolist() == x0[2:]
