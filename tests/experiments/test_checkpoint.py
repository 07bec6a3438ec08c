"""Resuming from a file, and adding arms."""

import os
import pickle
import signal
import subprocess
import sys

import pytest
import torch

from kgdet import experiment
from kgdet.experiments import checkpoint
from tests.experiments.samples import assert_same, never, small, wavy
from tests.experiments.test_earlier import assert_begins_with


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.pickle"


def counted(rows, stop_at=None):
    def f(X):
        if len(rows) == stop_at:
            rows.append(0)
            raise KeyboardInterrupt
        rows.append(len(X))
        return wavy(X)

    return f


def test_the_same_call_pays_for_one_point_and_a_larger_budget_for_the_rest(path):
    first, rows = small(checkpoint=path, seed=None), []
    assert_same(first, small(counted(rows), checkpoint=path, seed=None))
    assert_begins_with(
        e := small(counted(rows), budget=13, checkpoint=path, seed=None), first, "Xy"
    )
    assert rows == [1, 1, 3, 3]
    assert_same(e, pickle.loads(path.read_bytes()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f": lambda X: wavy(X) + 1e-6}, "give the same function"),
        ({"bounds": [(0, 2)] * 2}, "bounds is"),
        ({"seed": 1}, "seed is 1"),
        ({"q": 2}, "q is 2"),
        ({"n_constraints": 1}, "n_constraints is 1"),
        ({"x0": "tplhd"}, "x0 is not the start"),
        ({"budget": 10}, "has 11 evaluations"),
    ],
)
def test_that_of_another_call_is_refused_and_left(path, options, message):
    small(budget=11, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"(?=.*checkpoint)(?=.*{message})"):
        small(checkpoint=path, **options)
    assert path.read_bytes() == before


def test_another_file_or_a_missing_folder_is_refused(path):
    path.write_text("my notes")
    with pytest.raises(ValueError, match="holds no experiment"):
        small(never, checkpoint=path)
    assert path.read_text() == "my notes"
    with pytest.raises(ValueError, match="cannot be written"):
        small(never, checkpoint=path.parent / "missing" / "file")


def test_a_new_label_runs_from_the_same_starts_and_the_old_arm_is_not_run_again():
    first, rows = small(policies={"own": lambda gap, s: gap + s}), []
    e = experiment(counted(rows), None, 12, x0=pickle.loads(pickle.dumps(first)), policies=["ei"])
    assert rows == [3, 3, 3] and [*e.y] == ["own", "ei"]
    assert_same(first, e)
    assert_same(small(policies=["ei"]), e)


def test_ctrl_c_in_a_new_arm_loses_nothing_of_the_old(path):
    first, both = small(budget=14, checkpoint=path), {"budget": 14, "policies": ["kgcp", "ei"]}
    cut = small(counted([], stop_at=3), checkpoint=path, **both)
    assert cut.evaluations == 12 and set(cut.to_frame().interrupted_after) == {12}
    e = small(counted(rows := []), checkpoint=path, **both)
    assert_same(first, e)
    assert rows == [1, 3, 3, 3] and torch.equal(e.X["ei"][:, :12], cut.X["ei"])


def test_it_is_written_between_steps(path, monkeypatch):
    def f(X):
        stored.append(path.exists() and pickle.loads(path.read_bytes()).evaluations)
        return wavy(X)

    stored = []
    monkeypatch.setattr(checkpoint, "_SECONDS", 0.0)
    small(f, checkpoint=path)
    assert stored == [False, 10, 11, 12]


KILLED = """
import os, signal, sys
from tests.experiments.samples import small

os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL)
small(budget=12, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_kill_while_it_is_written_leaves_the_last_one(path):
    first = small(budget=11, checkpoint=path)
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -signal.SIGKILL
    assert_same(first, pickle.loads(path.read_bytes()))
    assert small(checkpoint=path).evaluations == 12 and [*path.parent.iterdir()] == [path]
