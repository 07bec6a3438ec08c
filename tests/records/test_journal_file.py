import errno
import fcntl
import json
import multiprocessing
import os
import resource
import signal
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from benchmarks.studies import crashes
from kgdet import Choice, Optimizer, load, minimize
from tests.loop.forks import forked, is_running, limit_files_to
from tests.loop.simulators import SQUARE, Counted, bowl, wait_until


@pytest.fixture
def journal(tmp_path):
    path = tmp_path / "new folder" / "run.jsonl"
    tell(path, 1.0, 2.0)
    return path


def tell(path, *values):
    """Open the journal, add the values, and return all that it then holds."""
    with Optimizer(SQUARE, seed=0, journal=path) as optimizer:
        for y in values:
            optimizer.tell([y / 10, 0.5], y)
        return optimizer.result().y.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_cut_at_any_byte_keeps_its_whole_lines_and_goes_on(encoding, journal):
    text = journal.read_text()
    raw = text.encode(encoding)
    ends = [len(text[:i].encode(encoding)) for i, letter in enumerate(text) if letter == "\n"]
    near_ends = {end + offset for end in (0, *ends) for offset in range(-3, 6)}
    for cut in sorted(near_ends & {*range(2, len(raw))} | {*range(0, len(raw), 37)}):
        journal.write_bytes(raw[:cut])
        kept = [1.0, 2.0][: sum(end <= cut for end in ends[1:])]
        with warnings.catch_warnings(action="ignore"):
            assert tell(journal, 3.0) == [*kept, 3.0]
        with warnings.catch_warnings(action="error"):
            assert tell(journal) == [*kept, 3.0]


@pytest.mark.parametrize("tail", [b'{"event": "tell", "x": {"x0": 0.3', b"\0" * 512], ids=len)
def test_a_torn_last_line_is_dropped_with_a_warning(tail, journal):
    whole = journal.read_bytes()
    journal.write_bytes(whole + tail)
    with pytest.warns(UserWarning, match="line 4: the last line is torn"):
        assert tell(journal) == [1.0, 2.0]
    assert journal.read_bytes() == whole


RESAVES = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\t\n") + "  ").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("resave", RESAVES.values(), ids=RESAVES)
def test_a_journal_that_an_editor_saved_reads_the_same_and_grows(resave, journal):
    journal.write_bytes(resave(before := journal.read_text()))
    assert tell(journal, 3.0) == tell(journal) == [1.0, 2.0, 3.0]
    assert [*map(json.loads, journal.read_text("utf-8").splitlines()[: before.count("\n")])] == [
        *map(json.loads, before.splitlines())
    ]


@pytest.mark.parametrize(
    "meddle",
    [
        lambda path: path.write_bytes(RESAVES["utf-16 and crlf"](path.read_text())),
        lambda path: path.write_text(path.read_text().splitlines()[0] + "\n"),
        os.remove,
    ],
    ids=["saved again", "saved from an old copy", "removed"],
)
def test_a_journal_changed_during_the_run_is_put_back(meddle, journal):
    with Optimizer(SQUARE, journal=journal) as optimizer:
        meddle(journal)
        with pytest.warns(UserWarning, match="put back"):
            optimizer.tell([0, 0], 3.0)
    assert tell(journal) == [1.0, 2.0, 3.0]


def test_what_is_put_back_is_no_more_open_and_what_was_there_is_kept(journal):
    journal.chmod(0o600)
    with Optimizer(SQUARE, journal=journal) as optimizer:
        for meddle in (lambda: journal.write_text("my notes"), journal.unlink):
            meddle()
            with pytest.warns(UserWarning, match="put back"):
                optimizer.tell(optimizer.ask(), 3.0)
            assert journal.stat().st_mode & 0o777 == 0o600
    (kept,) = journal.parent.glob("*.1")
    assert kept.read_text() == "my notes" and kept.stat().st_mode & 0o777 == 0o600


@pytest.mark.filterwarnings("ignore:.*written by another run too")
def test_two_runs_that_a_deleted_lock_lets_in_lose_nothing(journal):
    with Optimizer(SQUARE, budget=7, journal=journal) as first:
        mine = first.ask()
        os.remove(f"{journal}.lock")
        with Optimizer(SQUARE, journal=journal) as second:
            second.tell([0.4, 0], 4.0)
            with pytest.warns(UserWarning, match="written by another run too"):
                first.tell(mine, 3.0)
            second.tell([0.5, 0], 5.0)
        first.tell(first.ask(), 6.0)
        assert len(first.ask(9)) == 1  # the two share the budget
    assert sorted(load(journal).y) == sorted(tell(journal)) == [1, 2, 3, 4, 5, 6]


def test_too_few_file_descriptors_are_named_as_the_cause(journal):
    def life():
        with Optimizer(SQUARE, journal=journal) as optimizer:
            resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
            with pytest.raises(OSError, match="ulimit -n") as info:
                optimizer.tell([0, 0], 3.0)
        return str(info.value)

    with forked(life) as (_, answer):
        assert "disk space" not in answer()


