"""The mode of the hyperparameters' density, from several starts or from a warm one."""

import copy

import numpy as np

from kgdet.kriging.likelihood import Likelihood
from kgdet.support.ascent import ascend
from kgdet.support.hardware import Array

# Past this many points, the starts compete on a sample of the data, and only the winner goes on.
_SAMPLE = 150
# Largest miss at a training point, as a share of the values' range, that counts as interpolating.
_INTERPOLATION = 1e-7


def climb(
    likelihood: Likelihood, starts: Array, calls: int, tolerance: float, first_step: float = 1.0
) -> tuple[Array, float]:
    """Climb from each start, and return the best parameters reached and their log density."""
    ends, values = ascend(
        likelihood.value_and_gradient,
        starts,
        likelihood.lower,
        likelihood.upper,
        first_step=first_step,
        longest_step=3.0,
        calls=calls,
        tolerance=tolerance,
    )
    return ends[values.argmax()], float(values.max())


def screened_starts(likelihood: Likelihood, rng: np.random.Generator, count: int) -> Array:
    """Return the best of some equal and some random lengthscales."""
    shifts = np.zeros((16, len(likelihood.centre)))
    shifts[:, : likelihood.thetas] = np.tile(np.linspace(-3, 6, 8), 2)[:, None]
    shifts[8:] = 0.5 * shifts[8:] + rng.normal(scale=2.0, size=shifts[8:].shape)
    starts = np.clip(likelihood.centre + shifts, likelihood.lower, likelihood.upper)
    values = likelihood.value(starts)
    equal, random = values[:8].argmax(), 8 + np.argsort(-values[8:])
    return starts[[equal, *random[: count - 1]]]


def estimate(likelihood: Likelihood, rng: np.random.Generator, tolerance: float = 1e-4) -> Array:
    """Return the most likely parameters, with no earlier fit to start from."""
    n = len(likelihood.X)
    calls = 40 + 2 * len(likelihood.centre)
    if n <= 1.5 * _SAMPLE:
        return climb(likelihood, screened_starts(likelihood, rng, 3), calls, tolerance)[0]
    sample = _sampled(likelihood, rng, max(_SAMPLE, n // 3))
    # A sample can miss fine structure, so shorter lengthscales get a hearing on all the data.
    starts = np.tile(estimate(sample, rng, max(tolerance, 0.01)), (2, 1))
    starts[1, : likelihood.thetas] = np.maximum(starts[1] + 2, likelihood.centre)[
        : likelihood.thetas
    ]
    starts = np.clip(starts, likelihood.lower, likelihood.upper)
    return climb(likelihood, starts[[likelihood.value(starts).argmax()]], calls, 2e-5 * n, 0.5)[0]


def interpolating(likelihood: Likelihood, parameters: Array) -> Array:
    """Shorten each row's lengthscales until rounding no longer moves the model off its data.

    Very smooth data favour lengthscales so long that Ψ is singular to working precision.
    """
    exact = copy.copy(likelihood)
    exact.jitter = 0.0
    parameters = parameters.copy()
    rows = np.arange(len(parameters))
    for _ in range(30):
        solver = exact.solver(parameters[rows])
        misses = (solver.mean(exact.X) - exact.y).abs()
        if exact.ignored is not None:
            misses = misses.masked_fill(exact.ignored, 0.0)
        rows = rows[(misses.amax(-1) > _INTERPOLATION).numpy(force=True)]
        if not len(rows):
            break
        parameters[rows] = np.minimum(parameters[rows] + 0.7, exact.upper)
    return parameters


def _sampled(likelihood: Likelihood, rng: np.random.Generator, size: int) -> Likelihood:
    # Ranking by value, with repeats last, makes the sample independent of the rows' order.
    order = likelihood.y.argsort(stable=True)
    if likelihood.ignored is not None:
        order = order[~likelihood.ignored[order]]
    return likelihood.subset(rng.permutation(order.numpy(force=True))[:size])
