"""Carrying an experiment on."""

import pickle

import pytest
import torch

from kgdet import Arm, experiment, problems
from tests.experiments.samples import SQUARE, assert_same, never, small, wavy
from tests.stored.fixtures import SECOND

ARMS = {"named": Arm("ei", model="adaptive"), "own": lambda gap, s: gap + s, "random": "random"}


@pytest.fixture(scope="module")
def first():
    return small(budget=11, policies=ARMS, track_model=True, maximize=True, optimum=9.0)


def assert_begins_with(e, first, names=("X", "y", "model_y")):
    for name in names:
        for label, old in getattr(first, name).items():
            assert torch.equal(getattr(e, name)[label][:, : old.shape[1]], old)


def test_it_keeps_its_results_and_its_arguments_and_pays_for_nothing_twice(first):
    rows = []
    e = experiment(lambda X: rows.append(len(X)) or wavy(X), None, 13, x0=first)
    assert_begins_with(e, first)
    assert sum(rows) == 3 * 3 * (2 + 2) and first.evaluations == 11
    assert (e.maximize, e.optimum, e.start_size, e.budget) == (True, 9.0, 10, 13)
    assert e.model_y["own"].shape == (3, 4) and "adaptive for named" in str(e)
    assert all(len(X.flatten(0, 1).unique(dim=0)) > 30 for X in e.X.values())
    opened = pickle.loads(pickle.dumps(first))
    assert_same(e, experiment(wavy, SQUARE, 13, x0=opened, policies=ARMS, replicates=3))
    with pytest.raises(ValueError, match="does not hold the policy of 'own'"):
        experiment(never, None, 13, x0=opened)


def test_its_own_budget_changes_nothing(first):
    assert_same(experiment(never, None, 11, x0=first), first)


def test_tracking_may_begin_late():
    e = experiment(wavy, None, 12, x0=small(budget=11), track_model=True)
    assert e.model_y["kgcp"].isnan().tolist() == [[True, False, False]] * 3
    assert e.measures()["value at the model's optimum"]["kgcp"].shape == (3, 2)


def test_what_an_error_left_is_carried_on():
    calls = iter(range(2))
    with pytest.raises(StopIteration) as raised:
        small(lambda X: wavy(X) + 0 * next(calls))
    e = experiment(wavy, None, 12, x0=raised.value.result)
    assert raised.value.result.evaluations == 11 and e.model_y["kgcp"].isfinite().all()


def test_a_released_pickle_is_carried_on():
    old = SECOND.unpickled("experiment")
    e = experiment(problems.Branin(), None, 13, x0=old)
    assert_begins_with(e, old)
    assert e.model_y["ei"].shape == (3, 4) and e.model_y["ei"].isfinite().all()


def test_another_test_function_is_refused():
    e = small(problems.Schwefel(), None, 11)
    with pytest.raises(ValueError, match="f is Eggholder, but x0 ran on Schwefel"):
        experiment(problems.Eggholder(), None, 12, x0=e)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10}, "x0 has 11 evaluations"),
        ({"replicates": 4}, "x0 has 3"),
        ({"maximize": False}, "maximize is False"),
        ({"policies": ARMS | {"named": "ucb"}}, "policy of 'named' is ucb, but in x0 it is ei"),
        ({"model": "adaptive"}, "model of 'own' is adaptive"),
        ({"num_samples": 5}, "num_samples of 'named' is 5"),
        ({"bounds": [(0, 0.5)] * 2}, "outside the bounds"),
        ({"bounds": [(0, 1)]}, "x0 has 2 variables"),
    ],
)
def test_what_would_mix_two_experiments_is_refused(first, options, message):
    with pytest.raises(ValueError, match=message):
        experiment(**{"f": never, "bounds": None, "budget": 12, "x0": first} | options)
