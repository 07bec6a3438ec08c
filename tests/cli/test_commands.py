import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from kgdet import load
from kgdet.cli import commands
from kgdet.cli.main import main
from tests.execution.scripts import noted, script, survivors
from tests.loop.forks import forked
from tests.loop.simulators import wait_until


def test_a_run_shows_progress_and_ends_with_the_best_design_and_its_folder(study, kgdet):
    path = study("seed = 1", "maximize = true")
    status, out, err = kgdet("run", path)
    result = load(path.with_suffix(".jsonl"))
    assert (status, err) == (0, "") and result.fun == max(x["width"] for x in result.X)
    assert [line.split()[0] for line in out.splitlines()[:4]] == ["1/4", "2/4", "3/4", "4/4"]
    assert f"width = {result.fun}" in out
    folder = Path(out.splitlines()[-1].removeprefix("folder:").strip())
    assert (
        folder.parent == path.parent / "runs" and str(result.fun) in (folder / "deck").read_text()
    )

    assert kgdet("run", study("seed = 1", "maximize = true", "= 4\n", "= 5\n"))[1].startswith("5/5")
    assert len(os.listdir(folder.parent)) == 5


def test_the_exit_status_tells_no_feasible_point_from_a_mistake(study, kgdet):
    path = study("seed", "n_constraints", "']", "', '(\\d) of']")
    status, out, _ = kgdet("run", path)
    assert status == 3 and "No feasible point" in out
    assert json.loads(kgdet("status", path, "--json")[1])["fun"] is None


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_simulator_that_never_works_is_a_mistake_without_a_traceback(study, kgdet):
    status, _, err = kgdet("run", study("mass", "Mass", "= 4\n", "= 60\n"))
    warning, error = err.splitlines()
    assert status == 2 and "runs/0001" in warning and "nearest line is 'mass = " in warning
    assert "matches nothing" in error and "runs/0010" in error and "Traceback" not in error

    status, out, err = kgdet("run", study("= 4\n", "= 10\n"))
    assert (status, err) == (0, "") and "10 done, of which 0 failed" in out


@pytest.mark.slow
def test_a_simulator_that_stops_working_is_no_success(study, kgdet, tmp_path):
    script(tmp_path / "solve", "case $PWD in *000[1-9]) cat deck;; *) echo licence; false;; esac")
    status, out, _ = kgdet("run", study('"cat"', '"./solve"', "= 4\n", "= 60\n"))
    assert status == 2 and "outage" in out and "licence" in out
    # With its budget spent the study is over, whatever its last calls were.
    assert kgdet("run", study('"cat"', '"./solve"'))[0] == 0


def test_a_simulator_that_stops_too_late_for_an_outage_is_no_success(study, kgdet, tmp_path):
    script(tmp_path / "solve", "case $PWD in *000[1-3]) cat deck;; *) echo licence; false;; esac")
    status, out, _ = kgdet("run", study('"cat"', '"./solve"', "= 4\n", "= 8\n"))
    (message,) = (line for line in out.splitlines() if "The budget" in line)
    assert status == 2 and "The last 5 calls of f failed" in message and "licence" in message


def test_a_file_that_goes_missing_is_a_mistake_and_no_failure(study, kgdet, tmp_path):
    (tmp_path / "mesh").touch()
    script(tmp_path / "solve", "rm ../../mesh; cat deck")
    path = study('"cat"', '"./solve"', "templates", 'files = ["mesh"]\ntemplates')
    status, _, err = kgdet("run", path)
    assert status == 2 and "mesh" in err and "No budget" in err
    assert load(path.with_suffix(".jsonl")).errors == [None]


@pytest.mark.parametrize("gone", ["pipe", "terminal"])
def test_a_run_goes_on_when_nobody_reads_it(gone, study, tmp_path):
    script(tmp_path / "solve", "touch began; until test -e ../../go; do sleep 0.02; done; cat deck")
    path = study('"cat"', '"./solve"', "seed", "workers = 2\nseed")
    far, near = os.pipe() if gone == "pipe" else os.openpty()

    def life():
        os.close(far)
        with open(near, "w") as sys.stdout:
            sys.stderr = sys.stdout
            return main(["run", str(path)])

    with forked(life) as (pid, answer):
        wait_until(lambda: len([*tmp_path.glob("runs/*/began")]) == 2)
        os.close(near)
        os.close(far)
        if gone == "terminal":
            os.killpg(pid, signal.SIGHUP)
        (tmp_path / "go").touch()
        assert answer() == 0
    assert load(path.with_suffix(".jsonl")).errors == [None] * 4


