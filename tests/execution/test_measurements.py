"""Measurements belong to the study, and a solver's column may vary in length."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from kgdet import Command, load, minimize
from kgdet.space.formula import Comparison, Formula

LINE = "for t in range(int({count})): print(t, {{{{a}}}} * t + 1)"
BOUNDS = {"a": (0.0, 1.0)}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solver(outputs, count="4", **more):
    return Command([sys.executable, "-S", "-c", LINE.format(count=count)], outputs=outputs, **more)


def measured(slope, gap=""):
    Path("test.csv").write_text(f"t,v\n0,1\n1,{1 + slope}\n2,{gap}\n3,{1 + 3 * slope}\n")
    outputs = {"v": {"column": 2}, "w_{1}": {"file": "test.csv", "column": "v", "fixed": True}}
    return solver(outputs, files=["test.csv"])


@pytest.mark.parametrize(
    "text",
    [
        "sum((y - m)**2)",
        "rms(y - m) + y[2]",
        "mean(abs(y - m)[1:] * k)",
        "max(y - m) - min(m)",
        "sum((y[::-1] - m[::-1])**2) + sum(y)",
    ],
)
def test_a_gap_is_left_out_as_numpys_functions_leave_it_out(text):
    values = {
        "y": np.array([1.0, 4, 9, 16]),
        "m": np.array([2.0, 3, np.nan, 5]),
        "k": np.array(2.0),
    }
    numpy = {"sum": np.nansum, "mean": np.nanmean, "max": np.nanmax, "min": np.nanmin}
    expected = eval(text, numpy | {"rms": lambda v: np.sqrt(np.nanmean(v**2))}, values)
    formula = Formula(text).leaving_out({"m": np.isnan(values["m"])})
    assert formula(values) == pytest.approx(expected) == formula.pieces(values).max()


def test_a_sum_of_squares_and_a_limit_keep_their_structure_round_a_gap():
    values = {"y": np.array([1.0, np.nan, 9]), "m": np.array([2.0, np.nan, 5])}
    gaps = {"m": np.isnan(values["m"])}
    squares = Formula("sum((y - m)**2)").leaving_out(gaps)
    assert squares.residuals(values).tolist() == [-1, 4]
    assert squares.elements("y", (3,)).tolist() == [True, False, True]
    assert Comparison("y <= m").leaving_out(gaps)(values).tolist() == [-1, 4]


def test_a_measurement_with_a_gap_is_held_once_and_a_correction_costs_no_run():
    options = {"objective": "sum((v - `w_{1}`)**2)", "journal": "run.jsonl", "seed": 0}
    with pytest.warns(UserWarning, match=r"gaps.*1 in 'w_\{1\}'") as caught:
        result = minimize(measured(0.3), BOUNDS, 8, **options)
    assert len(caught) == 1 and result.x["a"] == pytest.approx(0.3, abs=1e-3)
    lines = [*map(json.loads, Path("run.jsonl").read_text().splitlines())]
    assert {(*line["outputs"],) for line in lines if "outputs" in line} == {("v",)}
    for each in (result, load("run.jsonl")):
        np.testing.assert_equal(each.outputs["w_{1}"][-1], [1, 1.3, np.nan, 1.9])
    again = minimize(measured(0.7, gap=2.4), BOUNDS, 11, **options)
    assert again.X[:8] == result.X and len([*Path("runs").glob("0*")]) == 11
    assert again.x["a"] == pytest.approx(0.7, abs=1e-3)


def test_a_measurement_is_no_part_of_a_results_size():
    np.savetxt("test.csv", np.linspace(0, 1, 120_000), "%.6f")
    outputs = {"v": {"column": 2}, "m": {"file": "test.csv", "column": 1, "fixed": True}}
    f = solver(outputs, files=["test.csv"])
    result = minimize(f, BOUNDS, 2, objective="v[1] - mean(m)", journal="run.jsonl")
    assert result.fun == pytest.approx(result.x["a"] + 0.5)
    assert load("run.jsonl").outputs["m"].shape == (2, 120_000)


@pytest.mark.filterwarnings("ignore:The output 'v' has shape", "ignore:.*way of reading")
def test_a_history_of_any_length_stops_the_run_and_is_read_again_with_reduce():
    def run(objective, **more):
        f = solver({"v": {"column": 2, **more}}, count="3 + 40 * {{a}}")
        return minimize(f, BOUNDS, 10, objective=objective, journal="run.jsonl", seed=0)

    with pytest.raises(ValueError, match="reduce, or along with at"):
        run("v[-1]")
    result = run("v", reduce="last")
    expected = [1 + x["a"] * (int(3 + 40 * x["a"]) - 1) for x in result.X]
    assert result.y == pytest.approx(expected) and len([*Path("runs").glob("0*")]) == 10


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"along": "x", "at": [0.25], "sort": True}, [325]),
        *(
            ({"reduce": name}, getattr(np, name)([300, 400, 350]))
            for name in ("max", "min", "mean", "sum")
        ),
        ({"reduce": "rms"}, np.linalg.norm([300, 400, 350]) / 3**0.5),
        ({"reduce": "last", "skip": 1, "table": -1, "after": "^nodes"}, 350),
    ],
)
def test_each_key_of_a_column(keys, expected):
    def read(**keys):
        code = r"print('nodes\nx T\n0.0 300\n1.0 400\n0.5 350')"
        return Command([sys.executable, "-S", "-c", code], outputs={"T": {"column": "T", **keys}})(
            {}
        )

    assert read(**keys)["T"] == pytest.approx(expected)
    if "sort" in keys:
        with pytest.raises(RuntimeError, match="sort = true"):
            read(along="x", at=[0.25])


@pytest.mark.parametrize(
    "keys",
    [
        {"table": 0},
        {"skip": -1},
        {"skip": True},
        {"after": "("},
        {"after": 3},
        {"sort": True},
        {"reduce": "median"},
    ],
)
def test_a_wrong_key_is_refused_before_any_run(keys):
    with pytest.raises(ValueError, match=f"The output 'v': {next(iter(keys))} "):
        solver({"v": {"column": 2, **keys}})


@pytest.mark.parametrize("many", [False, True])
def test_a_log_in_a_code_page_is_the_same_text_for_every_pattern(many):
    code = r"import sys; sys.stdout.buffer.write(b'Temperatur\n20 \xb0C\n35 \xb0C\n')"
    f = Command(
        [sys.executable, "-S", "-c", code], outputs={"T": {"pattern": r"(\d+) °C", "all": many}}
    )
    assert f({})["T"] == ([20, 35] if many else 35)
