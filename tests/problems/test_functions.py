import numpy as np
import pytest
import torch
from botorch import test_functions
from scipy.optimize import minimize
from scipy.stats import qmc

from kgdet.problems import Branin, Eggholder, Hartmann, Schwefel, Truss


def sample(problem, n):
    unit = qmc.Sobol(len(problem.bounds), seed=0).random(n)
    return qmc.scale(unit, *np.transpose(problem.bounds))


@pytest.mark.parametrize(
    ("problem", "oracle"),
    [
        (Branin(), test_functions.Branin()),
        (Hartmann(), test_functions.Hartmann(dim=6)),
        (Eggholder(), test_functions.EggHolder()),
    ],
    ids=repr,
)
def test_agrees_with_botorch(problem, oracle):
    X = sample(problem, 64)
    expected = oracle(torch.tensor(X)).numpy()
    # BoTorch rounds Hartmann's constants to float32.
    np.testing.assert_allclose([problem(x) for x in X], expected, rtol=2e-6)
    np.testing.assert_array_equal(problem.bounds, oracle.bounds.T)
    assert problem.optimum == pytest.approx(oracle.optimal_value, rel=2e-6)


def test_schwefel_where_its_sines_are_one_or_zero():
    peak, node, offset = (np.pi / 2) ** 2, np.pi**2, 2 * 418.9829
    assert Schwefel()([0, 0]) == pytest.approx(offset, abs=1e-4)
    assert Schwefel()([peak, node]) == pytest.approx(offset - peak, abs=1e-4)
    assert Schwefel()([node, -peak]) == pytest.approx(offset + peak, abs=1e-4)


@pytest.mark.parametrize("problem", [Branin(), Hartmann(), Schwefel(), Eggholder()], ids=repr)
def test_local_search_reaches_the_optimum_and_nothing_better(problem):
    starts = sorted(sample(problem, 4096), key=problem)[:20]
    options = {"ftol": 1e-15, "gtol": 1e-10}
    ends = [
        minimize(problem, x, jac="3-point", bounds=problem.bounds, options=options) for x in starts
    ]
    assert not problem.maximize
    assert min(end.fun for end in ends) == pytest.approx(problem.optimum, abs=1e-9)


@pytest.mark.parametrize("problem", [Branin(), Hartmann(), Truss()], ids=repr)
@pytest.mark.parametrize("x", [0.1, [0.1] * 3, [[0.1, 0.1]] * 2])
def test_anything_but_one_vector_is_refused(problem, x):
    with pytest.raises(ValueError, match=f"one vector of {len(problem.bounds)} numbers"):
        problem(x)
