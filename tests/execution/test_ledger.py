"""No run is paid for twice."""

import json
import os
import shutil
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from kgdet import Command, Stop, Strategy, load, minimize
from kgdet.execution import inputs, local
from kgdet.loop.result import history_of
from kgdet.records.journal import Journal
from tests.execution.scripts import script
from tests.loop.forks import forked
from tests.pages import ROOT

JOURNAL = Path("run.jsonl")
MASS, COST, TYPO = r"Mass = (\S+)", r"cost = (\S+)", r"mass = (\S+)"


@pytest.fixture(autouse=True)
def _a_study(tmp_path, monkeypatch):
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    Path("deck").write_text("Mass = {{a}}\ncost = -{{a}}\n")
    Path("mesh").write_text("fine")
    solver("")


def solver(then):
    script(Path("solve"), f"echo $PWD >> ../../paid; cat deck; {then}")


def paid():
    return len(Path("paid").read_text().splitlines())


def command(pattern=MASS, args=(), **options):
    inputs = {"templates": ["deck"], "files": ["mesh"], "patterns": [pattern]}
    return Command(["./solve", *args], **inputs | options)


def run(f, budget=3, **options):
    options = {"journal": JOURNAL, "seed": 0, "strategy": Strategy(n_initial=9)} | options
    return minimize(f, {"a": (1, 2)}, budget, **options)


def values(result):
    return [x["a"] for x in result.X]


def lines():
    return [json.loads(line) for line in JOURNAL.read_text().splitlines()]


def rewrite(entries):
    JOURNAL.write_text("".join(json.dumps(entry) + "\n" for entry in entries))


def killed_before_the_journal(f, at=(Journal, "told"), **options):
    def life():
        setattr(*at, lambda *told: len(told) > 1 and os.kill(os.getpid(), signal.SIGKILL))
        run(f, **options)

    with forked(life) as (_, answer), pytest.raises(EOFError):
        answer()
    assert load(JOURNAL).nfev == 0


@pytest.mark.parametrize("kind", ["plain", "in a function", "in a subclass", "moved", "stopped"])
def test_a_run_that_ended_before_a_kill_is_read(kind, monkeypatch):
    class Doubled(Command):
        def __call__(self, x):
            return 2 * super().__call__(x)

    f = {
        "in a function": lambda x: 2 * command()(x),
        "in a subclass": Doubled(["./solve"], templates=["deck"], patterns=[MASS]),
    }.get(kind, command())
    killed_before_the_journal(f)
    if kind == "moved":
        monkeypatch.chdir(Path.cwd().rename(Path.cwd().with_name("elsewhere")))
        f = command()
    result = run(f, stop=Stop(seconds=1e-9) if kind == "stopped" else None)
    assert paid() == result.nfev == (1 if kind == "stopped" else 3)
    assert result.y.tolist() == [a * (1 + kind.startswith("in")) for a in values(result)]


@pytest.mark.parametrize(("then", "again"), [("exit 3", 0), ("kill -TERM $$", 1)])
def test_a_failure_is_read_too_unless_it_may_have_come_with_the_kill(then, again):
    solver(f"test -e ../../mended || {then}")
    killed_before_the_journal(command())
    Path("mended").touch()
    assert (run(command()).errors[0] is None) == again and paid() == 3 + again


def test_a_failure_that_ctrl_c_causes_on_a_thread_is_not_read():
    solver("test -e ../../mended && exit; trap 'exit 1' INT; kill -INT 0; sleep 100")

    def life():
        with ThreadPoolExecutor(1) as threads:
            return run(command(), executor=threads, workers=1).nfev

    with forked(life) as (_, answer):
        assert answer() == 0
    Path("mended").touch()
    assert run(command()).errors == [None] * 3


def test_a_run_that_is_killed_as_its_solver_exits_is_read():
    killed_before_the_journal(command(timeout=60), at=(local, "_outlast"))
    assert run(command()).errors == [None] * 3 and paid() == 3


def test_but_not_if_the_solver_had_gone_to_the_background():
    solver("test -e ../../second || (touch ../../second; sleep 0.5; kill -9 $PPID; sleep 9) &")
    with forked(lambda: run(command())) as (_, answer), pytest.raises(EOFError):
        answer()
    assert run(command(), 1).errors == [None] and paid() == 2


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_result_whose_line_is_torn_is_read_from_its_folder(wrapped):
    f = (lambda x: command()(x)) if wrapped else command()
    first = run(f)
    JOURNAL.write_bytes(JOURNAL.read_bytes()[:-20])
    with pytest.warns(UserWarning, match="torn"):
        assert run(f).y.tolist() == first.y.tolist() and paid() == 3


