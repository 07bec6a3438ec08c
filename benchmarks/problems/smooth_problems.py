"""Smooth design problems with positive values, to which a repeatable jitter can be added."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize, rosen

from benchmarks.common.harness import latin_hypercube
from benchmarks.problems import plate, response_models
from kgdet import problems


@dataclass(frozen=True)
class Problem:
    """`model` gives a number, or an array whose squares are summed."""

    model: Callable
    bounds: list[tuple[float, float]]
    budget: int
    objective: str | None = None

    def smooth(self, x: np.ndarray) -> float:
        y = self.model(np.asarray(x, dtype=float))
        return float(np.square(y).sum() if self.objective else y)

    def rough(self, x: np.ndarray, jitter: float):
        """Return the output, off by a normal share of itself that the last bits of x decide."""
        y = self.model(x := np.asarray(x, dtype=float))
        rng = np.random.default_rng(zlib.crc32(x.tobytes()))
        return y * (1 + jitter * rng.standard_normal(np.shape(y)))

    def noise(self, x: np.ndarray, jitter: float) -> float:
        return jitter * float(np.sqrt(np.mean(np.square(self.model(x)))))

    @cached_property
    def optimum(self) -> float:
        low, high = np.transpose(self.bounds)
        box = [(0, 1)] * len(low)
        starts = latin_hypercube(box, 0)
        ends = (
            minimize(lambda u: self.smooth(low + u * (high - low)), u, bounds=box) for u in starts
        )
        return min(end.fun for end in ends)


class Remeshed(Problem):
    """Its jitter is its mesher's."""

    def rough(self, x: np.ndarray, jitter: float):
        return plate.rough(x) if jitter else self.smooth(x)

    def noise(self, x: np.ndarray, jitter: float) -> float:
        return plate.noise(x)


def pipeline(x: np.ndarray) -> float:
    """The yearly cost of a heated oil line, by its bore, insulation and temperature."""
    bore, insulation, heat = x
    pumping = 2e-3 * np.exp(-0.03 * (heat - 40)) / bore**4.75
    loss = 0.02 * (heat - 10) / (np.log1p(2 * insulation / bore) + 0.1)
    return 12 * bore**1.3 + 25 * insulation * (bore + insulation) + pumping + loss


def heat_sink(x: np.ndarray) -> float:
    """The thermal resistance and the metal of a heat sink: fins' thickness, gap, height; base."""
    thickness, gap, height, base = x / 1000
    fins, rayleigh = 0.1 / (thickness + gap), 3e10 * gap**4
    film = 0.027 / gap * (576 / rayleigh**2 + 2.87 / np.sqrt(rayleigh)) ** -0.5
    reach = height * np.sqrt(2 * film / (200 * thickness))
    resistance = 1 / (film * fins * 0.2 * height * np.tanh(reach) / reach) + 1.5e-3 / base
    return resistance + 8e3 * (fins * thickness * height * 0.1 + 0.01 * base)


def absorber(x: np.ndarray) -> float:
    """The r.m.s. motion of a mass with a tuned absorber, with a charge for the absorber's mass."""
    share, tuning, damping = x
    s = 1j * np.linspace(0.02, 3, 600)
    link = share * (tuning**2 + 2 * damping * tuning * s)
    motion = 1 / (s**2 + 0.04 * s + 1 + link * share * s**2 / (link + share * s**2))
    return float(np.sqrt(np.mean(np.abs(motion) ** 2)) + 6 * share)


def wing(x: np.ndarray) -> float:
    """The drag of a twisted wing by lifting-line theory, at a given lift."""
    angles = np.linspace(0, np.pi / 2, len(x) + 1)[1:]
    orders = 2 * np.arange(len(x)) + 1
    matrix = np.sin(np.outer(angles, orders)) * (5 + orders / np.sin(angles)[:, None])
    twisted, plain = np.linalg.solve(matrix, np.column_stack([np.radians(x), np.ones(len(x))])).T
    terms = twisted + (0.02 - twisted[0]) / plain[0] * plain
    return 0.008 + 25 * float(orders @ terms**2) + 4e-6 * float(np.mean(x**2))


