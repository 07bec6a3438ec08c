"""Experiments made from given values."""

import numpy as np
import torch

from kgdet import Experiment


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
