import pickle
import subprocess
import sys

import numpy as np
import pytest

from kgdet import Choice, Integer, Optimizer, Real, load, maximize, minimize
from kgdet.loop.result import final_model_of

BOUNDS = {"a": (0.5, 4), "b": (0.5, 4)}
# The least of a² + b² with a + b ≥ c is c² / 2, so each unit of that limit costs c.
LIMITS = {"objective": "cost", "constraints": ["strength >= 3", "max(field[1:]) <= 50"]}


def plate(x):
    a, b = x["a"], x["b"]
    return {"cost": a**2 + b**2, "strength": a + b, "field": a * np.array([99, 2, 5, 3])}


def column(result, key):
    return [each[key] for each in result.margins]


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    path = tmp_path_factory.mktemp("margins") / "j"
    return minimize(plate, BOUNDS, 22, seed=0, journal=path, **LIMITS), path


def test_each_limit_has_its_room_its_place_and_its_price(done):
    result, (tight, loose) = done[0], done[0].margins
    assert tight == {
        "limit": "strength >= 3",
        "margin": plate(result.x)["strength"] - 3,
        "element": None,
        "case": None,
        "price": pytest.approx(3, rel=0.02),
    }
    assert (loose["margin"], loose["element"], loose["price"]) == (50 - 5 * result.x["a"], 2, 0)
    assert "\n  governed by: strength >= 3\n" in repr(result)
    assert pickle.loads(pickle.dumps(result)).margins == result.margins


