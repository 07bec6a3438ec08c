import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import LinearConstraint

from kgdet import Choice, Integer, Optimizer, Strategy, load, minimize
from kgdet.space.space import Space
from tests.loop.simulators import MIXED, SQUARE, Counted, bowl, bracket

ROWS = [[0.25, 0.5], [0.75, 0.125], [0.5, 1.0]]
NAMED = {"a": (0, 1), "b": (0, 1)}
A, B = np.transpose(ROWS)


@pytest.mark.parametrize(
    "x0",
    [
        ROWS,
        np.array(ROWS),
        torch.tensor(ROWS, requires_grad=True),
        [torch.tensor(row) for row in ROWS],
        pd.DataFrame(ROWS, columns=["p", "q"]),
        pd.DataFrame({"x1": B, "y": 0.0, "x0": A}),
    ],
    ids=["list", "array", "tensor", "tensors", "frame", "frame by name"],
)
def test_vectors_come_in_any_form(x0):
    assert Optimizer(SQUARE, x0=x0, y0=[1, 2, 3]).result().X.tolist() == ROWS


@pytest.mark.parametrize(
    "x0",
    [
        np.array(ROWS),
        [{"b": b, "a": a} for a, b in ROWS],
        {"b": B, "a": list(A)},
        pd.DataFrame({"note": "old", "b": B, "a": A}, index=[7, 3, 5]),
        [row for _, row in pd.DataFrame({"b": B, "a": A}).iterrows()],
        np.rec.fromarrays([B, A], names="b,a"),
    ],
    ids=["array", "dicts", "columns", "frame", "series", "records"],
)
def test_named_points_are_matched_by_name(x0):
    assert [{"a": a, "b": b} for a, b in ROWS] == Optimizer(NAMED, x0=x0, y0=[1, 2, 3]).result().X


@pytest.mark.parametrize(
    "y0",
    [
        [1, None, 3],
        np.array([[1], [math.inf], [3]]),
        torch.tensor([1, math.nan, 3], requires_grad=True),
        np.ma.masked_array([1, 2, 3], mask=[False, True, False]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"cost": [1, None, 3]}, dtype="Float64"),
    ],
    ids=["list", "column", "tensor", "masked", "series", "frame"],
)
def test_values_come_in_any_form_with_their_gaps(y0):
    result = Optimizer(SQUARE, x0=ROWS, y0=y0).result()
    np.testing.assert_array_equal(result.y, [1, math.nan, 3])
    assert [error is None for error in result.errors] == [True, False, True]


@pytest.mark.parametrize(
    "y0",
    [
        [(1, 0.5), None, (3, 0)],
        np.array([[1, 0.5], [math.nan, math.nan], [3, 0]]),
        pd.DataFrame({"g1": [0.5, None, 0], "y": [1, None, 3]}),
        np.rec.fromarrays([[0.5, math.nan, 0], [1, math.nan, 3]], names="g1,y"),
        [["1", " .5"], ["", "NaN"], ["3e0", "\N{MINUS SIGN}0"]],
    ],
    ids=["list", "array", "frame in another order", "records", "text"],
)
def test_values_come_with_their_constraints(y0):
    result = Optimizer(SQUARE, x0=ROWS, y0=y0, n_constraints=1).result()
    np.testing.assert_array_equal(result.constraint_values, [[0.5], [math.nan], [0]])
    assert (result.fun, result.x.tolist()) == (3, ROWS[2])


def test_one_point_needs_no_outer_list():
    assert Optimizer(SQUARE, x0=ROWS[0], y0=(2, -1), n_constraints=1).result().fun == 2
    assert Optimizer(NAMED, x0={"b": 1, "a": 0}, y0=2).result().x == {"a": 0, "b": 1}
    assert Optimizer([(0, 1)], x0=[0.5, 0.25], y0=[2, 1]).result().x.tolist() == [0.25]


def test_a_results_frame_reads_back_as_data_in_hand():
    old = minimize(bracket, MIXED, 9, n_constraints=1, seed=0, strategy=Strategy(n_initial=9))
    frame = old.to_frame()
    new = Optimizer(MIXED, x0=frame, y0=frame, n_constraints=1).result()
    assert new.X == old.X and any(x["metal"] is None for x in new.X)
    np.testing.assert_array_equal(new.y, old.y)


def test_x0_alone_is_evaluated_first_once_each_and_counts():
    result = minimize(bowl, SQUARE, 5, x0=[*ROWS, ROWS[0]], seed=0)
    assert result.X[:3].tolist() == ROWS
    assert result.nfev == len(np.unique(result.X, axis=0)) == 5


def test_data_in_hand_is_free_and_takes_the_place_of_the_start():
    X = np.random.default_rng(0).random((15, 2))
    f = Counted(bowl)
    result = minimize(f, SQUARE, 2, x0=X, y0=[bowl(x) for x in X], seed=0)
    np.testing.assert_array_equal(result.X, [*X, *f.calls])
    assert result.nfev == len(f.calls) == 2
    assert result.fun < 1e-4 < result.y[:15].min()


