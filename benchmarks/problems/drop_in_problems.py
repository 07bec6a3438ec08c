"""Problems for BoTorch's loop, with one output, with constraints, or with a formula of several."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from benchmarks.problems import constrained_problems, suite


@dataclass(frozen=True)
class Problem:
    """A function from a point to its outputs, and what to minimise of them."""

    outputs: Callable[[np.ndarray], np.ndarray]
    bounds: list[tuple[float, float]]
    optimum: float
    budget: int
    cost: Callable[[Tensor], Tensor] | None = None  # by default the first, with the others ≤ 0


def plain(name: str) -> Problem:
    task = suite.load(name)
    return Problem(lambda x: np.array([task.f(x)]), task.bounds, task.optimum, task.budget)


def design(name: str) -> Problem:
    return Problem(*constrained_problems.load(name), constrained_problems.optimum(name), 30)


def pollutant() -> Problem:
    """Calibrate Bliznyuk's model of two spills to 12 concentrations."""
    s, t = np.meshgrid([0.0, 1.0, 2.5], [15.0, 30.0, 45.0, 60.0])

    def concentrations(x: np.ndarray) -> np.ndarray:
        mass, diffusion, place, delay = x

        def spill(s: np.ndarray, t: np.ndarray) -> np.ndarray:
            return mass / np.sqrt(4 * np.pi * diffusion * t) * np.exp(-(s**2) / (4 * diffusion * t))

        return (spill(s, t) + (t > delay) * spill(s - place, np.abs(t - delay))).ravel()

    measured = torch.tensor(concentrations(np.array([10, 0.07, 1.505, 30.1525])))
    bounds = [(7.0, 13.0), (0.02, 0.12), (0.01, 3.0), (30.01, 30.295)]
    return Problem(concentrations, bounds, 0.0, 26, lambda y: (y - measured).square().sum(-1))


def langermann() -> Problem:
    """Langermann's function, of the squared distances to its five centres."""
    centres = np.array([[3, 5], [5, 2], [2, 1], [1, 4], [7, 9]])
    weights = torch.tensor([1.0, 2.0, 5.0, 2.0, 3.0])

    def cost(y: Tensor) -> Tensor:
        return (weights * (-y / math.pi).exp() * (math.pi * y).cos()).sum(-1)

    return Problem(lambda x: ((x - centres) ** 2).sum(-1), [(0.0, 10.0)] * 2, -4.1558093, 26, cost)


def rosenbrock() -> Problem:
    """Rosenbrock's function of four variables, as a sum of six squares."""

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.r_[10 * (x[1:] - x[:-1] ** 2), x[:-1] - 1]

    return Problem(residuals, [(-2.0, 2.0)] * 4, 0.0, 26, lambda y: y.square().sum(-1))


def three_bar_truss() -> Problem:
    """The volume of Nowacki's truss, with a limit on the stress in each bar."""

    def outputs(x: np.ndarray) -> np.ndarray:
        outer, inner = x
        stiffness = math.sqrt(2) * outer**2 + 2 * outer * inner
        stresses = np.array([math.sqrt(2) * outer + inner, inner]) / stiffness
        stresses = np.append(stresses, 1 / (outer + math.sqrt(2) * inner))
        return np.r_[100 * (2 * math.sqrt(2) * outer + inner), stresses - 1]

    return Problem(outputs, [(0.05, 1.0)] * 2, 263.8958433, 26)


def cantilever() -> Problem:
    """The weight of Svanberg's beam of five hollow sections, with a limit on its deflection."""

    def outputs(x: np.ndarray) -> np.ndarray:
        return np.array([0.0624 * x.sum(), np.array([61, 37, 19, 7, 1]) @ x**-3.0 - 1])

    return Problem(outputs, [(1.0, 10.0)] * 5, 1.3399563, 30)


def wavy_border() -> Problem:
    """The plane of Gramacy et al. (2016), behind a wavy limit and within a circle."""

    def outputs(x: np.ndarray) -> np.ndarray:
        wave = 1.5 - x[0] - 2 * x[1] - math.sin(2 * math.pi * (x[0] ** 2 - 2 * x[1])) / 2
        return np.array([x.sum(), wave, x @ x - 1.5])

    return Problem(outputs, [(0.0, 1.0)] * 2, 0.5997880, 26)


def _calibration(response: Callable, truth: list[float], bounds: list) -> Problem:
    measured = torch.tensor(response(np.array(truth)))
    return Problem(response, bounds, 0.0, 26, lambda y: (y - measured).square().sum(-1))


def oscillator() -> Problem:
    """Calibrate a damped oscillation's amplitude, decay, frequency and phase to 10 samples."""
    t = np.linspace(0.2, 3.0, 10)

    def response(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3])

    return _calibration(response, [1.3, 0.45, 2.2, 0.3], [(0.5, 2), (0.1, 1), (1, 3), (-1, 1)])


def reactions() -> Problem:
    """Calibrate the feed and the rates of A → B → C to the amounts of A and B at five times."""
    t = np.array([0.5, 1.0, 2.0, 4.0, 8.0])

    def response(x: np.ndarray) -> np.ndarray:
        feed, first, second = x
        formed = first / (first - second) * (np.exp(-second * t) - np.exp(-first * t))
        return feed * np.r_[np.exp(-first * t), formed]

    return _calibration(response, [1.7, 0.9, 0.21], [(0.5, 3.0), (0.6, 3.0), (0.02, 0.5)])


def arm() -> Problem:
    """Bring the elbow and the hand of a plane arm with four joints to two places."""

    def response(x: np.ndarray) -> np.ndarray:
        joints = np.exp(1j * x.cumsum()).cumsum()[[1, 3]]
        return np.r_[joints.real, joints.imag]

    return _calibration(response, [0.4, 0.9, -0.7, 1.1], [(-1.5, 1.5)] * 4)


TUNING = {name: partial(design, name) for name in constrained_problems.PROBLEMS}
TUNING |= {"pollutant": pollutant, "Langermann": langermann, "Rosenbrock": rosenbrock}
REPORTED = {
    "three-bar truss": three_bar_truss,
    "cantilever": cantilever,
    "wavy border": wavy_border,
}
REPORTED |= {"oscillator": oscillator, "reactions": reactions, "arm": arm}


@cache
def load(name: str) -> Problem:
    return (TUNING | REPORTED).get(name, partial(plain, name))()
