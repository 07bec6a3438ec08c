import pandas as pd
import pytest

import kgdet
from kgdet import Choice, Integer, Real

BOUNDS = {"a": Real(1, 2), "n": Integer(1, 4), "metal": Choice(["tin", "lead", "zinc"])}


def f(x):
    return (x["a"] - 3) ** 2 + (x["n"] - 2) ** 2 + (x["metal"] != "lead")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("first") / "run.jsonl"
    return kgdet.minimize(f, BOUNDS, 20, journal=path, seed=0), path.read_bytes()


@pytest.fixture
def journal(first, tmp_path):
    (tmp_path / "run.jsonl").write_bytes(first[1])
    return tmp_path / "run.jsonl"


def resumed(journal, budget, **changes):
    with pytest.warns(UserWarning, match="The variables have changed") as caught:
        result = kgdet.minimize(f, BOUNDS | changes, budget, journal=journal)
    assert len(caught) == 1 and all(repr(name) in str(caught[0].message) for name in changes)
    return result


def test_the_message_names_a_bound_that_the_model_would_go_past(first, journal):
    for result in first[0], kgdet.load(journal):
        assert result.x["a"] == 2 and "the upper bound of 'a'" in result.message
        assert "'n'" not in result.message


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [("(a - 2)**2 + b**2", []), ("(a - 1.5)**2 + b**2", []), ("b**2 - a", ["2 * a <= 4"])],
    ids=["level there", "inside", "held by a limit too"],
)
def test_and_no_other(objective, constraints):
    def outputs(x):
        return {"y": eval(objective, dict(x)), "g": 2 * x["a"]}

    limits = ["g <= 4"] * len(constraints)
    bounds = {"a": (1, 2), "b": (-1, 1)}
    result = kgdet.minimize(outputs, bounds, 18, objective="y", constraints=limits, seed=0)
    assert "lies on" not in result.message


def test_wider_bounds_go_on_from_the_old_results(first, journal):
    result = resumed(journal, 32, a=Real(1, 4))
    assert result.nfev == 32 and result.X[:20] == first[0].X and result.fun < 0.01
    assert "lies on" not in result.message and kgdet.load(journal).X == result.X
    # The change is told once.
    assert kgdet.minimize(f, BOUNDS | {"a": Real(1, 4)}, 32, journal=journal).x == result.x


@pytest.mark.parametrize(
    ("changes", "holds"),
    [
        ({"a": Real(1, 1.5)}, lambda x: x["a"] <= 1.5),
        ({"a": Real(1.25, 1.25)}, lambda x: x["a"] == 1.25),
        ({"a": Real(1, 1.9, step=0.3)}, lambda x: x["a"] in (1, 1.3, 1.6, 1.9)),
        ({"a": Real(0.1, 1.8, log=True)}, lambda x: x["a"] <= 1.8),
        ({"n": Integer(3, 9, step=3)}, lambda x: x["n"] % 3 == 0),
        ({"n": Choice([3, 5], ordered=True)}, lambda x: x["n"] in (3, 5)),
        ({"metal": Choice(["zinc", "gold", "tin"])}, lambda x: x["metal"] != "lead"),
    ],
)
def test_old_results_outside_count_and_stay_but_are_never_the_answer(
    first, journal, changes, holds
):
    result = resumed(journal, 24, **changes)
    for each in result, kgdet.load(journal):
        assert each.nfev == 24 and each.X[:20] == first[0].X
        assert all(map(holds, [*each.X[20:], each.x]))
    back = resumed_as_at_first(journal)
    assert back.X == result.X and back.fun <= first[0].fun


def resumed_as_at_first(journal):
    with pytest.warns(UserWarning, match="The variables have changed"):
        return kgdet.minimize(f, BOUNDS, 24, journal=journal)


def test_a_new_when_leaves_the_old_results_as_they_were_run(first, journal):
    result = resumed(journal, 24, n=Integer(1, 4, when={"metal": "tin"}))
    assert result.X[:20] == first[0].X and result.fun <= first[0].fun
    assert all(x["metal"] == "tin" or x["n"] == 1 for x in result.X[20:])


def test_results_outside_inform_the_model(journal):
    result = resumed(journal, 20, a=Real(1.01, 1.02))
    x = {"a": 1.015, "n": 2, "metal": "lead"}
    assert result.x is None and result.predict([x])[0] == pytest.approx([f(x)], rel=0.2)


def test_results_of_an_option_that_is_gone_are_only_kept(first, journal):
    frame = resumed(journal, 20, metal=Choice(["zinc", "tin"])).to_frame()
    assert [*frame.aside.notna()] == [x["metal"] == "lead" for x in first[0].X]
    assert [*frame.y] == [*first[0].y]


def test_open_points_outside_are_cancelled(journal):
    with kgdet.Optimizer({"a": (0, 1)}, journal=journal.with_name("b.jsonl"), seed=0) as optimizer:
        points = optimizer.ask(4)
    with pytest.warns(UserWarning, match="changed"):
        result = kgdet.minimize(
            lambda x: x["a"], {"a": (0, 0.5)}, 4, journal=journal.with_name("b.jsonl")
        )
    inside = [x for x in points if x["a"] <= 0.5]
    assert 0 < len(inside) < 4 and result.X[: len(inside)] == inside
    assert all(x["a"] <= 0.5 for x in result.X)


@pytest.mark.parametrize(
    ("bounds", "says"),
    [
        (BOUNDS | {"b": Real(0, 1)}, "this call has the variable 'b'.*add a column"),
        ({"a": Real(1, 2), "n": Integer(1, 4)}, "the journal has the variable 'metal'"),
        (BOUNDS | {"metal": Real(0, 1)}, "is now a range"),
    ],
)
def test_other_variables_are_refused_and_the_journal_stays(first, journal, bounds, says):
    with pytest.raises(ValueError, match=says):
        kgdet.minimize(f, bounds, 25, journal=journal)
    assert journal.read_bytes() == first[1]


def test_the_steps_in_that_refusal_bring_the_runs_in(first, journal):
    frame: pd.DataFrame = kgdet.load(journal).to_frame().assign(b=0.5)
    result = kgdet.minimize(f, BOUNDS | {"b": Real(0, 1)}, 0, x0=frame, y0=frame)
    assert result.x == first[0].x | {"b": 0.5} and len(result.X) == 20