def test_old_data_outside_the_bounds_informs_but_is_never_the_answer():
    X = np.linspace(0, 0.48, 9)[:, None]
    with pytest.warns(UserWarning, match="'x0' outside its bounds"):
        result = minimize(bowl, [(0.5, 1)], 3, x0=X, y0=[bowl(x) for x in X], seed=0)
    assert result.x[0] >= 0.5 and result.x_model[0] >= 0.5
    assert result.fun > result.y.min()
    assert result.predict([[0.27]])[0] == pytest.approx([0.03**2], abs=3e-4)


@pytest.mark.parametrize(
    ("bounds", "arguments", "message"),
    [
        (SQUARE, {"y0": [1]}, "y0 is given without x0"),
        (SQUARE, {"x0": ROWS, "y0": [1, 2]}, "3 rows and y0 has 2"),
        (SQUARE, {"x0": ROWS, "y0": [1, "x", 3]}, "Row 1 of y0"),
        (SQUARE, {"x0": ROWS, "y0": [1, 2, 3], "n_constraints": 1}, "Row 0 of y0.*2 numbers"),
        (SQUARE, {"x0": ROWS, "y0": {0: 1, 1: 2, 2: 3}}, "y0 is a dict"),
        (SQUARE, {"x0": [[0, 0], [0, 2]]}, "Row 1 of x0.*outside"),
        (SQUARE, {"x0": [[0, 0, 0]]}, "row 0 of x0 has 3 values"),
        (SQUARE, {"x0": "old.csv"}, r"has 1 values, \['old.csv'\]"),
        (SQUARE, {"x0": [[0, 0], [math.nan, 0]]}, "row 1 of x0 is nan"),
        (SQUARE, {"x0": [{0: 0.5, 1: 0.5}]}, "lacks"),
        (NAMED, {"x0": pd.DataFrame({"a": A, "c": B})}, r"lacks \['b'\], and has \['a', 'c'\]"),
        (NAMED, {"x0": {"a": A, "b": B[:2]}}, "lengths"),
        (MIXED, {"x0": [[0, 1e-3, 1.5, 1, None]]}, "'ribs'.*whole number"),
        (MIXED, {"x0": [[0, 1e-3, 1, 1, "tin"]]}, "'metal'.*'tin'.*'brass'"),
        (MIXED, {"x0": [[0, 0, 1, 1, None]], "y0": [1]}, "'gap'.*positive"),
    ],
)
def test_wrong_data_is_refused_with_its_place(bounds, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Optimizer(bounds, **arguments)


def test_data_in_other_units_is_named():
    with pytest.warns(UserWarning, match="'b' outside its bounds, 0 to 1.*125 to 1000.*units"):
        Optimizer(NAMED, x0={"a": A, "b": 1000 * B}, y0=[1, 2, 3])


def test_of_given_rows_that_tie_the_order_does_not_choose():
    answers = [Optimizer(SQUARE, x0=rows, y0=[1, 1, 1]).result().x for rows in (ROWS, ROWS[::-1])]
    assert answers[0].tolist() == answers[1].tolist()


def test_a_first_point_that_breaks_a_rule_is_refused_but_data_may():
    options = {"x0": ROWS, "input_constraints": ["a <= b"]}
    with pytest.raises(ValueError, match=r"Row 1 of x0.*input_constraints"):
        Optimizer(NAMED, **options)
    with pytest.warns(UserWarning, match=r"1 of the 3 old.*0\.75.*'a <= b'"):
        result = Optimizer(NAMED, y0=[2, 1, 3], **options).result()
    assert result.fun == 2 and result.predict([ROWS[1]])[0] == pytest.approx([1], abs=1e-4)


@pytest.fixture(scope="module")
def old():
    return minimize(bracket, MIXED, 9, n_constraints=1, seed=0, strategy=Strategy(n_initial=9))


def test_a_result_goes_on_with_other_bounds(old):
    bounds = dict(reversed((MIXED | {"width": (0, 0.5)}).items()))
    new = minimize(bracket, bounds, 1, x0=old, n_constraints=1)
    assert (new.X[:9], new.errors[:9], new.nfev) == (old.X, old.errors, 1)
    np.testing.assert_array_equal(new.constraint_values[:9], old.constraint_values)
    assert new.x["width"] <= 0.5


def test_a_result_loses_the_rows_of_an_option_that_is_gone_and_says_so(old):
    with pytest.warns(UserWarning, match="left out.*'metal'"):
        new = minimize(bracket, MIXED | {"metal": Choice(["brass"])}, 0, x0=old, n_constraints=1)
    assert new.X == [x for x in old.X if x["metal"] == "brass"] != []


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y0": [1] * 9}, "leave out y0"),
        ({"n_constraints": 0}, "n_constraints=1"),
        ({"bounds": MIXED | {"holes": (0, 1)}}, "lacks"),
    ],
)
def test_a_result_of_another_problem_is_refused(old, change, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(**{"bounds": MIXED, "x0": old, "n_constraints": 1} | change)


def test_a_result_of_a_run_in_the_other_direction_warns(old):
    with pytest.warns(UserWarning, match="other direction"):
        Optimizer(MIXED, x0=old, n_constraints=1, maximize=True)


def test_a_result_that_varied_another_variable_is_refused(old):
    with pytest.raises(ValueError, match=r"also varied .*equal bounds"):
        Optimizer({"width": (0, 1)}, x0=old, n_constraints=1)
    held = minimize(lambda x: x["a"], {"a": (0, 1), "b": (2, 2)}, 2)
    assert Optimizer({"a": (0, 1)}, x0=held).result().fun == held.fun


@pytest.mark.parametrize(
    ("rule", "high", "rounded", "broken"),
    [
        ("x0 + x1 + x2 == 1", 1, [0.333333] * 3, [0.33333] * 3),
        ("x0 + x1 + x2 == 100", 100, [66.6667, 16.6667, 16.6667], [66.667, 16.667, 16.667]),
        (LinearConstraint([1, 1, 1], 1, 1), 1, np.float32([0.1, 0.2, 0.7]), [0.1, 0.2, 0.7001]),
        ("x0 + x1 <= 1", 1, np.float32([0.6, 0.4, 0]), [0.6, 0.40001, 0]),
        ("x0 + x1 <= 1e-9", 1e-9, [6.66667e-10, 3.33334e-10, 0], [6.667e-10, 3.334e-10, 0]),
        (lambda x: x[0] ** 2 + x[1] ** 2 - 1, 1, [0.707107, 0.707107, 1], [0.70711, 0.70711, 1]),
        (lambda x: x.sum() <= 2, 1, [0.666667] * 3, [0.66667] * 3),
    ],
)
def test_a_row_obeys_a_rule_to_within_six_digits(rule, high, rounded, broken, tmp_path):
    options = {"bounds": [(0, high)] * 3, "input_constraints": [rule], "seed": 0}
    journal = tmp_path / "run.jsonl"
    with pytest.warns(UserWarning, match="broken by 1 of the 2"):
        optimizer = Optimizer(**options, x0=[rounded, broken], y0=[2, 1], journal=journal)
    optimizer.close()
    assert optimizer.result().fun == load(journal).fun == 2
    first = Optimizer(**options, x0=[rounded]).ask()
    assert first == pytest.approx(rounded, abs=1e-5 * high)
    assert Space(options["bounds"], [rule]).allows(tuple(first))


@pytest.mark.parametrize(
    ("bounds", "rule", "row"),
    [
        (SQUARE, "x0 < x1", [0.5, 0.5]),
        ([(1e6, 1e6 + 1)] * 2, "x0 <= x1", [1e6 + 0.501234, 1e6 + 0.500123]),
        ([Integer(0, 10**7)] * 2, "x0 <= x1", [5_000_001, 5_000_000]),
    ],
)
def test_rounding_does_not_explain_everything(bounds, rule, row):
    with pytest.warns(UserWarning, match="rules are broken"):
        assert not Optimizer(bounds, x0=[row], y0=[1], input_constraints=rule).result().success


def test_an_error_makes_a_failure_but_a_number_there_is_refused():
    frame = pd.DataFrame({"a": A, "b": B, "y": [0, 2, 3], "error": ["diverged", None, "ok"]})
    result = Optimizer(NAMED, x0=frame, y0=frame).result()
    assert (result.fun, result.errors) == (2, ["diverged", None, None])
    assert Optimizer(NAMED, x0=frame, y0=frame.assign(error=[True, False, False])).result().fun == 2
    with pytest.raises(ValueError, match="error has 1 beside a result"):
        Optimizer(NAMED, x0=frame, y0=frame.assign(error=[1, 0, 0]))


def test_data_at_other_values_of_a_fixed_variable_is_no_mistake_of_units():
    assert Optimizer([(0, 1), (7, 7)], x0=ROWS, y0=[1, 2, 3]).result().y.tolist() == [1, 2, 3]


def test_an_option_is_matched_in_any_case_if_only_one_fits():
    bounds = {"metal": Choice(["mild steel", "Na", "pa", "PA"])}
    cells = [" MILD  Steel", "na", "PA"]
    found = Optimizer(bounds, x0={"metal": cells}, y0=[1, 2, 3]).result()
    assert [x["metal"] for x in found.X] == ["mild steel", "Na", "PA"]
    for cell in ("Pa", "NA"):
        with pytest.raises(ValueError, match="give one of"):
            Optimizer(bounds, x0=[{"metal": cell}], y0=[1])
    with pytest.warns(UserWarning, match="left out.*'PA'"):
        assert (
            len(Optimizer({"metal": Choice(["mild steel", "Na", "pa"])}, x0=found).result().y) == 2
        )
