"""A run's model claims no more than it knows."""

import numpy as np
import pytest

from benchmarks.common.harness import latin_hypercube
from benchmarks.problems import smooth_problems
from kgdet import Optimizer, minimize

IGNITION = smooth_problems.REPORTED["ignition-3"]
CUBE = [(0.0, 1.0)] * 3


@pytest.mark.parametrize("problem", ["borehole-8", "heat-sink-4", "isolator-3"])
def test_two_deviations_cover_most_of_the_box_and_are_not_far_wider_than_that_needs(problem):
    task, errors = smooth_problems.REPORTED[problem], []
    probes = latin_hypercube(task.bounds, 0, 200)
    for seed in range(3):
        result = minimize(task.model, task.bounds, 40, objective=task.objective, seed=seed)
        mean, deviation = result.predict(probes)
        errors.append(np.abs(mean - [*map(task.smooth, probes)]) / (2 * deviation))
    assert np.mean(np.array(errors) <= 1) > 0.8 and np.quantile(errors, 0.92) > 0.3


@pytest.mark.parametrize(("objective", "gain"), [("tau", 1), ("-1000 * tau", -1000)])
def test_an_output_that_is_the_objective_has_its_model(objective, gain):
    def f(x):
        return {"tau": IGNITION.model(x)}

    result = minimize(f, IGNITION.bounds, 25, objective=objective, seed=0)
    probes = latin_hypercube(IGNITION.bounds, 1, 50)
    mean, deviation = result.predict(probes, "tau")
    np.testing.assert_allclose(
        result.predict(probes), [gain * mean, abs(gain) * deviation], rtol=1e-6
    )


def test_an_unused_output_over_decades_is_warped_in_the_likelier_direction():
    def f(x):
        return {"cost": x[0], "tau": IGNITION.model(x), "lead": -IGNITION.model(x)}

    X, probes = (latin_hypercube(IGNITION.bounds, seed, 40) for seed in (0, 1))
    result = minimize(f, IGNITION.bounds, 40, x0=X, objective="cost")
    for name, sign in (("tau", 1), ("lead", -1)):
        ratios = sign * result.predict(probes, name)[0] / [*map(IGNITION.model, probes)]
        assert np.median(np.abs(ratios - 1)) < 0.15


def told(f, rules, n=30):
    optimizer = Optimizer(CUBE, input_constraints=rules, seed=0)
    for x in optimizer.ask(n):
        optimizer.tell(x, f(x))
    return [*optimizer.result().importance().values()]


def test_importance_is_over_the_points_that_the_rules_allow():
    found = told(lambda x: 10 * (x[0] - x[1]) + 0.8 * x[2], ["abs(x0 - x1) <= 0.02"])
    band, free = 100 * 0.04**2 / 12, 0.8**2 / 12
    assert found == pytest.approx(np.array([band, band, free]) / (band + free), abs=0.05)


def test_variables_that_an_equality_ties_have_one_index():
    found = told(lambda x: 2 * x[0] + x[2], ["x0 + x1 == 1"])
    assert found == pytest.approx([0.8, 0.8, 0.2], abs=0.06)


def test_an_index_that_the_runs_cannot_tell_is_nan():
    X = np.random.default_rng(0).random((25, 8))
    result = Optimizer(
        [(0, 1)] * 7 + [(0.5, 0.5)],
        x0=np.c_[X[:, :7], np.full(25, 0.5)],
        y0=np.sin(9 * X @ np.arange(8)),
    ).result()
    *free, held = result.importance().values()
    assert np.isnan(free).all() and held == 0
