"""Designs that must serve several cases, each of which is a simulation of its own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import signal

from benchmarks.problems import solvers
from kgdet import Real


@dataclass(frozen=True)
class Problem:
    """`joint` is the objective on the outputs of all the cases, where that is not plain."""

    simulate: Callable[[dict], dict | None]
    bounds: dict
    cases: dict
    budget: int
    objective: str
    constraints: Sequence[str] = ()
    over: str = "worst"
    joint: str = ""


def _grid(**values: Sequence) -> dict:
    combinations = enumerate(product(*values.values()))
    return {f"c{i}": dict(zip(values, each, strict=True)) for i, each in combinations}


def _names(*names: str) -> dict:
    return {name: {} for name in names}


def absorber(x: dict) -> dict:
    """Den Hartog's, on a machine whose own frequency changes with its load."""
    w, mass = np.linspace(0.6, 1.4, 400), 0.1
    spring = mass * (x["tuning"] ** 2 + 2j * x["damping"] * x["tuning"] * w)
    machine = x["frequency"] ** 2 - w**2 + 0.04j * w + spring
    return {"peak": np.abs(1 / (machine - spring**2 / (spring - mass * w**2))).max()}


def coating(x: dict) -> dict:
    """Three layers on glass: the reflectance of s-polarised light, in percent."""
    indices = np.array([1.0, 1.38, 2.1, 1.63, 1.52])
    admittance = np.sqrt(indices**2 - np.sin(np.radians(x["angle"])) ** 2)
    load = admittance[-1]
    for layer in (3, 2, 1):
        tangent = 1j * np.tan(2 * np.pi * admittance[layer] * x[f"d{layer}"] / x["wavelength"])
        own = admittance[layer]
        load = own * (load + own * tangent) / (own + load * tangent)
    return {"reflectance": 100 * abs((admittance[0] - load) / (admittance[0] + load)) ** 2}


def controller(x: dict) -> dict | None:
    """A PID loop round three lags, after a step in its load. An unstable one is a failure."""
    plant = np.polymul([x["lag"], 1], [0.25, 1, 1])
    numerator, denominator = x["kp"] * np.array([x["td"], 1, 1 / x["ti"]]), [0.05, 1, 0]
    closed = np.polyadd(np.polymul(plant, denominator), x["gain"] * numerator)
    if np.roots(closed).real.max() > -0.02:
        return None
    t, error = signal.step((x["gain"] * np.array(denominator), closed), T=np.linspace(0, 30, 300))
    s = 1j * np.geomspace(0.1, 30, 300)
    sensitivity = np.polyval(np.polymul(plant, denominator), s) / np.polyval(closed, s)
    return {"error": np.sqrt(np.trapezoid(error**2, t)), "peak": np.abs(sensitivity).max()}


def mast(x: dict) -> dict:
    """A tapered box section under wind from any side, with an aerial that faces one way."""
    z = np.linspace(0, 0.9, 10)
    width, depth = (x[f"{side}0"] + (x[f"{side}1"] - x[f"{side}0"]) * z for side in "wd")
    wall, area = x["wall"], 2 * x["wall"] * (width + depth)
    moment = 9e6 * (1 - z) ** 2
    along = x["cos"] * (moment * (0.5 + depth.mean() / 300) + 8e6 * (1 - z))
    across = x["sin"] * moment * (0.5 + width.mean() / 300)
    stress = np.abs(along + 2e6) / (wall * width * (depth + width / 3))
    stress += np.abs(across) / (wall * depth * (width + depth / 3)) + 2e4 / area
    return {"mass": 0.0785 * area.mean(), "stress": stress, "slenderness": width[0] / wall}


