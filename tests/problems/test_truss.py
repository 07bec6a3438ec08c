import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import minimize
from threadpoolctl import threadpool_info, threadpool_limits

from kgdet.problems import Truss

PLAIN = np.zeros(10)
RAMP = np.linspace(-0.45, 0.45, 10)
GOOD = [0.021, -0.021, -0.230, 0.244, 0.218, 0.250, -0.076, 0.129, -0.081, -0.211]


@pytest.mark.parametrize(
    ("x", "gain"), [(PLAIN, 0.0), ([0.2] * 10, 1.690642), (RAMP, 7.187498), (GOOD, 16.535309)]
)
def test_reference_gains(x, gain):
    assert Truss()(x) == pytest.approx(gain, abs=1e-6)


def test_reference_level_of_the_plain_truss():
    truss = Truss()
    mean = np.trapezoid(truss.response(PLAIN), truss.frequencies) / 100
    assert 10 * np.log10(mean) == pytest.approx(-129.44248, abs=1e-5)


def test_reference_natural_frequencies():
    eigenvalues = eigh(*Truss().matrices(PLAIN), eigvals_only=True)
    assert len(eigenvalues) == 189
    hertz = np.sqrt(eigenvalues[:4]) / (2 * np.pi)
    np.testing.assert_allclose(hertz, [2.56404, 13.21177, 25.54918, 30.56083], atol=1e-5)


@pytest.mark.parametrize(("x", "frequencies"), [(GOOD, None), (RAMP, [0.0, 2.5, 77.0, 900.0])])
def test_modal_response_equals_a_direct_solve_at_each_frequency(x, frequencies):
    truss = Truss()
    stiffness, mass = truss.matrices(x)
    force = np.eye(189)[1]  # upwards, at node 1
    expected = []
    for omega in 2 * np.pi * np.array(frequencies or np.linspace(100, 200, 201)):
        u = np.linalg.solve(stiffness + (10j * omega - omega**2) * mass, force)
        expected.append(np.sum(np.abs(u.reshape(-1, 3)[20, :2]) ** 2))  # the tip follows 20 nodes
    np.testing.assert_allclose(truss.response(x, frequencies), expected, rtol=1e-7)


def test_the_variables_shift_nodes_8_to_12():
    truss = Truss()
    plain, shaped = truss.joints(PLAIN), truss.joints(RAMP)
    moved = (plain != shaped).any(axis=1)
    np.testing.assert_array_equal(plain[moved], [(4, 1), (5, 0), (5, 1), (6, 0), (6, 1)])
    np.testing.assert_allclose((shaped - plain)[moved].ravel(), RAMP)


def test_local_search_from_a_good_design_does_not_beat_the_best_known():
    truss = Truss()
    end = minimize(lambda x: -truss(x), GOOD, bounds=truss.bounds, options={"maxiter": 8})
    assert truss.maximize
    assert truss(GOOD) < -end.fun <= truss.optimum


def test_the_best_known_value_has_a_design():
    design = [-0.3537, -0.0003, 0.2733, -0.0706, 0.45, 0.45, 0.1578, 0.1709, -0.3628, -0.0491]
    assert Truss()(design) == pytest.approx(Truss.optimum, abs=1e-4)


def test_the_gain_does_not_depend_on_the_threads_and_leaves_them_as_they_were():
    gains = set()
    for threads in (1, 2):
        with threadpool_limits(threads, user_api="blas"):
            before = threadpool_info()
            gains.add(Truss()(RAMP))
            assert threadpool_info() == before
    assert len(gains) == 1
