"""Problems with several objectives, all minimised.

Tune on `TUNING`, with seeds from 100 up. `REPORTED` is for published figures alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Problem:
    """Called with a point, it gives the outputs. A d × n array of points gives n of each.

    Attributes:
        limits: The most that some outputs may be. The others are the objectives.
        efficient: Maps m − 1 numbers in [0, 1] to points that cover the front, if those are known.
    """

    model: Callable[[np.ndarray], dict]
    bounds: list[tuple[float, float]]
    budget: int
    kind: str
    limits: dict[str, float] = field(default_factory=dict)
    efficient: Callable[[np.ndarray], list] | None = None

    def __call__(self, x: np.ndarray) -> dict:
        return self.model(x)

    @property
    def objectives(self) -> list[str]:
        return [name for name in self(np.mean(self.bounds, axis=1)) if name not in self.limits]

    @property
    def constraints(self) -> list[str]:
        return [f"{name} <= {most}" for name, most in self.limits.items()]

    def values(self, outputs: dict) -> list:
        return [value for name, value in outputs.items() if name not in self.limits]

    def excesses(self, outputs: dict) -> list:
        return [outputs[name] - most for name, most in self.limits.items()]

    def feasible(self, outputs: dict) -> np.ndarray:
        """Return the rows of objectives that keep the limits, from the outputs of many points."""
        values = np.transpose(self.values(outputs))
        excesses = np.reshape(self.excesses(outputs), (len(self.limits), len(values)))
        return values[(excesses <= 0).all(axis=0)]


def _numbered(*values) -> dict:
    return {f"f{i}": value for i, value in enumerate(values, 1)}


def branin_currin(x):
    u, v = 15 * x[0] - 5, 15 * x[1]
    valley = v - 5.1 * u**2 / (4 * np.pi**2) + 5 * u / np.pi - 6
    ratio = np.polyval([2300, 1900, 2092, 60], x[0]) / np.polyval([100, 500, 4, 20], x[0])
    return _numbered(
        valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(u) + 10,
        (1 - np.exp(-0.5 / np.maximum(x[1], 1e-9))) * ratio,
    )


def fonseca_fleming(x):
    centre = len(x) ** -0.5
    return _numbered(*(1 - np.exp(-np.square(x - c).sum(axis=0)) for c in (centre, -centre)))


def zdt2(x):
    g = 1 + 9 * x[1:].mean(axis=0)
    return _numbered(x[0], g - x[0] ** 2 / g)


def zdt3(x):
    g = 1 + 9 * x[1:].mean(axis=0)
    return _numbered(x[0], g - np.sqrt(x[0] * g) - x[0] * np.sin(10 * np.pi * x[0]))


def dtlz2(x):
    radius, (a, b) = 1 + np.square(x[2:] - 0.5).sum(axis=0), x[:2] * np.pi / 2
    return _numbered(*radius * np.array([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]))


def dtlz7(x):
    waves = (x[:2] * (1 + np.sin(3 * np.pi * x[:2]))).sum(axis=0)
    return _numbered(x[0], x[1], 3 * (2 + 9 * x[2:].mean(axis=0)) - waves)


def poloni(x):
    def mixed(a, b):
        return (
            0.5 * np.sin(a) - 2 * np.cos(a) + np.sin(b) - 1.5 * np.cos(b),
            1.5 * np.sin(a) - np.cos(a) + 2 * np.sin(b) - 0.5 * np.cos(b),
        )

    misfit = sum((p - q) ** 2 for p, q in zip(mixed(1, 2), mixed(*x), strict=True))
    return _numbered(1 + misfit, (x[0] + 3) ** 2 + (x[1] + 1) ** 2)


def four_bars(x):
    """Stadler and Dauer's truss, from the bars' areas."""
    a, b, c, d = x
    return {
        "volume": 200 * (2 * a + 2**0.5 * (b + c) + d),
        "deflection": 0.02 * (1 / a + 2**0.5 * (1 / b - 1 / c) + 1 / d),
    }


def two_bars(x):
    """Deb's truss, from the bars' areas and its height. The limit is on the greater stress."""
    a, b, height = x
    long, short = np.hypot(4, height), np.hypot(1, height)
    stress = np.maximum(20 * long / a, 80 * short / b) / height
    return {"volume": a * long + b * short, "stress": stress, "load": stress / 1e5}


def welded_beam(x):
    """Deb's form, from the weld's size and length, and the bar's depth and width."""
    size, length, depth, width = x
    radius = np.hypot(length, size + depth) / 2
    direct = 6000 / (2**0.5 * size * length)
    polar = 2**0.5 * size * length * (length**2 / 12 + (size + depth) ** 2 / 4)
    twisting = 6000 * (14 + length / 2) * radius / polar
    return {
        "cost": 1.10471 * size**2 * length + 0.04811 * depth * width * (14 + length),
        "deflection": 2.1952 / (depth**3 * width),
        "shear": np.sqrt(direct**2 + twisting**2 + length * direct * twisting / radius),
        "stress": 504000 / (depth**2 * width),
        "overhang": size - width,
        "buckling": 6000 - 64746.022 * (1 - 0.0282346 * depth) * depth * width**3,
    }


