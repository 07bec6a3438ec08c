"""A study whose objective is a formula of its outputs, or several."""

import csv
import json

import pytest

PATTERNS = "patterns = ['mass = (\\S+)']"
OUTPUTS = """
[outputs]
mass = { pattern = 'mass = (\\S+)' }
both = { pattern = '(?:^|= )(\\d\\S*)', all = true }
"""


@pytest.fixture
def formulas(study):
    return lambda top, outputs=OUTPUTS: study("seed = 1", f"seed = 1\n{top}", PATTERNS, outputs)


def test_a_front_is_printed_exported_and_read_back(formulas, kgdet, tmp_path):
    path = formulas('objective = "mass"\nconstraints = ["both <= 5"]')
    status, out, _ = kgdet("run", path)
    assert status == 0 and "runs/" in out.splitlines()[-1]

    formulas('objective = ["mass", "-both[0]"]')
    assert "front:" in kgdet("run", path)[1] and len([*tmp_path.glob("runs/[0-9]*")]) == 4
    front = json.loads(kgdet("status", path, "--json")[1])["pareto"]
    assert all(each["fun"] == [each["x"]["width"], -each["x"]["ribs"]] for each in front)

    kgdet("export", path, tmp_path / "old.csv")
    rows = [*csv.DictReader((tmp_path / "old.csv").read_text().splitlines())]
    marked = sorted(float(row["both[1]"]) for row in rows if row["pareto"] == "True")
    assert marked == [each["fun"][0] for each in front]

    path.with_suffix(".jsonl").unlink()
    formulas('objective = "sum(both)"\ndata = "old.csv"')
    path.write_text(path.read_text().replace("budget = 4", "budget = 0"))
    kgdet("run", path)
    least = min(float(row["ribs"]) + float(row["width"]) for row in rows)
    assert json.loads(kgdet("status", path, "--json")[1])["fun"] == least


@pytest.mark.parametrize(
    ("top", "outputs", "message"),
    [
        ("", OUTPUTS, "no objective"),
        ('objective = "mass +"', OUTPUTS, "mass +"),
        ("", OUTPUTS + 'objective = "mass"', "move it to the top"),
        ('objective = "mass"', PATTERNS + OUTPUTS, "leave out patterns"),
    ],
)
def test_a_mistake_is_refused_before_any_run(top, outputs, message, formulas, kgdet, tmp_path):
    status, _, errors = kgdet("run", formulas(top, outputs))
    assert status == 2 and message in errors and not (tmp_path / "runs").exists()


def test_a_wrong_name_lists_the_outputs_after_one_run(formulas, kgdet, tmp_path):
    status, _, errors = kgdet("run", formulas('objective = "weight"'))
    assert status == 2 and "'both' (shape (2,))" in errors
    assert len([*tmp_path.glob("runs/[0-9]*")]) == 1
