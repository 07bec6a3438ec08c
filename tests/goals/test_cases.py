import json
import pickle
from collections import Counter

import numpy as np
import pandas
import pytest
from scipy.optimize import least_squares

from kgdet import Choice, Integer, Optimizer, Real, Stop, Strategy, load, maximize, minimize

CASES = {"hot": {"t": 1.0, "v": 1}, "cold": {"t": -1.0, "v": 3}, "room": {"t": 0.2, "v": 2}}
BOUNDS = {"a": (-1, 1), "b": (-1, 1)}
LIMITED = {"objective": "cost", "constraints": ["gain >= 0.6"]}
GRID = dict(zip("ab", np.meshgrid(*[np.linspace(-1, 1, 801)] * 2), strict=True))


def cost(x):
    return (x["a"] - 0.3 * x["t"]) ** 2 + (x["b"] - 0.2 * x["v"]) ** 2 + 0.1 * x["v"]


def gain(x):
    return x["a"] + x["b"] - 0.1 * x["t"] ** 2


def circuit(x):
    return {"cost": cost(x), "gain": gain(x)}


def each(f, x, cases=CASES):
    return np.array([f(x | values) for values in cases.values()])


def best_limited(cases=CASES):
    return each(cost, GRID, cases).max(0)[each(gain, GRID, cases).min(0) >= 0.6].min()


def assert_was_run_in_every_case(result, cases=CASES):
    assert [*result.cases] == [*cases]
    for name, row in result.cases.items():
        assert result.X[row] == result.x | cases[name] | {"case": name}


def never(x):
    pytest.fail(f"{x} was run")


@pytest.fixture(scope="module")
def limited():
    return minimize(circuit, BOUNDS, 30, cases=CASES, seed=0, **LIMITED)


@pytest.mark.parametrize(
    ("over", "reduce"),
    [
        ("worst", lambda y: y.max(0)),
        ("mean", lambda y: y.mean(0)),
        ("sum", lambda y: y.sum(0)),
        ({"room": 0, "hot": 3, "cold": 0.5}, lambda y: 3 * y[0] + 0.5 * y[1]),
    ],
)
def test_the_answer_is_the_true_value_of_over_and_near_the_best_of_a_grid(over, reduce):
    result = minimize(cost, BOUNDS, 30, cases=CASES, over=over, seed=0)
    assert_was_run_in_every_case(result)
    assert result.fun == pytest.approx(reduce(each(cost, result.x)), rel=1e-14)
    assert result.fun < 1.01 * reduce(each(cost, GRID)).min()
    assert result.predict(result.x)[0] == pytest.approx(result.fun, rel=1e-3)


def test_the_worst_case_of_a_maximum_is_the_least():
    result = maximize(lambda x: -cost(x), BOUNDS, 30, cases=CASES, seed=0)
    assert result.fun == -each(cost, result.x).max() > -1.01 * each(cost, GRID).max(0).min()


def test_limits_hold_in_every_case_and_most_designs_have_one_run(limited):
    assert each(gain, limited.x).min() >= 0.6 and limited.fun < 1.01 * best_limited()
    counts = Counter((x["a"], x["b"]) for x in limited.X)
    assert np.mean([count == 1 for count in counts.values()]) > 0.6
    assert limited.pareto.tolist() == [*limited.cases.values()] and limited.reliability is None


def test_plain_results_take_n_constraints():
    result = minimize(
        lambda x: (cost(x), 0.6 - gain(x)), BOUNDS, 30, cases=CASES, n_constraints=1, seed=1
    )
    assert each(gain, result.x).min() >= 0.6 and result.fun < 1.02 * best_limited()