def test_a_folder_serves_no_new_journal():
    killed_before_the_journal(command())
    JOURNAL.unlink()
    assert run(command(), 1).nfev == 1 and paid() == 2


def test_an_open_call_is_read_though_the_folder_or_the_simulator_has_changed():
    killed_before_the_journal(command())
    Path("deck").write_text("Mass = -{{a}}")
    result = run(command(folder="elsewhere"), 1)
    assert paid() == 1 and result.y.tolist() == values(result) and not result.success
    Path("deck").write_text("Mass = {{a}}\ncost = -{{a}}\n")
    assert run(command(COST, folder="elsewhere"), 1).fun == -result.y[0]


@pytest.mark.skipif(shutil.which("unshare") is None, reason="needs a disk of its own")
def test_a_run_that_ends_on_a_full_disk_is_an_error_and_is_run_again():
    Path("runs").mkdir()
    solver("test -e ../../freed || head -c 1000000 /dev/zero > scratch; true")
    code = """
import os, pathlib, pytest
from tests.execution.test_ledger import command, run
with pytest.raises(RuntimeError, match="disk was full.*No budget") as info:
    run(command())
assert info.value.result.nfev == 0
os.remove("runs/0001/scratch"), pathlib.Path("freed").touch()
assert run(command()).errors == [None] * 3
"""
    mounted = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=512k none runs && "$@"', "sh"]
    if subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("needs a disk of its own")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    subprocess.run([*mounted, sys.executable, "-c", code], env=environment, check=True)
    assert paid() == 4


def test_a_mended_pattern_reads_a_whole_failed_start_again():
    with (
        pytest.warns(UserWarning, match="nearest line is 'Mass = ") as caught,
        pytest.raises(RuntimeError, match="probably has a mistake"),
    ):
        run(command(TYPO), 30, strategy=Strategy(n_initial=4))
    assert len(caught) == 1
    before = JOURNAL.read_text()
    result = run(command(), 5)
    assert paid() == 5 and result.y.tolist() == values(result) == load(JOURNAL).y.tolist()
    assert result.fun == min(result.y) and len(history_of(result).records) == 5
    assert JOURNAL.read_text().startswith(before)


@pytest.mark.parametrize(
    ("wrong", "right"), [({}, {"exit_codes": (0, 1)}), ({"output": "no"}, {"output": "out"})]
)
def test_every_way_of_reading_can_be_mended(wrong, right):
    solver("cp deck out; exit 1")
    codes = {"exit_codes": [1]} if wrong else {}
    with pytest.raises(RuntimeError):
        run(command(**wrong, **codes))
    result = run(command(**right, **codes))
    assert paid() == 3 and result.y.tolist() == values(result)


def test_a_call_that_changes_nothing_leaves_the_journal_alone():
    run(command())
    before = JOURNAL.read_bytes()
    os.utime("mesh", (0, 0))
    run(command(timeout=99))
    assert JOURNAL.read_bytes() == before


def test_what_was_read_again_stands_once_its_folder_is_gone():
    first = run(command())
    run(command(r"Mass\s*=\s*(\S+)"))
    shutil.rmtree("runs")
    assert run(command(r"Mass\s*=\s*(\S+)")).fun == first.fun


def test_a_broken_pattern_loses_nothing_for_good():
    first = run(command())
    with pytest.warns(UserWarning, match="matches nothing"):
        assert not run(command(TYPO)).success
    assert run(command()).y.tolist() == first.y.tolist() and paid() == 3


@pytest.mark.parametrize("read_again_before", [False, True])
def test_edits_by_hand_win_and_a_deleted_result_is_run_again(read_again_before):
    run(command(COST if read_again_before else MASS))
    a = values(run(command()))
    entries = lines()
    tells = [entry for entry in entries if entry.get("event") == "tell"]
    tells[0]["y"] = 7
    entries.remove(tells[2])
    rewrite(entries)
    assert run(command(COST)).y.tolist() == [7, -a[1], -a[2]] and paid() == 4
    assert run(command()).y.tolist() == [7, a[1], a[2]]


@pytest.mark.filterwarnings("ignore:.*the way of reading")
def test_a_misread_result_whose_output_is_gone_is_set_aside():
    a = values(run(command(COST)))
    shutil.rmtree("runs/0001")
    Path("runs/0002/stdout.txt").unlink()
    assert run(command()).fun == a[2]
    result = run(command(), 4)
    assert result.y.tolist() == [-a[0], -a[1], a[2], max(a[:2])] and result.fun == min(result.y[2:])
    assert run(command(COST), 4).fun == -max(a)


