"""BoTorch's constrained engineering designs, and their optima."""

import itertools
from functools import cache

import numpy as np
import torch
from botorch.test_functions import synthetic
from scipy.optimize import minimize

PROBLEMS = {
    "pressure vessel": synthetic.PressureVessel,
    "welded beam": synthetic.WeldedBeamSO,
    "spring": synthetic.TensionCompressionString,
}
PLATE = 0.0625  # the vessel's first two variables are thicknesses, in multiples of this


@cache
def load(problem: str):
    """Return the function from x to (y, g1, …), and its bounds."""
    task = PROBLEMS[problem]()

    def f(x: np.ndarray) -> np.ndarray:
        X = torch.tensor(x, dtype=torch.float64)[None].clamp(*task.bounds)
        if problem == "pressure vessel":
            # BoTorch rounds these in the objective alone, which lets a thin plate pass as thick.
            X[:, :2] = (X[:, :2] / PLATE).round() * PLATE
        return np.append(task.evaluate_true(X), -task.evaluate_slack_true(X))

    return f, [tuple(ends) for ends in task.bounds.T.tolist()]


@cache
def optimum(problem: str) -> float:
    """Return the best of many SLSQP searches, which is below some of the published values."""
    f, bounds = load(problem)
    low, high = np.transpose(bounds)
    starts, held = np.random.default_rng(0).random((30, len(low))), [()]
    if problem == "pressure vessel":
        starts, held = (
            starts[:1, 2:],
            PLATE * np.array([*itertools.product(range(12, 17), range(6, 9))]),
        )
    scale, found = np.abs(f((low + high) / 2)) + 1e-9, []
    for plates, start in itertools.product(held, starts):

        def at(u, plates=plates):
            free = slice(len(plates), None)
            return f(np.r_[plates, low[free] + u * (high - low)[free]]) / scale

        limits = {"type": "ineq", "fun": lambda u, at=at: -at(u)[1:]}
        box = [(0, 1)] * len(start)
        end = at(
            minimize(lambda u, at=at: at(u)[0], start, bounds=box, constraints=limits, tol=1e-13).x
        )
        found += [end[0] * scale[0]] if end[1:].max() < 1e-9 else []
    return min(found)
