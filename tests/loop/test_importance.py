from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import qmc

import kgdet
from kgdet import Choice, Integer, Real
from kgdet.planning.importance import total_indices
from kgdet.space.space import Space


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def ishigami_indices():
    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    return np.array([first + joint, second, joint]) / (first + second + joint)


def indices_of(f, bounds, input_constraints=()):
    """Take a function of the points' numbers as an exact model, to test the estimate alone."""
    space = Space(bounds, input_constraints)
    model = SimpleNamespace(
        history=SimpleNamespace(space=space),
        centre=lambda cube: f(*np.transpose(space.decode(cube))),
        predict_designs=lambda cube: (None, np.zeros(len(cube))),
    )
    return dict(zip(space.names, total_indices(model)[:, 0], strict=True))


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1e-3, 1e6)])
def test_ishigamis_indices_in_any_units(unit, offset):
    indices = indices_of(lambda *x: offset + unit * ishigami(*x), [(-np.pi, np.pi)] * 3)
    assert list(indices) == ["x0", "x1", "x2"]
    np.testing.assert_allclose(list(indices.values()), ishigami_indices(), atol=0.01)


def test_a_runs_model_gives_ishigamis_indices_every_time():
    X = np.pi * (2 * qmc.Sobol(3, rng=0).random(256) - 1)
    result = kgdet.Optimizer([(-np.pi, np.pi)] * 3, x0=X, y0=ishigami(*X.T), seed=0).result()
    indices = result.importance()
    np.testing.assert_allclose(list(indices.values()), ishigami_indices(), atol=0.05)
    assert result.importance() == indices


def test_each_kind_of_variable_is_uniform_on_its_own_scale():
    bounds = {
        "log": Real(1e-2, 1e2, log=True),
        "whole": Integer(1, 3),
        "step": Real(0, 3, step=1.5),
        "choice": Choice(["a", "b", "c", "d"]),
        "ordered": Choice([1, 2, 100], ordered=True),
        "fixed": (2.0, 2.0),
        "idle": (0, 1),
    }

    def f(log, whole, step, choice, ordered, fixed, idle):
        return np.log10(log) + whole + step + 2 * (choice == 1) + 2 * (ordered == 2) + fixed

    variances = np.array([16 / 12, 2 / 3, 1.5, 4 * 3 / 16, 4 * 2 / 9, 0, 0])
    indices = indices_of(f, bounds)
    np.testing.assert_allclose(list(indices.values()), variances / variances.sum(), atol=0.01)
    assert indices["fixed"] == indices["idle"] == 0


def test_one_variable_accounts_for_everything():
    assert indices_of(np.sin, {"a": (0, 1)}) == {"a": 1}


@pytest.mark.parametrize("count", [1, 2])
def test_rounding_errors_are_no_effect(count):
    indices = indices_of(lambda *x: np.sin(x[0]) ** 2 + np.cos(x[0]) ** 2, [(0, 1)] * count)
    assert set(indices.values()) == {0}


def test_a_variable_is_drawn_again_within_what_the_others_allow():
    """In the triangle, a given b has the variance (1 − b)² / 12, whose mean is 1 / 24."""
    indices = indices_of(lambda a, b: a + 2 * b, [(0, 1)] * 2, ["x0 + x1 <= 1"])
    assert indices == pytest.approx({"x0": 0.25, "x1": 1.0}, abs=0.05)
