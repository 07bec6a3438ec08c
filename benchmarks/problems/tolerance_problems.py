"""Designs whose parts scatter. Each simulator also takes arrays, with an element for each part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.problems import solvers
from benchmarks.problems.case_problems import PLATE, RESISTORS
from kgdet import Real


@dataclass(frozen=True)
class Problem:
    """`parts` is how many make the Monte Carlo sample that judges a design."""

    simulate: Callable[[dict], dict]
    bounds: dict
    budget: int
    objective: str
    constraints: Sequence[str]
    reliability: float
    cases: dict | None = None
    parts: int = 2**17


def beam(x: dict) -> dict:
    """A cantilever under two uncertain loads (Wu and others, 2001)."""
    w, t = x["width"], x["depth"]
    sag = 4e6 / (x["modulus"] * w * t) * np.hypot(x["down"] / t**2, x["side"] / w**2)
    return {"area": w * t, "stress": 600 * (x["down"] / t + x["side"] / w) / (w * t), "sag": sag}


def spring(x: dict) -> dict:
    """A coil spring (Arora, 1989)."""
    d, coil, turns = x["wire"], x["coil"], x["turns"]
    shear = (4 * coil**2 - d * coil) / (12566 * (coil * d**3 - d**4)) + 1 / (5108 * d**2)
    travel, surge = coil**3 * turns / (71785 * d**4), 140.45 * d / (coil**2 * turns)
    return {"mass": (turns + 2) * coil * d**2, "travel": travel, "shear": shear, "surge": surge}


def absorber(x: dict) -> dict:
    """Den Hartog's, under random forcing. Its tuning scatters, and so does the machine's."""
    w = np.linspace(0.3, 2, 200)
    mass, tuning, damping, own = (
        np.asarray(x[n])[..., None] for n in ("mass", "tuning", "damping", "own")
    )
    link = mass * (tuning**2 + 2j * damping * tuning * w)
    follows = link / (link - mass * w**2)
    machine = 1 / (own**2 - w**2 + 0.04j * w + link * (1 - follows))
    motion, stroke = (
        np.sqrt(np.mean(np.abs(each) ** 2, -1)) for each in (machine, machine * (follows - 1))
    )
    return {"cost": motion + 10 * mass[..., 0], "stroke": stroke}


def shaft(x: dict) -> dict:
    """A hollow shaft in torsion and bending, which must also stay off its whirling speed."""
    outer, inner = x["diameter"], x["diameter"] - 2 * x["wall"]
    inertia, area = np.pi * (outer**4 - inner**4) / 64, np.pi * (outer**2 - inner**2) / 4
    stress = np.hypot(6e5, 0.87e3 * x["torque"]) * outer / 2 / inertia
    buckling = 1e3 * x["torque"] * outer / 4 / inertia / (9e3 * (x["wall"] / outer) ** 1.5)
    return {"area": area, "stress": stress, "buckling": buckling}


def vessel(x: dict) -> dict:
    """A cylinder with round ends, whose steel weakens with heat."""
    radius, wall = x["radius"], x["wall"]
    hoop = x["pressure"] * radius / wall / (1 - (x["heat"] / 900) ** 2)
    shell = 2 * np.pi * radius * wall * (x["length"] + 2.6 * radius)
    volume = np.pi * radius**2 * (x["length"] + 4 * radius / 3) / (1 + x["heat"] / 3000)
    return {"mass": 7.85e-6 * shell, "hoop": hoop, "litres": volume / 1e6}


def _uncertain(value: float, scatter: str) -> Real:
    return Real(value, value, scatter=scatter)


_DUTIES = {"cold": (12, 20), "warm": (11, 300), "hot": (9, 480), "idle": (3, 550)}

PROBLEMS = {
    "beam": Problem(
        beam,
        dict.fromkeys(("width", "depth"), Real(1.5, 5, scatter=0.03))
        | {"down": _uncertain(1000, "10%"), "side": _uncertain(500, "20%")}
        | {"modulus": _uncertain(2.9e7, "5%")},
        80,
        "area",
        ["stress <= 40000", "sag <= 2.25"],
        0.99,
    ),
    "spring": Problem(
        spring,
        {
            "wire": Real(0.05, 0.1, scatter="1%"),
            "coil": Real(0.3, 1, scatter="2%"),
            "turns": Real(3, 15),
        },
        70,
        "mass",
        ["travel >= 1", "shear <= 1", "surge >= 1"],
        0.95,
    ),
    "absorber": Problem(
        absorber,
        {"mass": Real(0.02, 0.2), "tuning": Real(0.7, 1.2, scatter="4%")}
        | {"damping": Real(0.05, 0.4, scatter="15%"), "own": _uncertain(1, "3%")},
        70,
        "cost",
        ["stroke <= 7"],
        0.9,
        parts=2**13,
    ),
    "shaft": Problem(
        shaft,
        {"diameter": Real(40, 120, scatter=0.2), "wall": Real(1.5, 8, scatter="4%")}
        | {"torque": _uncertain(1500, "10%")},
        50,
        "area",
        ["stress <= 160", "buckling <= 1"],
        0.999,
        parts=2**19,
    ),
    "vessel in four cases": Problem(
        vessel,
        {"radius": Real(150, 500, scatter="1%"), "length": Real(500, 2000, scatter=10)}
        | {"wall": Real(8, 40, scatter="3%")},
        80,
        "mass",
        ["hoop <= 250", "litres >= 400"],
        0.95,
        {name: {"pressure": bar, "heat": heat} for name, (bar, heat) in _DUTIES.items()},
    ),
    "amplifier (ngspice)": Problem(
        solvers.amplifier,
        {name: Real(*ends, log=True, scatter="2%") for name, ends in RESISTORS.items()}
        | {"beta": _uncertain(200, "15%")},
        80,
        "current",
        ["gain >= 17", "up >= 2.5", "down >= 2.5"],
        0.95,
        parts=2**12,
    ),
    "cantilever (CalculiX)": Problem(
        solvers.cantilever,
        {name: Real(*ends, scatter=0.4) for name, ends in PLATE.items()}
        | {"force": _uncertain(1, "5%")},
        60,
        "mass",
        ["stress <= 110", "sag <= 0.9"],
        0.9,
        parts=2**10,
    ),
}


def _curved(x: dict) -> dict:
    """Youn and Choi's (2004)."""
    a, b = x["a"], x["b"]
    second = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return {
        "cost": a + b,
        "first": a**2 * b / 20,
        "second": second,
        "third": 80 / (a**2 + 8 * b + 5),
    }


