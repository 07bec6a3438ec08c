"""Many results that share the best value, along a border or a floor."""

import numpy as np
import pytest

from kgdet import Optimizer, minimize

SQUARE = [(0, 1)] * 2


@pytest.mark.parametrize("ties", [3, 25])
@pytest.mark.parametrize("as_rule", [True, False])
def test_ties_on_a_border_make_no_penalty_of_the_rest(ties, as_rule):
    rng = np.random.default_rng(0)
    along = np.linspace(0.05, 0.45, ties)
    border = np.column_stack([along, 0.5 - along + 1e-9 * (1 + rng.random(ties))])
    X = np.vstack([0.3 + 0.7 * rng.random((10, 2)), border])
    y = X.sum(axis=1)
    limit = {"input_constraints": ["x0 + x1 >= 0.5"]} if as_rule else {"n_constraints": 1}
    optimizer = Optimizer(SQUARE, x0=X, y0=y if as_rule else np.c_[y, 0.5 - y], seed=0, **limit)
    mean, deviation = optimizer.result().predict([[0.9, 0.9]])
    assert mean == pytest.approx(1.8, abs=1e-3) and deviation < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_run_that_ends_on_a_ridge_of_ties_still_predicts_the_rest(seed):
    def f(x):
        return 10 * (x[0] - x[1]) + 0.8 * x[2]

    result = minimize(f, [(0, 1)] * 3, 35, input_constraints=["abs(x0 - x1) <= 0.02"], seed=seed)
    mean, deviation = result.predict([[0.5, 0.5, 0.9]])
    assert mean == pytest.approx(0.72, abs=0.01) and deviation < 0.1
