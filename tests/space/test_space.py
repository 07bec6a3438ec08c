import math
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from kgdet import Choice, Integer, Optimizer, Real, Strategy, maximize, minimize
from kgdet.space.space import Space
from tests.loop.simulators import MIXED, bowl, bracket


def start(bounds, n):
    optimizer = Optimizer(bounds, seed=0, strategy=Strategy(n_initial=n))
    return [optimizer.ask() for _ in range(n)]


@pytest.mark.parametrize(
    "bad",
    [
        (2, 1),
        (0, math.inf),
        (math.nan, 1),
        (-1e308, 1e308),
        ("a", "b"),
        (0, 1, 2),
        3.0,
        Real(0, 1, log=True),
        Integer(0, 8, log=True),
        Integer(0.5, 3),
        Integer(5, 4),
        Choice([]),
        Choice(["a", "a"]),
    ],
    ids=repr,
)
def test_a_bad_variable_is_named(bad):
    with pytest.raises((ValueError, TypeError), match="'gap'"):
        Optimizer({"width": (0, 1), "gap": bad})


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (2, 1)], r"bounds\[1\].*swap"),
        (torch.tensor([[0.0, 0.0], [1.0, 1.0]]), r"bounds\.T\.tolist"),
        ((0, 1), r"\[\(low, high\)\]"),
        ([], "empty"),
        (None, "bounds is None"),
        ({(0, 1), (2, 3)}, "give a list"),
        ([Choice([1, 2])], "dict of names"),
        ({3: (0, 1)}, "string for its name"),
    ],
)
def test_bad_bounds_name_the_remedy(bounds, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Optimizer(bounds)


@pytest.mark.parametrize("options", ["abc", {"a", "b"}, 3])
def test_a_choice_needs_an_ordered_list(options):
    with pytest.raises(TypeError, match="list of options"):
        Choice(options)


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.floats(1e-200, 1e200), st.floats(1, 1e9), st.booleans())
def test_decoding_stays_within_the_bounds_and_reaches_both(low, ratio, log):
    space = Space([Real(low, low * ratio, log=log)])
    values = np.ravel(space.decode(np.array([[0, 1e-17, 0.3, 1 - 2**-53, 1]]).T))
    assert values.min() == values[0] == low
    assert values.max() == values[-1] == low * ratio


@pytest.mark.parametrize("run", [minimize, maximize])
def test_an_optimum_on_the_bounds_is_met_to_the_last_bit(run):
    bounds = {"c": Real(1e-12, 1e-9, log=True), "r": (0.1, 0.3)}
    result = run(lambda x: math.log(x["c"]) + 30 * x["r"], bounds, 10, seed=0)
    assert all(1e-12 <= x["c"] <= 1e-9 and 0.1 <= x["r"] <= 0.3 for x in result.X)
    assert result.x == ({"c": 1e-12, "r": 0.1} if run is minimize else {"c": 1e-9, "r": 0.3})


def test_the_start_is_even_on_each_variables_own_scale():
    bounds = {"c": Real(1e-12, 1e-6, log=True), "n": Integer(1, 4), "m": Choice(["x", "y", "z"])}
    points = start(bounds, 12)
    decades = Counter(math.floor(math.log10(x["c"])) for x in points)
    assert decades == dict.fromkeys(range(-12, -6), 2)
    assert Counter(x["n"] for x in points) == dict.fromkeys([1, 2, 3, 4], 3)
    assert Counter(x["m"] for x in points) == dict.fromkeys("xyz", 4)


def test_a_log_integer_spreads_over_decades():
    points = start({"n": Integer(1, 10**6, log=True), "x": (0, 1)}, 20)
    assert 9 <= sum(x["n"] < 1000 for x in points) <= 11


def test_every_x_has_the_form_that_f_takes():
    result = minimize(bracket, MIXED, 9, n_constraints=1, seed=0)
    for x in [*result.X, result.x, result.x_model]:
        assert list(x) == list(MIXED)
        assert [type(value) for value in x.values()][:4] == [float, float, int, int]
        assert 1 <= x["ribs"] <= 6 and 1 <= x["turns"] <= 1000
        assert x["metal"] in ("steel", "brass", None)


def test_whole_bounds_are_real_and_an_integer_may_stand_in_a_list():
    points = np.array(start([(0, 10), Integer(0, 10)], 5))
    assert (points[:, 0] % 1 != 0).all() and (points[:, 1] % 1 == 0).all()


def test_options_of_any_type_reach_f_as_they_are():
    options = [np.sin, (1, 2), np.eye(2), None, 1, 1.0, True, math.nan]
    result = minimize(lambda x: float(x["o"] is not options[2]), {"o": Choice(options)}, 20, seed=0)
    assert sorted(id(x["o"]) for x in result.X) == sorted(map(id, options))
    assert result.x["o"] is options[2]


def test_equal_bounds_hold_a_variable_fixed():
    result = minimize(bowl, [(0, 1), (0.7, 0.7), Integer(2, 2)], 12, seed=0)
    assert (result.X[:, 1:] == [0.7, 2]).all()
    assert result.x == pytest.approx([0.3, 0.7, 2], abs=0.01)


@pytest.mark.parametrize(
    ("bounds", "size"),
    [
        ([Integer(0, 2), Integer(-1, 2)], 12),
        ([(0.5, 0.5)], 1),
        ([(1.0, 1.0 + 2**-51)], 3),
    ],
)
def test_a_small_space_is_used_up_and_says_so(bounds, size):
    result = minimize(bowl, bounds, 50, seed=0)
    assert result.nfev == len(np.unique(result.X, axis=0)) == size
    assert "space is used up" in result.message and result.success


def test_a_long_run_on_an_easy_function_repeats_no_point():
    result = minimize(bowl, [(0, 1)], 70, seed=0)
    assert len(np.unique(result.X)) == 70
    assert result.fun < 1e-9
