import json
import os
import pickle
import re
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from kgdet import Command, DakotaDriver, minimize
from kgdet.execution import local
from kgdet.execution.workers import Workers
from kgdet.support.storage import VERSION
from tests.execution.scripts import ESCAPES, noted, script, survivors
from tests.loop.forks import forked
from tests.loop.simulators import SQUARE, wait_until
from tests.stored.fixtures import modules_named_by

LINE = {"a": (0, 1)}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(text, **options):
    return Command(["sh", "-c", text, "{{a}}"], **options)


def test_a_call_keeps_its_point_its_inputs_and_its_output(monkeypatch):
    Path("case/system").mkdir(parents=True)
    Path("case/system/deck").write_text("mass = 9\nmass = {{a}}\n")
    Path("case/as is").write_text("{{a}}")
    Path("limits").write_text("g: {{n:4d}}\n")
    script(Path("case/solve"), "cat case/system/deck limits > out; echo said; echo 1 >&2")
    f = Command(
        ["case/solve"],
        templates=["case/system/deck", "limits"],
        files=["case"],
        output="out",
        patterns=[r"^mass = (\S+)$", re.compile(r"G:(.*)", re.IGNORECASE)],
    )
    folder = Path("runs/0001").absolute()
    monkeypatch.chdir("case")
    assert f({"a": np.float64(0.1 + 0.2), "n": 3}) == (0.1 + 0.2, 3)
    assert json.loads((folder / "point.json").read_text()) == {"a": 0.1 + 0.2, "n": 3}
    assert (folder / "stdout.txt").read_text() == "said\n"
    assert (folder / "case/as is").read_text() == "{{a}}"


def test_an_argument_follows_a_listed_file_into_the_calls_folder(tmp_path):
    Path("input").mkdir()
    Path("input/mesh").write_text("1")
    Path("input/deck").write_text(" {{a}}")
    script(Path("input/solve"), 'cat "$@"; echo " {{a}}"')
    args = ["input/solve", "input/mesh", tmp_path / "input/deck"]
    f = Command(args, templates=["input/solve", "input/deck"], files=["input/mesh"])
    assert f({"a": 2}) == (1, 2, 2)


def test_a_copied_folder_shares_no_file_through_a_link_and_keeps_one_that_leads_nowhere():
    Path("case").mkdir()
    Path("shared").write_text("1")
    Path("case/state").symlink_to("../shared")
    Path("case/latest").symlink_to("out")
    f = shell("echo $0 | tee case/state > case/out; cat case/latest", files=["case"])
    assert f({"a": 2}) == 2 and Path("shared").read_text() == "1"


def test_a_value_meets_no_shell():
    value = "$(touch x); `touch x` * {{a}} 'q\""
    assert Command(["printf", "%s\\n1", "{{a}}"])({"a": value}) == 1
    assert Path("runs/0001/stdout.txt").read_text() == f"{value}\n1"


