"""Stiffness and consistent mass of a plane frame of Euler-Bernoulli elements."""

import numpy as np
from numpy.typing import NDArray

from kgdet.support.arrays import Array

AXIAL_STIFFNESS = 6.987e6  # EA, N
BENDING_STIFFNESS = 1.286e4  # EI, N m²
MASS_PER_LENGTH = 2.74  # kg/m

# An element's freedoms are (u, v, rotation) at each end; rotations are taken times the length.
_AXIAL, _BENDING = np.ix_([0, 3], [0, 3]), np.ix_([1, 2, 4, 5], [1, 2, 4, 5])
_STRETCH, _BEND, _INERTIA = np.zeros((3, 6, 6))
_STRETCH[_AXIAL] = [[1, -1], [-1, 1]]
_BEND[_BENDING] = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
_INERTIA[_AXIAL] = [[140, 70], [70, 140]]
_INERTIA[_BENDING] = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]


def assemble(nodes: Array, elements: NDArray[np.intp]) -> tuple[Array, Array]:
    """Return the stiffness and mass matrices, with (x, y, rotation) for each node in turn."""
    span = nodes[elements[:, 1]] - nodes[elements[:, 0]]
    length = np.linalg.norm(span, axis=1)
    cos, sin = span.T / length
    to_local = np.zeros((len(elements), 6, 6))
    for end in (0, 3):
        to_local[:, end, end], to_local[:, end, end + 1] = cos, sin
        to_local[:, end + 1, end], to_local[:, end + 1, end + 1] = -sin, cos
        to_local[:, end + 2, end + 2] = length
    freedoms = (3 * elements[:, :, None] + np.arange(3)).reshape(-1, 6)

    def scatter(local: Array) -> Array:
        matrix = np.zeros((3 * len(nodes), 3 * len(nodes)))
        blocks = to_local.transpose(0, 2, 1) @ local @ to_local
        np.add.at(matrix, (freedoms[:, :, None], freedoms[:, None, :]), blocks)
        return matrix

    size = length[:, None, None]
    stiffness = scatter(AXIAL_STIFFNESS / size * _STRETCH + BENDING_STIFFNESS / size**3 * _BEND)
    return stiffness, scatter(MASS_PER_LENGTH * size / 420 * _INERTIA)