def test_no_input_of_a_study_is_overwritten(study, kgdet, tmp_path):
    kgdet("run", path := study())
    (tmp_path / "case").mkdir()
    names = ["old.csv", "loads.csv", "case/table.csv", "shape.svg"]
    for name in names:
        (tmp_path / name).write_text("kept")
    (tmp_path / "link.csv").symlink_to("old.csv")
    (tmp_path / "twin.csv").hardlink_to(path.with_suffix(".jsonl"))
    inputs = 'files = ["case", "loads.csv"]\ntemplates = ["shape.svg", '
    study("seed", 'data = "old.csv"\nseed', "templates = [", inputs)
    for name in [*names, "link.csv", "twin.csv"]:
        status, _, err = kgdet("report" if "svg" in name else "export", path, tmp_path / name)
        assert status == 2 and "is an input" in err
    assert {(tmp_path / name).read_text() for name in names} == {"kept"}
    assert [kgdet("export", path, tmp_path / "new.csv")[0] for _ in range(2)] == [0, 0]


def test_another_variable_gets_a_remedy_that_needs_no_python(study, kgdet):
    kgdet("run", study())
    status, _, err = kgdet("run", study("[variables]", "[variables]\nt = {low = 1, high = 1}"))
    assert status == 2 and "name the export as data" in err and "x0" not in err


def test_a_variable_that_reaches_the_program_nowhere_is_refused(study, kgdet):
    status, _, err = kgdet("run", study("[variables]", "[variables]\nidle = {low = 0, high = 1}"))
    assert (status, err.count("\n")) == (2, 1) and "The variable 'idle' reaches" in err


def test_status_during_a_run_and_ctrl_c(study, kgdet, tmp_path):
    hang = "sleep 100 & echo $! > pids; wait"
    script(tmp_path / "solve", f"case $PWD in *2) exit 1;; *3) {hang};; esac; cat deck")
    path = study('"cat"', '"./solve"')
    assert json.loads(kgdet("status", path, "--json")[1])["nfev"] == 0
    with forked(lambda: main(["run", str(path)])) as (pid, answer):
        wait_until(lambda: noted(tmp_path))
        summary = json.loads(kgdet("status", path, "--json")[1])
        assert "2 done, of which 1 failed; 1 open" in kgdet("status", path)[1]
        os.killpg(pid, signal.SIGINT)
        assert answer() == 130 and not survivors(tmp_path)
    assert [summary[key] for key in ("nfev", "failures", "pending")] == [2, 1, 1]
    assert summary["x"] == json.loads((tmp_path / "runs/0001/point.json").read_text())
    assert summary["fun"] == summary["x"]["width"]


def test_an_export_serves_as_data(study, kgdet, tmp_path):
    kgdet("run", path := study())
    before = load(journal := path.with_suffix(".jsonl"))
    for own in (journal, tmp_path / "deck"):
        assert kgdet("export", path, own)[0] == 2
    assert kgdet("export", path, tmp_path / "old.csv") == (0, "", "")
    journal.unlink()
    assert kgdet("run", study("budget = 4", 'budget = 0\ndata = "old.csv"'))[0] == 0
    after = load(journal)
    assert (after.X, after.y.tolist(), after.nfev) == (before.X, before.y.tolist(), 0)


def test_a_report_takes_its_format_from_its_name(study, kgdet, tmp_path):
    path = study()
    assert "no results" in kgdet("report", path, tmp_path / "out.pdf")[2]
    kgdet("run", path)
    assert kgdet("report", path, tmp_path / "out.txt")[0] == 2
    assert kgdet("report", path, tmp_path / "out.svg") == (0, "", "")
    assert "<svg" in (tmp_path / "out.svg").read_text()


def test_a_long_report_shows_a_bar(study, kgdet, tmp_path, monkeypatch):
    monkeypatch.setattr(commands, "_QUICK_REPORT", 3)
    kgdet("run", path := study())
    assert "4/4 |" in kgdet("report", path, tmp_path / "out.svg")[2]


def test_help_and_status_import_nothing_heavy(study, kgdet):
    kgdet("run", path := study())
    for args in (["--help"], ["status", path]):
        command = [sys.executable, "-X", "importtime", "-m", "kgdet", *args]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stderr
        imported = {line.rpartition("|")[2].strip() for line in lines.splitlines()}
        assert "argparse" in imported and not imported & {"torch", "scipy", "pandas"}
