"""What Windows and macOS do differently, by their manuals, played on this system."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import time
from contextlib import closing

import psutil
import pytest

from kgdet import Command, minimize
from kgdet.execution import signals
from tests.execution.scripts import noted, survivors
from tests.loop.forks import forked
from tests.loop.simulators import wait_until


def test_an_older_process_that_names_a_reused_id_as_its_parent_is_spared(monkeypatch):
    with (
        closing(signals.ProcessFamily()) as ours,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE) as stranger,
    ):
        time.sleep(0.05)  # a few ticks of the clock that dates processes
        with subprocess.Popen(["sleep", "100"], env=os.environ | ours.environment) as solver:
            ppid = psutil.Process.ppid
            reused = {stranger.pid: solver.pid}
            monkeypatch.setattr(psutil.Process, "ppid", lambda p: reused.get(p.pid) or ppid(p))
            ours.kill()
        assert solver.returncode == -signal.SIGKILL and stranger.poll() is None


def test_the_watchdog_ends_a_program_whose_environment_is_hidden(tmp_path, monkeypatch):
    def add_and_say_so(family, pid, add=signals.ProcessFamily.add):
        add(family, pid)
        (tmp_path / "watched").touch()

    # On a busy machine the program can be well under way before the watchdog hears of it.
    monkeypatch.setattr(signals.ProcessFamily, "add", add_and_say_so)
    text = "sleep 100 & echo $$ $! > pids; wait"
    f = Command(["env", "-i", "/bin/sh", "-c", text, "{{a}}"], folder=tmp_path)
    with forked(lambda: f({"a": 1})) as (pid, _):
        wait_until(lambda: len(noted(tmp_path)) == 2 and (tmp_path / "watched").exists())
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not survivors(tmp_path))


@pytest.fixture
def started(monkeypatch):
    """Note each process that is started, with its options."""
    calls, popen = [], subprocess.Popen

    def start(args, **options):
        calls.append((args, options))
        return popen(args, **options | {"creationflags": 0})

    monkeypatch.setattr(subprocess, "Popen", start)
    return calls


def test_on_windows_the_watchdog_has_a_process_group_of_its_own(started, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        signals.ProcessFamily().close()
    assert started[0][1]["creationflags"] == 0x00000200


def test_a_program_is_started_by_its_absolute_path(started, tmp_path):
    Command(["echo", "{{a}}"], folder=tmp_path)({"a": 1})
    assert os.path.isabs(program := started[-1][0][0]) and os.access(program, os.X_OK)


@pytest.mark.parametrize("refused", [False, True])
def test_on_macos_the_journal_reaches_the_drive(refused, monkeypatch, tmp_path):
    def control(descriptor, command):
        full.append((command, os.fstat(descriptor).st_ino))
        if refused:
            raise OSError(errno.ENOTSUP, "not on this mount")

    full, plain = [], []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    monkeypatch.setattr(os, "fsync", plain.append)
    minimize(sum, [(0, 1)], 2, journal=(journal := tmp_path / "run.jsonl"))
    assert full.count((51, journal.stat().st_ino)) == len(journal.read_text().splitlines())
    assert len(plain) == (len(full) if refused else 0)
