import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import kgdet
from kgdet import Choice, Integer, Real
from kgdet.goals.problem import Problem
from kgdet.space.space import Space

CHOKE = {
    "core": Choice(["air", "ferrite", "powder"]),
    "turns": Real(1, 5),
    "gaps": Integer(0, 2, when={"core": ["ferrite", "powder"]}),
    "gap": Real(0.5, 2, when={"gaps": [1, 2]}),
    "grade": Choice(["N87", "N97"], when={"core": "ferrite"}),
}
FEW = CHOKE | {"turns": Integer(1, 2), "gap": Real(0.5, 1, step=0.5, when={"gaps": [1, 2]})}


def at_rest(x):
    """What `f` should get, worked out by hand."""
    gaps = x["gaps"] if x["core"] != "air" else 0
    grade = x["grade"] if x["core"] == "ferrite" else "N87"
    return x | {"gaps": gaps, "gap": x["gap"] if gaps else 0.5, "grade": grade}


def loss(x):
    return (x["turns"] - 3) ** 2 + (x["gap"] - 1.4) ** 2 + (x["core"] != "ferrite") + x["gaps"] / 9


def asked(bounds, count, **options):
    optimizer = kgdet.Optimizer(bounds, seed=0, **options)
    return optimizer.ask(count)


@pytest.mark.slow
def test_a_run_gives_idle_variables_their_rest_and_finds_the_branch(tmp_path):
    result = kgdet.minimize(loss, CHOKE, 35, seed=0, journal=tmp_path / "run.jsonl")
    assert [*map(at_rest, result.X)] == result.X and len({*map(str, result.X)}) == 35
    assert result.x["core"] == "ferrite" and result.fun < 2 / 9 + 0.02
    assert result.x_model == at_rest(result.x_model)
    for again in kgdet.load(tmp_path / "run.jsonl"), pickle.loads(pickle.dumps(result)):
        air = {"core": "air", "turns": 2.0, "gaps": 0, "gap": 0.5, "grade": "N87"}
        mean, _ = again.predict([air, air | {"gaps": 2, "gap": 1.7, "grade": "N97"}])
        assert again.X == result.X and mean[0] == pytest.approx(mean[1], rel=1e-7)


def test_a_small_space_is_used_up_with_no_design_twice():
    values = ["air", "ferrite", "powder"], [1, 2], [0, 1, 2], [0.5, 1.0], ["N87", "N97"]
    designs = {str(at_rest(dict(zip(FEW, x, strict=True)))) for x in itertools.product(*values)}
    result = kgdet.minimize(loss, FEW, 100, seed=0)
    assert sorted(map(str, result.X)) == sorted(designs)
    assert Space(FEW).size == len(designs) == 32


def test_a_batch_has_no_design_twice_and_the_order_of_the_variables_is_free():
    points = asked(dict(reversed(FEW.items())), 20)
    assert points == [*map(at_rest, points)] and len({*map(str, points)}) == 20


def test_a_text_rule_holds_where_it_reads_an_idle_variable():
    points = asked(CHOKE, 30, input_constraints=["gap >= 1.5", "turns <= 4"])
    assert all(
        x["turns"] <= 4 and (x["gap"] >= 1.5 if x["gaps"] else x["gap"] == 0.5) for x in points
    )
    assert {bool(x["gaps"]) for x in points} == {True, False}


def test_so_does_an_equality():
    points = asked(CHOKE, 30, input_constraints=["gap + turns == 3"])
    assert all(x["gap"] + x["turns"] == pytest.approx(3) for x in points if x["gaps"])
    assert max(x["turns"] for x in points if not x["gaps"]) > 3


def test_old_data_may_leave_an_idle_variable_empty_or_at_any_value():
    air = {"core": "air", "turns": 2.0, "gaps": 0, "gap": 0.5, "grade": "N87"}
    rows = [{"core": "air", "turns": 2.0}, air | {"turns": 3.0, "gap": 1.9, "grade": "N97"}]
    for x0 in rows, pd.DataFrame(rows):
        result = kgdet.minimize(loss, CHOKE, 0, x0=x0, y0=[1.0, 2.0])
        assert [air, air | {"turns": 3.0}] == result.X
    with pytest.raises(ValueError, match="gaps"):
        kgdet.minimize(loss, CHOKE, 0, x0=[{"core": "powder", "turns": 2.0}], y0=[1.0])


def test_an_idle_variable_does_not_scatter():
    space = Problem.of(CHOKE | {"gap": Real(0.5, 2, scatter=0.1, when={"gaps": [1, 2]})}).space
    x = {"core": "ferrite", "turns": 2.0, "gaps": 1, "gap": 1.0, "grade": "N87"}
    designs = space.encode([space.point(each, "x") for each in (x, x | {"gaps": 0})])
    moved = space.parts(designs, np.array([[[-1.0], [1.0]]]))
    assert (np.ptp(moved, axis=1).max(axis=1) > 0).tolist() == [True, False]


def test_a_variable_matters_only_through_the_designs_in_which_it_acts():
    bounds = {"way": Choice(["a", "b"]), "x": Real(0, 1), "y": Real(0, 1, when={"way": "b"})}
    result = kgdet.minimize(lambda x: x["x"] + x["y"], bounds, 25, seed=0)
    # Total indices of x + [way is b] y, whose variance is 1/12 + 5/48.
    exact = {"way": 4 / 9, "x": 4 / 9, "y": 2 / 9}
    assert result.importance() == pytest.approx(exact, abs=0.06)


@pytest.mark.parametrize(
    "posing",
    [
        {"objective": "loss", "constraints": ["size <= 3"]},
        {"objective": ["loss", "size"]},
        {"objective": "loss", "cases": {"cold": {"heat": 1.0}, "hot": {"heat": 2.0}}},
        {"objective": "loss", "constraints": ["size <= 3"], "scatter": 0.05},
    ],
    ids=["limits", "front", "cases", "scatter"],
)
@pytest.mark.slow
def test_every_kind_of_goal_follows_it(posing):
    posing, bounds = dict(posing), dict(CHOKE)
    bounds["gap"] = Real(0.5, 2, scatter=posing.pop("scatter", None), when={"gaps": [1, 2]})

    def f(x):
        return {"loss": loss(x) * x.get("heat", 1), "size": x["turns"] + x["gap"]}

    result = kgdet.minimize(f, bounds, 24, seed=0, **posing)
    assert [*map(at_rest, result.X)] == result.X and len({*map(str, result.X)}) == 24


@pytest.mark.parametrize(
    ("when", "says"),
    [
        ({"cor": "air"}, "'cor', which is no variable"),
        ({"core": "iron"}, "'iron', which 'core' never is"),
        ({"core": []}, "never is"),
        ({"gaps": 7}, "7, which 'gaps' never is"),
        ({"turns": 2}, "which is a Real"),
        ("ferrite", "give a dict"),
        ({}, "give a dict"),
        ({"extra": 1}, "goes in a circle"),
    ],
)
def test_a_bad_when_is_refused_before_any_journal_is_made(when, says, tmp_path):
    with pytest.raises((ValueError, TypeError), match=says):
        bounds = CHOKE | {"extra": Integer(0, 3, when=when)}
        kgdet.minimize(loss, bounds, 5, journal=tmp_path / "run.jsonl")
    assert not [*tmp_path.iterdir()]


def test_a_circle_of_two_is_named():
    bounds = {"a": Integer(0, 1, when={"b": 1}), "b": Integer(0, 1, when={"a": 1})}
    with pytest.raises(ValueError, match=r"'[ab]' and '[ab]' goes in a circle"):
        kgdet.Optimizer(bounds)
