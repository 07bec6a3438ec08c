import io
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kgdet import Choice, Integer, Optimizer, Real
from kgdet.loop.result import history_of
from tests.loop.simulators import SQUARE

X0 = pd.DataFrame({"x0": [0.25, 0.5, 0.75], "x1": [0.5, 0.25, 1.0]})
Y, G = [3.0, 1.0, 2.0], [-1.0, 4.0, -2.0]


def answer(y0, n_constraints=0, x0=X0, bounds=SQUARE):
    return Optimizer(bounds, x0=x0, y0=y0, n_constraints=n_constraints).result()


@pytest.mark.parametrize(
    "columns",
    [
        {"mass": Y, "sag": G},
        {"y": Y, "sag": G},
        {"mass": Y, "g1": G},
        {"G1 ": G, " Y": Y},
        {"error": "", "g1": G, "note": "old", "y": Y},
        {"mass": Y, **X0, "sag": G},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_our_names_go_by_name_and_others_by_position(columns):
    result = answer(pd.DataFrame(columns), 1)
    assert (result.y.tolist(), result.constraint_values[:, 0].tolist()) == (Y, G)


@pytest.mark.parametrize(
    "names", [["g1", "mass"], ["sag", "y"], ["mass", "g2"], ["a", "b", "c"], ["Y", "y ", "g1"]]
)
def test_columns_that_could_be_misread_are_refused(names):
    with pytest.raises(ValueError, match="y0 has the columns"):
        answer(pd.DataFrame(np.ones((3, len(names))), columns=names), 1)


@pytest.mark.parametrize(("other", "message"), [("g1", "n_constraints is 0"), ("y_", "could be y")])
def test_a_column_that_may_have_been_meant_is_refused(other, message):
    with pytest.raises(ValueError, match=message):
        answer(pd.DataFrame({"y": Y, other: G}))


def test_a_variable_called_y_is_never_silently_the_objective():
    bounds, frame = {"x": (0, 1), "y": (0, 1)}, X0.set_axis(["x", "y"], axis=1)
    assert answer(frame.assign(y_=Y), 0, frame, bounds).y.tolist() == Y
    assert answer(pd.DataFrame({"y": Y}), 0, frame, bounds).y.tolist() == Y
    with pytest.raises(ValueError, match=r"needs \['y_'\]"):
        answer(frame, 0, frame, bounds)
    with pytest.raises(ValueError, match="the column of the variable 'y'"):
        answer(frame["y"], 0, frame, bounds)


def test_rows_in_another_order_are_matched_by_index():
    cost = pd.Series(Y).sort_values()
    with pytest.warns(UserWarning, match=r"matched by index.*\.to_numpy\(\)"):
        assert answer(cost).y.tolist() == Y
    assert answer(cost.to_numpy()).y.tolist() == sorted(Y)
    assert answer(pd.Series(Y, index=[7, 0, 9])).y.tolist() == Y
    with pytest.raises(ValueError, match="labels repeat"):
        answer(pd.Series(Y, index=[1, 0, 0]), x0=X0.set_axis([0, 0, 1]))


@pytest.mark.parametrize("options", [{}, {"dtype": str}, {"keep_default_na": False}], ids=str)
def test_a_file_as_a_spreadsheet_saves_it(options):
    frame = pd.read_csv(io.StringIO("Width , Y\n1, 4.5\n,\n2,\n3, 2.5\n,\n,\n"), **options)
    for y0 in (frame, frame[" Y"]):
        result = answer(y0, 0, frame, {"width": (0, 5)})
        np.testing.assert_array_equal(result.y, [4.5, math.nan, 2.5])
        assert result.x == {"width": 3}
    assert len(Optimizer({"width": (0, 5)}, x0=frame, budget=3).ask(3)) == 3


def test_a_word_among_the_values_is_named_with_its_row():
    frame = pd.read_csv(io.StringIO("a,y\n1,4.5\n2,3\n3,diverged\n"))
    with pytest.raises(ValueError, match=r"Row 2 of y0.*'diverged'"):
        answer(frame, 0, frame, {"a": (0, 5)})


NAMES = st.sampled_from(["x", "y", "y_", "Y", "g1", "g2", "error", "error_", "a b", "Ω", "1"])
VARIABLES = st.sampled_from(
    [
        Real(0, 0.1),
        Real(1e-9, 1e-3, log=True),
        Real(0, 1, step=0.1),
        Integer(-3, 3),
        Choice(["7075", "6061"]),
        Choice([None, "zinc", "a,b"]),
        Choice([0.1 * 3, 2], ordered=True),
        Choice([True, False]),
    ]
)


@given(
    bounds=st.dictionaries(NAMES, VARIABLES, min_size=1, max_size=4),
    k=st.integers(0, 2),
    seed=st.integers(0, 99),
)
def test_any_result_comes_back_through_a_file_in_any_order(bounds, k, seed):
    rng, optimizer = np.random.default_rng(seed), Optimizer(bounds, n_constraints=k, seed=seed)
    for row, x in enumerate(optimizer.ask(5)):
        optimizer.tell(x, None if row == 1 else [5 + rng.random(), *(rng.random(k) - 0.8)])
    old = optimizer.result()
    frame = pd.read_csv(io.StringIO(old.to_frame().to_csv()), index_col=0)
    shuffled = frame.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    with warnings.catch_warnings(action="error"):
        new, mixed = (answer(table, k, table, bounds) for table in (frame, shuffled))
    np.testing.assert_allclose(new.y, old.y, rtol=1e-12)
    assert new.errors == old.errors and mixed.x == new.x
    points = [[record.point for record in history_of(result).rows] for result in (new, old)]
    np.testing.assert_allclose(*points, rtol=1e-9)
    np.testing.assert_allclose(mixed.fun, old.fun, rtol=1e-12)
