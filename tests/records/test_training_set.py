import math

import numpy as np
import pytest

from kgdet.goals.problem import Problem
from kgdet.records.history import History, Record
from kgdet.records.outputs import Outcome
from kgdet.records.training_set import TrainingSet


def history_of(rows):
    history = History(Problem.of([(0, 10)], n_constraints=1, maximize=True))
    for x, *values in rows:
        history.add(Record.of((float(x),), Outcome.of(values, 1)))
    return history


def test_points_are_ranked_feasible_first_and_each_stands_once():
    rows = [(1, 5, -1), (2, 9, 3), (3, 6, -1), (1, 4, -1), (4, 8, 1), (20, 99, -1), (6, -1e50, -1)]
    with pytest.warns(UserWarning, match=r"1 of 8 results look like a penalty.*-1e\+50"):
        data = TrainingSet.of(history_of([*rows, (5, None, None)]))
    np.testing.assert_allclose(data.points[:, 0], [0.3, 0.1, 2.0, 0.4, 0.2])
    assert data.rank.tolist() == [-6, -5, -99, -8, -9]
    np.testing.assert_allclose(data.failed[:, 0], [0.6, 0.5])
    assert data.feasible


def test_the_order_of_the_rows_is_irrelevant_even_among_ties():
    rows = [(1, 5, -1), (2, 5, -1), (3, None, None), (4, None, None), (5, 2, 1), (6, 2, 1)]
    forward, backward = (TrainingSet.of(history_of(order)) for order in (rows, rows[::-1]))
    np.testing.assert_equal(forward.records, len(rows) - 1 - backward.records)
    own = {"records": 0, "problem": 0}
    np.testing.assert_equal(vars(forward) | own, vars(backward) | own)


@pytest.mark.parametrize(("others", "stand_in"), [([0.5, -3], -3), ([-math.inf] * 2, -1)])
def test_a_constraint_of_minus_infinity_is_met_by_as_much_as_any(others, stand_in):
    data = TrainingSet.of(history_of([(1, 9, -math.inf), (2, 1, others[0]), (3, 2, others[1])]))
    assert (data.limits[0, 0], data.rank[0], len(data.failed)) == (stand_in, -9, 0)


def test_minus_infinity_does_not_hide_a_penalty_in_its_constraint():
    with pytest.warns(UserWarning, match=r"1 of 4 results look like a penalty.*g1"):
        data = TrainingSet.of(history_of([(1, 9, -math.inf), (3, 1, -2), (6, 2, 3), (9, 3, 1e50)]))
    assert data.limits[:, 0].tolist() == [-3, -2, 3]


def test_outputs_that_span_decades_leave_no_point_of_a_front_out():
    history = History(Problem.of([(0, 1)] * 2, ["sum(size**2)", "sum(1 / size)"]))
    for x in np.linspace(0, 1, 15):
        history.add(Record.of((x, 0.5), Outcome.of({"size": [10 ** (8 * x), 1]}, None)))
    history.add(Record.of((0.5, 0.9), Outcome.of({"size": [1e12, 1e-3]}, None)))
    data = TrainingSet.of(history)
    assert len(data.points) == 15 and data.failed.tolist() == [[0.5, 0.9]]