def test_a_journal_keeps_the_prices_until_what_they_rest_on_changes(done, tmp_path):
    result, path = done
    code = (
        "import kgdet, sys; print(r := kgdet.load(sys.argv[1]), r.margins, 'torch' in sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True).stdout
    assert "governed by: strength" in out and out.endswith(f"{result.margins} False\n")
    (copy := tmp_path / "j").write_bytes(path.read_bytes())
    minimize(plate, BOUNDS, 22, journal=copy, **LIMITS | {"objective": "2 * cost"})
    assert column(load(copy), "price") == [pytest.approx(6, rel=0.02), 0]


def test_plain_results_and_a_maximum_have_prices_that_are_gains():
    def f(x):
        return -(x[0] ** 2) - x[1] ** 2, 3 - x.sum(), 1.8 - x[0], x[1] - 9

    result = maximize(f, [(0.5, 4)] * 2, 25, n_constraints=3, seed=0)
    assert column(result, "limit") == ["g1", "g2", "g3"]
    assert column(result, "price") == pytest.approx([2.4, 1.2, 0], rel=0.05)


def test_of_two_limits_that_coincide_neither_gains_alone():
    result = minimize(
        plate,
        BOUNDS,
        20,
        objective="cost",
        constraints=["strength >= 3", "2 * strength >= 6"],
        seed=0,
    )
    assert column(result, "price") == [0, 0]


def test_cases_name_the_tightest_and_scatter_has_a_price_with_room_left():
    cases = {"light": {"load": 2}, "heavy": {"load": 3}}
    limit = {"objective": "cost", "constraints": ["strength >= load"], "cases": cases, "seed": 0}
    (margin,) = minimize(plate, BOUNDS, 26, **limit).margins
    assert (margin["case"], margin["price"]) == ("heavy", pytest.approx(3, rel=0.03))
    result = minimize(plate, BOUNDS | {"a": Real(0.5, 4, scatter=0.1)}, 28, **limit)
    assert column(result, "margin") == [pytest.approx(0.167, abs=0.01)]
    assert column(result, "price") == [pytest.approx(3.167, rel=0.03)]
    assert "governed by: strength >= load (case heavy)" in repr(result)


@pytest.mark.parametrize(
    ("limit", "element"),
    [
        ("grid <= 9", (1, 0)),
        ("abs(grid[0] - 5) <= 9", (0, 2)),
        ("-3 <= line <= 9", 1),
        ("line[2] <= 9", 2),
        ("sum(line) <= 9", None),
        ("flat <= 9", 0),
        (lambda o: o["line"][::-1] - 9, 3),
        (lambda o: int(o["line"].max()) - 9, None),
    ],
)
def test_the_element_is_an_index_into_the_output(limit, element):
    optimizer = Optimizer(BOUNDS, objective="a", constraints=[limit])
    outputs = {"grid": [[1, 2, 0], [8, 3, 4]], "line": [0, -2.5, 1, 2], "flat": [1, 1, 1]}
    optimizer.tell({"a": 1, "b": 1}, outputs)
    assert column(optimizer.result(), "element") == [element]


def test_with_nothing_feasible_the_margins_are_at_the_least_violation():
    result = minimize(plate, BOUNDS, 6, objective="cost", constraints=["strength >= 9"], seed=0)
    assert column(result, "margin") == [result.outputs["strength"].max() - 9]
    assert np.isnan(column(result, "price")).all() and "governed" not in repr(result)
    assert minimize(lambda x: None, BOUNDS, 2, n_constraints=1).margins == []


def test_a_price_is_nan_where_the_model_cannot_tell_or_it_has_no_meaning():
    def rough(x):
        return plate(x) | {"strength": x["a"] + x["b"] + np.sin(30 * x["a"]) * np.cos(23 * x["b"])}

    limit = {"objective": "cost", "constraints": ["strength >= 3"]}
    prices = [column(minimize(rough, BOUNDS, 8, seed=seed, **limit), "price") for seed in range(5)]
    assert np.isnan(prices).sum() >= 4
    front = minimize(plate, BOUNDS, 12, **limit | {"objective": ["a", "b"]})
    steps = minimize(plate, {"a": Integer(1, 3), "b": Choice([1, 2])}, 6, **limit)
    for result in (front, steps):
        assert np.isnan(column(result, "price")).all() and column(result, "margin")[0] >= 0


def test_a_hundred_limits_share_one_model_and_keep_their_own_prices():
    angles = np.linspace(0, np.pi / 2, 101)

    def f(x):  # the limits are tangents of a circle, each in units of its own
        return -x[0] - x[1], *(1 + np.arange(101)) * (
            np.cos(angles) * x[0] + np.sin(angles) * x[1] - 1
        )

    result = minimize(f, [(0, 2)] * 2, 20, n_constraints=101, seed=0)
    assert result.fun == pytest.approx(-(2**0.5), rel=1e-3)
    assert len(final_model_of(result).surrogate.fitter.processes) == 2
    assert np.argmin(np.divide(column(result, "margin"), 1 + np.arange(101))) in range(48, 53)
    assert not np.any(column(result, "price")[:45])


def test_the_indices_of_an_array_sum_its_elements_variances():
    def f(x):
        return {
            "cost": x["a"],
            "field": np.array([2 * x["a"], x["b"], x["b"], 7]),
            "other": x["b"] ** 2,
        }

    result = minimize(f, BOUNDS, 14, objective="cost", seed=0)
    assert result.importance("field") == pytest.approx({"a": 4 / 6, "b": 2 / 6}, abs=0.02)
    assert result.importance("other") == pytest.approx({"a": 0, "b": 1}, abs=0.02)
    with pytest.raises(ValueError, match="give one of"):
        result.importance("stress")


@pytest.mark.parametrize("round_off", [1e-11, 1e-6])
def test_round_off_in_an_element_that_should_be_zero_leaves_the_model_whole(round_off):
    def f(x):
        return {
            "mass": x[0] + x[1],
            "stress": [100 / x[0], 50 / x[1], round_off * np.sin(1e9 * x[0])],
        }

    rng = np.random.default_rng(0)
    X = np.vstack(
        [
            rng.uniform(0.5, 3, (20, 2)),
            [2, 1] + np.geomspace(1e-5, 0.1, 12)[:, None] * rng.random((12, 2)),
        ]
    )
    result = minimize(
        f, [(0.5, 3)] * 2, 0, x0=X, y0=[*map(f, X)], objective="mass", constraints=["stress <= 50"]
    )
    assert result.predict([[2.2, 1.2]], "stress")[0][0, :2] == pytest.approx(
        [100 / 2.2, 50 / 1.2], rel=0.01
    )
    assert column(result, "price") == [pytest.approx(3 / 50, rel=0.05)]
