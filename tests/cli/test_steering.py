import csv
import json
import re
import shutil
import subprocess
import sysconfig
import time
from pathlib import Path

import numpy as np
import pytest

from kgdet import Choice, Integer, Optimizer, Real, load
from tests.pages import ROOT

pytestmark = pytest.mark.filterwarnings("default::UserWarning")

PLAIN = """[simulator]
args = ["cat", "deck"]
templates = ["deck"]
patterns = ['mass = (\\S+)']
"""
NAMED = "seed = 1", 'seed = 1\nobjective = "2 * mass"\nconstraints = ["mass >= 2"]'
NAMED += "patterns = ['mass = (\\S+)']", "[outputs]\nmass = { pattern = 'mass = (\\S+)' }"


def rows_of(text):
    return [*csv.DictReader(text.splitlines())]


def table(path, rows, **dialect):
    with (path := path.with_name("results.csv")).open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0], **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


def journal_of(path):
    return path.with_suffix(".jsonl")


@pytest.fixture
def status(kgdet):
    return lambda path: json.loads(kgdet("status", path, "--json")[1])


@pytest.fixture
def out(study, kgdet):
    """A study with no simulator, and three points that are out, with their results."""
    path = study(PLAIN, "", "budget = 4", "budget = 6")
    return path, [row | {"y": row["width"]} for row in rows_of(kgdet("ask", path, "-n", 3)[1])]


def test_eval_runs_the_middle_and_shows_where_each_output_came_from(study, kgdet, status):
    code, said, _ = kgdet("eval", path := study(*NAMED))
    assert code == 0 and "width = 3.0" in said and "mass: a number, 3" in said
    assert "line 2" in said and "mass = 3" in said
    assert "2 * mass: 6" in said and "mass >= 2: met, with 1 left" in said
    assert status(path)["nfev"] == 1


def test_eval_counts_towards_the_budget_and_runs_no_point_twice(study, kgdet):
    given = path, *_ = study(), "width=1.5", "metal==brass", "ribs=4"
    assert "run now" in kgdet("eval", *given)[1] and "not run again" in kgdet("eval", *given)[1]
    assert kgdet("run", path)[0] == 0
    assert load(journal_of(path)).X[0] == {"width": 1.5, "ribs": 4, "metal": "=brass"}
    assert len([*path.parent.glob("runs/0*")]) == 4


def test_eval_reads_a_run_again_once_its_pattern_is_mended(study, kgdet, status):
    code, said, _ = kgdet("eval", study(*NAMED, "'mass = ", "'weight = "))
    assert code == 2 and "matches nothing" in said
    code, said, _ = kgdet("eval", path := study(*NAMED))
    assert code == 0 and "not run again" in said and status(path)["fun"] == 6
    assert len([*path.parent.glob("runs/0*")]) == 1


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        (["widht=2"], "'width'"),
        (["width"], "no name=value"),
        (["width=9"], "outside its bounds"),
        (["width=wide"], "wide"),
        (["ribs=2.5"], "2.5"),
        (["metal=tin"], "tin"),
        (["width=2", "width=3"], "given twice"),
        (["width=1", "ribs=4"], "breaks"),
    ],
)
def test_eval_refuses_a_bad_point_and_makes_no_journal(study, kgdet, settings, says):
    path = study("seed = 1", 'input_constraints = ["ribs <= 2 * width"]')
    code, _, error = kgdet("eval", path, *settings)
    assert code == 2 and says in error and not journal_of(path).exists()


def test_points_stay_out_until_they_are_told(out, kgdet, status):
    path, rows = out
    more = json.loads(kgdet("ask", path, "--json")[1])
    assert more[0]["folder"] is None and str(more[0]["x"]["width"]) not in str(rows)
    assert len(rows_of(kgdet("ask", path, "-n", 0)[1])) == status(path)["pending"] == 4

    assert kgdet("tell", path, table(path, rows))[::2] == (0, "")
    now = status(path)
    assert (now["nfev"], now["pending"]) == (3, 1)
    assert now["fun"] == min(float(row["y"]) for row in rows)
    _, said, error = kgdet("ask", path, "-n", 5)
    assert len(rows_of(said)) == 2 and "2 of 5" in error
    assert "3" in kgdet("ask", path, "--cancel")[1] and status(path)["pending"] == 0


def test_a_table_may_be_rounded_in_any_order_and_saved_by_a_spreadsheet(out, kgdet, status):
    path, rows = out
    short = [
        r | dict.fromkeys(["width", "y"], f"{float(r['y']):.6g}".replace(".", ",")) for r in rows
    ]
    assert kgdet("tell", path, table(path, short[::-1], delimiter=";"))[::2] == (0, "")
    assert (status(path)["nfev"], status(path)["pending"]) == (3, 0)
    assert "0 new; 3 known" in kgdet("tell", path, table(path, rows))[1]


