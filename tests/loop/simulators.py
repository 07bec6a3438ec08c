"""Cheap functions for the loop's tests. Workers import this, so it loads no torch."""

import math
import os
import signal
import time

import numpy as np

from kgdet import Choice, Integer, Real

SQUARE = [(0, 1), (0, 1)]
MIXED = {
    "width": (0, 1),
    "gap": Real(1e-6, 1e-2, log=True),
    "ribs": Integer(1, 6),
    "turns": Integer(1, 1000, log=True),
    "metal": Choice(["steel", "brass", None]),
}
FATAL = [0.125, 0.875]


def bowl(x):
    return float(np.sum((np.asarray(x) - 0.3) ** 2))


def bracket(x):
    """An objective and a constraint over MIXED, which fail for wide parts."""
    if x["width"] > 0.75:
        raise ArithmeticError("the mesh folds")
    cost = (x["width"] - 0.4) ** 2 + (math.log10(x["gap"]) + 4) ** 2 / 9 + x["ribs"] / 10
    return cost + (x["metal"] != "brass") / 2, 1 - x["ribs"] * x["turns"] / 50


def deadly(x):
    """Kills its own process at FATAL."""
    if list(x) == FATAL:
        os.kill(os.getpid(), signal.SIGKILL)
    return bowl(x)


class Counted:
    def __init__(self, f):
        self.f, self.calls = f, []

    def __call__(self, x):
        self.calls.append(x.copy())
        return self.f(x)


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the condition never came true")
        time.sleep(0.01)