def ignition(x: np.ndarray) -> float:
    """A delay over four decades, by temperature, pressure and richness."""
    heat, pressure, richness = x
    return 1e-6 * np.exp(14000 / heat) * pressure**-0.8 * (1 + 3 * np.log(richness / 1.1) ** 2)


def piston(x: np.ndarray) -> float:
    """A piston's cycle time (Kenett and Zacks 1998)."""
    mass, area, volume, spring, pressure, ambient, gas = x
    force, energy = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy * ambient) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy * ambient / swept**2))


def borehole(x: np.ndarray) -> float:
    """The flow through a borehole (Harper and Gupta 1983)."""
    radius, reach, upper, head, lower, tail, length, conductivity = x
    log = np.log(reach / radius)
    losses = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - tail) / (log * losses)


def circuit(x: np.ndarray) -> float:
    """The mid-point voltage of a push-pull stage (Ben-Ari and Steinberg 2007)."""
    first, second, feedback, upper, lower, gain = x
    base, load = 12 * second / (first + second), gain * (lower + 9)
    return ((base + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / upper) / (
        load + feedback
    )


def isolator(x: np.ndarray) -> np.ndarray:
    """A mount's transmissibility at eight speeds, and its static sag."""
    frequency, damping, mass = x
    ratio = np.linspace(1, 4, 8) / frequency
    passed = np.hypot(1, 2 * damping * ratio) / np.hypot(1 - ratio**2, 2 * damping * ratio)
    return np.append(passed / np.sqrt(mass), [0.15 / frequency**2, 0.3 * mass])


def _raised(problem: type, by: float) -> tuple[Callable, list]:
    f = problem()
    return (lambda x: (-1 if f.maximize else 1) * f(x) + by), f.bounds


def _shaft(x: np.ndarray) -> np.ndarray:
    return np.ravel(response_models.shaft(x)) / 2


_PISTON = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 1.1e5), (290, 296), (340, 360)]
_BOREHOLE = [(0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820)]
_CIRCUIT = [(50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)]
REPORTED = {
    "plate-3": Remeshed(plate.smooth, plate.BOUNDS, 40),
    "pipeline-3": Problem(pipeline, [(0.12, 0.5), (0.01, 0.2), (25, 90)], 40),
    "absorber-3": Problem(absorber, [(0.01, 0.2), (0.7, 1.2), (0.04, 0.35)], 40),
    "ignition-3": Problem(ignition, [(800, 1400), (1, 30), (0.5, 2)], 30),
    "isolator-3": Problem(isolator, [(0.25, 0.8), (0.05, 0.7), (0.5, 4)], 40, "sum(y**2)"),
    "heat-sink-4": Problem(heat_sink, [(0.3, 3), (4, 16), (20, 120), (2, 12)], 50),
    "hartmann-6": Problem(*_raised(problems.Hartmann, 5), 60),
    "piston-7": Problem(piston, _PISTON, 50),
    "borehole-8": Problem(borehole, [*_BOREHOLE, (1120, 1680), (9855, 12045)], 60),
    "wing-12": Problem(wing, [(-3, 3)] * 12, 100),
}
TUNING = {
    "bowl-2": Problem(lambda x: 1 + np.square(x - 0.3).sum(), [(0, 1)] * 2, 40),
    "branin-2": Problem(*_raised(problems.Branin, 10), 35),
    "rosenbrock-3": Problem(lambda x: 10 + rosen(x) / 10, [(-1.5, 1.5)] * 3, 45),
    "waves-3": Problem(lambda x: 4 + np.sin(4 * x).sum() + x[0] * x[1], [(0, 2)] * 3, 40),
    "powers-4": Problem(lambda x: 1 / x.prod() + x @ [1, 2, 3, 4], [(0.2, 3)] * 4, 45),
    "shaft-5": Problem(_shaft, [(0.5, 3)] * 5, 40, "sum(y**2)"),
    "circuit-6": Problem(circuit, _CIRCUIT, 45),
    "chain-10": Problem(
        lambda x: 2 + np.square(np.diff(x)).sum() + np.cosh(x - 0.2).mean(), [(-1, 1)] * 10, 80
    ),
}
PROBLEMS = REPORTED | TUNING
