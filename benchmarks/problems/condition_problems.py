"""Problems in which some variables matter only for some options."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from kgdet import Choice, Integer, Real


class Problem(NamedTuple):
    f: Callable[[dict], float]
    bounds: dict
    budget: int = 40


def tree(x: dict) -> float:
    """Jenatton, Archambeau, González and Seeger (2017): four leaves, with a shared slope."""
    leaf = 4 + x["x2"] if x["x1"] == 0 else 6 + x["x3"]
    return x[f"x{leaf}"] ** 2 + (leaf - 3) / 10 + x[f"r{8 + x['x1']}"]


def inductor(x: dict) -> float:
    """The watts lost, with a charge for missing 100 µH and for saturating at 5 A."""
    area, path, mu_0 = 1e-4, 0.07, 4e-7 * np.pi
    if x["core"] == "ferrite":
        length, saturation, loss = path / 2000 + x["gap"] * 1e-3, 0.35, 8.0
    elif x["core"] == "powder":
        length, saturation, loss = path / x["permeability"], 1.0, 30.0 + x["permeability"] / 2
    else:
        length, saturation, loss = path / 4, np.inf, 0.0
    henries, teslas = mu_0 * x["turns"] ** 2 * area / length, mu_0 * x["turns"] * 5 / length
    ohms = 1.7e-8 * 0.05 * x["turns"] ** 2 / 3e-5
    misses = 4 * np.log(henries / 1e-4) ** 2 + 20 * max(teslas / saturation - 1, 0)
    return float(np.log1p(25 * ohms + loss * (0.4 * teslas) ** 2 + misses))


def heat_sink(x: dict) -> float:
    """The rise in kelvins at 40 W, with charges for metal and for a fan's noise."""
    gap, height = 0.1 / x["fins"] - x["thickness"] * 1e-3, x["height"] * 1e-3
    h, noise = 7 * np.tanh((gap / 6e-3) ** 2), 0.0
    if x["cooling"] == "fan":
        wind = x["speed"] * x["fan"] / 80e3 * gap / (gap + 1.5e-3) * (1.4 if x["duct"] else 1)
        h += 18 * wind**0.6
        noise = 3 + 4 * x["duct"] + (x["speed"] / 1500) ** 3 * (x["fan"] / 80) ** 2
    fin = height * np.sqrt(2 * h / (200 * x["thickness"] * 1e-3))
    area = 0.2 * height * x["fins"] * np.tanh(fin) / fin + 0.01
    return float(40 / (h * area) + noise + 8 * x["fins"] * x["thickness"] * height * 0.27)


@cache
def _diabetes() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_diabetes

    return tuple((each - each.mean(0)) / each.std(0) for each in load_diabetes(return_X_y=True))


def kernel_ridge(x: dict) -> float:
    """The error by cross-validation on the diabetes data of Efron and others (2004)."""
    from sklearn.kernel_ridge import KernelRidge
    from sklearn.model_selection import cross_val_score

    scores = cross_val_score(KernelRidge(**x), *_diabetes(), cv=3, scoring="neg_mean_squared_error")
    return float(np.log1p(-scores.mean()))


def section(x: dict) -> float:
    """A column's area, with a charge for buckling as a whole or in a wall."""
    size = x["size"]
    if x["shape"] == "rod":
        area, inertia, slender = np.pi * size**2 / 4, np.pi * size**4 / 64, 0.0
    elif x["shape"] == "tube":
        wall = x["wall"]
        area, inertia, slender = np.pi * size * wall, np.pi * size**3 * wall / 8, size / wall / 25
    else:
        wall, width = x["wall"], size * x["aspect"]
        area, slender = 2 * wall * (size + width), max(size, width) / wall / 40
        inertia = min(wall * a**2 * (a + 3 * b) / 6 for a, b in [(size, width), (width, size)])
    return float(
        np.log(area)
        + 2 * np.logaddexp.reduce([0, 8 * np.log(2e5 / inertia), 8 * (slender - 1)]) / 8
    )


def branches(x: dict) -> float:
    if x["way"] == "a":
        return 0.3 + (x["s"] - 0.3) ** 2 + np.sin(3 * x["a"]) ** 2 / 2
    if x["way"] == "b":
        return (x["s"] - 0.8) ** 2 + 3 * (x["b"] - 0.6) ** 2 + (x["n"] - 4) ** 2 / 20
    return 0.2 + (x["s"] - 0.5) ** 2


_BIT, _FAN = [0, 1], {"cooling": "fan"}
PROBLEMS = {
    "tree": Problem(
        tree,
        {"x1": Choice(_BIT), "x2": Choice(_BIT, when={"x1": 0}), "x3": Choice(_BIT, when={"x1": 1})}
        | {f"x{4 + i}": Real(-1, 1, when={f"x{2 + i // 2}": i % 2}) for i in range(4)}
        | {f"r{8 + i}": Real(0, 1, when={"x1": i}) for i in range(2)},
    ),
    "inductor": Problem(
        inductor,
        {
            "core": Choice(["air", "ferrite", "powder"]),
            "turns": Integer(8, 60),
            "gap": Real(0.1, 3, log=True, when={"core": "ferrite"}),
            "permeability": Choice([14, 26, 60, 125], ordered=True, when={"core": "powder"}),
        },
    ),
    "heat sink": Problem(
        heat_sink,
        {
            "cooling": Choice(["still air", "fan"]),
            "fins": Integer(5, 30),
            "height": Real(15, 80),
            "thickness": Real(0.5, 2.5),
            "fan": Choice([40, 60, 80, 120], ordered=True, when=_FAN),
            "speed": Real(500, 5000, when=_FAN),
            "duct": Choice([False, True], when=_FAN),
        },
    ),
    "kernel ridge": Problem(
        kernel_ridge,
        {
            "kernel": Choice(["linear", "rbf", "laplacian", "poly"]),
            "alpha": Real(1e-3, 1e3, log=True),
            "gamma": Real(1e-4, 1, log=True, when={"kernel": ["rbf", "laplacian", "poly"]}),
            "degree": Integer(2, 5, when={"kernel": "poly"}),
            "coef0": Real(0, 3, when={"kernel": "poly"}),
        },
    ),
}
TUNING = {
    "section": Problem(
        section,
        {
            "shape": Choice(["rod", "tube", "box"]),
            "size": Real(20, 120),
            "wall": Real(0.8, 6, when={"shape": ["tube", "box"]}),
            "aspect": Real(0.4, 2, when={"shape": "box"}),
        },
    ),
    "branches": Problem(
        branches,
        {
            "way": Choice(["a", "b", "c"]),
            "s": Real(0, 1),
            "a": Real(0.2, 2, when={"way": "a"}),
            "b": Real(0, 1, when={"way": "b"}),
            "n": Integer(1, 8, when={"way": "b"}),
        },
    ),
}
