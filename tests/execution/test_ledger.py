"""No run is paid for twice."""

import json
import os
import shutil
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from kgdet import Command, Stop, Strategy, load, minimize
from kgdet.execution import inputs
from kgdet.records.journal import Journal
from tests.execution.scripts import script
from tests.loop.forks import forked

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


def killed_before_the_journal(f, **options):
    def life():
        Journal.told = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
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
    solver(then)
    killed_before_the_journal(command())
    solver("")
    assert (run(command()).errors[0] is None) == again and paid() == 3 + again


def test_a_failure_that_ctrl_c_causes_on_a_thread_is_not_read():
    solver("trap 'exit 1' INT; kill -INT 0; sleep 100")

    def life():
        with ThreadPoolExecutor(1) as threads:
            return run(command(), executor=threads, workers=1).nfev

    with forked(life) as (_, answer):
        assert answer() == 0
    solver("")
    assert run(command()).errors == [None] * 3


def test_a_folder_serves_neither_a_new_journal_nor_a_changed_simulator():
    killed_before_the_journal(command())
    JOURNAL.unlink()
    killed_before_the_journal(command())
    Path("deck").write_text("Mass = -{{a}}")
    with pytest.warns(UserWarning, match="1 open points .* run again"):
        result = run(command(), 1)
    assert paid() == 3 and result.fun < 0


def test_a_mended_pattern_reads_a_whole_failed_start_again():
    with (
        pytest.warns(UserWarning, match="nearest line is 'Mass = ") as caught,
        pytest.raises(RuntimeError, match="probably has a mistake"),
    ):
        run(command(TYPO), 30, strategy=Strategy(n_initial=4))
    assert len(caught) == 1 and lines()[0]["version"] == 1
    before = JOURNAL.read_text().partition("\n")[2]
    result = run(command(), 5)
    assert paid() == 5 and result.y.tolist() == values(result) == load(JOURNAL).y.tolist()
    assert result.fun == min(result.y) and len(result.history.records) == 5
    assert before in JOURNAL.read_text() and lines()[0]["version"] == 3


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


def test_a_new_pattern_that_reads_the_same_leaves_the_journal_alone():
    run(command())
    before = JOURNAL.read_bytes()
    run(command(r"Mass\s*=\s*(\S+)"))
    assert JOURNAL.read_bytes() == before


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


def test_results_whose_outputs_are_gone_stand_with_a_warning():
    a = values(run(command()))
    shutil.rmtree("runs/0001")
    Path("runs/0002/stdout.txt").unlink()
    with pytest.warns(UserWarning, match="outputs of 2 results are gone"):
        assert run(command(COST)).y.tolist() == [a[0], a[1], -a[2]]


def test_the_folders_of_the_second_release_are_never_read_again():
    a = values(run(command()))
    for records in Path("runs").glob("*/.kgdet"):
        shutil.rmtree(records)
    rewrite([{k: v for k, v in entry.items() if k != "source"} for entry in lines()[:-1]])
    assert run(command(COST)).y.tolist() == [a[0], a[1], -a[2]] and paid() == 4
    with pytest.warns(UserWarning, match="changed: 3 of"):
        run(command(COST, args=["-q"]))


@pytest.mark.parametrize("change", ["deck", "mesh", "args"])
def test_a_changed_simulator_gets_a_warning_and_its_folders_are_not_read_again(change):
    first = run(command())
    os.utime("mesh", (0, 0))
    run(command(timeout=99))  # neither changes what a call writes
    with open(change, "a") as file:
        file.write("\n")
    with pytest.warns(UserWarning, match="changed: 3 of .* move run.jsonl away"):
        result = run(command(COST, args=["-q"] if change == "args" else []), 4)
    assert result.y[:3].tolist() == first.y.tolist() and result.y[3] < 0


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
            Path("solve").write_text("#!/no/such/shell\n")

    with pytest.raises(RuntimeError, match=r"solve was not started.* No budget") as info:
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
