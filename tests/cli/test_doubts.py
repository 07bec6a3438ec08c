"""A study that is edited between runs never gives an answer that is not true of it."""

import csv
import json
import shutil
from pathlib import Path

import pytest

from kgdet import load
from kgdet.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROD = """** A rod in tension. Units: mm, N, MPa.
*NODE, NSET=ENDS
1, 0, 0, 0
2, 100, 0, 0
*ELEMENT, TYPE=T3D2, ELSET=ROD
1, 1, 2
*MATERIAL, NAME=STEEL
*ELASTIC
210000, 0
*SOLID SECTION, ELSET=ROD, MATERIAL=STEEL
{{area:.4f}}
*BOUNDARY
1, 1, 1
ENDS, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, 1000
*EL PRINT, ELSET=ROD
S
*END STEP
"""
STUDY = """budget = 12
seed = 0
objective = "area"
constraints = ["stress <= 250"]

[variables]
area = { low = 1, high = 12 }

[simulator]
args = ["ccx", "rod"]
templates = ["rod.inp"]

[outputs]
stress = { file = "rod.dat", pattern = '^ +1 +1 +(\\S+)' }
"""
AWK = STUDY.replace('"ccx", "rod"', '"awk", "-f", "rod.inp"').replace('file = "rod.dat", ', "")


class Study:
    def __init__(self, capsys, text, deck):
        self._capsys = capsys
        Path("rod.toml").write_text(text)
        Path("rod.inp").write_text(deck)

    def edit(self, name, old, new):
        text = Path(name).read_text()
        assert old in text
        Path(name).write_text(text.replace(old, new))

    def run(self, more=0):
        """Run so many more simulations, and return the status."""
        if more:
            first = Path("rod.toml").read_text().partition("\n")[0]
            self.edit("rod.toml", first, f"budget = {self.status()['nfev'] + more}")
        before = self.status()
        exit_status, status = main(["run", "rod.toml"]), self.status()
        assert exit_status == (0 if status["success"] else 3)
        assert status["x"] == load("rod.jsonl").x and (more or before["x"] in (None, status["x"]))
        return status

    def status(self):
        self._capsys.readouterr()
        journal = Path("rod.jsonl").exists() and Path("rod.jsonl").read_bytes()
        assert main(["status", "rod.toml", "--json"]) == 0
        assert not journal or Path("rod.jsonl").read_bytes() == journal
        return json.loads(self._capsys.readouterr().out)

    def export(self):
        assert main(["export", "rod.toml", "out.csv"]) == 0
        return [*csv.DictReader(Path("out.csv").read_text().splitlines())]


@pytest.fixture
def rod(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    deck = '# a rod\nBEGIN { a = {{area}}; printf " 1 1 %.12g\\nload 1000\\n", 1000 / a }'
    return Study(capsys, AWK, deck)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("ccx") is None, reason="needs CalculiX")
def test_a_comment_costs_one_run_and_a_load_sets_the_results_aside_until_it_is_undone(rod):
    Path("rod.toml").write_text(STUDY)
    Path("rod.inp").write_text(ROD)
    first = rod.run()
    assert 4 <= first["fun"] < 4.1

    rod.edit("rod.inp", "A rod", "A steel rod")
    assert rod.status()["x"] is None and rod.run()["x"] is None
    assert all("not yet checked" in row["aside"] for row in rod.export())
    checked = rod.run(more=1)
    assert (checked["x"], checked["aside"]) == (first["x"], 0)
    before = load("rod.jsonl")

    rod.edit("rod.inp", "2, 1, 1000", "2, 1, 2000")
    assert rod.status()["x"] is None
    assert (rod.run(more=1)["x"], rod.status()["aside"]) == (None, 13)
    for _ in range(12):
        assert (rod.run(more=1)["fun"] or 99) >= 8
    assert rod.status()["fun"] < 8.2

    rod.edit("rod.inp", "2, 1, 2000", "2, 1, 1000")
    undone = rod.run()
    assert (undone["x"], undone["aside"], undone["nfev"]) == (first["x"], 13, 26)
    result = load("rod.jsonl")
    assert result.X[:13] == before.X and result.errors == [None] * 26
    loads = result.outputs["stress"] * [x["area"] for x in result.X]
    assert loads == pytest.approx([1000] * 13 + [2000] * 13, rel=1e-6)


