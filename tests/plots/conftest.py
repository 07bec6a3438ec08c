import warnings

import numpy as np
import pytest
import torch

from tests.plots.figures import told
from tests.plots.studies import BOUNDS, LONG, mass, random_points


@pytest.fixture(scope="module")
def wave():
    X = torch.tensor([10.0, 11.0, 12.5, 14.0, 17.0, 18.5, 20.0], dtype=torch.double)[:, None]
    return X, 100 + 5 * torch.sin(X)


@pytest.fixture(scope="session")
def mixed():
    """Forty points of every kind of variable: the first fails, and thin walls are infeasible."""
    first, *others = random_points(40)
    rows = [(first, None), *((x, (mass(x), 1 - x[LONG])) for x in others)]
    return told(BOUNDS, rows, n_constraints=1)


@pytest.fixture(scope="session")
def ruled():
    """A bowl, of which `a + b <= 1` is allowed. Its last and lowest point is not."""
    X = [*np.random.default_rng(0).random((11, 2)) / 2, (0.7, 0.7)]
    rows = [({"a": a, "b": b}, (a - 0.7) ** 2 + (b - 0.7) ** 2) for a, b in X]
    x0, y0 = zip(*rows, strict=True)
    with warnings.catch_warnings(action="ignore"):  # of the point that breaks the rule
        return told({"a": (0, 1), "b": (0, 1)}, [], x0=x0, y0=y0, input_constraints=["a + b <= 1"])
