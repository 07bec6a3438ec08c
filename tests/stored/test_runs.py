"""Runs that an earlier release stored open whole."""

import pickle
import shutil

import numpy as np
import pytest

import kgdet
from tests.stored.fixtures import ANSWERS, FIRST_RELEASE, modules_named_by, unpickled
from tests.stored.write import BOUNDS, bowl, bracket


def assert_holds(result, answers):
    for name in ("x", "X", "y", "fun", "nfev", "errors", "message", "constraint_values"):
        np.testing.assert_equal(getattr(result, name), answers[name], err_msg=name)


@pytest.mark.parametrize("name", ["result", "paper_result"])
def test_a_result_keeps_its_history_and_has_a_model(name):
    result = unpickled(name)
    assert_holds(result, ANSWERS[name])
    np.testing.assert_equal(result.x_model, ANSWERS[name]["x_model"])
    assert result.predict([result.x])[0] == pytest.approx(result.fun, rel=1e-4)


def test_an_old_result_pickles_again_in_todays_form_and_serves_as_x0():
    result = pickle.loads(pickle.dumps(unpickled("result")))
    assert_holds(result, ANSWERS["result"])
    assert modules_named_by(result) == modules_named_by(unpickled("optimizer")) == {"kgdet"}
    assert kgdet.minimize(bracket, BOUNDS, 0, x0=result, n_constraints=1).x == result.x


def test_an_optimizer_goes_on_to_its_budget():
    optimizer, answers = unpickled("optimizer"), ANSWERS["optimizer"]
    assert optimizer.result().y.tolist() == answers["y"]
    optimizer.tell(pending := np.array(answers["pending"]), bowl(pending))
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x, bowl(x))
    assert optimizer.result().nfev == 16 and optimizer.result().fun < 1e-4


def test_variables_and_strategies_are_equal_to_new_ones():
    assert unpickled("variables") == BOUNDS
    strategies = [kgdet.Strategy(policy="ucb", n_initial=4), kgdet.Strategy.paper()]
    assert unpickled("strategies") == strategies


def test_a_journal_resumes(tmp_path):
    options = {
        "n_constraints": 1,
        "journal": shutil.copy(FIRST_RELEASE / "journal.jsonl", tmp_path),
    }
    assert_holds(kgdet.minimize(bracket, BOUNDS, 16, **options), ANSWERS["result"])
    assert kgdet.minimize(bracket, BOUNDS, 18, **options).nfev == 18
