"""What goes wrong between a formula and a simulator is named, and costs no result."""

import numpy as np
import pytest

from kgdet import Choice, Optimizer, load, minimize
from tests.loop.responses import BEAM_BOUNDS, Counted, beam


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "mass +* 2"}, "objective.*mass"),
        ({"objective": "mass <= 2"}, "compare nothing"),
        ({"objective": "mass", "constraints": ["stress"]}, "constraint"),
        ({"objective": "mass", "constraints": ["stress == 2"]}, "tolerance"),
        ({"objective": 3}, "give a text"),
        ({"objective": []}, "give 1 to 4"),
        ({"objective": ["mass"] * 5}, "turn some into constraints"),
        ({"constraints": ["stress <= 2"]}, "without objective"),
        ({"objective": "mass", "n_constraints": 1}, "n_constraints is 1"),
        ({"objective": "mass * metal"}, "not all numbers"),
        ({"objective": "weight", "x0": [{"a": 1, "metal": "tin"}], "y0": [{"mass": 1}]}, "'mass'"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_run(options, message):
    f = Counted(beam)
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(f, {"a": (0, 1), "metal": Choice(["tin", "lead"])}, 5, **options)
    assert not f.points


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "weight"}, r"'weight'.*'mass' \(a number\), 'stress' \(shape \(3,\)\)"),
        ({"objective": lambda out: out["weight"]}, "'weight'.*'mass'"),
        ({"objective": "stress"}, r"shape \(3,\).*one number"),
        ({"objective": "mass", "constraints": [lambda out: out["mass"] < 2]}, "verdict"),
    ],
)
def test_a_mistake_ends_the_run_at_its_first_result_which_is_kept(options, message, tmp_path):
    f, journal = Counted(beam), tmp_path / "run.jsonl"
    with pytest.raises(ValueError, match=message) as caught:
        minimize(f, BEAM_BOUNDS, 5, **options, journal=journal, seed=0)
    assert caught.value.result.outputs["mass"] == load(journal).outputs["mass"] == f.points[0].sum()
    result = minimize(f, BEAM_BOUNDS, 5, objective="mass", journal=journal)
    assert len(f.points) == 5 and result.errors == [None] * 5


def test_the_simulator_can_be_mended_in_place_of_the_formula(tmp_path):
    options = {"objective": "weight", "journal": tmp_path / "run.jsonl", "seed": 0}
    with pytest.raises(ValueError, match="'weight'"):
        minimize(beam, BEAM_BOUNDS, 4, **options)
    result = minimize(lambda x: {"weight": x.sum()}, BEAM_BOUNDS, 4, **options)
    assert np.isnan(result.y).tolist() == [True, False, False, False]


@pytest.mark.parametrize(
    ("returned", "message"),
    [({"y": np.array([1j, 2])}, "'y' is complex"), ({"y": np.ones(100_001)}, "past the limit")],
)
def test_a_result_that_no_model_can_take_stays_in_the_error(returned, message, tmp_path):
    with pytest.raises(ValueError, match=message) as caught:
        minimize(lambda x: returned, [(0, 1)], 5, objective="sum(y)", journal=tmp_path / "j")
    if message != "past the limit":  # such an array is refused before it is copied
        np.testing.assert_array_equal(caught.value.result.outputs["y"][0], returned["y"])
    assert load(tmp_path / "j").nfev == 1


def told(*results, objective="sum(y)", **options):
    optimizer = Optimizer([(0, 1)], objective=objective, **options)
    for index, result in enumerate(results):
        optimizer.tell([index / 10], result)
    return optimizer.result()


def test_only_an_output_that_is_used_can_fail():
    odd = {"spare": np.nan, "ragged": [[1], [2, 3]], "object": object(), "none": None, 3: 1j}
    result = told(
        {"y": [1, 2]} | odd, {"y": [1, np.nan], "spare": 4}, {"y": "no"}, {}, None, np.nan
    )
    np.testing.assert_array_equal(result.y, [3, *[np.nan] * 5])
    assert "'y' has NaN" in result.errors[1] and "no number" in result.errors[2]
    assert result.outputs["spare"][1] == 4 and np.isnan(result.outputs["y"][1:]).all()


