import io
import json
import math
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kgdet import Choice, Integer, Real, minimize
from kgdet.space.space import Space
from tests.stored.fixtures import modules_named_by, unpickled
from tests.stored.write import BOUNDS

CATALOGUE = {
    "sheet": Real(0.5, 3, step=0.1),
    "poles": Integer(2, 13, step=2),
    "bolt": Choice([16, 4, 5, 8], ordered=True),
    "grade": Choice(["soft", "medium", "hard"], ordered=True),
    "finish": Choice([None, np.sin]),
    "gap": Real(1e-3, 10, log=True),
}


def values_of(variable):
    return [value for (value,) in Space([variable])]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.integers(-9999, 9999), st.integers(1, 999), st.integers(0, 30), st.integers(-14, 6))
def test_steps_are_the_decimals_that_one_would_type(start, stride, count, exponent):
    typed = [float(Decimal(start + k * stride).scaleb(exponent)) for k in range(count + 1)]
    variable = Real(typed[0], typed[-1], step=float(Decimal(stride).scaleb(exponent)))
    space = Space([variable])
    assert values_of(variable) == typed
    assert space.decode(space.encode(np.array(typed))) == [(value,) for value in typed]


@pytest.mark.parametrize(
    ("variable", "values"),
    [
        (Real(0, 1, step=0.3), [0, 0.3, 0.6, 0.9]),
        (Real(0, 1, step=1 / 3), [0, 1 / 3, 2 / 3, 1]),
        (Real(0, 0.6, step=0.1 * 3), [0, 0.3, 0.6]),
        (Real(0, math.pi, step=math.pi / 2), [0, math.pi / 2, math.pi]),
        (Real(0.5, 9, log=True, step=4), [0.5, 4.5, 8.5]),
        (Integer(-3, 5, step=3), [-3, 0, 3]),
    ],
    ids=repr,
)
def test_steps_stop_at_the_upper_bound_and_each_is_drawn(variable, values):
    space = Space([variable])
    assert values_of(variable) == values
    assert np.unique(space.decode(space.spread(np.linspace(0, 1, 99)[:, None]))).tolist() == values


@pytest.mark.parametrize(
    "bad",
    [
        *(Real(0, 1, step=step) for step in (0, -0.1, math.nan, math.inf, "0.1", True, 1e-300)),
        *(Integer(0, 9, step=step) for step in (0, 0.5, None)),
        Real(0, 10**400),
        Choice([1, 1.0], ordered=True),
    ],
)
def test_a_bad_step_or_order_is_named(bad):
    with pytest.raises(ValueError, match="'gap'"):
        Space({"gap": bad})


@pytest.mark.parametrize(
    ("kind", "third"), [(Integer, 2), (Integer, 1), (Real, 0.5), (Real, "log")]
)
def test_another_librarys_step_or_prior_is_refused(kind, third):
    with pytest.raises(TypeError, match=r"step=.*log=True"):
        kind(6, 10, third)


def test_an_ordered_choice_is_one_column_spaced_by_its_numbers():
    space = Space({name: CATALOGUE[name] for name in ("bolt", "grade")})
    points = space.points({"bolt": [4, 5, 16], "grade": ["soft", "medium", "hard"]}, "x0")
    assert space.encode(points).tolist() == [[0, 0], [1 / 12, 0.5], [1, 1]]
    assert space.present(space.decode(np.array([[0.6, 0.8]]))[0]) == {"bolt": 8, "grade": "hard"}


def test_features_are_the_users_values_and_scale_to_the_cube():
    space = Space(CATALOGUE)
    point = space.point([0.7, 12, 8, "hard", None, 0.1])
    features, (log, start, span) = space.features([point]), space.scales()
    assert features.tolist() == [[0.7, 12, 8, 2, 1, 0, 0.1]]
    features[:, log] = np.log(features[:, log])
    assert (features - start) / span == pytest.approx(space.encode([point]))


def test_a_run_finds_the_best_catalogue_sizes():
    def cost(x):
        grade = ["soft", "medium", "hard"].index(x["grade"])
        terms = [x["sheet"] - 1.7, (x["poles"] - 8) / 4, math.log(x["bolt"] / 5), grade - 1]
        return sum(term**2 for term in terms)

    bounds = {name: CATALOGUE[name] for name in ("sheet", "poles", "bolt", "grade")}
    result = minimize(cost, bounds, 30, seed=0)
    assert result.x == {"sheet": 1.7, "poles": 8, "bolt": 5, "grade": "medium"}
    assert all(x["sheet"] == round(x["sheet"], 1) and x["poles"] % 2 == 0 for x in result.X)


def test_a_description_survives_json():
    space = Space(CATALOGUE)
    again = Space.described(json.loads(json.dumps(space.describe())), named=True)
    label = getattr(np.sin, "__qualname__", "<ufunc 'sin'>")  # by the version of NumPy
    assert again.bounds == CATALOGUE | {"finish": Choice([None, label])}


def test_variables_are_pickled_under_public_names_and_old_ones_open():
    assert unpickled("variables") == BOUNDS
    variables = Space(CATALOGUE | {"finish": Choice(["a", "b"])}).bounds
    assert pickle.loads(pickle.dumps(variables)) == variables
    assert modules_named_by(variables) == {"kgdet"}


