import numpy as np
import pytest

from kgdet.records.history import History, Record
from kgdet.records.training_set import TrainingSet, penalised
from kgdet.space.space import Space

NAN = float("nan")


@pytest.mark.parametrize(
    ("values", "marked"),
    [
        ([3.0, 1e50, -2.0, NAN, 7.0], [1]),
        ([1e6, 1e6, 1e6, 2.0, 1e6], [0, 1, 2, 4]),
        ([1.0, 2.0, 3e30, 5e30], [2, 3]),
        (list(np.logspace(-12, 12, 13)), []),
        ([0.0, 5.0, 5.0, 0.0], []),
        ([*range(1, 11), 1e-20, 2e-20, 3e-20], []),
    ],
    ids=["one", "most", "varying", "decades", "two levels", "converging on zero"],
)
def test_only_penalties_are_marked(values, marked):
    assert np.flatnonzero(penalised(np.array(values, dtype=float))).tolist() == marked


def test_points_are_ranked_feasible_first_and_each_stands_once():
    history = History(Space([(0, 10)]), 1, maximize=True)
    rows = [(1, 5, -1), (2, 9, 3), (3, 6, -1), (1, 4, -1), (4, 8, 1), (20, 99, -1), (6, -1e50, -1)]
    for x, y, g in rows:
        history.add(Record((float(x),), (y, g)))
    history.add(Record((5.0,), None, "failed"))
    evidence = TrainingSet.of(history)
    np.testing.assert_allclose(evidence.points[:, 0], [0.3, 0.1, 2.0, 0.4, 0.2])
    assert evidence.cost.tolist() == [-6, -5, -99, -8, -9]
    np.testing.assert_allclose(evidence.failed[:, 0], [0.6, 0.5])
    assert evidence.feasible