def test_the_longest_shape_that_two_share_stands_whichever_came_first(tmp_path):
    journal, objective = tmp_path / "run.jsonl", lambda out: out["y"].sum()
    with pytest.warns(UserWarning, match="has shape"):
        result = told([1], [1, 2], [3, 4], objective=objective, journal=journal)
    for each in (result, load(journal)):
        np.testing.assert_array_equal(each.y, [np.nan, 3, 7])
        assert "(1,), but other results have (2,)" in each.errors[0]


def test_a_function_that_raises_or_gives_nan_fails_only_that_result():
    result = told(1.0, 0.0, -1.0, objective=lambda out: np.sqrt(1 / float(out["y"])))
    np.testing.assert_array_equal(result.y, [1, np.nan, np.nan])
    assert "ZeroDivisionError" in result.errors[1] and "is nan" in result.errors[2]


def test_a_function_that_raises_on_draws_only_loses_those():
    def objective(out):
        if out["y"][0] < 0:
            raise ValueError("negative")
        return np.sqrt(out["y"]).sum()

    result = minimize(
        lambda x: np.array([x[0], 1 + x[0]]), [(0, 1)], 10, objective=objective, seed=0
    )
    assert result.fun < 1.05


def test_a_formula_that_always_raises_stops_the_run():
    text, function = Counted(beam), Counted(beam)
    with pytest.raises(ValueError, match=r"stress\[7\] is out of range"):
        minimize(text, BEAM_BOUNDS, 30, objective="stress[7]")
    with pytest.raises(RuntimeError, match=r"(?s)A formula raised.*index 7"):
        minimize(function, BEAM_BOUNDS, 30, objective=lambda out: out["stress"][7])
    assert (len(text.points), len(function.points)) == (1, 10)


def test_a_function_may_change_what_it_is_given():
    def objective(out):
        out["y"] -= 1
        return out["y"].sum()

    assert told([1, 2], objective=objective).outputs["y"].tolist() == [[1, 2]]


def test_an_output_with_a_variables_name_takes_an_underscore():
    assert told({"x0": 5}, objective="x0_ + x0").fun == 5
    with pytest.raises(ValueError, match="'x0', which is both a variable and an output"):
        told({"x0": 5}, objective="x0")
    assert told({"x0": 0}, objective="x0").fun == 0  # a solver may print its inputs


def test_a_bare_array_is_not_mistaken_for_the_variable_y(tmp_path):
    def run(objective):
        bounds, journal = {"x": (0, 1), "y": (0, 1)}, tmp_path / "run.jsonl"
        return minimize(lambda x: [x["x"], 2.0], bounds, 2, objective=objective, journal=journal)

    for _ in range(2):
        with pytest.raises(ValueError, match="write 'y_'"):
            run("sum(y**2)")
        assert load(tmp_path / "run.jsonl").nfev == 1
    assert (result := run("sum(y_**2)")).fun == result.x["x"] ** 2 + 4


def test_a_dict_without_an_objective_names_the_remedy():
    with pytest.raises(ValueError, match="needs an objective"):
        Optimizer([(0, 1)]).tell([0.5], {"mass": 1})


@pytest.mark.slow
def test_a_function_that_raises_on_every_draw_is_modelled_by_its_values():
    def misfit(out):
        if out["norm"] != np.hypot(*out["offset"]):
            raise ArithmeticError("the outputs disagree")
        return out["norm"] ** 2

    def f(x):
        return {"offset": x - 0.3, "norm": np.hypot(*(x - 0.3))}

    with pytest.warns(UserWarning, match="misfit raises ArithmeticError: the outputs disagree"):
        assert minimize(f, [(0, 1)] * 2, 25, objective=misfit, seed=0).fun < 1e-5
