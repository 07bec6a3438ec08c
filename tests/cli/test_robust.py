"""Studies with cases and with scatter."""

import csv
import json
from pathlib import Path

import pytest

from kgdet import load

CASES = """
[cases.hot]
load = 2
tag = "H"

[cases.cold]
load = 3
tag = "C"
"""
STUDY = f"""\
budget = 14
seed = 0
objective = "mass"
constraints = ["load <= mass"]

[variables]
width = {{ low = 1, high = 5 }}

[simulator]
args = ["cat", "deck"]
templates = ["deck"]

[outputs]
mass = {{ pattern = 'mass = (\\S+)' }}
{CASES}"""


@pytest.fixture
def study(tmp_path):
    def write(*changes, deck="{{case}} {{tag}} {{load}}\nmass = {{width}}\n"):
        text = STUDY
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "deck").write_text(deck)
        (tmp_path / "beam.toml").write_text(text)
        return tmp_path / "beam.toml"

    return write


def test_a_study_shows_each_case_at_the_answer_with_its_folder(study, kgdet, tmp_path):
    status, out, err = kgdet("run", path := study())
    summary = json.loads(kgdet("status", path, "--json")[1])
    assert (status, err) == (0, "") and summary["fun"] == pytest.approx(3, rel=1e-2)
    assert summary["cases"]["hot"]["g"] == [2 - summary["fun"]] and summary["reliability"] is None
    assert "hot: y 3" in out and "cold: y 3" in kgdet("status", path)[1]
    for line, opening in zip(out.splitlines()[-2:], ("hot H 2", "cold C 3"), strict=True):
        deck = Path(line.split()[1], "deck").read_text()
        assert deck == f"{opening}\nmass = {summary['fun']}\n"
    assert kgdet("report", path, tmp_path / "page.svg")[0] == 0
    assert "Each case at the answer" in (tmp_path / "page.svg").read_text()


def test_status_claims_nothing_for_a_case_that_has_changed_until_it_is_run(study, kgdet, tmp_path):
    kgdet("run", study())
    path = study("load = 3", "load = 4")
    assert json.loads(kgdet("status", path, "--json")[1])["x"] is None
    assert kgdet("run", study("load = 3", "load = 4", "= 14", "= 22"))[::2] == (0, "")
    assert (result := load(path.with_suffix(".jsonl"))).fun == pytest.approx(4, rel=1e-2)

    kgdet("export", path, tmp_path / "old.csv")
    rows = [*csv.DictReader((tmp_path / "old.csv").read_text().splitlines())]
    assert {row["case"] for row in rows} == {"hot", "cold", "cold (earlier)"}
    path.with_suffix(".jsonl").unlink()
    assert kgdet("run", study("load = 3", "load = 4", "= 14", '= 0\ndata = "old.csv"'))[0] == 0
    assert load(path.with_suffix(".jsonl")).x == result.x


def test_old_data_with_another_value_of_a_case_are_refused(study, kgdet, tmp_path):
    (tmp_path / "old.csv").write_text("Width;Case;Load;mass\n3,5;hot;2;3,5\n3,5;cold;2,5;3,5\n")
    status, _, err = kgdet("run", study("seed", 'data = "old.csv"\nseed'))
    assert status == 2 and "line 3" in err and "the case 'cold' has 3" in err


def test_scatter_gives_a_reliability_and_status_3_if_it_is_out_of_reach(study, kgdet, tmp_path):
    scatter = "high = 5", 'high = 5, scatter = "5%"', "= 14", "= 20"
    path = study(*scatter, "seed", "reliability = 0.9\nseed")
    assert kgdet("run", path)[0] == 0
    summary = json.loads(kgdet("status", path, "--json")[1])
    assert summary["x"]["width"] == pytest.approx(3 / (1 - 0.05 * 1.2816), rel=5e-3)
    assert summary["reliability"] == [*load(path.with_suffix(".jsonl")).reliability]
    assert kgdet("report", path, tmp_path / "page.svg")[0] == 0
    assert "meet every limit" in (tmp_path / "page.svg").read_text()

    path = study(*scatter, "<= mass", "<= mass <= 3.3", "= 20", "= 26")
    assert not json.loads(kgdet("status", path, "--json")[1])["success"]
    status, out, _ = kgdet("run", path)
    assert status == 3 and "most reliable" in out and "width = 3.1" in out