def wing(x: dict) -> dict:
    """Prandtl's lifting line: the drag in counts, and the lift of each section."""
    theta, odd = np.linspace(0.05, 0.5, 12) * np.pi, np.arange(1, 24, 2)
    span = np.cos(theta)
    chord = np.interp(span, [0, 0.5, 1], [1, x["mid"], x["tip"]])
    chord *= 2 / x["aspect"] / (0.25 + 0.5 * x["mid"] + 0.25 * x["tip"])
    sines = np.sin(np.outer(theta, odd))
    matrix = sines * (4 / (np.pi * chord)[:, None] + odd / np.sin(theta)[:, None])
    unit, twisted = np.linalg.solve(
        matrix, np.column_stack([span**0, np.radians(x["twist"]) * span])
    ).T
    terms = twisted + unit * (x["lift"] / (np.pi * x["aspect"]) - twisted[0]) / unit[0]
    local = 8 * sines @ terms / chord
    profile = 0.006 + 0.004 * (local - x["camber"]) ** 2 + 0.003 * x["camber"] ** 2
    drag = np.pi * x["aspect"] * odd @ terms**2 + np.average(profile, weights=chord * np.sin(theta))
    return {"drag": 1e4 * drag + 0.5 * x["aspect"] ** 2, "local": local}


def unrelated(x: dict) -> dict:
    """Each case is a bowl with ripples, which shares nothing with the others."""
    rng, z = np.random.default_rng([*x["case"].encode()]), np.array([x["a"], x["b"], x["c"]])
    offset = rng.normal(size=(3, 3)) @ (z - rng.uniform(0.2, 0.8, 3))
    return {"y": 1 + offset @ offset + 0.2 * np.sin(rng.normal(size=3) * 3 @ z)}


def creep(x: dict) -> dict:
    """The strain of a Burgers solid with a power of the stress, in tests of different lengths."""
    t, load = np.asarray(x["times"]), x["stress"]
    delayed = x["delayed"] * load * (1 - np.exp(-t / x["time"]))
    return {"strain": 0.5 * load + delayed + x["flow"] * load ** x["power"] * t}


def _creep_tests() -> dict:
    rng, tests = np.random.default_rng(0), {}
    for stress, count in ((0.5, 30), (0.8, 24), (1.0, 20), (1.3, 15), (1.6, 12), (2.0, 8)):
        test = {"stress": stress, "times": np.linspace(0.2, 0.4 * count, count)}
        strain = creep(test | {"delayed": 0.8, "time": 1.7, "flow": 0.04, "power": 2.3})["strain"]
        tests[f"at {stress}"] = test | {"measured": strain + 0.02 * rng.standard_normal(count)}
    return tests


def _log(low: float, high: float) -> Real:
    return Real(low, high, log=True)


_WINDS = {
    f"{angle}°": {"cos": np.cos(np.radians(angle)), "sin": np.sin(np.radians(angle))}
    for angle in range(0, 181, 15)
}
RESISTORS = {"r1": (3e4, 3e5), "r2": (4e3, 3e4), "rc": (2e3, 2e4), "re": (100, 1500)}
PLATE = {"wall": (20, 70), "middle": (15, 50), "tip": (8, 30)}

PROBLEMS = {
    "absorber": Problem(
        absorber,
        {"tuning": (0.6, 1.3), "damping": (0.02, 0.5)},
        _grid(frequency=(0.88, 0.94, 1.0, 1.06, 1.12)),
        45,
        "peak",
    ),
    "coating": Problem(
        coating,
        {"d1": (50, 150), "d2": (60, 180), "d3": (40, 140)},
        _grid(angle=(0, 35), wavelength=(450, 550, 650)),
        54,
        "reflectance",
        over="mean",
    ),
    "unrelated": Problem(
        unrelated, dict.fromkeys("abc", (0, 1)), _names("p", "q", "r", "s"), 56, "y"
    ),
    "controller": Problem(
        controller,
        {"kp": _log(0.3, 10), "ti": _log(0.5, 8), "td": _log(0.05, 1.5)},
        _grid(gain=(0.7, 1.0, 1.4), lag=(1.0, 2.0, 4.0)),
        90,
        "error",
        ["peak <= 1.7"],
    ),
    "mast": Problem(
        mast,
        {"w0": (80, 300), "w1": (30, 150), "d0": (80, 300), "d1": (30, 150), "wall": (2, 8)},
        _WINDS,
        104,
        "mass",
        ["stress <= 200", "slenderness <= 50"],
    ),
    "wing": Problem(
        wing,
        {
            "mid": (0.5, 1.1),
            "tip": (0.2, 0.9),
            "twist": (-6, 2),
            "aspect": (6, 16),
            "camber": (0, 1),
        },
        _grid(lift=(0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 1.1)),
        84,
        "drag",
        ["local <= 1.2"],
        "mean",
    ),
    "creep": Problem(
        creep,
        {"delayed": (0.1, 2), "time": _log(0.3, 10), "flow": _log(0.005, 0.2), "power": (1, 4)},
        _creep_tests(),
        60,
        "sum((strain - measured)**2)",
        over="sum",
        joint="sum((strain - measured)**2)",
    ),
    "amplifier (ngspice)": Problem(
        solvers.amplifier,
        {name: _log(*ends) for name, ends in RESISTORS.items()},
        _grid(temp=(-40, 85), vcc=(11, 13), beta=(120, 300)),
        88,
        "current",
        ["gain >= 17", "up >= 2.5", "down >= 2.5"],
    ),
    "filter (ngspice)": Problem(
        solvers.ladder,
        {"l1": (0.3, 2), "c1": (0.15, 0.8), "l2": (0.5, 2.5), "c2": (0.05, 0.5)},
        _grid(load=(35, 42, 50, 60, 75)),
        75,
        "stopband",
        ["abs(passband) <= 1"],
    ),
    "cantilever (CalculiX)": Problem(
        solvers.cantilever,
        PLATE,
        _names(*solvers.LOADS),
        60,
        "mass",
        ["stress <= 110", "abs(sag) <= 0.7"],
    ),
}
SMALL = ["absorber", "coating", "unrelated"]  # with no limits, as BoTorch's loop takes them