def test_a_result_has_a_row_for_each_call_and_predicts_designs_or_cases(limited):
    frame = limited.to_frame()
    assert [*frame][:3] == ["a", "b", "case"] and len(frame) == len(limited.y) == 30
    assert limited.y.tolist() == [*map(cost, limited.X)] == limited.outputs["cost"].tolist()
    x = {"a": 0.1, "b": 0.5}
    assert limited.predict(x)[0] == pytest.approx(each(cost, x).max(), abs=0.01)
    runs = [x | {"case": name} for name in CASES]
    assert limited.predict(runs)[0] == pytest.approx(each(cost, x), abs=0.02)
    assert limited.predict(pandas.DataFrame(runs), "gain")[0] == pytest.approx(
        each(gain, x), abs=0.02
    )
    with pytest.raises(ValueError, match="give each point a case"):
        limited.predict(x, "gain")
    assert [*limited.importance()] == [*limited.x_model] == ["a", "b"]
    assert 0 <= limited.expected_gain < 0.02
    assert limited.to_botorch().train_inputs[0].shape[-1] == 4
    twin = pickle.loads(pickle.dumps(limited))
    assert (twin.x, twin.fun, twin.cases, twin.X) == (
        limited.x,
        limited.fun,
        limited.cases,
        limited.X,
    )


def test_f_gets_its_own_copy_of_the_values_as_they_were_given():
    cases = {n: {"list": [1, 2], "array": np.ones(2), "text": n * 2, "n": 3} for n in "pq"}
    seen = []

    def f(x):
        seen.append(
            {k: type(v) for k, v in x.items()} | {"all": (*x["list"], *x["array"], x["text"])}
        )
        x["list"].clear(), x["array"].fill(0)
        return x["a"]

    minimize(f, {"a": (0, 1)}, 4, cases=cases, seed=0)
    kinds = {"a": float, "list": list, "array": np.ndarray, "text": str, "n": int, "case": str}
    assert all(x.pop("all")[:4] == (1, 2, 1, 1) and x == kinds for x in seen)


def test_cases_that_are_only_names_and_far_apart_in_size_are_no_penalty():
    sizes = {"small": 1.0, "large": 1e7}

    def f(x):
        return sizes[x["case"]] * (1 + (x["a"] - 0.3) ** 2)

    assert minimize(f, {"a": (0, 1)}, 20, cases=[*sizes], seed=0).fun < 1.002e7


def decay(x):
    return {"y": x["size"] * np.exp(-x["rate"] * np.asarray(x["times"])) + x["offset"]}


def measurements(gap=False):
    found, rng = {}, np.random.default_rng(0)
    for count in (4, 7, 12):
        test = {"times": np.linspace(0, count / 4, count), "offset": count / 10}
        clean = decay(test | {"size": 2, "rate": 0.7})["y"]
        found[f"n{count}"] = test | {"measured": clean + 0.05 * rng.standard_normal(count)}
    found["n7"]["measured"][2] *= np.nan if gap else 1
    return found


FIT = {"objective": "sum((y - measured)**2)", "over": "sum"}
UNKNOWNS = {"size": (0.5, 4), "rate": (0.1, 2)}


@pytest.mark.filterwarnings("ignore:The measurements have gaps.*1 in 'measured'")
@pytest.mark.parametrize("gap", [False, True])
def test_a_calibration_to_tests_of_different_lengths_ends_where_least_squares_does(gap, tmp_path):
    cases = measurements(gap)

    def residuals(z):
        x = dict(zip(UNKNOWNS, z, strict=True))
        return np.nan_to_num(np.hstack([decay(x | t)["y"] - t["measured"] for t in cases.values()]))

    result = minimize(decay, UNKNOWNS, 33, cases=cases, seed=0, journal=tmp_path / "j", **FIT)
    assert result.fun == pytest.approx(2 * least_squares(residuals, [1, 1]).cost, rel=0.02)
    assert not any(result.errors) and load(tmp_path / "j").fun == result.fun
    lengths = np.isfinite(result.outputs["y"]).sum(axis=1)
    assert lengths.tolist() == [len(x["times"]) for x in result.X]
    np.testing.assert_allclose(
        result.predict(result.X[:6], "y")[0], result.outputs["y"][:6], atol=1e-2
    )
    frame = result.to_frame()
    again = minimize(decay, UNKNOWNS, 0, cases=cases, x0=frame, y0=frame, **FIT)
    assert (again.x, again.fun) == (result.x, result.fun)