def test_telling_twice_adds_nothing_and_a_correction_replaces(out, kgdet, status):
    path, rows = out
    kgdet("tell", path, table(path, rows))
    before = journal_of(path).read_bytes()
    assert kgdet("tell", path, table(path, rows))[::2] == (0, "")
    assert journal_of(path).read_bytes() == before
    rows[1]["y"] = -7
    code, _, error = kgdet("tell", path, table(path, rows))
    assert code == 0 and "replace" in error
    assert (status(path)["nfev"], load(journal_of(path)).y[1]) == (3, -7)


def test_a_row_that_matches_no_open_point_is_a_result_of_its_own(out, kgdet, status):
    path, rows = out
    code, _, error = kgdet("tell", path, table(path, [rows[0] | {"width": 1.001, "y": 0}]))
    assert code == 0 and "match no open point" in error
    assert [status(path)[key] for key in ("nfev", "pending", "fun")] == [1, 3, 0]


def test_an_open_point_beside_an_earlier_one_is_no_correction(out, kgdet, status):
    path, rows = out
    x = json.loads(kgdet("ask", path, "-n", 0, "--json")[1])[0]["x"]
    line = {"event": "tell", "x": x | {"width": x["width"] - 1e-7}, "y": 0}
    lines = journal_of(path).read_text().splitlines()
    journal_of(path).write_text("\n".join([lines[0], json.dumps(line), *lines[1:], ""]))
    assert kgdet("tell", path, table(path, rows))[::2] == (0, "")
    assert [status(path)[key] for key in ("nfev", "pending", "fun")] == [4, 0, 0]


def test_a_failure_is_told_with_its_cause_and_can_be_mended(out, kgdet, status):
    path, rows = out
    kgdet("tell", path, table(path, [rows[0] | {"y": "", "error": "diverged"}]))
    assert load(journal_of(path)).errors == ["diverged"]
    kgdet("tell", path, table(path, rows))
    assert load(journal_of(path)).errors == [None] * 3


@pytest.mark.parametrize(
    ("change", "says"),
    [
        ({"y": "heavy"}, "line 4"),
        ({"width": ""}, "line 4"),
        ({"metal": "tin"}, "line 4"),
        ({"ribs": "many"}, "line 4"),
    ],
)
def test_a_bad_row_refuses_the_whole_table(out, kgdet, change, says):
    path, rows = out
    before = journal_of(path).read_bytes()
    code, _, error = kgdet("tell", path, table(path, [*rows[:2], rows[2] | change]))
    assert code == 2 and says in error and "Nothing was told" in error
    assert journal_of(path).read_bytes() == before


def test_so_do_two_results_at_one_point_a_table_with_none_and_a_missing_file(out, kgdet):
    path, rows = out
    before = journal_of(path).read_bytes()
    assert "two results" in kgdet("tell", path, table(path, [*rows, rows[0] | {"y": 9}]))[2]
    assert kgdet("tell", path, table(path, [{"width": 2, "ribs": 1, "metal": "steel"}]))[0] == 2
    assert kgdet("tell", path, table(path, rows), path.with_name("more.csv"))[0] == 2
    assert journal_of(path).read_bytes() == before


def test_run_and_eval_need_a_simulator(out, kgdet):
    for command in "run", "eval":
        code, _, error = kgdet(command, out[0])
        assert code == 2 and "[simulator] is missing" in error


def test_a_journal_in_use_is_refused(out, kgdet):
    path, rows = out
    bounds = {"width": Real(1, 5), "ribs": Integer(1, 4), "metal": Choice(["steel", "=brass"])}
    with Optimizer(bounds, journal=journal_of(path)):
        before = journal_of(path).read_bytes()
        for args in ("ask", path), ("ask", path, "--cancel"), ("tell", path, table(path, rows)):
            code, _, error = kgdet(*args)
            assert code == 2 and "is in use" in error
        assert journal_of(path).read_bytes() == before


def test_folders_are_filled_left_alone_by_a_run_and_read(study, kgdet, status):
    path = study(*NAMED)
    points = json.loads(kgdet("ask", path, "-n", 2, "--json")[1])
    folders = [Path(each["folder"]) for each in points]
    kgdet("run", path)
    assert (status(path)["nfev"], status(path)["pending"]) == (2, 2)

    code, _, error = kgdet("tell", path, *folders)
    assert code == 2 and "stdout.txt" in error
    for folder in folders:
        shutil.copy(folder / "deck", folder / "stdout.txt")
    assert "2 new" in kgdet("tell", path, *folders)[1]
    assert "0 new; 2 known" in kgdet("tell", path, *folders)[1]
    result = load(journal_of(path))
    assert result.X[2:] == [each["x"] for each in points]
    assert [*result.y] == [2 * x["width"] for x in result.X]


def test_a_point_whose_deck_cannot_be_written_fails_and_another_is_handed_out(study, kgdet, status):
    path = study("= 4\n", "= 20\n")
    (path.parent / "deck").write_text("{{ribs}} {{metal}} {{sqrt(width - 3)}}")
    rows = rows_of(kgdet("ask", path, "-n", 4)[1])
    assert len(rows) == status(path)["pending"] == 4 and status(path)["failures"]
    assert all(float(row["width"]) >= 3 for row in rows)