@pytest.mark.parametrize("where", ["threads", "processes", "dask"])
def test_each_evaluation_has_a_folder_of_its_own_also_on_resuming(where, request):
    f = Command([script(Path("solve"), "echo $1"), "{{x0}}", "{{x1}}"], files=["solve"])
    with ThreadPoolExecutor(4) as threads:
        executor = {"threads": threads, "processes": None}.get(where)
        executor = request.getfixturevalue("client") if where == "dask" else executor
        for budget in (4, 7):
            result = minimize(f, SQUARE, budget, executor=executor, workers=2, journal="j.jsonl")
    assert result.y.tolist() == result.X[:, 0].tolist()
    assert sorted(os.listdir("runs")) == [f"000{i}" for i in range(1, 8)]
    for x, y in zip(result.X, result.y, strict=True):
        assert float((f.folder_of(x, float(y).__eq__) / "stdout.txt").read_text()) == y


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("echo 1.5; exit 3", {}, "exit status 3"),
        ("echo 1.5; kill -9 $$", {}, "signal 9"),
        ("echo 1.5", {"patterns": [r"y=(\S+)"]}, r"'y=(\S+)' matches nothing"),
        ("echo 1.5", {"output": "out"}, "wrote no out"),
        ("echo 1.5", {"output": "old", "files": ["old"]}, "left old as it was"),
        ("echo 1.5", {"output": "old", "templates": ["old"]}, "left old as it was"),
        ("echo 1.5; exit 1", {}, "set exit_codes to [0, 1]"),
        ("echo 1.5; echo '*****'", {}, "*****"),
        ("echo 1.5; echo NaN", {}, "nan"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*matches nothing")
def test_a_failure_gives_its_cause_the_outputs_end_and_the_folder(text, options, cause):
    Path("old").write_text("1")
    f = shell(f"seq 5000; echo mesh >&2; {text}", **options)
    (error,) = minimize(f, LINE, 1, callback=lambda result: True).errors
    assert cause in error and str(Path("runs/0001").absolute()) in error
    assert "5000\n1.5" in error and "mesh" in error and len(error) < 2000


@pytest.mark.parametrize("line", ["Submitted batch job 4101", "Job <41> is submitted to queue."])
def test_a_jobs_number_is_no_result(line):
    with pytest.raises(RuntimeError, match="slurm=") as info:
        minimize(shell(f"echo '{line}'"), LINE, 5)
    assert info.value.result.nfev == 0 and os.listdir("runs") == ["0001"]


def test_the_first_result_that_is_picked_from_among_words_shows_its_line():
    with pytest.warns(UserWarning, match="'Done in 12 s'") as caught:
        minimize(shell("echo Done in 12 s"), LINE, 3, workers=2)
    assert len(caught) == 1


def test_a_call_lasts_while_what_it_started_works(monkeypatch):
    monkeypatch.setattr(local, "IDLE_SECONDS", 1.0)
    busy = "end=$(($(date +%s) + 3)); while test $(date +%s) -lt $end; do :; done"
    assert shell(f"echo 999; ({busy}; echo $0) &")({"a": 2}) == 2


@pytest.mark.parametrize(("stream", "output"), [("", None), ("> out 2>&1", "out")])
def test_it_also_lasts_while_that_holds_its_output_open(stream, output, monkeypatch):
    monkeypatch.setattr(local, "IDLE_SECONDS", 0.1)
    assert shell(f"(echo 0; sleep 1; echo $0) {stream} &", output=output)({"a": 2}) == 2


def test_what_holds_it_open_and_stays_idle_fails_the_call_and_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(local, "LONGEST_IDLE", 0.3)
    with pytest.raises(RuntimeError, match=r"left sleep running.* 0\.3 s.*/dev/null"):
        shell("sleep 100 & echo $! > pids; echo 1")({"a": 2})
    assert noted(tmp_path) and not survivors(tmp_path)


def test_a_daemon_holds_nothing_up_and_gets_a_warning(monkeypatch, tmp_path):
    monkeypatch.setattr(local, "IDLE_SECONDS", 0.3)
    line = "sleep 100 > /dev/null 2>&1 & echo $! > pids; echo 1"
    with pytest.warns(UserWarning, match=r"still running \(sleep\)"):
        assert minimize(shell(line), LINE, 1).fun == 1
    (daemon,) = survivors(tmp_path)
    os.kill(daemon, signal.SIGKILL)


def test_a_last_line_of_prose_below_other_numbers_is_no_result():
    with pytest.raises(RuntimeError, match=r"unclear .*'Done in 12 s'.* patterns"):
        minimize(shell("echo mass $0; echo Done in 12 s"), LINE, 2)
    with pytest.warns(UserWarning, match="With no patterns"):
        result = minimize(shell("echo step 1; echo mass = $0"), LINE, 1)
    assert result.fun == result.x["a"]


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
def test_ngspice_without_quit_needs_its_exit_code():
    circuit = "divider\nV1 1 0 {{a}}\nR1 1 2 1\nR2 2 0 1\n.control\nop\nprint v(2)\n.endc\n.end\n"
    Path("deck").write_text(circuit)
    options = {"templates": ["deck"], "patterns": [r"v\(2\)\s*=\s*(\S+)"]}
    with pytest.raises(RuntimeError, match="exit_codes"):
        Command(["ngspice", "-b", "deck"], **options)({"a": 3})
    assert Command(["ngspice", "-b", "deck"], exit_codes=(0, 1), **options)({"a": 3}) == 1.5


def test_a_script_that_was_not_copied_is_pointed_out():
    script(Path("solve.sh"), "echo 1")
    with pytest.raises(RuntimeError, match=r"solve\.sh is not in that folder.* files"):
        Command(["sh", "solve.sh", "{{a}}"])({"a": 1})


def test_a_time_out_ends_the_program_and_its_children(tmp_path):
    with pytest.raises(TimeoutError, match=r"timed out after 1\.5 s.*0001"):
        shell(ESCAPES, timeout=1.5)({"a": 1})
    assert len(noted(tmp_path)) == 4 and not survivors(tmp_path)


@pytest.mark.parametrize(
    ("ending", "threads"),
    [(signal.SIGINT, False), (signal.SIGINT, True), (signal.SIGKILL, False)],
    ids=["Ctrl-C", "Ctrl-C with threads", "SIGKILL"],
)
def test_the_program_and_its_children_end_with_the_run(ending, threads, tmp_path):
    def life():
        options = {"executor": ThreadPoolExecutor(1), "workers": 1} if threads else {}
        minimize(shell(ESCAPES), LINE, 3, **options)
        return survivors(tmp_path)

    with forked(life) as (pid, answer):
        wait_until(lambda: len(noted(tmp_path)) == 4)
        os.kill(pid, ending)
        assert ending == signal.SIGKILL or answer() == []
        wait_until(lambda: not survivors(tmp_path))


def test_ctrl_c_that_ends_the_program_first_still_ends_its_children(tmp_path):
    def life():
        for _ in range(15):  # it is a race, between the signal and the program's status
            with pytest.raises(KeyboardInterrupt):
                shell("sleep 100 & echo $! > pids; kill -INT 0; wait")({"a": 1})
        return survivors(tmp_path)

    with forked(life) as (_, answer):
        assert answer() == []


def test_a_run_that_ends_kills_its_programs_on_dask(client, tmp_path):
    with closing(Workers(shell(ESCAPES), 0, client, 1)) as workers:
        workers.submit({"a": 1})
        wait_until(lambda: len(noted(tmp_path)) == 4)
    assert not survivors(tmp_path)


@pytest.mark.parametrize(
    ("args", "options", "message"),
    [
        ("echo 1", {}, "give a list"),
        ([], {}, "args is empty"),
        (["no-such-solver"], {}, "'no-such-solver' is not in .* PATH"),
        (["echo 1"], {}, "item of its own"),
        (["./deck"], {}, "chmod"),
        (["./dos"], {}, "Windows line ends"),
        (["./dos"], {"files": ["dos"]}, "Windows line ends"),
        (["echo"], {"output": "{{a}}.txt"}, "no placeholder"),
        (["echo"], {"templates": ["dek"]}, "dek, which does not exist"),
        (["echo"], {"templates": "deck"}, "give a list"),
        (["echo"], {"templates": ["sub"]}, "list it in files"),
        (["echo"], {"templates": ["deck"], "files": ["sub/deck"]}, "both be deck"),
        (["echo"], {"files": ["sub/point.json"]}, "point.json of its own"),
        (["echo"], {"files": ["."]}, "holds folder"),
        (["echo"], {"folder": "deck/runs"}, "deck is no writable folder"),
        (["echo"], {"output": "../out"}, "within the call's folder"),
        (["echo"], {"patterns": ["y = .*"]}, "has 0 groups"),
        (["echo"], {"patterns": ["(y) = (.*)"]}, "has 2 groups"),
        (["echo"], {"patterns": ["(y"]}, "no regular expression"),
        (["echo"], {"timeout": 0}, "timeout is 0"),
        (["echo"], {"exit_codes": 1}, "exit_codes is 1"),
        (["echo"], {"exit_codes": []}, "exit_codes is"),
        (["echo"], {"exit_codes": ["0"]}, "whole numbers"),
        (["echo"], {"slurm": "--time=5"}, "give a list"),
        (["echo"], {"slurm": ["--array=1-4"]}, "a job of its own"),
        (["echo"], {"slurm": ["-D/tmp"]}, "set folder"),
    ],
)
def test_a_wrong_argument_is_refused(args, options, message):
    Path("sub").mkdir()
    for name in ("deck", "sub/deck", "sub/point.json"):
        Path(name).touch()
    script(Path("dos"), "").write_bytes(b"#!/bin/sh\r\necho 1\r\n")
    with pytest.raises((TypeError, ValueError), match=message):
        Command(args, **options)


@pytest.mark.parametrize(
    ("arg", "patterns", "message"),
    [("{{b}}", None, "no variable"), ("{{a}}", ["(.)", "(.)"], "n_constraints is 0")],
)
def test_a_mismatch_with_the_run_costs_nothing(arg, patterns, message):
    with pytest.raises(ValueError, match=message):
        minimize(Command(["echo", arg], patterns=patterns), LINE, 5, workers=2)
    assert not Path("runs").exists()


def test_a_variable_that_reaches_the_program_nowhere_is_refused():
    with pytest.raises(ValueError, match="'b' reaches the program nowhere"):
        minimize(shell("echo 1"), {"a": (0, 1), "b": (0, 1)}, 3)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("line", "b", "options"),
    [
        ("echo 1 # {{b}}", (0, 1), {}),
        ("echo 1", (2, 2), {}),
        ("echo 1", (0, 1), {"input_constraints": ["a <= b"]}),
        ("echo 1", (0, 1), {"input_constraints": [lambda x: x["a"] - x["b"]]}),
        ("echo 1", (0, 1), {"objective": "y * b"}),
    ],
)
def test_one_that_is_meant_to_is_taken(line, b, options):
    assert minimize(shell(line), {"a": (0, 1), "b": b}, 1, **options).success


def test_a_program_with_no_placeholder_reads_its_point():
    result = minimize(Command(["sh", "-c", "tr -dc 0-9. < point.json"]), LINE, 1)
    assert result.fun == result.x["a"]


def test_programs_pickle_as_plain_versioned_data():
    command = shell("echo y=$0", patterns=[re.compile("y=(.*)")])
    driver = DakotaDriver([script(Path("driver"), "echo 2 > $2")])
    for f in (command, driver):
        assert modules_named_by(f) == {"kgdet"}
        assert json.loads(json.dumps(f.__getstate__()))["version"] == VERSION
        assert pickle.loads(pickle.dumps(f))({"a": 2}) == 2
        with pytest.raises(ValueError, match="newer kgdet"):
            f.__setstate__({"version": VERSION + 1})
