"""A cantilever truss whose shape is tuned to keep vibration away from its tip."""

import threading
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import trapezoid
from scipy.linalg import eigh
from threadpoolctl import ThreadpoolController

from kgdet.problems.functions import Benchmark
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

CAVEAT = "This truss is a reconstruction, so its decibels cannot be compared with the paper's."
DAMPING = 10.0  # C = DAMPING * M

# Rows 0 and 1 are clamped, so the paper's node k is row k + 1. The last row is the tip.
_JOINTS = np.array([(k, y) for k in range(11) for y in (0, 1)] + [(11, 0.5)], dtype=float)
_MOVED = slice(9, 14)
_CLAMPED_FREEDOMS = 6
_FORCE, _TIP = 1, [60, 61]  # among the free freedoms: y of node 1; x and y of the tip
_BAY = np.array([(0, 2), (1, 3), (2, 3), (1, 2)])  # two chords, the vertical, the diagonal

# Beside a busy core, BLAS's threads make the solve fifty times slower. Their number is global, so
# one caller at a time changes and restores it.
_POOLS, _POOLS_LOCK = ThreadpoolController(), threading.Lock()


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


class Truss(Benchmark):
    """Maximise the drop, in dB, of the tip's vibration between 100 and 200 Hz.

    The ten variables are the shifts (dx, dy), in metres, of nodes 8 to 12. The paper gives neither
    geometry nor material, so this is a reconstruction with its topology, size and band: rankings
    can be compared with the paper's, and decibels cannot. `optimum` is the best value known, and
    is not proved optimal.

    Attributes:
        frequencies: The 201 frequencies of the band, in Hz.
        beams: For each of the 42 beams, the two rows of `joints` that it connects.
    """

    bounds = [(-0.45, 0.45)] * 10
    optimum = 20.0962
    maximize = True

    frequencies: Array = np.linspace(100.0, 200.0, 201)
    beams: NDArray[np.intp] = np.vstack([*(_BAY + 2 * k for k in range(10)), (20, 22), (21, 22)])

    def joints(self, x: ArrayLike) -> Array:
        """Return the 23 × 2 joint positions of design `x`: two clamps, nodes 1 to 20, the tip."""
        joints = _JOINTS.copy()
        joints[_MOVED] += self._vector(x).reshape(5, 2)
        return joints

    def matrices(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return the 189 × 189 stiffness and mass matrices, with two elements to a beam."""
        joints = self.joints(x)
        nodes = np.vstack([joints, joints[self.beams].mean(axis=1)])
        middles = len(joints) + np.arange(len(self.beams))
        halves = np.vstack([np.c_[self.beams[:, 0], middles], np.c_[middles, self.beams[:, 1]]])
        stiffness, mass = assemble(nodes, halves)
        free = slice(_CLAMPED_FREEDOMS, None)
        return stiffness[free, free], mass[free, free]

    def response(self, x: ArrayLike, frequencies: ArrayLike | None = None) -> Array:
        """Return the tip's squared displacement, in m², under a unit force at each frequency."""
        omega = 2 * np.pi * np.asarray(self.frequencies if frequencies is None else frequencies)
        with _POOLS_LOCK, _POOLS.limit(limits=1, user_api="blas"):
            # Damping is proportional to mass, so one modal decomposition serves every frequency.
            eigenvalues, modes = eigh(*self.matrices(x))
            receptance = 1 / (eigenvalues[:, None] - omega**2 + 1j * DAMPING * omega)
            tip = (modes[_TIP] * modes[_FORCE]) @ receptance
        return (np.abs(tip) ** 2).sum(axis=0)

    def _band_mean(self, x: Array) -> float:
        return float(trapezoid(self.response(x), self.frequencies) / np.ptp(self.frequencies))

    @cached_property
    def _baseline(self) -> float:
        return self._band_mean(np.zeros(10))

    def _evaluate(self, x: Array) -> float:
        return 10 * np.log10(self._baseline / self._band_mean(x))