def test_the_journal_stays_in_place_when_f_changes_folder(tmp_path, monkeypatch):
    (tmp_path / "case").mkdir()
    monkeypatch.chdir(tmp_path)
    minimize(lambda x: os.chdir(tmp_path / "case") or 1.0, SQUARE, 2, journal="run.jsonl")
    assert tell(tmp_path / "run.jsonl") == [1.0, 1.0]


def test_a_second_writer_is_refused_until_the_first_closes(journal, tmp_path):
    def second_writer():
        with pytest.raises(RuntimeError, match="locked"):
            tell(tmp_path / "link.jsonl", 9.0)

    (tmp_path / "link.jsonl").symlink_to(journal)
    with Optimizer(SQUARE, journal=journal) as first:
        with forked(second_writer) as (_, answer):
            answer()
        second_writer()
    with pytest.raises(RuntimeError, match="closed"):
        first.tell([0, 0], 9.0)
    assert tell(journal) == [1.0, 2.0]


def flock_failing_with(code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    return flock


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_without_flock_a_leftover_lock_is_named_and_deleting_it_is_enough(journal, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", flock_failing_with(errno.ENOSYS))
    lock = journal.with_suffix(".jsonl.lock")
    lock.write_text(f"{os.getpid()}\nanother-machine\n")
    with pytest.raises(RuntimeError, match=r"without flock: delete .*run\.jsonl\.lock"):
        tell(journal)
    lock.unlink()
    assert tell(journal, 3.0) == [1.0, 2.0, 3.0]


def test_a_mount_that_refuses_locks_is_named(journal, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", flock_failing_with(errno.ENOLCK))
    with pytest.raises(OSError, match=r"cannot be locked.*file system with locks"):
        tell(journal)


def test_a_refused_or_failed_run_frees_the_lock(journal):
    with pytest.raises(ValueError, match="this call lacks it") as refused:
        Optimizer([(0, 5)], journal=journal)
    with pytest.raises(ZeroDivisionError) as failed:
        minimize(lambda x: 3.0, SQUARE, 9, journal=journal, callback=lambda r: 1 / 0)
    # Both errors are still held, with their frames, as they would be in a notebook.
    assert refused.tb and failed.tb and tell(journal) == [1.0, 2.0, 3.0]


def sleep_in_sight(x):
    (x["folder"] / f"{os.getpid()}.pid").touch()
    time.sleep(100)


def test_sigkill_frees_the_lock_though_forked_workers_survive(tmp_path):
    bounds, journal = {"a": (0, 1), "folder": Choice([tmp_path])}, tmp_path / "run.jsonl"

    def life():
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
        minimize(sleep_in_sight, bounds, 1, executor=pool, workers=1, journal=journal)

    with forked(life) as (pid, _):
        wait_until(lambda: any(tmp_path.glob("*.pid")))
        with pytest.raises(RuntimeError, match="locked"):
            Optimizer(bounds, journal=journal)
        os.kill(pid, signal.SIGKILL)
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        assert minimize(lambda x: 1.0, bounds, 1, journal=journal).fun == 1.0
        assert is_running(int(next(tmp_path.glob("*.pid")).stem))


def test_a_full_disk_raises_with_the_unsaved_result(journal):
    def life():
        def f(x):
            limit_files_to(journal.stat().st_size + 20)
            return 0.375

        with pytest.raises(OSError) as info:
            minimize(f, SQUARE, 9, journal=journal)
        return info.value

    with forked(life) as (_, answer):
        error = answer()
    assert error.errno == errno.EFBIG and "0.375" in str(error) and "disk space" in str(error)
    assert error.result.y.tolist() == [1.0, 2.0, 0.375]
    f = Counted(bowl)
    with pytest.warns(UserWarning, match="torn"):
        result = minimize(f, SQUARE, 3, x0=error.result.X, y0=error.result.y, journal=journal)
    assert sorted(result.y) == sorted([*error.result.y, bowl(f.calls[0])])
    assert len(np.unique(result.X, axis=0)) == 4


def test_what_a_full_disk_refused_is_written_once_there_is_room(journal):
    def life():
        with Optimizer(SQUARE, budget=4, journal=journal) as optimizer:
            room = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
            limit_files_to(journal.stat().st_size + 20)
            with pytest.raises(OSError, match="the result 3"):
                optimizer.tell([0, 0], 3.0)
            with pytest.raises(OSError, match="next point"):
                optimizer.ask()
            limit_files_to(room)
            optimizer.tell(optimizer.ask(), 4.0)

    with forked(life) as (_, answer):
        answer()
    events = [json.loads(line).get("event") for line in journal.read_text().splitlines()]
    assert events == [None, "tell", "tell", "tell", "ask", "tell"]
    assert tell(journal) == [1.0, 2.0, 3.0, 4.0]


@pytest.mark.parametrize(("problem", "kills"), [("plain", 8), ("study", 4)])
@pytest.mark.slow
def test_sigkill_at_random_moments_loses_nothing(problem, kills):
    counts = crashes.measure(problem, kills, budget=12)
    assert counts["kills"] == kills
    assert counts["acknowledged results lost"] == counts["runs unlike the unbroken one"] == 0