def test_the_solver_need_not_be_on_this_machine(study, kgdet):
    path = study('"cat"', '"no-such-solver"')
    (row,) = rows_of(kgdet("ask", path)[1])
    assert row["width"] in Path(row["folder"], "deck").read_text()
    assert kgdet("tell", path, table(path, [row | {"y": 2}]))[::2] == (0, "")


@pytest.mark.parametrize(
    ("objective", "cases"),
    [
        ('["mass", "sag"]', ""),
        ('"mass + sag"', "[cases]\nlight = { load = 1 }\nheavy = { load = 2 }"),
    ],
)
def test_fronts_cases_and_idle_variables_go_by_hand(study, kgdet, objective, cases):
    when = 'integer = true, when = { metal = "steel" }'
    posing = f"budget = 30\nobjective = {objective}"
    path = study(PLAIN, cases, "integer = true", when, "budget = 4", posing)
    for _ in range(3):
        rows = rows_of(kgdet("ask", path, "-n", 6)[1])
        told = [
            r | {"mass": r["width"], "sag": float(r.get("load", 1)) / float(r["width"])}
            for r in rows
        ]
        assert kgdet("tell", path, table(path, told))[::2] == (0, "")
    result = load(journal_of(path))
    assert len({*map(str, result.X)}) == result.nfev == 18 and result.errors == [None] * 18
    assert all(x["ribs"] == 1 for x in result.X if x["metal"] != "steel")


@pytest.mark.slow
def test_the_commands_in_the_manual_run(tmp_path, status):
    page = (ROOT / "docs/tasks/steering.md").read_text(encoding="utf-8")
    (tmp_path / "tube.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.S))
    script = f"PATH={sysconfig.get_path('scripts')}:$PATH\n{script}"
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "mass: a number, 144" in done.stdout
    assert [status(tmp_path / "tube.toml")[key] for key in ("nfev", "failures", "pending")] == [
        3,
        0,
        0,
    ]


CIRCUIT = """RC divider
V1 in 0 dc 0 ac 1
R1 in out {{kilohms * 1000}}
C1 out 0 {{nanofarads * 1e-9:.9e}}
.control
set numdgt = 12
ac lin 1 1k 1k
let gain = vdb(out)
print gain
quit
.endc
.end
"""
DIVIDER = """budget = {budget}
seed = 0
objective = "(gain + 20)**2 + nanofarads / 100"

[variables]
kilohms = {{ low = 1, high = {high} }}
nanofarads = {{ low = 10, high = 100 }}

[simulator]
args = ["sh", "solve.sh"]
files = ["solve.sh"]
templates = ["rc.cir"]

[outputs]
gain = {{ pattern = '{word}\\s*=\\s*(\\S+)' }}
"""
# It notes each run that it ends, and can be held before one.
SOLVE = """if [ -e ../../hold ] && [ $(wc -l < ../../paid) -ge 5 ]; then
  touch ../../held; sleep 600
fi
ngspice -b rc.cir && pwd >> ../../paid
"""


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
def test_a_study_on_ngspice_is_tried_killed_widened_mended_and_finished_by_hand(tmp_path, kgdet):
    path = tmp_path / "rc.toml"
    (tmp_path / "rc.cir").write_text(CIRCUIT)
    (tmp_path / "solve.sh").write_text(SOLVE)

    def pose(budget, high=10, word="gain"):
        path.write_text(DIVIDER.format(budget=budget, high=high, word=word))

    pose(14, word="gian")
    assert "matches nothing" in kgdet("eval", path)[1]
    pose(14)
    assert "not run again" in kgdet("eval", path)[1]

    (tmp_path / "hold").touch()
    with subprocess.Popen([Path(sysconfig.get_path("scripts"), "kgdet"), "run", path]) as run:
        try:
            while not (tmp_path / "held").exists():
                assert run.poll() is None
                time.sleep(0.05)
            assert "is in use" in kgdet("ask", path)[2]
        finally:
            run.kill()
    (tmp_path / "hold").unlink()
    assert "the upper bound of 'kilohms'" in kgdet("run", path)[1]
    narrow = load(journal_of(path))

    pose(22, high=60)
    code, _, error = kgdet("run", path)
    assert code == 0 and error.count("The variables have changed") == 1
    pose(25, high=60, word="^gain")
    folders = [row["folder"] for row in rows_of(kgdet("ask", path, "-n", 3)[1])]
    for folder in folders:
        subprocess.run("sh solve.sh > stdout.txt", shell=True, cwd=folder, check=True)
    assert "3 new" in kgdet("tell", path, *folders)[1]
    assert kgdet("run", path)[0] == 0

    result, paid = load(journal_of(path)), (tmp_path / "paid").read_text().splitlines()
    assert result.errors == [None] * 25 and result.X[:14] == narrow.X
    assert len(paid) == len({Path(each, "rc.cir").read_text() for each in paid}) == 25
    products = np.array([2e-3 * np.pi * x["kilohms"] * x["nanofarads"] for x in result.X])
    assert result.outputs["gain"] == pytest.approx(-10 * np.log10(1 + products**2), abs=1e-6)
    assert result.x["kilohms"] > 10 and result.fun < 1 < narrow.fun
