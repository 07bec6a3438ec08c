"""The test functions that describe themselves: `kgdet.problems`, and BoTorch's."""

from contextlib import suppress
from typing import Any, NamedTuple

import torch

from kgdet.problems.base import Problem


class Facts(NamedTuple):
    """What is known of a function beforehand."""

    name: str | None
    bounds: Any
    maximize: bool
    optimum: float | None


def is_botorchs(f: Any) -> bool:
    if not isinstance(f, torch.nn.Module):
        return False
    from botorch.test_functions.base import BaseTestProblem  # which takes a second to load

    return isinstance(f, BaseTestProblem)


def facts_of(f: Any) -> Facts | None:
    """Return what a test function says of itself, or refuse one that `experiment` cannot judge."""
    name = type(f).__name__
    if isinstance(f, Problem):
        return Facts(name, f.bounds, f.maximize, f.optimum)
    if not is_botorchs(f):
        return None
    if objection := _objection(f):
        raise ValueError(f"f is {name}, which has {objection}.")
    optimum = None
    with suppress(NotImplementedError, AttributeError):  # not all of them have one
        optimum = float(f.optimal_value)
    return Facts(name, f.bounds.T.tolist(), not f.is_minimization_problem, optimum)


def _objection(f: Any) -> str | None:
    from botorch.test_functions import base

    if isinstance(f, base.MultiObjectiveTestProblem):
        return "several objectives: give a function of one, such as lambda X: f(X)[:, 0]"
    if isinstance(f, base.ConstrainedBaseTestProblem):
        return (
            "constraints, and an experiment would ignore them: choose a function without, or use "
            "minimize with n_constraints"
        )
    if isinstance(f, base.CorruptedTestProblem):
        return "random outliers, and regret needs exact values: give its base_test_problem"
    if f.noise_std is not None and torch.as_tensor(f.noise_std, device="cpu").any():
        return f"noise, and regret needs exact values: leave out noise_std={f.noise_std}"
    if f.discrete_inds or f.categorical_inds:
        return "discrete variables: choose a continuous function, or use minimize with Integer"
    return None
