"""A problem with every kind of variable, and names that are hard to draw."""

import numpy as np

from kgdet import Choice, Integer, Real

LONG = "wall thickness of the outer vessel at the weld (mm)"
DOLLARS = r"cost in $ or \$ of $x_$"  # not valid mathtext
BOUNDS = {
    LONG: Real(0.5, 3, step=0.25),
    DOLLARS: Real(1e-4, 10, log=True),
    "metal": Choice(["steel", "$Al_$", None]),
    "bolt": Choice([4, 5, 8, 12], ordered=True),
    "ribs": Integer(1, 200, log=True),
    "fixed": (2.0, 2.0),
}


def mass(x):
    wall, cost, metal, bolt, ribs, _ = x.values()
    shape = 3 * (wall - 1.5) ** 2 + 0.2 * (np.log10(cost) + 2) ** 2
    return shape + (metal == "steel") + 0.1 * bolt + 0.1 * np.log(ribs)


def random_points(count):
    unit = np.random.default_rng(0).random((len(BOUNDS) - 1, count))
    columns = [
        [variable.present(value) for value in variable.spread(row).tolist()]
        for variable, row in zip(BOUNDS.values(), unit, strict=False)
    ]
    return [dict(zip(BOUNDS, (*row, 2.0), strict=True)) for row in zip(*columns, strict=True)]
