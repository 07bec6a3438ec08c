import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import norm

from kgdet import Choice, Integer, Optimizer, Real, Stop, load, maximize, minimize

# With these, a part meets the limit if a normal of deviation 0.05 is below a + b - 1.
BOUNDS = {"a": Real(0.2, 1, scatter=0.03), "b": Real(0.2, 1, scatter=0.04)}
LIMITED = {"objective": "cost", "constraints": ["strength >= 1"]}


def plate(x):
    return {"cost": x["a"] ** 2 + x["b"] ** 2, "strength": x["a"] + x["b"]}


def true_share(x, deviation=0.05):
    return norm.cdf((x["a"] + x["b"] - 1) / deviation)


def least_cost(reliability, deviation=0.05):
    return (1 + deviation * norm.ppf(reliability)) ** 2 / 2 + deviation**2


def never(x):
    pytest.fail(f"{x} was run")


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    path = tmp_path_factory.mktemp("tolerances") / "j"
    return minimize(plate, BOUNDS, 24, seed=0, journal=path, **LIMITED), path


@pytest.mark.parametrize("wanted", [0.5, None, 0.999])
def test_the_design_is_the_cheapest_that_is_reliable_enough(wanted):
    result = minimize(plate, BOUNDS, 24, seed=1, reliability=wanted, **LIMITED)
    wanted, (estimate, low, high) = wanted or 0.95, result.reliability
    assert result.success and estimate >= wanted and low <= true_share(result.x) <= high
    assert 0.6 < (1 - true_share(result.x)) / (1 - wanted) < 1.15
    assert result.fun == pytest.approx(plate(result.x)["cost"] + 0.05**2, rel=1e-3)
    assert result.fun < 1.01 * least_cost(wanted)
    assert result.x in result.X and "estimate of the mean" in result.message


def test_a_broad_peak_beats_a_higher_one_that_is_too_narrow_for_the_parts():
    def f(x):
        return 1.3 * np.exp(-(((x[0] - 0.5) / 0.06) ** 2)) + np.exp(-(((x[0] - 1.2) / 0.3) ** 2))

    result = maximize(f, [Real(0.4, 1.6, scatter=0.08)], 30, seed=0, x0=[[0.5]])
    assert result.x[0] == pytest.approx(1.2, abs=0.02) and result.reliability == (1, 1, 1)
    assert result.fun == pytest.approx(1 / np.sqrt(1 + 2 * (0.08 / 0.3) ** 2), rel=0.01)


def test_bounds_steps_and_rules_bind_the_design_and_not_its_parts():
    bounds = {
        "a": Real(0.25, 1, step=0.25, scatter="4%"),
        "b": Real(0.2, 0.9, log=True, scatter=0.01),
    }
    bounds |= {"load": Real(1, 1, scatter="5%"), "n": Integer(1, 2), "m": Choice(["p", "q"])}

    def f(x):
        return {
            "cost": x["a"] + 2 * x["b"] + x["n"] + (x["m"] == "p"),
            "strength": (x["a"] + x["b"]) / x["load"],
        }

    result = minimize(f, bounds, 40, seed=0, input_constraints=["a <= 0.8"], **LIMITED)
    assert result.x | {"b": 0} == {"a": 0.75, "b": 0, "load": 1, "n": 1, "m": "q"}
    z = np.random.default_rng(0).standard_normal((3, 10**6))
    share = np.mean(0.75 * (1 + 0.04 * z[0]) + result.x["b"] + 0.01 * z[1] >= 1 + 0.05 * z[2])
    assert 0.94 < share < 0.97
    loads, a = (np.array([x[name] for x in result.X]) for name in ("load", "a"))
    assert (
        0.8 <= loads.min() < 1 < loads.max() <= 1.2
        and (a % 0.25 != 0).any()
        and a.max() <= 0.75 * 1.16
    )


def test_each_part_must_meet_every_case():
    cases = {"light": {"low": 1.0, "high": 2.0}, "tight": {"low": 0.8, "high": 1.2}}
    limits = {
        "objective": "cost + high",
        "constraints": ["low <= strength <= high"],
        "over": "mean",
    }
    result = minimize(plate, BOUNDS, 30, cases=cases, seed=0, reliability=0.9, **limits)
    total = result.x["a"] + result.x["b"]
    share = norm.cdf((1.2 - total) / 0.05) - norm.cdf((1 - total) / 0.05)
    assert 0.89 < share < 0.92 and result.reliability.low <= share <= result.reliability.high
    assert [result.X[row]["a"] for row in result.cases.values()] == [result.x["a"]] * 2
    assert result.fun == pytest.approx(plate(result.x)["cost"] + 0.05**2 + 1.6, rel=1e-3)


def test_a_part_whose_run_fails_does_not_meet_the_limits():
    def f(x):
        return None if x["a"] < 0.5 else x["a"]

    result = minimize(f, {"a": Real(0.3, 1, scatter=0.05)}, 30, seed=0)
    assert norm.cdf((result.x["a"] - 0.5) / 0.05) > 0.93 and result.x["a"] < 0.8


def test_with_no_design_reliable_enough_x_is_the_most_reliable():
    band = {"objective": "cost", "constraints": ["1 <= strength <= 1.1"]}
    result = minimize(plate, BOUNDS, 26, seed=0, **band)
    assert not result.success and "most reliable" in result.message and np.isfinite(result.fun)
    assert result.reliability.estimate == pytest.approx(2 * norm.cdf(1) - 1, abs=0.03)