def test_the_search_starts_from_the_best_old_designs(rod):
    first = rod.run()
    rod.edit("rod.inp", "1000 / a", "900 / a")
    rod.run(more=8)
    old, new = load("rod.jsonl").X[:12], load("rod.jsonl").X[12:]
    assert new[0] == first["x"] and new[1] in old and new[1]["area"] > 4
    assert 3.6 <= rod.status()["fun"] < first["fun"]


def test_an_old_result_is_run_again_before_it_is_the_answer(rod):
    rod.run()
    rod.edit("rod.inp", "a rod", "the rod")
    checked = rod.run(more=1)
    rod.edit("rod.toml", "<= 250", "<= 2500")
    lightest = min(load("rod.jsonl").X, key=lambda x: x["area"])
    assert rod.status()["x"] == checked["x"] != lightest
    assert rod.run(more=1)["x"] == lightest == load("rod.jsonl").X[-1]


def test_on_a_front_it_is_marked_instead(rod):
    rod.edit("rod.toml", 'objective = "area"', 'objective = ["area", "stress"]')
    front = rod.run()["pareto"]
    rod.edit("rod.inp", "a rod", "the rod")
    status = rod.run(more=1)
    assert [each["x"] for each in status["pareto"]] == [each["x"] for each in front]
    assert [each["x"] for each in status["pareto"] if each.get("confirmed", True)] == [status["x"]]
    assert [row["confirmed"] for row in rod.export()] == ["False"] * 12 + ["True"]


@pytest.mark.parametrize(("failures", "aside"), [(1, 1), (2, 12)])
def test_one_check_may_fail_and_two_count_as_a_difference(failures, aside, rod):
    rod.run()
    best = sorted(x["area"] for x in load("rod.jsonl").X if x["area"] >= 4)
    rod.edit("rod.inp", "; printf", f"; if (a <= {best[failures - 1]!r}) exit 1; printf")
    status = rod.run(more=2)
    assert [x["area"] for x in load("rod.jsonl").X[12:]] == best[:2]
    assert (status["aside"], status["fun"]) == (aside, best[1] if failures == 1 else None)


def test_old_failures_are_set_aside_and_old_data_are_not_checked(rod):
    Path("old.csv").write_text("area,stress\n2,249\n")
    rod.edit("rod.toml", "seed", 'data = "old.csv"\nseed')
    rod.edit("rod.inp", "; printf", "; if (a > 9) exit 1; printf")
    first = rod.run()
    rod.edit("rod.inp", "a > 9", "a > 99")
    assert first["fun"] == 2 and first["failures"] and rod.status()["x"] is None
    status = rod.run(more=1)
    assert (status["fun"], status["aside"]) == (2, first["failures"])
    assert load("rod.jsonl").X[-1]["area"] != 2


def test_no_other_run_starts_until_the_check_has_decided(rod):
    rod.run()
    rod.edit("rod.toml", "seed", "workers = 2\nseed")
    rod.edit("rod.inp", "a rod", "the rod")
    rod.run(more=3)
    events = [json.loads(line).get("event") for line in Path("rod.jsonl").read_text().splitlines()]
    last = max(index for index, event in enumerate(events) if event == "setup")
    assert events[last : last + 4] == ["setup", "ask", "tell", "ask"]


def test_a_misread_value_whose_folder_is_gone_is_set_aside(rod):
    rod.edit("rod.toml", "^ +1 +1 +", "load +1")  # which reads 000
    assert rod.run()["fun"] < 2
    shutil.rmtree("runs")
    rod.edit("rod.toml", "load +1", "^ +1 +1 +")
    assert rod.status()["x"] is None
    assert rod.run(more=6)["aside"] == 12 and (rod.status()["fun"] or 4) >= 4


@pytest.mark.parametrize("gone", [False, True])
def test_an_output_that_nothing_uses_may_be_missing(gone, rod):
    first = rod.run()
    if gone:
        shutil.rmtree("runs")
    more = "sag = { file = 'none.txt', column = 1 }\nheat = { pattern = 'heat (.*)' }\nstress ="
    rod.edit("rod.toml", "stress =", more)
    assert rod.run()["x"] == first["x"]
    status = rod.run(more=1)
    assert (status["failures"], status["aside"]) == (0, 0)
    assert load("rod.jsonl").X[-1] not in load("rod.jsonl").X[:-1]


def test_one_that_is_used_fails_the_run_with_its_cause(rod, capsys):
    rod.edit("rod.toml", "stress =", "heat = { pattern = 'heat (.*)' }\nstress =")
    rod.edit("rod.toml", "stress <=", "heat <=")
    assert main(["run", "rod.toml"]) == 2
    assert "matches nothing in stdout.txt" in capsys.readouterr().err
    rod.edit("rod.toml", "heat <=", "stress <=")
    assert rod.status()["failures"] == rod.status()["aside"] == 0