def disc_brake(x):
    """Ray and Liew's form, from two radii, the force and the number of faces, taken as real.

    Its limits are cleared of fractions. That on length is a bound, and that on torque never binds.
    """
    inner, outer, force, faces = x
    squares = outer**2 - inner**2
    arm = (outer**2 + outer * inner + inner**2) / (outer + inner)
    return {
        "mass": 4.9e-5 * squares * (faces - 1),
        "time": 9.82e6 / (force * faces * arm),
        "narrowness": 20 - (outer - inner),
        "pressure": force - 0.4 * 3.14 * squares,
        "heat": 2.22e-3 * force * arm - squares,
    }


def i_beam(x):
    """Osyczka's beam, from its height, its width, and the web's and flanges' thicknesses."""
    height, width, web, flange = x
    clear = height - 2 * flange
    strong = web * clear**3 + 2 * width * flange * (4 * flange**2 + 3 * height * clear)
    weak = clear * web**3 + 2 * flange * width**3
    return {
        "area": 2 * width * flange + web * clear,
        "deflection": 60000 / strong,
        "stress": 180000 * height / strong + 15000 * width / weak,
    }


def crashworthiness(x):
    """Liao and others' response surfaces of a car's front, from five thicknesses."""
    a, b, c, d, e = x
    pulse = 6.5856 + np.dot([1.15, -1.0427, 0.9738, 0.8364, 0], x)
    pulse += d * (0.3628 * b - 0.3695 * a) + 0.0861 * a * e
    pulse += -0.1106 * a**2 - 0.3437 * c**2 + 0.1764 * d**2
    intrusion = -0.0551 + np.dot([0.0181, 0.1024, 0.0421, 0, 0], x) - 0.0073 * a * b
    intrusion += b * (0.024 * c - 0.0118 * d - 0.0241 * b) - c * (0.0204 * d + 0.008 * e)
    return {
        "mass": 1640.2823 + np.dot([2.3573285, 2.3220035, 4.5688768, 7.7213633, 4.4559504], x),
        "pulse": pulse,
        "intrusion": intrusion + 0.0109 * d**2,
    }


def _then(*rest: float) -> Callable:
    """Make the map to efficient points whose last variables are these."""
    return lambda t: [*t, *(np.full_like(t[0], value) for value in rest)]


def _diagonal(t: np.ndarray) -> list:
    return [(2 * t[0] - 1) / 3**0.5] * 3


REPORTED = {
    "branin-currin-2": Problem(branin_currin, [(0, 1)] * 2, 30, "convex"),
    "fonseca-3": Problem(fonseca_fleming, [(-2, 2)] * 3, 40, "concave", efficient=_diagonal),
    "zdt3-4": Problem(zdt3, [(0, 1)] * 4, 40, "broken", efficient=_then(0, 0, 0)),
    "dtlz2-4": Problem(dtlz2, [(0, 1)] * 4, 35, "concave, three", efficient=_then(0.5, 0.5)),
    "four-bars-4": Problem(four_bars, [(1, 3), (2**0.5, 3), (2**0.5, 3), (1, 3)], 30, "convex"),
    "welded-beam-4": Problem(
        welded_beam,
        [(0.125, 5), (0.1, 10), (0.1, 10), (0.125, 5)],
        35,
        "constrained",
        {"shear": 13600, "stress": 30000, "overhang": 0, "buckling": 0},
    ),
    "disc-brake-4": Problem(
        disc_brake,
        [(55, 80), (75, 110), (1000, 3000), (2, 11)],
        35,
        "constrained",
        {"narrowness": 0, "pressure": 0, "heat": 0},
    ),
    "crash-5": Problem(crashworthiness, [(1, 3)] * 5, 35, "broken, three"),
}
TUNING = {
    "poloni-2": Problem(poloni, [(-np.pi, np.pi)] * 2, 35, "broken"),
    "zdt2-5": Problem(zdt2, [(0, 1)] * 5, 40, "concave", efficient=_then(0, 0, 0, 0)),
    "dtlz7-4": Problem(dtlz7, [(0, 1)] * 4, 45, "broken, three", efficient=_then(0, 0)),
    "two-bars-3": Problem(two_bars, [(1e-4, 0.01)] * 2 + [(1, 3)], 35, "constrained", {"load": 1}),
    "i-beam-4": Problem(
        i_beam, [(10, 80), (10, 50), (0.9, 5), (0.9, 5)], 40, "constrained", {"stress": 16}
    ),
}
PROBLEMS = REPORTED | TUNING
