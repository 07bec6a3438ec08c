"""The default loop finds optima that are known in closed form."""

import numpy as np
import pytest

from kgdet import Choice, Integer, Optimizer, Real, Strategy, minimize
from kgdet.problems import Branin, Schwefel

SQUARE = [(0, 1)] * 2


def bowl(x):
    return (x[0] - 0.55) ** 2 + (x[1] - 0.3) ** 2


def diverge():
    raise RuntimeError("diverged")


def test_branin_is_solved_in_twenty_evaluations():
    f = Branin()
    regrets = [minimize(f, f.bounds, 20, seed=seed).fun - f.optimum for seed in range(7)]
    assert np.median(regrets) < 0.01


def test_the_search_leaves_a_used_up_basin_for_a_better_one():
    f = Schwefel()
    second_best = np.array([420.97, -302.52]) + np.random.default_rng(0).normal(0, 10, (4, 2))
    results = [minimize(f, f.bounds, 100, x0=second_best, seed=seed) for seed in range(3)]
    assert np.median([result.fun for result in results]) < 1


def test_a_slanted_valley_whose_values_span_decades():
    def valley(x):
        return 1e5 * (x[0] - 2 * x[1] + 0.3) ** 2 + (2 * x[0] + x[1] - 1.4) ** 2

    assert minimize(valley, SQUARE, 40, seed=0).fun < 1e-2


def test_without_a_budget_a_good_point_is_evaluated_on_the_way():
    optimizer = Optimizer(SQUARE, seed=0)
    for _ in range(20):
        x = optimizer.ask()
        optimizer.tell(x, bowl(x))
    assert optimizer.result().fun < 1e-5


@pytest.mark.parametrize("failure", [diverge, lambda: np.nan, lambda: np.inf, lambda: None])
def test_the_search_keeps_out_of_a_failing_region_and_finds_the_optimum_beside_it(failure):
    result = minimize(lambda x: failure() if x[0] > 0.6 else bowl(x), SQUARE, 30, seed=0)
    assert result.fun < 1e-5
    assert [error is not None for error in result.errors] == list(result.X[:, 0] > 0.6)
    # Uniform points would land this deep in the region a third of the time.
    assert (result.X[10:, 0] > 0.67).sum() <= 3
    assert result.x_model == pytest.approx([0.55, 0.3], abs=0.01)


def test_a_huge_penalty_does_not_flatten_the_model():
    with pytest.warns(UserWarning, match="look like a penalty"):
        result = minimize(lambda x: 1e50 if x[1] > 0.7 else bowl(x), SQUARE, 25, seed=0)
    assert result.fun < 1e-5
    assert (result.y == 1e50).any()
    probes = np.random.default_rng(0).uniform(0.2, 0.6, (20, 2))
    np.testing.assert_allclose(result.predict(probes)[0], bowl(probes.T), atol=5e-3)


def test_an_optimum_on_the_constraint():
    result = minimize(lambda x: (x.sum(), 1 - 4 * x.prod()), SQUARE, 25, n_constraints=1, seed=0)
    assert 1 <= result.fun < 1.002
    assert result.x_model == pytest.approx([0.5, 0.5], abs=0.03)


def test_a_start_with_no_feasible_point():
    def f(x):
        return x[0], np.hypot(x[0] - 0.8, x[1] - 0.7) ** 2 - 0.04**2

    result = minimize(f, SQUARE, 28, n_constraints=1, seed=0)
    assert (result.constraint_values[:10] > 0).all()
    assert result.fun == pytest.approx(0.76, abs=0.003)


def test_mixed_variables():
    def f(p):
        material = {"steel": 1.0, "oak": 0.0, "glass": 0.5}[p["material"]]
        return (np.log10(p["size"]) + 2) ** 2 / 4 + (p["count"] - 17) ** 2 / 200 + material

    bounds = {
        "size": Real(1e-5, 1, log=True),
        "count": Integer(1, 50),
        "material": Choice(["steel", "oak", "glass"]),
    }
    best = minimize(f, bounds, 35, seed=0).x
    assert best == {"size": pytest.approx(1e-2, rel=0.05), "count": 17, "material": "oak"}


def test_values_that_overflow_the_model_warn_and_the_run_goes_on():
    values = iter([1.7e308, -1.7e308, 1.6e308, -1.6e308] * 3)
    with pytest.warns(UserWarning, match="could not be fitted"):
        result = minimize(lambda _: next(values), SQUARE, 12, seed=0)
    assert (result.nfev, result.fun) == (12, -1.7e308)


@pytest.mark.parametrize("seed", range(6))
def test_with_no_nugget_rough_values_are_interpolated_and_not_left_to_the_jitter(seed):
    exact = Strategy(nugget=0)
    result = minimize(lambda x: np.sin(1e7 * x[0]), [(0, 1)], 12, seed=seed, strategy=exact)
    np.testing.assert_allclose(result.predict(result.X)[0], result.y, atol=1e-3)
