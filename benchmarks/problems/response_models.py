"""Quick simulators that give a curve or a field, for `response_problems`."""

import numpy as np
from scipy.integrate import odeint
from scipy.linalg import eigh, expm


def _integrate(change, state, times: np.ndarray) -> np.ndarray:
    times = np.append(0, times)
    return odeint(change, state, times, rtol=1e-10, atol=1e-12, mxstep=100_000)[1:]


def _chain(springs: np.ndarray) -> np.ndarray:
    """Return the stiffness matrix of springs in a row, of which the first is grounded."""
    stretch = np.eye(len(springs)) - np.eye(len(springs), k=-1)
    return stretch.T @ (springs[:, None] * stretch)


def epidemic(x: np.ndarray) -> np.ndarray:
    """Return the infectious share of an SEIR population at six times."""
    contact, onset, recovery = x

    def change(state, _):
        susceptible, exposed, infectious = state
        new = contact * susceptible * infectious
        return [-new, new - onset * exposed, onset * exposed - recovery * infectious]

    return _integrate(change, [0.99, 0, 0.01], np.linspace(8, 48, 6))[:, 2]


def predator_prey(x: np.ndarray) -> np.ndarray:
    """Return both of Lotka and Volterra's populations, over about one cycle."""
    birth, predation, death, conversion = x

    def change(state, _):
        prey, predators = state
        return [prey * (birth - predation * predators), predators * (conversion * prey - death)]

    return _integrate(change, [2, 1], np.linspace(0.4, 6, 15)).T.ravel()


def neuron(x: np.ndarray) -> np.ndarray:
    """Return the voltage of FitzHugh and Nagumo's neuron."""
    a, b, c = x

    def change(state, _):
        voltage, recovery = state
        return [c * (voltage - voltage**3 / 3 + recovery), (a - voltage - b * recovery) / c]

    return _integrate(change, [-1, 1], np.linspace(0.25, 6, 24))[:, 0]


def drug(x: np.ndarray) -> np.ndarray:
    """Return the amount in the blood after an oral dose, with one tissue compartment."""
    absorption, clearance, out, back = x
    rates = [[-absorption, 0, 0], [absorption, -clearance - out, back], [0, out, -back]]
    return expm(np.geomspace(0.2, 24, 14)[:, None, None] * rates)[:, 1, 0]


def wall(x: np.ndarray) -> np.ndarray:
    """Return two probes' temperatures in a heated wall of three layers, cooled at its back.

    The steps are explicit, so the solver blows up where a conductivity is over about 1.6.
    """
    conduction = _chain(np.repeat(x[:3], 4))
    conduction[-1, -1] += x[3]
    step, heat = np.eye(12) - 0.34 * conduction, 0.34 * x[0] * np.eye(12)[0]
    temperature, history = np.zeros(12), []
    for _ in range(240):
        temperature = step @ temperature + heat
        history.append(temperature[[3, 9]])
    return np.array(history[19::20]).T.ravel()


def control_loop(x: np.ndarray) -> np.ndarray:
    """Return the step response of three lags under PI control, unstable at high gains."""
    gain, reset, first, second = x
    rates = np.zeros((5, 5))  # the three lags, the integral, and the set point
    rates[0] = np.array([-1, 0, -gain, reset, gain]) / first
    rates[1, :2], rates[2, 1:3], rates[3, 2::2] = [1 / second, -1 / second], [1, -1], [-1, 1]
    return expm(np.linspace(1, 40, 40)[:, None, None] * rates)[:, 2, 4]


def frame(storeys: np.ndarray) -> np.ndarray:
    """Return a shear frame's natural frequencies and its first mode, from its stiffnesses."""
    squares, modes = eigh(_chain(storeys), np.diag(np.linspace(1.2, 0.8, len(storeys))))
    return np.append(np.sqrt(squares), modes[:-1, 0] / modes[-1, 0])


def shaft(x: np.ndarray) -> np.ndarray:
    """Return the torsional frequencies of seven discs, from three stiffnesses and two inertias."""
    inertias = np.diag([1, x[3], 1, 0.5, x[4], 1, 2])
    return np.sqrt(eigh(_chain(x[[0, 0, 1, 1, 1, 2, 2]]), inertias, eigvals_only=True))


_BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_INERTIA = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]


