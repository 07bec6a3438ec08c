import math
import subprocess
import sys

import pandas as pd
import pytest

from kgdet import Optimizer, Stop, load, minimize
from kgdet.records.outputs import Outcome
from tests.loop.simulators import SQUARE


@pytest.mark.parametrize("g", [-math.inf, -(10**400)], ids=["inf", "huge int"])
def test_a_constraint_of_minus_infinity_is_met(g, tmp_path):
    with Optimizer(SQUARE, n_constraints=2, journal=tmp_path / "run.jsonl") as optimizer:
        optimizer.tell([0, 0], (1.0, g, 0))
        optimizer.tell([0, 1], (-math.inf, g, 0))
        optimizer.tell([1, 1], (0.0, g, math.nan))
    result = load(tmp_path / "run.jsonl")
    assert result.fun == 1 and result.constraint_values[0, 0] == -sys.float_info.max
    assert [error is None for error in result.errors] == [True, False, False]


def test_a_run_learns_from_the_log_of_a_violation():
    def f(x):
        return x.sum(), math.log(1.5 - x[0]) if x[0] < 0.5 else -math.inf

    result = minimize(f, SQUARE, 16, n_constraints=1, seed=0)
    assert 0.5 <= result.fun < 0.6 and not any(result.errors)


def test_a_row_of_a_frame_goes_by_our_names_and_otherwise_by_position():
    assert Outcome.of(pd.Series({"g1": -1.0, "y": 5.0}), 1).outputs == {"y": 5, "g1": -1}
    assert Outcome.of(pd.Series({"mass": 5.0, "sag": -1.0}), 1).outputs == {"y": 5, "g1": -1}
    with pytest.raises(ValueError, match=r"must be \(y, g1"):
        Outcome.of(pd.Series({"g1": -1.0, "mass": 5.0}), 1)


@pytest.mark.parametrize("text", [True, False])
@pytest.mark.parametrize("wrapped", [True, False])
def test_a_failed_program_leaves_the_end_of_what_it_printed(text, wrapped):
    def f(x):
        script = "seq 100000; printf 'no %s\\n' licence >&2; exit 3"
        try:
            subprocess.run(["sh", "-c", script], check=True, capture_output=True, text=text)
        except subprocess.CalledProcessError as error:
            if wrapped:
                raise ArithmeticError("the solver failed") from error
            raise

    with pytest.raises(RuntimeError, match=r"(?s)exit status 3.*no licence") as info:
        minimize(f, SQUARE, 1)
    (error,) = info.value.result.errors
    assert "99999\n100000" in error and "no licence" in error and len(error) < 2000


LONG = "x" * 10**6


@pytest.mark.parametrize(
    "call",
    [
        lambda: Optimizer(SQUARE, seed=LONG),
        lambda: Optimizer(SQUARE, strategy=LONG),
        lambda: Optimizer(SQUARE, x0=[0, 0], y0=LONG),
        lambda: Optimizer(SQUARE, x0=[0, 0], y0=pd.DataFrame({LONG: [1], "b": [2]})),
        lambda: Optimizer(SQUARE).tell([0, 0], LONG),
        lambda: Optimizer(SQUARE).tell([0, 0], 1.0, error=LONG),
        lambda: minimize(sum, SQUARE, 1, callback=LONG),
        lambda: minimize(lambda x: sys.exit(LONG), SQUARE, 1),
        lambda: Stop(target=LONG),
    ],
)
def test_a_long_text_is_cut_short(call):
    with pytest.raises((ValueError, TypeError, RuntimeError), match="xxx … xxx") as info:
        call()
    assert len(str(info.value)) < 5000
