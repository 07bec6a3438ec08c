"""Cases and parts on workers, and in an outside program."""

import numpy as np
import pytest

from kgdet import Command, DakotaDriver, Real, load, minimize
from tests.execution.scripts import script

CASES = {
    "up": {"load": 2.0, "curve": np.array([1.0, np.nan])},
    "down": {"load": 3.0, "curve": [1, 2, 3]},
}


@pytest.mark.slow
@pytest.mark.parametrize("on_dask", [False, True])
def test_workers_end_with_a_design_that_holds_in_every_case(on_dask, request):
    def f(x):
        return x["a"], x["load"] - x["a"]

    executor = request.getfixturevalue("client") if on_dask else None
    how = {"cases": CASES, "n_constraints": 1, "workers": 3, "executor": executor}
    result = minimize(f, {"a": (1, 5)}, 24, **how)
    assert 3 <= result.fun < 3.2 and [*result.cases] == [*CASES]
    result = minimize(f, {"a": Real(1, 5, scatter=0.1)}, 12, x0=result, **how)
    assert result.success and 3.16 < result.x["a"] < 3.3


def test_a_dakota_driver_gets_a_cases_numbers_and_name_after_the_variables(tmp_path):
    driver = script(tmp_path / "driver", "awk '$2 == \"a\" {print $1}' $1 > $2")
    result = minimize(
        DakotaDriver([driver], folder=tmp_path / "runs"), {"a": (1, 5)}, 2, cases=CASES
    )
    lines = [line.split() for line in (tmp_path / "runs/0001/params.in").read_text().splitlines()]
    assert [label for _, label in lines[:4]] == ["variables", "a", "load", "case"]
    assert [lines[3][0], float(lines[2][0])] == [result.X[0]["case"], result.X[0]["load"]]
    assert result.fun == result.x["a"]


def test_a_result_that_a_crash_tore_is_read_from_its_cases_folder(tmp_path):
    solver = script(tmp_path / "solve", "echo $2 >> ../../ran; echo $1")
    f = Command([solver, "{{a}}", "{{case}}"], folder=tmp_path / "runs")

    def run():
        return minimize(f, {"a": (1, 5)}, 2, cases=CASES, journal=tmp_path / "j", seed=0)

    first = run()
    (tmp_path / "j").write_text((tmp_path / "j").read_text()[:-150])
    with pytest.warns(UserWarning, match="torn"):
        assert run().cases == first.cases == load(tmp_path / "j").cases
    assert sorted((tmp_path / "ran").read_text().split()) == ["down", "up"]