def test_a_function_as_the_objective_gets_the_case():
    def objective(o):
        return np.abs(o["y"] - o["measured"]).max() * {"n4": 2}.get(o["case"], 1)

    result = minimize(decay, UNKNOWNS, 16, cases=measurements(), objective=objective, seed=0)
    assert result.fun == max(
        objective(result.X[row] | decay(result.X[row])) for row in result.cases.values()
    )


def test_a_design_that_fails_in_one_case_is_never_the_answer():
    def f(x):
        return None if x["case"] == "room" and x["b"] > 0.3 else cost(x)

    result = minimize(f, BOUNDS, 45, cases=CASES, seed=0)
    assert (
        result.x["b"] <= 0.3 and result.fun < 1.5 * each(cost, GRID).max(0)[GRID["b"] <= 0.3].min()
    )


def test_a_case_that_never_works_is_named():
    result = minimize(lambda x: None if x["t"] < 0 else 1.0, BOUNDS, 12, cases=CASES, seed=0)
    assert not result.success and result.cases == {} and "in the case 'cold'" in result.message


def test_limits_that_each_case_meets_alone_are_not_called_feasible():
    limit = {"objective": "cost", "constraints": ["abs(a - 0.8 * t) <= 0.3"]}
    result = minimize(circuit, BOUNDS, 20, cases=CASES, seed=0, **limit)
    assert (result.constraint_values <= 0).any()
    assert result.x is None and not result.success and "every case" in result.message


@pytest.mark.slow
def test_a_limit_that_only_one_of_many_names_has_is_found_in_time():
    def f(x):
        return {
            "cost": x["a"] + x["b"],
            "room": x["a"] - (0.5 if x["case"] == "f" else -2) * x["b"] ** 2 + 0.5,
        }

    for seed in range(4):
        limits = {"objective": "cost", "constraints": ["room >= 0"], "seed": seed}
        result = minimize(f, BOUNDS, 56, cases=[*"abcdefgh"], **limits)
        assert result.success and result.fun < -0.9  # the best is -1, at (0, -1)


def test_every_kind_of_variable_and_the_rules_hold_in_each_run():
    bounds = {
        "a": Real(-1, 1, step=0.25),
        "n": Integer(1, 4),
        "m": Choice(["x", "y"]),
        "b": (0.01, 1),
    }

    def f(x):
        return cost(x) + (x["n"] - 2) ** 2 + (x["m"] == "x")

    rules = ["a + b <= 0.4", lambda x: set(x) == set(bounds)]
    result = minimize(f, bounds, 42, cases=CASES, input_constraints=rules, seed=0)
    assert all(x["a"] + x["b"] <= 0.4 + 1e-12 and x["a"] % 0.25 == 0 for x in result.X)
    assert (result.x["n"], result.x["m"]) == (2, "y")
    assert_was_run_in_every_case(result)


def test_a_finite_space_is_used_up_case_by_case():
    result = minimize(
        lambda x: (x["n"] - x["v"]) ** 2, {"n": Integer(1, 3)}, 20, cases=CASES, seed=0
    )
    assert (result.nfev, result.x, result.fun) == (9, {"n": 2}, 1) and "used up" in result.message


@pytest.mark.parametrize("budget", range(3, 12))
def test_any_budget_that_can_have_an_answer_has_one(budget):
    assert_was_run_in_every_case(minimize(cost, BOUNDS, budget, cases=CASES, seed=budget))


@pytest.mark.parametrize(
    "strategy",
    [Strategy.paper(), Strategy(hyperparameters="slice", num_samples=10), Strategy(n_initial=50)],
)
def test_other_strategies_end_with_an_answer(strategy):
    assert_was_run_in_every_case(
        minimize(circuit, BOUNDS, 17, cases=CASES, strategy=strategy, seed=0, objective="cost")
    )


def test_a_run_with_no_budget_has_an_answer_early_and_improves_it():
    optimizer, values = Optimizer(BOUNDS, cases=CASES, seed=0, **LIMITED), []
    for _ in range(2):
        for _ in range(19):
            optimizer.tell(x := optimizer.ask(), circuit(x))
        values.append(optimizer.result().fun)
    assert values[1] <= values[0] and values[1] < 1.01 * best_limited()


