"""Runs that an earlier release stored open whole."""

import pickle
import shutil

import numpy as np
import pytest

import kgdet
from tests.stored.fixtures import each_release, modules_named_by, since_the_second
from tests.stored.write import BOUNDS, RULES, WIDE, bowl, bracket, evaluate, ripples, stepped_bounds


@pytest.mark.parametrize("name", ["result", "paper_result"])
@each_release
def test_a_result_keeps_its_history_and_has_a_model(release, name):
    result = release.unpickled(name)
    release.assert_holds(result, name)
    np.testing.assert_equal(result.x_model, release.answers[name]["x_model"])
    assert result.predict([result.x])[0] == pytest.approx(result.fun, rel=1e-4)


@each_release
def test_an_old_result_pickles_again_in_todays_form_and_serves_as_x0(release):
    result = pickle.loads(pickle.dumps(release.unpickled("result")))
    release.assert_holds(result, "result")
    assert modules_named_by(result) == modules_named_by(release.unpickled("optimizer")) == {"kgdet"}
    assert kgdet.minimize(bracket, BOUNDS, 0, x0=result, n_constraints=1).x == result.x


@each_release
def test_an_optimizer_goes_on_to_its_budget(release):
    optimizer, answers = release.unpickled("optimizer"), release.answers["optimizer"]
    assert optimizer.result().y.tolist() == answers["y"]
    optimizer.tell(pending := np.array(answers["pending"]), bowl(pending))
    while (x := optimizer.ask()) is not None:
        optimizer.tell(x, bowl(x))
    assert optimizer.result().nfev == 16 and optimizer.result().fun < 1e-4


@each_release
def test_variables_and_strategies_are_equal_to_new_ones(release):
    assert release.unpickled("variables") == BOUNDS
    strategies = [kgdet.Strategy(policy="ucb", n_initial=4), kgdet.Strategy.paper()]
    assert release.unpickled("strategies") == strategies


@each_release
def test_a_journal_resumes(release, tmp_path):
    options = {
        "n_constraints": 1,
        "journal": shutil.copy(release.folder / "journal.jsonl", tmp_path),
    }
    release.assert_holds(kgdet.minimize(bracket, BOUNDS, 16, **options), "result")
    assert kgdet.minimize(bracket, BOUNDS, 18, **options).nfev == 18


@pytest.mark.parametrize("name", ["whole", "cut", "long"])
@since_the_second
def test_a_journal_loads(release, name):
    result = kgdet.load(release.folder / f"{name}.jsonl")
    release.assert_holds(result, name)
    assert result.predict([result.x])[0] == pytest.approx(result.fun, rel=1e-3, abs=1e-3)


def assert_goes_on(release, optimizer, name, f, budget):
    answers = release.answers[name]
    assert optimizer.pending == answers["pending"]
    for x in answers["pending"]:
        optimizer.tell(x, None if x.get("width", 0) > 3.7 else f(x))
    evaluate(optimizer, f, budget - answers["nfev"] - len(answers["pending"]))
    result, known = optimizer.result(), len(answers["y"])
    assert optimizer.ask() is None and result.nfev == budget and result.fun <= answers["fun"]
    np.testing.assert_equal(result.y[:known], answers["y"])
    assert result.X[:known] == answers["X"] and result.errors[:known] == answers["errors"]
    assert len({tuple(x.values()) for x in result.X}) == len(result.X)
    return result.X[known:]


@pytest.mark.parametrize("name", ["whole", "cut"])
@pytest.mark.slow
@since_the_second
def test_a_journal_of_format_2_resumes(release, name, tmp_path):
    journal = shutil.copy(release.folder / f"{name}.jsonl", tmp_path)
    options = {"n_constraints": 1, "input_constraints": RULES, "stop": release.unpickled("stop")}
    with kgdet.Optimizer(stepped_bounds(), budget=21, journal=journal, **options) as optimizer:
        assert_goes_on(release, optimizer, name, bracket, 21)
    assert kgdet.load(journal).nfev == 21


@since_the_second
def test_a_long_run_resumes_with_its_open_points(release, tmp_path):
    journal, answers = shutil.copy(release.folder / "long.jsonl", tmp_path), release.answers["long"]
    result = kgdet.minimize(ripples, WIDE, 114, journal=journal)
    assert result.X[:112] == answers["X"] + answers["pending"] and result.nfev == 114


@pytest.mark.slow
@since_the_second
def test_an_optimizer_keeps_its_pending_points_and_its_rules(release):
    later = assert_goes_on(
        release, release.unpickled("busy_optimizer"), "busy_optimizer", bracket, 20
    )
    assert all(x["width"] + x["ribs"] <= 9 and x["gap"] * x["width"] <= 2 for x in later)


@since_the_second
def test_results_with_steps_and_rules_open(release):
    release.assert_holds(release.unpickled("stepped_result"), "stepped_result")
    release.assert_holds(release.unpickled("loaded_result"), "cut")


@since_the_second
def test_a_stop_and_stepped_variables_are_equal_to_new_ones(release):
    stop = kgdet.Stop(target=-1, patience=50, tolerance=1e-3, seconds=1e9, expected_gain=1e-12)
    assert release.unpickled("stop") == stop
    assert release.unpickled("stepped_variables") == stepped_bounds()


@since_the_second
def test_an_experiment_and_its_problem_open(release):
    found, answers = release.unpickled("experiment"), release.answers["experiment"]
    for name in ("X", "y", "model_y"):
        assert {label: v.tolist() for label, v in getattr(found, name).items()} == answers[name]
    assert (found.optimum, found.start_size, found.budget) == (answers["optimum"], 10, 12)
    assert "3 replicates" in repr(found) and not found.maximize
    x, y = answers["X"]["ei"][0][0], answers["y"]["ei"][0][0]
    assert release.unpickled("problem")(x) == pytest.approx(y)