MEASURED = """\
budget = 14
seed = 0
over = "sum"
cases = ["short", "long"]
objective = "sum((y - measured)**2)"

[variables]
slope = { low = 0, high = 5 }

[simulator]
args = ["printf", "t y\\n0 0\\n1 {{slope}}\\n"]
files = ["tests"]

[outputs]
times = { file = "tests/{{case}}.csv", column = "t", fixed = true }
measured = { file = "tests/{{ case }}.csv", column = "y", fixed = true }
y = { column = "y", along = "t", at = "times" }
"""


def test_each_case_has_its_own_measurements_and_a_new_one_changes_no_old_run(kgdet, tmp_path):
    (tmp_path / "tests").mkdir()
    (tmp_path / "tests/short.csv").write_text("t,y\n0.5,1\n1,2\n")
    (tmp_path / "tests/long.csv").write_text("t,y\n0,0\n0.5,1.5\n1,3\n")
    (path := tmp_path / "fit.toml").write_text(MEASURED)
    assert kgdet("run", path)[::2] == (0, "")
    assert load(tmp_path / "fit.jsonl").x["slope"] == pytest.approx(2.5, rel=1e-3)

    path.write_text(MEASURED.replace('"long"]', '"new"]').replace("14", "20"))
    assert "tests/new.csv is not among files" in kgdet("run", path)[2]
    (tmp_path / "tests/long.csv").unlink()
    (tmp_path / "tests/new.csv").write_text("t,y\n0.5,2\n1,4\n")
    assert kgdet("run", path)[::2] == (0, "")
    result = load(tmp_path / "fit.jsonl")
    assert result.x["slope"] == pytest.approx(3, rel=1e-2) and not any(result.errors)

    # Other times are read from the folders, and cost no run.
    (tmp_path / "tests/new.csv").write_text("t,y\n0.25,0.75\n")
    assert kgdet("run", path)[::2] == (0, "")
    again = load(tmp_path / "fit.jsonl")
    assert again.y[again.cases["new"]] == pytest.approx((again.x["slope"] / 4 - 0.75) ** 2)


@pytest.mark.filterwarnings("default::UserWarning")
def test_after_a_change_of_the_deck_the_answer_is_run_again_in_every_case(study, kgdet):
    kgdet("run", study())
    path = study("= 14", "= 20", deck="* new\n{{case}} {{tag}}\nmass = {{width}}\n")
    assert json.loads(kgdet("status", path, "--json")[1])["x"] is None
    assert kgdet("run", path)[0] == 0
    assert min(load(path.with_suffix(".jsonl")).cases.values()) >= 14


@pytest.mark.parametrize(
    ("changes", "deck", "message"),
    [
        (('tag = "C"', ""), "", "same keys"),
        (("= 14", "= 1"), "mass = {{width}} {{case}}", "each of the 2 cases"),
        (('tag = "C"', 'tag = "C"\nover = "mean"'), "", "move it to the top"),
        (("seed = 0", "reliability = 0.9"), "", "nothing scatters"),
        ((), "mass = {{width}}", "differ in 'tag'"),
        (
            (CASES, "", "seed = 0", 'cases = ["p", "q"]', "load <=", "2 <="),
            "{{width}}",
            "differ in 'case'",
        ),
        (("load = 2", "load = [2, 3]"), "{{width}} {{load}} {{case}}", "is an array"),
        (("load = 2", "load = 2.25"), "{{width}} {{load:.0f}} {{case}}", "writes 2.25 as 2"),
        (("high = 5", "high = 9.9, scatter = 0.1"), "{{width:4.2f}} {{case}}", "overflow"),
        (("pattern =", 'file = "{{case}}.out", pattern ='), "", "takes no placeholder"),
    ],
)
def test_mistakes_are_refused_before_any_run(study, kgdet, changes, deck, message, tmp_path):
    status, _, err = kgdet("run", study(*changes, deck=deck))
    assert status == 2 and message in err and not (tmp_path / "runs").exists()