def _band(x: dict) -> dict:
    a, b, c, d = (x[name] for name in "abcd")
    level = np.tanh(3 * (a * d - b)) + c * np.exp(-a) + 0.3 * np.sin(5 * b + c)
    return {
        "cost": 1 + (a - 1.2) ** 2 + b * c + (c - 0.8) ** 2,
        "level": level,
        "heat": a * a + d * c,
    }


def _peaks(x: dict) -> dict:
    """The deeper well is too narrow for the parts."""
    a, b = x["a"], x["b"]
    narrow, wide = (a - 0.25) ** 2 + (b - 0.7) ** 2, (a - 0.7) ** 2 + (b - 0.3) ** 2
    return {"cost": 2 - 1.3 * np.exp(-narrow / 0.01) - np.exp(-wide / 0.1), "sum": a + b}


TUNING = {
    "curved": Problem(
        _curved,
        dict.fromkeys("ab", Real(1.5, 9, scatter=0.3)),
        40,
        "cost",
        ["first >= 1", "second >= 1", "third >= 1"],
        0.99,
    ),
    "band": Problem(
        _band,
        dict.fromkeys("abc", Real(0.2, 1.5, scatter=0.03)) | {"d": _uncertain(1, "4%")},
        70,
        "cost",
        ["level >= 0.7", "level <= 1.15", "heat <= 1.8"],
        0.95,
    ),
    "peaks": Problem(
        _peaks, dict.fromkeys("ab", Real(-0.01, 1, scatter=0.06)), 50, "cost", ["sum <= 1.1"], 0.95
    ),
}
