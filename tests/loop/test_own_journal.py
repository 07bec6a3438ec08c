"""A slow run whose call names no journal keeps one of its own."""

import os
import signal
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from kgdet import Command, Stop, load, minimize
from kgdet.loop import own_journal
from tests.loop.forks import forked, limit_files_to
from tests.loop.simulators import SQUARE, Counted, bowl

pytestmark = pytest.mark.filterwarnings("ignore:f is slow")


@pytest.fixture
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setattr(own_journal, "SLOW", 0.0)
    monkeypatch.chdir(tmp_path)
    return tmp_path / "state" / "kgdet"


def test_a_quick_run_keeps_none(state, monkeypatch):
    monkeypatch.setattr(own_journal, "SLOW", 1e9)
    minimize(bowl, SQUARE, 3)
    assert not state.exists()


@pytest.mark.parametrize("options", [{}, {"objective": "2 * y", "x0": [[0.5, 0.5]], "y0": [3.0]}])
def test_a_run_that_is_killed_resumes_from_it_exactly(options, state, monkeypatch):
    def become_slow_and_die(result):
        own_journal.SLOW = 0.0 if result.nfev >= 11 else 1e9
        if result.nfev == 13:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(own_journal, "SLOW", 1e9)
    options = options | {"seed": 0}
    whole = minimize(bowl, SQUARE, 22, **options)
    life = partial(minimize, bowl, SQUARE, 22, callback=become_slow_and_die, **options)
    with forked(life) as (_, answer), pytest.raises(EOFError):
        answer()
    (journal,) = state.glob("*.jsonl")
    assert [path.stat().st_mode & 0o777 for path in (state, journal)] == [0o700, 0o600]
    f = Counted(bowl)
    np.testing.assert_equal(minimize(f, SQUARE, 22, journal=journal, **options).X, whole.X)
    assert len(f.calls) == 9 and journal.exists()


@pytest.mark.parametrize("stop", [None, Stop(target=1e9)])
def test_it_is_named_once_and_removed_when_the_run_ends(stop, state):
    seen = []
    with pytest.warns(UserWarning, match="f is slow") as caught:
        minimize(bowl, SQUARE, 3, stop=stop, callback=lambda _: seen.extend(state.glob("*.jsonl")))
    assert len(caught) == 1 and str(seen[0]) in str(caught[0].message)
    assert not [*state.iterdir()]


def test_it_outlasts_a_run_that_is_cut_short_with_its_folders(state):
    f = Command(
        ["sh", "-c", "echo a $0; echo $0 >> ../../paid; echo b -$0", "{{x0}}"], patterns=["a (.*)"]
    )
    result = minimize(f, [(1, 2)], 5, callback=lambda result: result.nfev == 2)
    (journal,) = state.glob("*.jsonl")
    assert str(journal) in result.message and load(journal).fun == result.fun
    f.patterns = Command(["true"], patterns=["b (.*)"]).patterns
    assert minimize(f, [(1, 2)], 2, journal=journal).fun == -result.y.max()
    assert len(Path("paid").read_text().split()) == 2


@pytest.mark.parametrize("fault", ["no folder", "full from the start", "full later"])
def test_failing_to_write_it_never_ends_the_run(fault, state):
    def life():
        if fault == "no folder":
            state.parent.touch()
        else:
            limit_files_to(10 if fault == "full from the start" else 600)
        with pytest.warns(UserWarning) as caught:
            result = minimize(bowl, SQUARE, 6)
        return result.nfev, sum("cannot keep" in str(each.message) for each in caught)

    with forked(life) as (_, answer):
        assert answer() == (6, 1)
