import numpy as np
import pytest

from kgdet.policy.sequential import TrustRegion, differenced
from kgdet.support.ascent import Effort


def test_an_infinite_margin_is_no_obstacle():
    def f(rows):
        gains = -10 * np.square(rows - [0.4, 0.3]).sum(axis=1)
        return np.column_stack([gains, np.full(len(rows), np.inf), 0.2 - rows[:, 1]])

    movable = np.ones(2, dtype=bool)
    region = TrustRegion(np.array([0.1, 0.1]), movable, np.ones(2))
    found = region.maximize(differenced(f, movable), Effort(50, 1e-12))
    assert found == pytest.approx([0.4, 0.2], abs=1e-4)
