import math

import numpy as np
import pytest

from kgdet import Choice, DakotaDriver, Integer, minimize
from tests.execution.scripts import script

# As Dakota 6.16 writes it.
PARAMETERS = """\
                                          4 variables
                      2.500000000000000e-01 width
                      1.000000000000000e-07 wall
                                          3 ribs
                                  cast iron metal
                                          2 functions
                                          1 ASV_1:obj_fn
                                          1 ASV_2:nln_ineq_con_1
                                          2 derivative_variables
                                          1 DVV_1:width
                                          2 DVV_2:wall
                                          0 analysis_components
                                          1 eval_id
                                          0 metadata
"""


@pytest.fixture
def answering(tmp_path):
    def driver(results):
        (tmp_path / "answer").write_bytes(results.encode())
        program = script(tmp_path / "driver", 'cp "$2" seen; cp "$1" "$3"')
        options = {"files": [tmp_path / "answer"], "folder": tmp_path / "runs"}
        return DakotaDriver([program, "answer"], n_constraints=1, **options)

    return driver


def test_the_parameters_file_is_dakotas(answering, tmp_path):
    answering("1 2")({"metal": "cast iron", "width": 0.25, "ribs": 3, "wall": 1e-7})
    assert (tmp_path / "runs/0001/seen").read_text() == PARAMETERS


def test_a_driver_finds_what_it_would_under_dakota(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script(tmp_path / "beside", 'test -f "$DAKOTA_PARAMETERS_FILE" && echo 1')
    script(tmp_path / "copied", "echo 2")
    # It has no #! line.
    script(tmp_path / "driver", "").write_text('(beside; copied) > "$DAKOTA_RESULTS_FILE"')
    assert DakotaDriver(["driver"], n_constraints=1, files=["copied"])([0.5]) == (1, 2)


def test_a_driver_gets_every_bit_of_a_vector(tmp_path):
    program = script(tmp_path / "driver", """awk '$2 == "x1" {print $1, "f"}' "$1" > "$2" """)
    x0 = [[0.5, 0.1 + 0.2], [0.5, np.nextafter(1, 0)]]
    result = minimize(DakotaDriver([program], folder=tmp_path / "runs"), [(0, 1)] * 2, 2, x0=x0)
    assert result.y.tolist() == [x[1] for x in x0]


@pytest.mark.parametrize(
    ("results", "values"),
    [
        ("1.5 obj_fn\n-2 c\n", (1.5, -2)),
        ("\r\n1.5D+02\r\n\r\n-2.0d-1\r\n", (150, -0.2)),
        ("+1.5E+00 failure_load -.2", (1.5, -0.2)),
        ("1.5 1st_mode\n-2 x**2\n", (1.5, -2)),
        ("nan 1", (math.nan, 1)),
    ],
)
def test_results_are_read_in_order(results, values, answering):
    np.testing.assert_equal(answering(results)({"a": 1.0}), values)


@pytest.mark.parametrize(
    ("results", "cause"),
    [
        ("FAILED 1 2", "reports a failure"),
        ("", "has 0 numbers"),
        ("1 2 3", "has 3 numbers"),
        ("f 1 g 2", "'f' where a number"),
        ("1 1,5 2", "'1,5' where a number"),
        ("1 ***** 2", r"'\*+' where a number"),
        ("1 2 [ 3 4 ]", "gradients"),
    ],
)
def test_what_dakota_rejects_is_a_failure(results, cause, answering):
    with pytest.raises(RuntimeError, match=f"{cause}.*0001"):
        answering(results)({"a": 1.0})


@pytest.mark.parametrize(
    ("bounds", "n_constraints", "message"),
    [
        ({"a": (0, 1)}, 0, "make them equal"),
        ({"wall size": (0, 1)}, 1, "no space"),
        ({"a": Choice(["two\nlines"])}, 1, "one line"),
        ({"a": Choice([1, 1.5]), "b": Choice(["x", "y"])}, 1, "would move"),
    ],
)
def test_what_the_protocol_cannot_say_is_refused(bounds, n_constraints, message, answering):
    with pytest.raises(ValueError, match=message):
        minimize(answering("1 2"), bounds, 2, n_constraints=n_constraints)


@pytest.mark.parametrize(
    "bounds",
    [
        {"E": (9, 9), "w": (1, 2)},
        {"sheet": Choice([0.5, 1.5]), "ribs": Integer(1, 4)},
        {"bolt": Choice([4, 5]), "ribs": Integer(1, 4)},
    ],
)
def test_the_order_is_dakotas_unless_one_is_given(bounds, tmp_path):
    program = script(tmp_path / "driver", """awk 'NR == 2 {print $1}' "$1" > "$2" """)
    first, second = bounds
    for wrapped in (False, True):
        f = DakotaDriver([program], folder=tmp_path / "runs")
        result = minimize((lambda x, f=f: f(x)) if wrapped else f, bounds, 1)
        assert result.fun == result.x[second] == f(result.x)
    f = DakotaDriver([program], folder=tmp_path / "runs", order=[first, second])
    assert (result := minimize(f, bounds, 1)).fun == result.x[first]


def test_an_order_names_each_variable_once_and_places_the_derivatives(tmp_path):
    program = script(tmp_path / "driver", """awk '/DVV_1:w/ {print $1}' "$1" > "$2" """)
    f = DakotaDriver([program], folder=tmp_path / "runs", order=["n", "w"])
    assert f({"w": 0.5, "n": 7}) == 2
    with pytest.raises(ValueError, match=r"order is .* each of \['w', 't'\] once"):
        minimize(f, {"w": (0, 1), "t": (0, 1)}, 1)


@pytest.mark.parametrize(("verbatim", "count"), [(False, 4), (True, 2)])
def test_the_files_names_go_where_the_arguments_ask(verbatim, count, tmp_path):
    program = script(tmp_path / "driver", 'test -f "$2" && echo $# > "${1#-o=}"')
    args = [program, "-o={RESULTS}", "{PARAMETERS}"]
    assert DakotaDriver(args, folder=tmp_path / "runs", verbatim=verbatim)([0.5]) == count


def test_a_copied_program_is_found_after_a_cd(tmp_path):
    program = script(tmp_path / "driver", '(cd /; copied) > "$2"')
    files = [script(tmp_path / "copied", "echo 2")]
    assert DakotaDriver([program], files=files, folder=tmp_path / "runs")([0.5]) == 2


def test_a_driver_may_end_with_another_status(tmp_path):
    args = [script(tmp_path / "driver", 'echo 2 > "$2"; exit 3')]
    with pytest.raises(RuntimeError, match=r"exit_codes to \[0, 3\]"):
        DakotaDriver(args, folder=tmp_path / "runs")([0.5])
    assert DakotaDriver(args, folder=tmp_path / "runs", exit_codes=[0, 3])([0.5]) == 2