def test_a_measurement_that_is_corrected_is_no_change_of_the_simulator(rod):
    Path("test.txt").write_text("limit = 250")
    rod.edit("rod.toml", "<= 250", "<= limit")
    rod.edit("rod.toml", "templates", 'files = ["test.txt"]\ntemplates')
    fixed = "limit = { file = 'test.txt', pattern = '= (.*)', fixed = true }"
    rod.edit("rod.toml", "stress =", f"{fixed}\nstress =")
    assert rod.run()["fun"] < 4.1
    shutil.rmtree("runs")
    Path("test.txt").write_text("limit = 125")
    least = min(x["area"] for x in load("rod.jsonl").X if x["area"] >= 8)
    assert rod.status()["fun"] == rod.run()["fun"] == least
    assert {*load("rod.jsonl").outputs["limit"]} == {125}


@pytest.mark.parametrize("edit", [("old.csv", "1,150.4\n", ""), ("rod.toml", "data =", "# data =")])
def test_a_row_that_leaves_the_data_is_set_aside_until_it_is_back(edit, rod):
    Path("old.csv").write_text("area,stress\n1,150.4\n10,100\n")
    rod.edit("rod.toml", "budget = 12", 'budget = 3\ndata = "old.csv"')
    assert rod.run()["fun"] == 1
    before = Path(edit[0]).read_text()
    rod.edit(*edit)
    assert (rod.status()["fun"] or 4) >= 4 and (rod.run()["fun"] or 4) >= 4
    Path(edit[0]).write_text(before)
    assert rod.run()["fun"] == 1 and rod.status()["aside"] == 0


def test_an_export_with_rows_that_are_set_aside_serves_as_data_without_them(rod):
    rod.run()
    rod.edit("rod.inp", "1000 / a", "900 / a")
    status = rod.run(more=3)
    rod.export()
    Path("rod.jsonl").unlink()
    rod.edit("rod.toml", "budget = 15", 'budget = 0\ndata = "out.csv"')
    assert rod.run()["x"] == status["x"]
    assert [*load("rod.jsonl").outputs] == ["stress"] and len(load("rod.jsonl").y) == 3


def test_status_export_and_report_follow_an_edited_objective(rod):
    rod.run()
    rod.edit("rod.toml", 'objective = "area"', 'objective = "stress"')
    least = load("rod.jsonl").outputs["stress"].min()
    assert rod.status()["fun"] == min(float(row["y"]) for row in rod.export()) == least


@pytest.mark.slow
def test_a_report_claims_no_answer_before_the_check(rod):
    rod.run()
    rod.edit("rod.inp", "a rod", "the rod")
    assert main(["report", "rod.toml", "out.svg"]) == 0
    assert "no answer" in Path("out.svg").read_text()
    rod.edit("rod.inp", "1000 / a", "900 / a")
    rod.run(more=6)
    assert main(["report", "rod.toml", "out.svg"]) == 0
    assert "set aside" in Path("out.svg").read_text()


def test_the_results_can_be_seen_where_the_solver_is_missing_or_the_study_is_broken(
    rod, monkeypatch
):
    first = rod.run()
    monkeypatch.setenv("PATH", "")
    assert rod.status()["x"] == first["x"] and "cannot run" not in rod.status()["message"]
    rod.edit("rod.toml", "[outputs]", "[outputs")
    assert "as the last run left it" in rod.status()["message"] and len(rod.export()) == 12


@pytest.mark.parametrize("out", ["runs/0001/out.csv", "runs/0001/case/new.csv", "link.csv"])
def test_nothing_is_exported_into_a_runs_folder(out, rod):
    rod.edit("rod.toml", "budget = 12", "budget = 1")
    main(["run", "rod.toml"])
    Path("runs/0001/out.csv").write_text("paid for")
    Path("link.csv").symlink_to("runs/0001/out.csv")
    assert main(["export", "rod.toml", out]) == 2
    assert Path("runs/0001/out.csv").read_text() == "paid for"


def test_an_export_is_no_more_open_than_its_journal(rod):
    rod.edit("rod.toml", "budget = 12", "budget = 1")
    main(["run", "rod.toml"])
    Path("rod.jsonl").chmod(0o600)
    rod.export()
    assert Path("out.csv").stat().st_mode & 0o777 == 0o600