def test_a_few_runs_claim_no_more_than_they_support():
    def rough(x):
        return plate(x) | {"strength": 1.1 + 0.3 * np.sin(40 * x["a"]) * np.cos(37 * x["b"])}

    for seed in range(5):
        result = minimize(rough, BOUNDS, 8, seed=seed, **LIMITED)
        assert not result.success and result.reliability.low < 0.7
        assert "No design is known to reach 0.95" in result.message


@pytest.mark.slow
def test_a_solvers_noise_counts_against_the_parts():
    def remeshed(x):
        noise = np.random.default_rng(np.array([x["a"], x["b"]]).view(np.uint64)).standard_normal()
        return plate(x) | {"strength": x["a"] + x["b"] + 0.05 * noise}

    results = [minimize(remeshed, BOUNDS, 50, seed=seed, **LIMITED) for seed in range(3)]
    assert np.median([true_share(each.x, 0.05 * 2**0.5) for each in results]) > 0.94


def test_load_and_a_pickle_give_the_estimate_with_no_torch(done):
    result, path = done
    for twin in (load(path), pickle.loads(pickle.dumps(result))):
        assert (twin.x, twin.fun, twin.reliability) == (result.x, result.fun, result.reliability)
    code = "import kgdet, sys; print(kgdet.load(sys.argv[1]).reliability, 'torch' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert printed.stdout == f"{result.reliability} False\n"


def test_an_estimate_never_outlives_what_it_rests_on(done, tmp_path):
    first, path = done

    def resumed(bounds=BOUNDS, **changes):
        (copy := tmp_path / "j").write_bytes(path.read_bytes())
        result = minimize(never, bounds, 24, journal=copy, **LIMITED | changes)
        assert load(copy).reliability == result.reliability
        return result

    assert resumed().reliability == first.reliability
    stricter = resumed(reliability=0.99)
    assert true_share(stricter.x) > 0.985
    wider = resumed(dict.fromkeys("ab", Real(0.2, 1, scatter=0.05)))
    assert true_share(wider.x, 0.05 * 2**0.5) > 0.94
    harder = resumed(constraints=["strength >= 1.05"])
    assert norm.cdf((harder.x["a"] + harder.x["b"] - 1.05) / 0.05) > 0.94
    nominal = resumed(dict.fromkeys("ab", (0.2, 1)))
    assert nominal.reliability is None and nominal.fun == plate(nominal.x)["cost"] < first.fun


@pytest.mark.parametrize("through", ["journal", "x0"])
def test_scatter_may_be_added_to_a_nominal_run(through, tmp_path):
    first = minimize(
        plate, dict.fromkeys("ab", (0.2, 1)), 16, seed=0, journal=tmp_path / "j", **LIMITED
    )
    how = (
        {"budget": 22, "journal": tmp_path / "j"}
        if through == "journal"
        else {"budget": 6, "x0": first}
    )
    result = minimize(plate, BOUNDS, seed=0, **how, **LIMITED)
    assert true_share(first.x) < 0.6 and len(result.y) == 22
    assert true_share(result.x) > 0.94 and result.fun < 1.01 * least_cost(0.95)


@pytest.mark.slow
def test_a_run_that_is_stopped_at_every_step_resumes_exactly(done, tmp_path):
    for _ in range(24):
        result = minimize(
            plate, BOUNDS, 24, seed=0, journal=tmp_path / "j", callback=lambda _: True, **LIMITED
        )
    assert result.X == done[0].X == minimize(plate, BOUNDS, 24, seed=0, **LIMITED).X
    assert result.reliability == done[0].reliability


@pytest.mark.parametrize(
    "stop", [Stop(target=0.6), Stop(patience=3, tolerance=0.01), Stop(expected_gain=0.01)]
)
def test_a_stop_rule_judges_reliable_designs(stop):
    result = minimize(plate, BOUNDS, 70, seed=0, stop=stop, **LIMITED)
    assert (
        result.message.startswith("Stopped by")
        and result.fun < 0.61
        and true_share(result.x) > 0.94
    )


def test_batches_end_with_a_reliable_design():
    optimizer = Optimizer(BOUNDS, budget=28, seed=0, **LIMITED)
    while batch := optimizer.ask(4):
        for x in batch:
            optimizer.tell(x, plate(x))
    result = optimizer.result()
    assert true_share(result.x) > 0.94 and result.fun < 1.02 * least_cost(0.95)


@pytest.mark.parametrize(
    ("variable", "arguments", "message"),
    [
        (Real(1, 5, scatter=-0.1), {}, "0 or more"),
        (Real(1, 5, scatter="-2%"), {}, "0 or more"),
        (Real(1, 5, scatter="2"), {}, 'such as "2%"'),
        (Real(1, 5, scatter=np.nan), {}, "0 or more"),
        (Real(1, 5, scatter=True), {}, "0 or more"),
        (Real(1, 5, scatter=0.3), {}, "cross 0"),
        (Real(0, 5, scatter=0.01), {}, "cross 0"),
        (Real(-5, -1, scatter="26%"), {}, "cross 0"),
        (Real(1, 5, log=True, scatter=0.25), {}, "cross 0"),
        (Real(1, 5), {"reliability": 0.9}, "nothing scatters"),
        (Real(1, 5, scatter=0), {"reliability": 0.9}, "nothing scatters"),
        (Real(1, 5, scatter=0.1), {"reliability": 95}, "from 0.5 to 0.999"),
        (Real(1, 5, scatter=0.1), {"reliability": 0.9999}, "from 0.5 to 0.999"),
        (Real(1, 5, scatter=0.1), {"objective": ["p", "q"]}, "keep one objective"),
    ],
)
def test_bad_input_is_refused_before_any_run(variable, arguments, message):
    with pytest.raises(ValueError, match=message):
        minimize(never, {"a": variable}, 9, **arguments)