@pytest.mark.parametrize("size", [2, 5, 12])
def test_batches_end_with_a_feasible_answer_even_if_they_are_told_rounded(size):
    optimizer = Optimizer(BOUNDS, budget=48, cases=CASES, seed=0, **LIMITED)
    while batch := optimizer.ask(size):
        for x in reversed(batch):
            x |= {name: round(x[name], 5) for name in BOUNDS}
            optimizer.tell(x, circuit(x))
    result = optimizer.result()
    assert each(gain, result.x).min() >= 0.6 and result.fun < 1.1 * best_limited()


@pytest.mark.parametrize(
    "stop", [Stop(target=0.52), Stop(patience=2, tolerance=0.01), Stop(expected_gain=0.01)]
)
def test_a_stop_rule_judges_whole_designs(stop):
    result = minimize(circuit, BOUNDS, 90, cases=CASES, seed=0, stop=stop, **LIMITED)
    assert result.message.startswith("Stopped by") and result.nfev < 60
    assert result.fun < 0.52 and each(gain, result.x).min() >= 0.6


def test_a_design_in_x0_is_run_in_every_case_unless_it_names_one():
    design = {"a": 0.5, "b": 0.25}
    assert minimize(cost, BOUNDS, 3, cases=CASES, x0=design).x == design
    first = minimize(cost, BOUNDS, 4, cases=CASES, x0=[design | {"case": "cold"}]).X[0]
    assert first == design | CASES["cold"] | {"case": "cold"}


@pytest.mark.slow
def test_a_run_that_is_stopped_at_every_step_resumes_exactly(limited, tmp_path):
    for _ in range(30):
        arguments = {"cases": CASES, "journal": tmp_path / "j", "callback": lambda _: True}
        result = minimize(circuit, BOUNDS, 30, seed=0, **arguments, **LIMITED)
    assert result.X == limited.X and load(tmp_path / "j").cases == limited.cases


def test_resuming_with_other_cases_reuses_only_those_that_are_unchanged(tmp_path):
    def run(budget, cases, **more):
        return minimize(cost, BOUNDS, budget, cases=cases, journal=tmp_path / "j", seed=0, **more)

    first = run(24, CASES)
    assert run(24, CASES, over="sum").fun == pytest.approx(
        min(
            each(cost, {n: x[n] for n in BOUNDS}).sum()
            for x in first.X
            if sum((y["a"], y["b"]) == (x["a"], x["b"]) for y in first.X) == 3
        )
    )
    more = CASES | {"damp": {"t": 0.5, "v": 4}}
    assert not (waiting := run(24, more)).success and "budget of 25" in waiting.message
    assert_was_run_in_every_case(run(25, more), more)
    other = {"hot": {"t": 1.5, "v": 1}, "damp": more["damp"]}
    assert run(25, other).x is None
    result = run(36, other)
    assert (
        result.fun
        == each(cost, result.x, other).max()
        < 1.02 * each(cost, GRID, other).max(0).min()
    )
    assert result.X[:24] == first.X and load(tmp_path / "j").X == result.X
    assert {"hot", "hot (earlier)", "cold (earlier)", "damp"} < {*result.to_frame()["case"]}
    assert run(36, CASES).fun <= first.fun  # they come back
    frame = result.to_frame()
    assert minimize(cost, BOUNDS, 0, cases=other, x0=frame, y0=frame).fun == result.fun
    carried = minimize(cost, BOUNDS, 3, cases=CASES, x0=result, journal=tmp_path / "k")
    assert carried.fun <= first.fun and carried.X[:36] == result.X == load(tmp_path / "k").X[:36]


def test_a_point_that_was_open_in_a_case_that_changed_is_not_told_as_the_new_one(tmp_path):
    arguments = {"journal": tmp_path / "j", "seed": 0}
    with Optimizer(BOUNDS, cases={"hot": {"t": 1, "v": 1}}, **arguments) as optimizer:
        x = optimizer.ask()
    with Optimizer(BOUNDS, cases={"hot": {"t": 2, "v": 1}}, **arguments) as optimizer:
        assert optimizer.pending == []
        optimizer.tell(x, 1.0)
        assert optimizer.result().x is None and optimizer.ask()["t"] == 2
        with pytest.raises(ValueError, match="'t' in x is 3, but the case 'hot' has 2"):
            optimizer.tell(x | {"t": 3}, 1.0)
    assert [x] == load(tmp_path / "j").X


