import numpy as np
import pytest
from scipy.linalg import eigh

from kgdet.problems.truss import AXIAL_STIFFNESS, BENDING_STIFFNESS, MASS_PER_LENGTH, assemble

LENGTH, ELEMENTS = 3.0, 12


@pytest.fixture(params=[0.0, 0.7, 2.5])
def cantilever(request):
    """A straight beam at an angle, clamped at its first node: its direction, stiffness and mass."""
    along = np.array([np.cos(request.param), np.sin(request.param)])
    nodes = np.linspace(0, LENGTH, ELEMENTS + 1)[:, None] * along
    stiffness, mass = assemble(nodes, np.arange(ELEMENTS)[:, None] + [0, 1])
    return along, stiffness[3:, 3:], mass[3:, 3:]


def test_tip_deflections_follow_beam_theory(cantilever):
    along, stiffness, _ = cantilever
    across = along[::-1] * [-1, 1]
    compliance = np.linalg.inv(stiffness)[-3:-1, -3:-1]
    assert along @ compliance @ along == pytest.approx(LENGTH / AXIAL_STIFFNESS)
    assert across @ compliance @ across == pytest.approx(LENGTH**3 / (3 * BENDING_STIFFNESS))


def test_natural_frequencies_follow_beam_theory(cantilever):
    omega = np.sqrt(eigh(*cantilever[1:], eigvals_only=True))
    roots = np.array([1.875104, 4.694091, 7.854757])  # of cos x cosh x = −1
    bending = (roots / LENGTH) ** 2 * np.sqrt(BENDING_STIFFNESS / MASS_PER_LENGTH)
    axial = np.pi / (2 * LENGTH) * np.sqrt(AXIAL_STIFFNESS / MASS_PER_LENGTH)
    np.testing.assert_allclose(omega[:4], [*bending, axial], rtol=1e-3)
