"""A result is on disk before the user's function scores it."""

import json
import os
import signal

import numpy as np
import pytest

from kgdet import Optimizer, Strategy, load, minimize
from tests.loop.forks import forked
from tests.loop.responses import Counted

# The names are those of a line's own keys.
BOUNDS = {"width": (0, 1), "outputs": (0, 1)}


def solve(x):
    return {"curve": [x["width"], x["outputs"]], "y": 1.5}


def total(out):
    return out["curve"].sum()


def run(f, objective, journal):
    no_model = Strategy(n_initial=4)
    return minimize(f, BOUNDS, 4, objective=objective, journal=journal, seed=0, strategy=no_model)


def until_the_third(end):
    seen = set()

    def objective(out):
        seen.add(out["width"])
        return end() if len(seen) == 3 else total(out)

    return objective


def assert_resumes_with_one_call(journal):
    assert load(journal).nfev == 3 and np.isfinite(load(journal).outputs["curve"]).all()
    result = run(f := Counted(solve), total, journal)
    assert len(f.points) == 1
    np.testing.assert_array_equal(result.y, result.outputs["curve"].sum(axis=1))
    np.testing.assert_array_equal(load(journal).y, result.y)
    assert all(map(json.loads, journal.read_text().splitlines()))


@pytest.mark.parametrize("torn", ["", ', "y": 0.1'])
def test_a_kill_in_the_objective_loses_nothing(torn, tmp_path):
    journal = tmp_path / "run.jsonl"
    objective = until_the_third(lambda: os.kill(os.getpid(), signal.SIGKILL))
    with forked(lambda: run(solve, objective, journal)) as (_, answer), pytest.raises(EOFError):
        answer()
    journal.write_text(journal.read_text() + torn)
    assert_resumes_with_one_call(journal)


def interrupt():
    raise KeyboardInterrupt


def test_nor_does_an_interrupt_there(tmp_path):
    stopped = run(solve, until_the_third(interrupt), tmp_path / "run.jsonl")
    assert "Ctrl-C" in stopped.message and np.isfinite(stopped.outputs["curve"]).sum() == 6
    assert_resumes_with_one_call(tmp_path / "run.jsonl")


def test_an_optimizer_goes_on_after_that(tmp_path):
    journal, objective = tmp_path / "run.jsonl", until_the_third(interrupt)
    with Optimizer(BOUNDS, objective=objective, journal=journal, seed=0) as optimizer:
        with pytest.raises(KeyboardInterrupt):
            while x := optimizer.ask():
                optimizer.tell(x, solve(x))
        optimizer.cancel(optimizer.ask())
    assert_resumes_with_one_call(journal)