@pytest.mark.parametrize(
    ("before", "now"), [(None, CASES), (CASES, None), ({"hot": {"t": 1}}, CASES)]
)
def test_runs_with_other_keys_are_refused_with_the_steps_that_bring_them_in(before, now, tmp_path):
    old = minimize(lambda x: x["a"], BOUNDS, 3, cases=before, journal=(path := tmp_path / "j"))
    text = path.read_text()
    for how in ({"journal": path}, {"x0": old}):
        with pytest.raises(ValueError, match=r"to_frame\(\).*both x0 and y0"):
            minimize(lambda x: x["a"], BOUNDS, 6, cases=now, **how)
    assert path.read_text() == text
    frame = load(path).to_frame().assign(case="hot")
    assert len(minimize(lambda x: x["a"], BOUNDS, 3, cases=now, x0=frame, y0=frame).y) == 6


def test_old_data_must_name_a_case_and_agree_with_its_values():
    frame = pandas.DataFrame({"a": [0.0], "b": [0.0], "Case": [" HOT"], "t": [1.0], "y": [2.0]})
    assert minimize(cost, BOUNDS, 2, cases=CASES, x0=frame, y0=frame).x == {"a": 0, "b": 0}
    for wrong, message in (
        (frame.assign(t=0.9), "has 1.0"),
        (frame.assign(Case="warm"), "give one of"),
        (frame.drop(columns="Case"), r"lacks \['case'\]"),
    ):
        with pytest.raises(ValueError, match=message):
            minimize(cost, BOUNDS, 3, cases=CASES, x0=wrong, y0=wrong["y"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cases": {"p": {"t": 1}, "q": {"u": 1}}}, "same keys"),
        ({"cases": {"p": {"a": 1}}}, "both a variable and a key"),
        ({"cases": {"p": {"Case": 1}}}, "rename it"),
        ({"bounds": {"case": (0, 1)}}, "rename it"),
        ({"bounds": [(0, 1)]}, "dict of names"),
        ({"budget": 2}, "each of the 3 cases"),
        ({"cases": []}, "give 1 to 100"),
        ({"cases": [*map(str, range(101))]}, "give 1 to 100"),
        ({"cases": "hot"}, "list of names"),
        ({"cases": ["p", "p"]}, "twice"),
        ({"cases": [1, 2]}, "text for its name"),
        ({"cases": {"p": 85}}, "dict of named values"),
        ({"cases": {"p": {"t": np.nan}}}, "finite number"),
        ({"cases": {"p": {"t": None}}}, "finite number"),
        ({"cases": {"p": {"t": [[1], [2, 3]]}}}, "finite number"),
        ({"cases": {"p": {"t": "x"}}, "objective": "y * t"}, "arithmetic on 't'"),
        ({"over": "max"}, '"worst", "mean"'),
        ({"over": {"hot": 1, "cold": 1}}, "no number for the case 'room'"),
        ({"over": dict.fromkeys([*CASES, "warm"], 1)}, "'warm'"),
        ({"over": dict.fromkeys(CASES, 0)}, "all 0"),
        ({"cases": None, "over": "mean"}, "no cases"),
        ({"objective": ["cost", "gain"]}, "keep one objective"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message, tmp_path):
    given = {"bounds": BOUNDS, "budget": 9, "cases": CASES, "journal": tmp_path / "j"} | arguments
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(never, **given)
    assert not (tmp_path / "j").exists()


def test_a_journal_names_each_runs_case_and_refuses_a_damaged_one(tmp_path):
    minimize(cost, BOUNDS, 3, cases=CASES, journal=(path := tmp_path / "j"))
    header, *events = map(json.loads, path.read_text().splitlines())
    assert header["cases"][0] == {"name": "hot", "values": CASES["hot"]}
    assert {event["x"]["case"] for event in events} == {*CASES}
    path.write_text(path.read_text().replace('"values"', '"vals"', 1))
    with pytest.raises(ValueError, match="line 1: 'values' is missing"):
        load(path)
