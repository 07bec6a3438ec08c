"""Several objectives: the front, its compromise, and the search for it."""

import moocore
import numpy as np
import pytest

from kgdet import Choice, Integer, Optimizer, Stop, Strategy, maximize, minimize

BOUNDS = [(0, 1), (0, 1)]
BOTH = {"objective": ["a", "b"], "seed": 0}


def convex(x):
    """The front is b = 1 − √a, at x1 = 0.3."""
    return {"a": x[0], "b": 1 - np.sqrt(x[0]) + 3 * (x[1] - 0.3) ** 2}


@pytest.fixture(scope="module")
def result():
    return minimize(convex, BOUNDS, 26, **BOTH)


def told(rows, **options):
    optimizer = Optimizer([(0, 1)], objective=["y[0]", "y[1]"], **options)
    for index, row in enumerate(rows):
        optimizer.tell([index / 20], row)
    return optimizer


def test_the_search_spreads_over_the_whole_front(result):
    front = result.y[result.pareto]
    assert moocore.hypervolume(front, ref=[1.1, 1.1]) > 0.95 * (2 / 3 + 0.21)
    assert front[0, 0] < 0.02 and front[-1, 0] > 0.9 and len(front) >= 14


def test_the_front_and_the_compromise_by_hand():
    rows = [[4, 0], [0, 40], [1, 10], [2, 20], [1, 10], None, [-1, -1], [0, 50]]
    result = told(rows, constraints=["y[0] >= 0"]).result()
    assert result.pareto.tolist() == [1, 2, 4, 0] and result.y.shape == (8, 2)
    assert result.fun.tolist() == [1, 10] and result.x == [0.1] and "ideal" in result.message
    assert result.to_frame()["pareto"].sum() == 4 and "front: 4 points" in repr(result)
    assert told(rows, maximize=True).result().pareto.tolist() == [7, 3, 0]


def test_one_objective_in_a_list_is_the_plain_case():
    listed, plain = (minimize(convex, BOUNDS, 12, objective=o, seed=0) for o in (["b"], "b"))
    np.testing.assert_array_equal(listed.y, plain.y, strict=True)
    assert listed.pareto.tolist() == [plain.y.argmin()]


@pytest.mark.parametrize("objective", [["b", "2 * b"], ["b", "0 * a + 1"], ["b", "b**3", "exp(b)"]])
def test_objectives_that_do_not_conflict_give_the_best_point(objective):
    result = minimize(convex, BOUNDS, 18, objective=objective, seed=0)
    assert result.pareto.tolist() == [result.y[:, 0].argmin()] and result.fun[0] < 0.02


def test_scale_shift_and_direction_leave_the_next_point_as_it_was(result):
    def next_point(run, objective):
        return run(convex, BOUNDS, 1, x0=start, objective=objective, seed=1).X[-1]

    start = minimize(convex, BOUNDS, 0, x0=result.X[:14], y0=[*map(convex, result.X[:14])], **BOTH)
    expected = next_point(minimize, ["a", "b"])
    np.testing.assert_allclose(
        next_point(minimize, ["1e6 * a - 7", "b / 1e5 + 2"]), expected, atol=1e-6
    )
    np.testing.assert_allclose(next_point(maximize, ["-a", "-b"]), expected, atol=1e-6)


def test_objectives_that_vanish_on_faces_do_not_hold_the_search_there():
    def octant(x):
        (a, b), radius = x[:2] * np.pi / 2, 1 + (x[2] - 0.5) ** 2
        return radius * np.array([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])

    found = minimize(octant, [(0, 1)] * 3, 30, objective=["y[0]", "y[1]", "y[2]"], seed=0)
    assert np.median(np.linalg.norm(found.y[15:], axis=1)) < 1.01


def test_a_constraint_narrows_the_front_and_failures_are_avoided():
    def f(x):
        return None if x[1] > 0.7 else convex(x)

    result = minimize(f, BOUNDS, 24, **BOTH, constraints=["a <= 0.5"])
    front = result.y[result.pareto]
    assert front[:, 0].max() <= 0.5 and len(front) >= 9
    assert np.median(front[:, 1] - 1 + np.sqrt(front[:, 0])) < 0.01


@pytest.mark.slow
def test_formulas_of_an_array_with_mixed_variables_in_batches():
    centres = np.array([[0, 1], [1, 2], [0.5, 4]])

    def f(x):
        return np.array([x["t"], x["n"]]) - centres + 2 * (x["metal"] == "tin")

    bounds = {"t": (0, 1), "n": Integer(1, 5), "metal": Choice(["lead", "tin"])}
    objective = ["sum(y[0]**2)", "sum(y[1]**2)", lambda out: out["y"][2] @ out["y"][2]]
    optimizer = Optimizer(bounds, budget=22, objective=objective, seed=0)
    while batch := optimizer.ask(3):
        for x in batch:
            optimizer.tell(x, f(x))
    result = optimizer.result()
    assert len({*result.pareto} & {*range(12, 22)}) >= 7


def test_predictions_have_a_last_dimension_for_the_objectives(result):
    mean, deviation = result.predict([[0.5, 0.3], [0.8, 0.4], [0.2, 0.2]])
    assert deviation.shape == (3, 2)
    np.testing.assert_allclose(mean[0], [0.5, 1 - np.sqrt(0.5)], atol=0.02)
    left_out = result.leave_one_out()[0]
    assert left_out.shape == (26, 2) and np.median(np.abs(left_out - result.y)) < 0.02
    shares = result.importance()
    assert shares["x0"][0] > 0.99 and shares["x1"][0] < 0.01 < 0.3 < shares["x1"][1]
    assert np.abs(result.x_model - [0.35, 0.3]).max() < 0.1 and np.isnan(result.expected_gain)


def test_patience_counts_results_that_leave_the_front_as_it_was():
    options = {"stop": Stop(patience=3), "strategy": Strategy(n_initial=2)}
    rows = [[0, 3], [3, 0], [4, 4], [0, 3], [1, 2.5], [5, 5], [1, 2.5]]
    assert told(rows, **options).ask() is not None
    assert told([*rows, [2, 3]], **options).ask() is None


@pytest.mark.parametrize("stop", [Stop(target=0), Stop(expected_gain=1)])
def test_rules_on_one_number_are_refused(stop):
    with pytest.raises(ValueError, match="several objectives"):
        Optimizer(BOUNDS, stop=stop, **BOTH)
