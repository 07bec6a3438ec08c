"""Quick real simulators. Each gives a whole response, and a number to minimise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.integrate import odeint


@dataclass(frozen=True)
class Simulator:
    """A design problem whose objective is a cheap formula of an array.

    Attributes:
        response: Maps a point to the array.
        formula: Maps that array to the objective.
        optimum: The least objective known.
    """

    response: Callable[[np.ndarray], np.ndarray]
    formula: Callable[[np.ndarray], float]
    bounds: list[tuple[float, float]]
    optimum: float
    budget: int

    def __call__(self, x: np.ndarray) -> float:
        return float(self.formula(self.response(np.asarray(x, dtype=float))))


def sum_of_squares(y: np.ndarray) -> float:
    return float(np.square(y).sum())


def concentrations(rates: np.ndarray) -> np.ndarray:
    """Integrate E + S ⇌ ES → E + P, with an enzyme that decays. Return S, ES and P over time."""
    binding, release, turnover, decay = rates

    def change(state: np.ndarray, _: float) -> list[float]:
        enzyme, substrate, bound, _product = state
        net, made = binding * enzyme * substrate - release * bound, turnover * bound
        return [made - net - decay * enzyme, -net, net - made, made]

    times = np.append(0, np.geomspace(0.05, 20, 12))
    states = odeint(change, [0.5, 1, 0, 0], times, rtol=1e-10, atol=1e-12, mxstep=100_000)
    return states[1:, 1:].T.ravel()


@cache
def _measured() -> np.ndarray:
    return concentrations(np.array([4.0, 0.7, 0.45, 0.12]))


def kinetics_residuals(rates: np.ndarray) -> np.ndarray:
    return concentrations(rates) - _measured()


def reflectance(thicknesses: np.ndarray) -> np.ndarray:
    """Return that of MgF₂ and TiO₂ layers in turn on glass, from 400 to 700 nm, head on.

    The thicknesses are in nanometres, from the air inwards.
    """
    wavelengths = np.linspace(400, 700, 31)
    electric, magnetic = np.ones(31, dtype=complex), np.full(31, 1.52, dtype=complex)
    indices = np.resize([1.38, 2.35], len(thicknesses))
    for index, thickness in zip(indices[::-1], thicknesses[::-1], strict=True):
        phase = 2 * np.pi * index * thickness / wavelengths
        cos, sin = np.cos(phase), 1j * np.sin(phase)
        electric, magnetic = (
            cos * electric + sin * magnetic / index,
            sin * index * electric + cos * magnetic,
        )
    return np.abs((electric - magnetic) / (electric + magnetic)) ** 2


def ladder_gain(elements: np.ndarray) -> np.ndarray:
    """Return the gain of a ladder of shunt C and series L in turn, between loads of 1 Ω."""
    s = 1j * np.linspace(0.05, 2, 40)
    voltage, current = np.ones_like(s), np.ones_like(s)
    for place, element in enumerate(elements):
        if place % 2:
            voltage = voltage + s * element * current
        else:
            current = current + s * element * voltage
    return np.abs(2 / (voltage + current))


def ladder_residuals(elements: np.ndarray) -> np.ndarray:
    """Return the gain less that of Chebyshev's filter of this order with 0.5 dB of ripple."""
    chebyshev = np.polynomial.Chebyshev.basis(len(elements))(np.linspace(0.05, 2, 40))
    return ladder_gain(elements) - (1 + (10**0.05 - 1) * chebyshev**2) ** -0.5


def reflection(elements: np.ndarray) -> np.ndarray:
    """Return that of sections of series L and shunt C, from 1 Ω into a load of 5 Ω, over a band."""
    s = 1j * np.linspace(0.7, 1.3, 25)
    impedance = np.full_like(s, 5.0)
    for inductance, capacitance in elements.reshape(-1, 2)[::-1]:
        impedance = s * inductance + 1 / (s * capacitance + 1 / impedance)
    return np.abs((impedance - 1) / (impedance + 1))


SIMULATORS = {
    "kinetics-4": Simulator(
        kinetics_residuals, sum_of_squares, [(0.1, 100), (0.01, 10), (0.01, 10), (0.001, 1)], 0, 80
    ),
    "ladder-5": Simulator(ladder_residuals, sum_of_squares, [(0.5, 3.5)] * 5, 0, 70),
    "coating-6": Simulator(reflectance, np.mean, [(0, 150)] * 6, 8.462187412988e-4, 90),
}
