"""The mode of the hyperparameters' density, from several starts or from a warm one."""

import copy

import numpy as np

from kgdet.kriging.likelihood import Likelihood
from kgdet.support.arrays import Array
from kgdet.support.ascent import ascend

# With few points the likelihood often has several peaks, so several starts climb. With more, the
# starts are compared and only the best climbs. With many, a fit to a sample gives the start.
_FEW, _MANY = 64, 400
_TOLERANCE_PER_POINT = 2e-4
# The equal lengthscales that are compared, as shifts of ln θ from the prior's median.
_SHIFTS = np.array([-3.0, -1.0, 1.0, 2.5, 4.0, 6.0])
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
    """Return the best equal lengthscales, then the best `count − 1` of some random ones."""
    along = np.arange(len(likelihood.centre)) < likelihood.thetas
    scattered = rng.normal(1.0, 2.0, size=(4 * (count - 1), len(along)))
    starts = likelihood.centre + np.vstack([_SHIFTS[:, None] * along, scattered])
    starts = np.clip(starts, likelihood.lower, likelihood.upper)
    equal, random = np.split(likelihood.value(starts), [len(_SHIFTS)])
    return starts[[equal.argmax(), *(len(_SHIFTS) + np.argsort(-random)[: count - 1])]]


def estimate(likelihood: Likelihood, rng: np.random.Generator, tolerance: float = 5e-4) -> Array:
    """Return the most likely parameters, with no earlier fit to start from."""
    n, calls = len(likelihood.X), 40 + 2 * len(likelihood.centre)
    if n <= _FEW:
        return climb(likelihood, screened_starts(likelihood, rng, 3), calls, tolerance)[0]
    if n <= _MANY:
        starts = screened_starts(likelihood, rng, 1)
    else:
        # A sample can miss fine structure, so shorter lengthscales get a hearing on all the data.
        starts = np.tile(estimate(_sampled(likelihood, rng, n // 3), rng), (2, 1))
        thetas = slice(likelihood.thetas)
        starts[1, thetas] = np.clip(starts[1] + 2, likelihood.centre, likelihood.upper)[thetas]
        starts = starts[[likelihood.value(starts).argmax()]]
    return climb(likelihood, starts, calls, _TOLERANCE_PER_POINT * n, first_step=0.5)[0]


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
