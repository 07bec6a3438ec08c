"""Model selection finds what is built into a function, cold, warm and in a batch."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from kgdet.gp.data import Observations
from kgdet.gp.fit import fit
from kgdet.gp.settings import ADAPTIVE
from tests.gp.samples import points

X = points(40, 3) - 0.5
DIRECTION = X.new_tensor([1.0, -1.0, 0.5]) / 1.5
WAVE, CUSPS, RIDGE = (3 * X).sin().sum(-1), X.abs().sum(-1), (8 * X @ DIRECTION).sin()
routes = pytest.mark.parametrize("first", [10, 40], ids=["warm", "cold"])


def selected(y, first, **changes):
    """Follow the selection as the points arrive one by one, and return the last fit's process."""
    start, rng, settings = None, np.random.default_rng(0), replace(ADAPTIVE, **changes)
    points = X.expand(*y.shape[:-1], -1, -1)
    for n in range(first, len(X) + 1):
        observations = Observations(points[..., :n, :], y[..., :n])
        process = fit(settings, observations, rng, start, origin=0 * points[..., :1, :])
        start = process.estimate
    return process


@routes
def test_the_data_overrule_pooling_for_a_variable_that_does_nothing(first):
    log_theta = selected((5 * X[:, :2]).sin().sum(-1), first, warp=False).solver.theta.log()
    assert log_theta[2] < log_theta[:2].min() - 6


@routes
def test_values_that_span_decades_are_warped_and_others_are_not(first):
    steep, plain = (selected(y, first).values["log_warp"].exp() for y in (-(4 * WAVE).exp(), -WAVE))
    assert steep < 0.1 < 10 < plain


@routes
def test_a_slanted_ridge_is_sheared_along_its_direction(first):
    process = selected(RIDGE, first, warp=False)
    metric = process.inputs.shear * process.solver.theta @ process.inputs.shear.T
    assert (torch.linalg.eigh(metric)[1][:, -1] @ DIRECTION).abs() > 0.999


@routes
def test_each_data_set_of_a_batch_gets_its_own_family(first):
    batch = torch.stack([WAVE, CUSPS, RIDGE]).unsqueeze(1)
    nu, sheared, noisy = selected(batch, first, warp=False).likelihood.family
    assert nu[0] == math.inf > nu[1]
    assert sheared.flatten().tolist() == [False, False, True] and not torch.as_tensor(noisy).any()
    assert selected(WAVE, first, warp=False).likelihood.family == (math.inf, False, False)
