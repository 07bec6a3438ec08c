"""The kinds of function that an experiment takes."""

import math

import numpy as np
import pytest
import torch
from botorch import test_functions as botorchs
from botorch.test_functions import base, synthetic

from kgdet import problems
from tests.experiments.samples import assert_same, small, start_only


@pytest.mark.parametrize(
    ("f", "maximize"),
    [
        (botorchs.Hartmann(3), False),
        (botorchs.Hartmann(3, negate=True), True),
        (botorchs.Cosine8(), True),
        (botorchs.Cosine8(negate=True), False),
        (botorchs.Branin(noise_std=0.0), False),
    ],
)
def test_botorchs_functions_bring_their_bounds_direction_and_optimum(f, maximize):
    e = start_only(f, None, 10)
    assert (e.maximize, e.optimum) == (maximize, f.optimal_value)
    assert (e.to_frame()["median"] > 0).all()
    assert_same(e, start_only(f, f.bounds, 10))
    assert_same(e, start_only(f, f.bounds.T.tolist(), 10))


def test_a_function_with_no_known_optimum_has_none():
    assert start_only(botorchs.Michalewicz(3), None, 4).optimum is None


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (botorchs.Branin(noise_std=5), "leave out noise_std=5"),
        (synthetic.ConstrainedGramacy(constraint_noise_std=2), "constraint_noise_std=2"),
        (botorchs.BraninCurrin(), "several objectives"),
        (synthetic.AckleyMixed(dim=5), "discrete variables"),
        (base.CorruptedTestProblem(botorchs.Branin(), lambda **_: 0, 0.1), "outliers"),
    ],
)
def test_one_that_has_no_plain_regret_is_refused(f, message):
    with pytest.raises(ValueError, match=message):
        small(f, None)


@pytest.mark.parametrize(("maximize", "optimum"), [(False, 50.0), (True, 1.0)])
def test_an_optimum_that_a_value_beats_gets_a_warning(maximize, optimum):
    with pytest.warns(UserWarning, match=f"beats the optimum of {optimum}"):
        small(problems.Branin(), None, 11, maximize=maximize, optimum=optimum)


def test_an_optimum_that_is_reached_gets_none():
    e = small(lambda X: X[:, 0] + 0.3, [(0, 1)], 11, optimum=0.1 + 0.2, policies="ucb")
    assert e.y["ucb"].min() == 0.3


@pytest.mark.parametrize(
    ("f", "pointwise"),
    [
        (lambda X: np.sum(X**2, axis=1), False),
        (lambda X: np.square(X.astype(float))[::-1].sum(1)[::-1], False),
        (lambda x: float(x.astype(float) @ np.diag([1, 0]) @ x + x[1] ** 2), True),
        (lambda x: np.array([np.sum(x**2)]), True),
        (lambda x: torch.from_numpy(x).square().sum(), True),
    ],
)
def test_a_function_may_be_written_in_numpy_or_for_one_point(f, pointwise):
    e = small(f, budget=11, pointwise=pointwise)
    torch.testing.assert_close(e.y["kgcp"], e.X["kgcp"].square().sum(-1))


@pytest.mark.parametrize(
    "f", [lambda x: x[0] ** 2 + x[1], lambda x: math.sin(x[0]), lambda x: np.sum(x**2)]
)
def test_a_function_of_one_point_is_told_of_pointwise(f):
    with pytest.raises((TypeError, ValueError), match="pointwise=True"):
        small(f)


@pytest.mark.parametrize("f", [lambda x: x, lambda x: None, lambda x: "1", lambda x: 1j])
def test_a_point_must_get_one_real_number(f):
    with pytest.raises(ValueError, match="return one real number"):
        small(f, pointwise=True)