@pytest.mark.filterwarnings("ignore:.*the way of reading")
def test_results_with_no_source_go_with_the_first_simulator_that_is_known():
    first = run(lambda x: x["a"])
    assert run(command()).fun == first.fun
    assert not run(command(args=["-q"])).success
    assert run(command()).fun == first.fun and not Path("paid").exists()


@pytest.mark.parametrize("change", ["deck", "mesh", "solve", "args", "script"])
def test_a_changed_simulator_gives_no_answer_until_it_is_checked(change):
    Path("script").write_text("#!/bin/sh")
    args = [Path("script").absolute(), Path("paid").absolute()]  # the second is only a log
    first = run(command(args=args))
    with open(change, "a") as file:
        file.write("\n")
    f = command(args=args + ["-q"] * (change == "args"))
    with pytest.warns(UserWarning, match="checks whether 3 earlier results"):
        result = run(f)
    assert not (result.success or load(JOURNAL).success) and "budget above 3" in result.message
    result = run(f, 4)
    assert result.X[3] == result.x == first.x and "aside" not in result.to_frame()


@pytest.mark.parametrize("change", ["mesh", "solve"])
def test_a_change_during_a_run_ends_it_at_no_cost(change):
    def edit(result):
        with open(change, "a") as file:
            file.write("\n" * (result.nfev == 2))
        os.utime(change)

    with pytest.raises(RuntimeError, match="changed during the run") as info:
        run(command(), 5, callback=edit)
    assert info.value.result.nfev == paid() == 2


def test_no_copy_is_more_open_than_its_source(monkeypatch):
    modes, chmod = [], os.chmod
    monkeypatch.setattr(
        os, "chmod", lambda p, *a, **k: (modes.append(os.stat(p)), chmod(p, *a, **k))
    )
    for name in ("deck", "mesh"):
        chmod(name, 0o600)
    run(command(), 1, journal=None)
    modes += [Path("runs/0001", name).stat() for name in ("deck", "mesh")]
    assert [status.st_mode & 0o777 for status in modes] == [0o600] * 4


@pytest.mark.parametrize("workers", [1, 2])
def test_a_template_is_read_once_for_each_call_of_minimize(workers):
    f = command()
    solver("echo 'Mass = -{{a}}' > ../../deck; mv ../../deck ../../renamed 2> /dev/null || true")
    result = run(f, 4, workers=workers, journal=None)
    assert result.y.tolist() == values(result)
    Path("renamed").rename("deck")
    assert run(f, 1, journal=None).fun < 0


@pytest.mark.parametrize("cause", ["missing", "disk", "interpreter"])
def test_a_call_that_cannot_start_is_an_error_and_costs_nothing(cause, monkeypatch):
    def spoil(result):
        if cause == "missing":
            Path("mesh").unlink()
        elif cause == "disk":
            monkeypatch.setattr(inputs, "copy_to", lambda *_: Path("/dev/full").write_text("x"))
        else:
            Path("shell").unlink()

    Path("shell").symlink_to("/bin/sh")
    Path("solve").write_text(f"#!{Path.cwd()}/shell\ncat deck")
    with pytest.raises(RuntimeError, match=r"(solve was not started|changed).* No budget") as info:
        run(command(), callback=spoil)
    assert info.value.result.errors == load(JOURNAL).errors == [None]
    assert os.listdir("runs") == ["0001"]


def test_an_error_lets_the_running_solvers_finish():
    second = "touch ../../began; until test -e ../../go; do sleep 0.02; done"
    first = "until test -e ../../began; do sleep 0.02; done; rm ../../mesh"
    solver(f"case $PWD in *1) {first};; *) {second};; esac")
    with warnings.catch_warnings(), pytest.raises(RuntimeError, match="mesh") as info:
        warnings.filterwarnings("always", "The run ends once its 1 evaluations")
        warnings.showwarning = lambda *_: Path("go").touch()
        run(command(), 9, workers=2)
    assert info.value.result.errors == load(JOURNAL).errors == [None, None]


def test_a_run_that_has_ended_outside_new_bounds_is_still_read_and_read_again():
    killed_before_the_journal(command(), x0=[{"a": 1.9}])
    with pytest.warns(UserWarning, match="The variables have changed"):
        result = minimize(command(), {"a": (1, 1.5)}, 2, journal=JOURNAL)
    assert (result.y[0], paid()) == (1.9, 2)
    result = minimize(command(COST), {"a": (1, 1.5)}, 2, journal=JOURNAL)
    assert (result.y[0], paid()) == (-1.9, 2) and result.x == result.X[1]
