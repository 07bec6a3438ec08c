"""An outside program's whole response: patterns, columns, curves, JSON and Dakota's responses."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kgdet import Command, DakotaDriver, load, minimize

X = {"a": 2.0}
STRESS = {"pattern": r"^S\s+(\S+)", "all": True}
TIMES = {"file": "test.csv", "column": "t", "fixed": True}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("test.csv").write_text("Bench 4\n\nt;dB\r\n0,5;-3,0\r\n1,5;-6,5\r\n", "utf-16")


def printing(text, outputs, **options):
    Path("deck").write_text(text)
    return Command(["cat", "deck"], templates=["deck"], outputs=outputs, **options)


def test_the_last_match_every_match_columns_and_a_fixed_file():
    outputs = {
        "mass": {"pattern": r"mass\s*=\s*(\S+)"},
        "stress": STRESS,
        "gain": {"column": "v"},
        "measured": TIMES | {"column": 2},
        "volts": {"column": "v", "along": "t", "at": "times"},
        "end": {"column": "v", "along": "t", "at": 2.000001},
        "times": TIMES,
    }
    text = "mass = 1\nS 1.5D+01\nS {{a}}\nmass = 7\n\nt v w\n0 0 1\n1 10 1\n2 30 1\n"
    found = printing(text, outputs, files=["test.csv"])(X)
    assert {name: np.asarray(value).tolist() for name, value in found.items()} == {
        "mass": 7,
        "stress": [15, 2],
        "gain": [0, 10, 30],
        "measured": [-3, -6.5],
        "volts": [5, 20],
        "end": 30,
        "times": [0.5, 1.5],
    }


@pytest.mark.parametrize(
    ("text", "spec", "message"),
    [
        ("S 1\nS 1,5\nS {{a}}\n", STRESS, "'1,5'.*no number"),
        ("s {{a}}\n", STRESS, "matches nothing"),
        ("0 1\n1 {{a}}\n", {"column": 2, "along": 1, "at": [0.5, 1.1]}, "does not reach 1.1"),
        ("0 1\n2 1\n1 {{a}}\n", {"column": 2, "along": 1, "at": [0.5]}, "does not run one way"),
        ("0 1\n1 {{a}}\n", {"column": 3}, "'out' cannot be read"),
        ("{{a}}", {"column": 1, "file": "test.csv"}, "left test.csv as it was copied"),
    ],
)
def test_what_cannot_be_read_is_a_failure_that_says_why(text, spec, message):
    with pytest.raises(RuntimeError, match=message):
        printing(text, {"out": spec}, files=["test.csv"])(X)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({}, "either a pattern or a column"),
        ({"colum": 2}, "column"),
        ({"column": 0}, "from 1"),
        ({"column": 2, "along": 1}, "both along"),
        ({"column": 2, "all": True}, "goes with a pattern"),
        ({"column": 2, "along": 1, "at": "out"}, "fixed = true"),
        ({"pattern": "a"}, "0 groups"),
        ({"column": 2, "file": "../x"}, "within the call's folder"),
        (TIMES | {"file": "other.csv"}, "not among files"),
        (TIMES | {"column": "volts"}, "cannot be read from test.csv"),
    ],
)
def test_a_wrong_entry_is_refused_at_once(spec, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Command(["true"], files=["test.csv"], outputs={"out": spec})


def writing_json(text):
    Path("deck").write_text(text)
    return Command(["cp", "deck", "out.json"], templates=["deck"], outputs="out.json")


def test_a_json_object():
    f = writing_json('{"curve": [{{a}}, 1], "solver": "ok", "spare": NaN}')
    result = minimize(f, {"a": (1, 2)}, 2, objective="sum(curve)")
    np.testing.assert_array_equal(result.y, [x["a"] + 1 for x in result.X])
    with pytest.raises(ValueError, match="no objective"):
        minimize(f, {"a": (1, 2)}, 2)
    for text, message in [("[{{a}}]", "no object"), ('{"b": {{a}}, "b": 1}', "'b' twice")]:
        with pytest.raises(RuntimeError, match=message):
            writing_json(text)(X)


def test_the_folders_of_a_plain_run_are_read_again_for_its_outputs():
    Path("deck").write_text("mass = {{a}}\nS 1\nS {{a}}\n")
    mass, run = r"mass = (\S+)", {"bounds": {"a": (0, 2)}, "budget": 3, "journal": "run.jsonl"}
    first = minimize(Command(["cat", "deck"], templates=["deck"], patterns=[mass]), **run)
    f = Command(["cat", "deck"], templates=["deck"], outputs={"stress": STRESS})
    for result in (minimize(f, **run, objective="sum(stress)"), load("run.jsonl")):
        np.testing.assert_array_equal(result.y, first.y + 1)
    assert len([*Path("runs").glob("[0-9]*")]) == 3


@pytest.mark.parametrize(
    ("results", "expected"),
    [("1 2", [1, 2]), ("1 f 2 g", [1, 2]), ("1 stress 2 mass", [2, 1]), ("1 stress 2", None)],
)
def test_dakotas_responses_go_by_order_or_else_by_name(results, expected):
    driver = ["sh", "-c", f'echo {results} > "$2"', "sh"]
    f = DakotaDriver(driver, responses=["mass", "stress"])
    if expected is None:
        with pytest.raises(RuntimeError, match="'stress' in the place of 'mass'"):
            f(X)
    else:
        assert f(X) == dict(zip(["mass", "stress"], expected, strict=True))
    assert "1 ASV_2:stress\n" in next(Path("runs").glob("*/params.in")).read_text()


@pytest.mark.skipif(shutil.which("ngspice") is None, reason="needs ngspice")
def test_a_curve_on_ngspices_own_steps():
    Path("rc.cir").write_text(
        "RC\nV1 in 0 PWL(0 0 1n 1)\nR1 in out {{a}}k\nC1 out 0 1u\n"
        ".control\ntran 20u 5m\nwrdata tran.txt v(out)\nquit\n.endc\n.end\n"
    )
    times = np.array([1e-3, 2.5e-3, 5e-3])
    volts = {"file": "tran.txt", "column": 2, "along": 1, "at": times}
    f = Command(["ngspice", "-b", "rc.cir"], templates=["rc.cir"], outputs={"volts": volts})
    np.testing.assert_allclose(f(X)["volts"], 1 - np.exp(-times / 2e-3), rtol=1e-3)
