"""Experiments made from given values, and tiny ones that are run."""

import numpy as np
import pytest
import torch

from kgdet import Experiment, experiment

SQUARE = [(0, 1), (0, 1)]


def random_values(labels, replicates=9, evaluations=8):
    rng = np.random.default_rng(0)
    return {label: rng.lognormal(size=(replicates, evaluations)) for label in labels}


def experiment_of(values, *, track_model=False, **settings):
    """The model's optimum is always the latest point."""
    y = {label: torch.tensor(rows, dtype=torch.double) for label, rows in values.items()}
    budget = next(iter(y.values())).shape[1]
    settings = {"maximize": False, "optimum": None, "start_size": 4, "budget": budget} | settings
    first = settings["start_size"] - 1 if track_model else -1
    X = {label: rows.unsqueeze(-1) for label, rows in y.items()}
    return Experiment(X, y, {label: rows[:, first:] for label, rows in y.items()}, **settings)


def wavy(X):
    return (X - 0.3).square().sum(-1) + 0.1 * (9 * X[:, 0]).sin()


def small(f=wavy, bounds=SQUARE, budget=12, **options):
    """Run a tiny experiment."""
    defaults = {"policies": ["kgcp"], "replicates": 3, "seed": 0}
    return experiment(f, bounds, budget, **defaults | options)


def start_only(*arguments, **options):
    with pytest.warns(UserWarning, match="No policy ran"):
        return small(*arguments, **options)


def never(X):
    raise AssertionError("f was called")


def assert_same(first, second, rows=slice(None)):
    for name in ("X", "y", "model_y"):
        for label, tensor in getattr(first, name).items():
            assert torch.equal(tensor[rows], getattr(second, name)[label][rows]), (name, label)