def _valley(x: dict) -> dict:
    z = np.array([x[name] for name in "abcd"]) - [x["u"], x["v"], x["u"] * x["v"], 0]
    return {"y": 1 + np.sum(4 * (z[1:] - z[:-1] ** 2) ** 2 + (0.5 - z[:-1]) ** 2)}


def _tripod(x: dict) -> dict:
    angles = np.radians([x["spread"], 90, 180 - x["spread"]])
    bars, areas = np.array([np.cos(angles), np.sin(angles)]), np.array([x["a"], x["b"], x["c"]])
    load = np.array([np.cos(x["angle"]), np.sin(x["angle"])]) * (1 + 0.3 * x["angle"])
    move = np.linalg.solve(bars * areas * bars[1] @ bars.T, load)
    return {"mass": np.sum(areas / bars[1]), "stress": move @ bars * bars[1], "move": move @ move}


def _reactor(x: dict) -> dict:
    first, second = (k * np.exp(e * (x["heat"] - 1)) for k, e in ((x["rate"], 3), (0.3, 6)))
    time = x["time"] / x["flow"]
    made = first / (first + 0.2 * x["flow"]) * (1 - np.exp(-first * time)) * np.exp(-second * time)
    return {"cost": 2 - made + 0.05 * x["time"] + 0.3 * (x["feed"] - 0.3 * x["flow"]) ** 2}


def _modes(x: dict) -> dict:
    shift = np.random.default_rng([*x["case"].encode()]).normal(size=3) * 0.25
    a, b, c = np.array([x["a"], x["b"], x["c"]]) + shift
    return {"y": 3 + np.sin(3 * a) * np.cos(2 * b) + (c - a) ** 2, "g": a * b + np.exp(-c) - 1.3}


TUNING = {
    "valley": Problem(
        _valley, dict.fromkeys("abcd", (-1, 1)), _grid(u=(-0.2, 0, 0.2), v=(-0.2, 0, 0.3)), 81, "y"
    ),
    "tripod": Problem(
        _tripod,
        dict.fromkeys("abc", (0.2, 3)) | {"spread": (25, 70)},
        _grid(angle=np.linspace(0, 2.5, 7)),
        63,
        "mass",
        ["abs(stress) <= 1", "move <= 2.5"],
    ),
    "reactor": Problem(
        _reactor,
        {"heat": (0.5, 1.5), "time": (0.3, 5), "feed": (0, 1)},
        _grid(rate=(0.6, 1, 2), flow=(0.6, 1.5)),
        42,
        "cost",
        over="mean",
    ),
    "modes": Problem(_modes, dict.fromkeys("abc", (0, 2)), _names(*"pqrst"), 55, "y", ["g <= 0"]),
}
