import numpy as np
import pytest

from kgdet.support.sqp import TrustRegion, differenced


def test_an_infinite_margin_is_no_obstacle():
    def f(rows):
        gains = -10 * np.square(rows - [0.4, 0.3]).sum(axis=1)
        return np.column_stack([gains, np.full(len(rows), np.inf), 0.2 - rows[:, 1]])

    movable = np.ones(2, dtype=bool)
    region = TrustRegion(np.array([0.1, 0.1]), movable, np.ones(2))
    found = region.maximize(differenced(f, movable), 50, 1e-12)
    assert found == pytest.approx([0.4, 0.2], abs=1e-4)


def test_an_equality_that_others_imply_is_no_obstacle():
    def f(rows):
        a, b, c = rows.T
        return np.column_stack([-np.square(rows).sum(axis=1), a - b, b - c, a - c, a + b + c - 0.9])

    movable = np.ones(3, dtype=bool)
    region = TrustRegion(np.array([0.9, 0.6, 0.8]), movable, np.ones(3))
    found = region.maximize(differenced(f, movable), 50, 1e-12, equalities=3)
    assert found == pytest.approx([0.3] * 3, abs=1e-6)
