"""Small simulators with whole responses, whose optima are known in closed form."""

import numpy as np

TIMES = np.linspace(0, 2, 25)
TRUTH, DECAY_BOUNDS = np.array([1.3, 0.7]), [(0.5, 2.0), (0.1, 2.0)]
LENGTHS, BEAM_BOUNDS = np.array([3.0, 2.0, 1.0]), [(0.5, 2.5)] * 3
LEAST_MASS = np.sqrt(LENGTHS / 2).sum()  # where every stress is 2


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


def residuals(x):
    return decay(x) - decay(TRUTH)


def beam(x):
    return {"mass": x.sum(), "stress": LENGTHS / x**2, "solver": "converged"}


class Counted:
    def __init__(self, f):
        self.f, self.points = f, []

    def __call__(self, x):
        self.points.append(x)
        return self.f(x)
