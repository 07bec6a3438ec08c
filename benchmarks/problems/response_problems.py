"""Problems whose simulators give named outputs, and whose goal is a formula of those.

Tune on `TUNING`, with seeds from 100 up. `REPORTED` is for published figures alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares, minimize

from benchmarks.common.harness import latin_hypercube
from benchmarks.problems import response_models as models
from benchmarks.problems.simulators import concentrations, ladder_gain, reflectance

Outputs = dict[str, np.ndarray]


@dataclass(frozen=True)
class Problem:
    """Called with a point, it gives the outputs.

    `objective` and `constraints` are the formulas as texts, and `value` and `limits` are the same
    as functions. `polish` is a local search without a budget, which finds the optimum.
    """

    model: Callable
    bounds: list[tuple[float, float]]
    budget: int
    optimum: float

    constraints = limits = ()

    def score(self, outputs: Outputs) -> float:
        """Return the objective, or inf past a limit."""
        feasible = all(limit(outputs).max() <= 0 for limit in self.limits)
        return self.value(outputs) if feasible else np.inf

    def search(self, starts: int) -> float:
        """Return the least objective that so many local searches find."""
        points = latin_hypercube(self.bounds, 0, starts)
        return min(self.score(self(self.polish(x))) for x in points)


@dataclass(frozen=True)
class Calibration(Problem):
    """Fit the model to what it gives at `truth`, plus noise of that deviation."""

    truth: Sequence[float]
    noise: float = 0.0

    objective = "sum((simulated - measured)**2)"

    @cached_property
    def measured(self) -> np.ndarray:
        exact = self.model(np.array(self.truth, dtype=float))
        return exact + self.noise * np.random.default_rng(0).standard_normal(len(exact))

    def __call__(self, x: np.ndarray) -> Outputs:
        return {"simulated": self.model(x), "measured": self.measured}

    def value(self, outputs: Outputs) -> float:
        return np.square(outputs["simulated"] - outputs["measured"]).sum()

    def polish(self, x: np.ndarray) -> np.ndarray:
        def residuals(x):
            return np.clip(self.model(x) - self.measured, -1e6, 1e6)

        tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)
        box = np.transpose(self.bounds)
        return least_squares(residuals, x, "3-point", box, max_nfev=60, **tight).x


@dataclass(frozen=True)
class Minimax(Problem):
    """Lower the peak of a curve."""

    objective = "max(curve)"

    def __call__(self, x: np.ndarray) -> Outputs:
        return {"curve": self.model(x)}

    def value(self, outputs: Outputs) -> float:
        return outputs["curve"].max()

    def polish(self, x: np.ndarray) -> np.ndarray:
        low, high = np.transpose(self.bounds)
        peak = self.model(x).max()

        def room(z):
            return z[-1] - self.model(low + z[:-1] * (high - low)) / peak

        z = _slsqp(lambda z: z[-1], room, np.append((x - low) / (high - low), 1))
        return low + z[:-1] * (high - low)


@dataclass(frozen=True)
class LeastMass(Problem):
    """Lower the mass, with every stress within the allowed one."""

    allowed: float

    objective = "mass"

    @property
    def constraints(self) -> list[str]:
        return [f"stress <= {self.allowed}"]

    @property
    def limits(self) -> list[Callable]:
        return [lambda outputs: outputs["stress"] - self.allowed]

    def __call__(self, x: np.ndarray) -> Outputs:
        return dict(zip(("mass", "stress"), self.model(x), strict=True))

    def value(self, outputs: Outputs) -> float:
        return outputs["mass"]

    def polish(self, x: np.ndarray) -> np.ndarray:
        high = np.array(self.bounds)[:, 1]
        return high * _slsqp(
            lambda z: self.model(z * high)[0] / self.model(high)[0],
            lambda z: 1 - 1e-10 - self.model(z * high)[1] / self.allowed,
            x / high,
            self.bounds / high[:, None],
        )


def _slsqp(goal: Callable, room: Callable, z: np.ndarray, bounds=None) -> np.ndarray:
    bounds = [(0, 1)] * len(z) if bounds is None else bounds
    limits = {"type": "ineq", "fun": room}
    return minimize(goal, z, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-12).x


REPORTED = {
    "epidemic-3": Calibration(
        models.epidemic,
        [(0.2, 1.5), (0.1, 1), (0.05, 0.5)],
        25,
        9.968601118e-06,
        [0.62, 0.31, 0.14],
        0.004,
    ),
    "beam-4": Calibration(models.cracked_beam, [(0.4, 1.3)] * 4, 28, 0, [0.93, 0.61, 1.04, 0.82]),
    "kinetics-4": Calibration(
        concentrations, [(0.5, 10), (0.1, 3), (0.1, 2), (0.01, 0.5)], 40, 0, [4, 0.7, 0.45, 0.12]
    ),
    "predators-4": Calibration(
        models.predator_prey, [(0.3, 2)] * 4, 40, 0.03915060842, [1.1, 0.75, 0.9, 0.55], 0.05
    ),
    "wall-4": Calibration(
        models.wall, [(0.2, 2)] * 3 + [(0.02, 0.6)], 40, 0, [1.25, 0.45, 0.9, 0.17]
    ),
    "ladder-5": Calibration(ladder_gain, [(0.5, 3.5)] * 5, 50, 0, [1.71, 1.23, 2.54, 1.23, 1.71]),
    "frame-6": Calibration(
        models.frame, [(0.4, 2)] * 6, 45, 2.208321045e-05, [1.6, 1.45, 0.8, 1.2, 1.05, 0.7], 0.005
    ),
    "frame-8": Calibration(
        models.frame, [(0.4, 2)] * 8, 70, 0, [1.8, 1.1, 1.55, 1.4, 0.65, 1.15, 0.95, 0.75]
    ),
    "absorbers-4": Minimax(models.absorbers, [(0.6, 1.3)] * 2 + [(0.02, 0.3)] * 2, 50, 4.238447092),
    "coating-4": Minimax(reflectance, [(0, 150)] * 4, 60, 0.006944437717),
    "cantilever-5": LeastMass(models.stepped_cantilever, [(25, 130)] * 5, 40, 36.81510888, 250),
    "truss-6": LeastMass(models.ten_bars, [(0.5, 15)] * 6, 55, 2133.412732, 25),
}
TUNING = {
    "neuron-3": Calibration(models.neuron, [(0, 0.8), (0, 0.8), (1, 5)], 30, 0, [0.2, 0.25, 3]),
    "drug-4": Calibration(
        models.drug,
        [(0.3, 3)] + [(0.05, 1)] * 3,
        35,
        0.0001521268657,
        [1.4, 0.22, 0.5, 0.18],
        0.005,
    ),
    "control-4": Calibration(
        models.control_loop,
        [(0.2, 8), (0.05, 3), (1, 6), (0.3, 3)],
        45,
        0,
        [2.1, 0.45, 3.7, 1.6],
    ),
    "shaft-5": Calibration(models.shaft, [(0.5, 3)] * 5, 40, 0, [2.3, 1.1, 1.7, 0.8, 2.1]),
    "battery-5": Calibration(
        models.battery,
        [(0.05, 1), (0.1, 2), (0.02, 1), (0.1, 2), (2, 30)],
        50,
        0.001798100132,
        [0.3, 0.7, 0.15, 1.2, 9],
        0.01,
    ),
    # It has a second basin, with the peaks swapped.
    "spectrum-4": Calibration(
        models.spectrum, [(0.1, 0.9)] * 2 + [(0.5, 1.5)] * 2, 45, 0, [0.3, 0.65, 0.9, 1.2]
    ),
    "antennas-5": Minimax(models.side_lobes, [(0.25, 0.9)] * 5, 60, 0.09157902917),
    "blade-4": LeastMass(models.rotor_blade, [(0.4, 4)] * 4, 35, 1.320000803, 200),
    "propped-7": LeastMass(models.propped_beam, [(0.6, 3)] * 7, 65, 28.80843235, 90),
}
PROBLEMS = REPORTED | TUNING