def read(variable, value):
    space = Space({"v": variable})
    point = space.point({"v": value})
    return space.present(point)["v"], space.contains(point)


@pytest.mark.parametrize("bound", [0.1, 2 / 3, -math.pi, 1e-12 / 3, 123456.789])
@pytest.mark.parametrize(
    "trip",
    [
        np.float32,
        "{:.10g}".format,
        "{:g}".format,
        lambda x: str(np.float32(x)),
        lambda x: x * 3 / 3,
    ],
)
def test_a_bound_that_was_rounded_is_within_the_bounds(bound, trip):
    for variable in (Real(bound, bound + abs(bound)), Real(bound - abs(bound), bound)):
        assert read(variable, trip(bound)) == (pytest.approx(bound, rel=1e-5), True)
    assert read(Real(bound, bound), trip(bound)) == (bound, True)


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        (Real(0, 0.1), 0.1000003),
        (Real(1e-9, 1), 0.0),
        (Real(1e-12, 1, log=True), 9e-13),
        (Real(1e6 + 0.1, 1e6 + 0.3), 1e6),
        (Real(0, 1, step=0.1), 0.301),
        (Integer(0, 1234567), 1234570),
        (Integer(0, 8, step=2), 3),
    ],
)
def test_a_value_that_is_truly_elsewhere_stays_there(variable, value):
    assert read(variable, value) == (value, False)


def test_a_step_that_was_rounded_is_on_it():
    for value in (0.1 * 3, np.float32(0.3)):
        assert read(Real(0, 1, step=0.1), value) == (0.3, True)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        ["7075", "6061"],
        ["007", "1.50", "1e3"],
        ["None", "zinc"],
        ["N/A", "1"],
        [0.1 * 3, 1 / 3, 2],
        [None, 1, 2],
        ["TRUE", "false"],
        [True, False, None],
        [1, 2.5, "auto", None, True],
        [(1, 2), (3, 4), np.sin, math.floor],
    ],
    ids=str,
)
def test_options_are_recognised_after_a_csv_file(options, as_text):
    space = Space({"o": Choice(options), "x": (0, 1)})
    text = pd.DataFrame({"o": pd.Series(options, dtype=object), "x": 0.5}).to_csv(index=False)
    reading = {"dtype": str, "keep_default_na": False} if as_text else {}
    frame = pd.read_csv(io.StringIO(text), **reading)
    assert space.points(frame, "x0") == [(index, 0.5) for index in range(len(options))]


@pytest.mark.parametrize(
    ("options", "cell", "option"),
    [([0.1 * 3, 1], 0.3, 0.1 * 3), (["a", None], pd.NA, None), (["a", "b"], " b ", "b")],
)
def test_a_cell_is_the_one_option_that_fits(options, cell, option):
    assert read(Choice(options), cell) == (option, True)


@pytest.mark.parametrize(
    ("options", "cell", "message"),
    [
        (["1.1", "1.10"], 1.1, "could be any of.*dtype=str"),
        (["NA", "None"], math.nan, "could be any of"),
        (["1.1", "2"], "1.10", "give one of"),
        (["None", "zinc"], "NA", "give one of"),
        ([1_000_000, 2], 1_000_000.1, "give one of"),
        (["a", "b"], pd.NA, "give one of"),
    ],
)
def test_a_cell_that_fits_several_options_or_none_is_refused(options, cell, message):
    with pytest.raises(ValueError, match=message):
        read(Choice(options), cell)


def test_nan_is_refused_where_it_could_be_none_or_an_option_that_reads_as_nan():
    with pytest.raises(ValueError, match="could be any of"):
        read(Choice(["NA", None]), math.nan)


def test_headers_may_differ_in_case_and_spaces():
    space = Space({"width": (0, 9), "d": (0, 9), "D": (0, 9)})
    frame = pd.DataFrame([[1, 2, 3, 4]], columns=["D", "\ufeffWidth ", "d", " Y"])
    for table in (frame, frame.iloc[0], frame.to_dict("list"), frame.to_records(index=False)):
        assert space.points(table, "x0") == [(2, 3, 1)]
    for columns in (["D", "Width", "d", "WIDTH"], ["D", "width", "d", "width"]):
        with pytest.raises(ValueError, match="exactly one the name 'width'"):
            space.points(frame.set_axis(columns, axis=1), "x0")
    with pytest.raises(ValueError, match="exactly one"):
        space.point({"width": 1, "d ": 2})


@pytest.mark.parametrize("variable", [Real(0, 1), Integer(0, 1), Choice(["a", "b" * 10**6])])
@pytest.mark.parametrize("value", ["z" * 10**6, 10**5000], ids=["text", "int"])
def test_a_huge_value_is_cut_short(variable, value):
    with pytest.raises(ValueError, match="'v' in x is") as caught:
        read(variable, value)
    assert len(str(caught.value)) < 600


@pytest.mark.parametrize(
    ("option", "label"),
    [(np.sin, "<ufunc 'sin'>"), (np.sin, "sin"), ((np.float64(1.5), np.True_), "(1.5, True)")],
)
def test_a_label_of_another_numpy_finds_its_option(option, label):
    assert Choice([np.cos, option]).admit(label, "x") == 1