def _beam(element, factors: np.ndarray) -> np.ndarray:
    """Assemble Euler and Bernoulli's elements of unit length, each times its factor."""
    matrix = np.zeros((2 * len(factors) + 2,) * 2)
    for i, factor in enumerate(factors):
        matrix[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += factor * np.asarray(element)
    return matrix


def cracked_beam(rigidities: np.ndarray) -> np.ndarray:
    """Return the logarithms of a cantilever's first five frequencies."""
    elements = np.repeat(rigidities, 2)
    stiffness, mass = _beam(_BENDING, elements), _beam(_INERTIA, np.ones_like(elements)) / 420
    return np.log(eigh(stiffness[2:, 2:], mass[2:, 2:], eigvals_only=True)[:5]) / 2


def battery(x: np.ndarray) -> np.ndarray:
    """Return the real and imaginary impedance of a resistor and two RC pairs in series."""
    s = 1j * np.geomspace(0.01, 100, 20)
    impedance = x[0] + x[1] / (1 + s * x[1] * x[2]) + x[3] / (1 + s * x[3] * x[4])
    return np.append(impedance.real, impedance.imag)


def absorbers(x: np.ndarray) -> np.ndarray:
    """Return a machine's amplitude over frequency, from two absorbers' tunings and dampings."""
    w = np.linspace(0.6, 1.4, 100)
    tuning, damping = x[:2, None], x[2:, None]
    coupling = tuning**2 + 2j * damping * tuning * w
    carried = (0.04 * w**2 * coupling / (coupling - w**2)).sum(axis=0)
    return np.abs(1 / (1 - w**2 + 0.02j * w - carried))


def side_lobes(gaps: np.ndarray) -> np.ndarray:
    """Return a symmetric line of antennas' pattern off its beam. The gaps are in wavelengths."""
    sines = np.sin(np.radians(np.linspace(14, 90, 60)))
    places = np.cumsum(gaps) - gaps[0] / 2
    return np.abs(np.cos(2 * np.pi * np.outer(sines, places)).mean(axis=1))


def stepped_cantilever(heights: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the kg and MPa of 2 m of steel, 40 mm wide, under a tip load and its own weight."""
    height = np.repeat(heights, 8)
    masses = 7.85e-6 * 40 * 50 * height
    arms = np.triu(50 * (np.arange(40) - np.arange(40)[:, None] + 0.5))
    moments = 5e3 * 50 * np.arange(40, 0, -1) + 9.81 * arms @ masses
    return masses.sum(), 6 * moments / (40 * height**2)


def ten_bars(areas: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the lb and ksi of the ten-bar truss under two loads in turn, in six sizes of bar."""
    nodes = 360 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    starts, ends = [4, 2, 5, 3, 2, 0, 4, 5, 2, 3], [2, 0, 3, 1, 3, 1, 3, 2, 1, 0]
    area, spans = areas[[0, 1, 2, 3, 1, 1, 4, 4, 5, 5]], nodes[ends] - nodes[starts]
    lengths, strain = np.hypot(*spans.T), np.zeros((10, 6, 2))
    strain[range(10), ends] = spans / lengths[:, None] ** 2
    strain[range(10), starts] = -spans / lengths[:, None] ** 2
    strain = strain.reshape(10, 12)[:, :8]
    loads = np.array([[0, 0, 0, -100, 0, 0, 0, -100], [0, 50, 0, -150, 0, 50, 0, -150]]).T
    moves = np.linalg.solve(strain.T @ ((area * lengths)[:, None] * strain), loads)
    return 0.1 * area @ lengths, np.abs(strain @ moves).T.ravel()


def propped_beam(heights: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the mass and stresses of a clamped, propped beam with a load at each node."""
    height = np.repeat(heights, 3)
    stiffness, size = _beam(_BENDING, height**3), 2 * len(height) + 2
    free, moves = np.r_[2 : size - 2, size - 1], np.zeros(size)
    moves[free] = np.linalg.solve(stiffness[np.ix_(free, free)], 1.0 - free % 2)
    curvatures = np.lib.stride_tricks.sliding_window_view(moves, 4)[::2] @ _BENDING[1::2].T
    return height.sum(), np.abs(6 * height[:, None] * curvatures).ravel()


def rotor_blade(areas: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the mass and centrifugal stresses of a blade that tapers between these areas."""
    radius = np.linspace(0.2, 1, 30)
    area = np.interp(radius, np.linspace(0.2, 1, len(areas)), areas)
    pull = 100 + 15 * np.cumsum((area * radius)[::-1])[::-1]
    return area.mean(), pull / area


def spectrum(x: np.ndarray) -> np.ndarray:
    """Two lines of slightly different widths, from their places and their heights."""
    lines = np.exp(-np.square((np.linspace(0, 1, 40)[:, None] - x[:2]) / [0.12, 0.15]))
    return lines @ x[2:]
