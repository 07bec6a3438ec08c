"""Studies whose objective is edited, whose trials fail, or that run in several processes."""

import math
import multiprocessing

import numpy as np
import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage
from optuna.trial import TrialState, create_trial
from scipy.spatial.distance import pdist

from kgdet.integrations.optuna import KGCPSampler
from kgdet.integrations.optuna_trials import Evidence
from tests.integrations.test_optuna import (
    PLANE,
    bowl,
    bowl_at,
    branches,
    distinct,
    needs_set_constraint,
    new_study,
    run,
    table,
)

pytestmark = pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")


def line(trial):
    return (trial.suggest_int("n", 1, 12) - 7) ** 2


def grid(trial):
    return (trial.suggest_int("x", 0, 10) - 3) ** 2 + (trial.suggest_int("y", 0, 10) - 6) ** 2


def failing(objective, when, error=ZeroDivisionError):
    def wrapped(trial):
        value = objective(trial)
        if when(trial):
            raise error
        return value

    return wrapped


def at_first(times, **params):
    """Return a test that holds for the first few trials with these parameters."""
    left = iter(range(times))
    return lambda trial: params.items() <= trial.params.items() and next(left, None) is not None


def repeats(study):
    return len(study.trials) - distinct(study.trials)


def test_a_constraint_that_is_added_later_is_unknown_in_the_earlier_trials():
    study = run(bowl, 12)
    study.sampler = KGCPSampler(seed=0, budget=29, constraints_func=lambda t: [t.params["x"] + 0.4])
    study.optimize(bowl, 17)
    feasible = [trial.value for trial in study.trials[12:] if trial.params["x"] <= -0.4]
    assert min(feasible) == pytest.approx(bowl_at(-0.4, -0.3), abs=0.03)


@needs_set_constraint
def test_a_new_constraint_opens_a_used_up_space_again():
    def limited(trial):
        value = line(trial)
        trial.set_constraint("low", trial.params["n"] - 5)
        return value

    with pytest.warns(UserWarning, match="used up"):
        study = run(line, 30)
        study.optimize(limited, 30)
    assert sorted(trial.params["n"] for trial in study.trials[12:]) == [*range(1, 13)]


@needs_set_constraint
@pytest.mark.parametrize(
    ("trials", "left_out", "in_force"),
    [
        ("a b a+ b-", [0, 1], True),  # added
        ("a b a+ b a-", [0], True),  # added to one branch
        ("a a a+ a a-", [], True),  # set only at times
        ("a+ a- a a", [0], False),  # removed
    ],
)
def test_which_trials_a_constraint_has_judged(trials, left_out, in_force):
    """A letter is a trial's branch, and a sign is that of its constraint."""
    study, kinds = new_study(), {"kind": optuna.distributions.CategoricalDistribution("ab")}
    for kind, *sign in trials.split():
        trial = create_trial(params={"kind": kind}, distributions=kinds, value=0)
        if sign:
            trial.set_constraint("limit", float(f"{sign[0]}1"))
        study.add_trial(trial)
    evidence = Evidence.of(study.trials, numbered=False)
    assert [t.number for t in study.trials if t not in evidence.trials] == left_out
    assert evidence.constraints == ["limit"] * in_force


def test_a_trial_whose_constraints_cannot_be_told_is_not_the_best(tmp_path):
    limits = [[math.nan], None, [-1]]
    study = optuna.create_study(
        sampler=KGCPSampler(constraints_func=lambda trial: limits[trial.number]),
        storage=JournalStorage(JournalFileBackend(str(tmp_path / "study.log"))),
        pruner=optuna.pruners.HyperbandPruner(),
    )
    with pytest.raises(TypeError):
        study.optimize(lambda trial: 0 * bowl(trial), 2)
    study.optimize(lambda trial: 1 + bowl(trial), 1)
    assert study.best_trial.number == 2


def coupled(trial, low=-2, high=2, unit=1):
    x, y = trial.suggest_float("x", -2, 2), trial.suggest_float("y", low * unit, high * unit) / unit
    return (x - y) ** 2 + (y + 0.3) ** 2


@pytest.mark.parametrize("way", ["wrapper", "range", "queue"])
def test_a_parameter_that_is_held_stays_in_the_model(way):
    unit = 1e-6 if way == "range" else 1
    study = run(lambda trial: coupled(trial, unit=unit), 16)
    if way == "wrapper":
        study.sampler = optuna.samplers.PartialFixedSampler({"y": 1.5}, study.sampler)
    for _ in range(4 * (way == "queue")):
        study.enqueue_trial({"y": 1.5})
    study.optimize(lambda t: coupled(t, 1.5, 1.5, unit) if way == "range" else coupled(t), 4)
    assert np.abs(table(study.trials[16:], "x") - 1.5).min() < 0.05


@pytest.mark.parametrize(("fixed", "size"), [({"y": 2}, 11), ({"shape": "tube"}, 14)])
def test_a_space_is_used_up_at_the_values_that_are_held(fixed, size):
    objective = grid if "y" in fixed else branches
    study = run(objective, 3)
    study.sampler = optuna.samplers.PartialFixedSampler(fixed, study.sampler)
    with pytest.warns(UserWarning, match=f"all {size} points"):
        study.optimize(objective, 30)
    assert repeats(study) == 0


def test_trials_from_before_a_parameter_was_removed_do_not_mislead():
    study = run(coupled, 14, budget=32)
    study.optimize(lambda trial: (trial.suggest_float("x", -2, 2) - 1.5) ** 2 + 3, 18)
    assert min(trial.value for trial in study.trials[14:]) < 3.001


@pytest.mark.parametrize(
    ("objective", "best", "size"), [(line, {"n": 7}, 12), (branches, {"width": 0}, 19)]
)
def test_the_best_point_of_a_finite_space_is_tried_again(objective, best, size):
    with pytest.warns(UserWarning, match=f"all {size} points"):
        study = run(failing(objective, at_first(1, **best)), 30)
    assert [t.value for t in study.trials if best.items() <= t.params.items()] == [None, 0]


def test_a_pruned_trial_has_its_cause_and_is_not_tried_again():
    with pytest.warns(UserWarning, match="all 12 points"):
        study = run(failing(line, at_first(1, n=7), optuna.TrialPruned), 30)
    assert (study.best_value, repeats(study)) == (1, 0)


@pytest.mark.parametrize("error", [ZeroDivisionError, optuna.TrialPruned])
def test_no_study_stops_before_a_callback_can_queue_its_retry(error):
    def retry(study, trial):
        if trial.state != TrialState.COMPLETE:
            study.enqueue_trial(trial.params)

    study = new_study()
    for n in (*range(1, 7), *range(8, 13)):
        study.enqueue_trial({"n": n})
    with pytest.warns(UserWarning, match="all 12 points"):
        objective = failing(line, at_first(4, n=7), error)
        study.optimize(objective, 30, catch=ArithmeticError, callbacks=[retry])
    assert (study.best_value, len(study.trials)) == (0, 16)


def test_no_study_stops_while_a_trial_is_enqueued():
    study = new_study()
    for n in (*range(1, 13), 3, 4):
        study.enqueue_trial({"n": n})
    with pytest.warns(UserWarning, match="all 12 points"):
        study.optimize(line, 30)
    assert [trial.state for trial in study.trials] == [TrialState.COMPLETE] * 14


def test_a_finite_space_with_true_failures_stops_after_two_tries():
    with pytest.warns(UserWarning, match="all 12 points"):
        study = run(failing(line, lambda trial: trial.params["n"] > 7), 30)
    assert sum(bool(trial.params) for trial in study.trials) == 14 >= len(study.trials) - 1


def test_a_branch_in_which_no_trial_works_is_not_tried_for_ever():
    with pytest.warns(UserWarning, match="all 19 points"):
        study = run(failing(branches, lambda trial: trial.params["shape"] == "rod"), 40)
    assert distinct(study.get_trials(states=[TrialState.COMPLETE])) == 14


def test_an_outage_before_a_real_parameter_uses_up_no_branch():
    def objective(trial):
        n = trial.suggest_int("n", 0, 1)
        return n + trial.suggest_float("x", 0, 1) if not 6 <= trial.number < 14 else 1 / 0

    assert len(run(objective, 16).get_trials(states=[TrialState.COMPLETE])) == 8


@pytest.mark.parametrize("objective", [bowl, grid])
def test_an_outage_does_not_hide_the_optimum(objective):
    study = new_study(budget=26)
    near = [(3, 6), (3, 5), (4, 6)] if objective is grid else [(0.6, -0.3), (0.5, -0.2), (0.7, 0)]
    study.optimize(objective, 8)
    for x, y in near:
        study.enqueue_trial({"x": x, "y": y})
    study.optimize(failing(objective, lambda trial: trial.number < 12), 18, catch=ArithmeticError)
    assert study.best_value < 1e-3


def test_a_region_that_truly_fails_costs_at_most_two_tries():
    study = run(failing(bowl, lambda trial: trial.params["x"] > 0.3), 30, budget=30)
    assert 1 <= repeats(study) <= 2
    assert study.best_value < bowl_at(0.3, -0.3) + 0.1


def ask_together(path, barrier):
    storage = JournalStorage(JournalFileBackend(path))
    for name, objective in (("bowl", bowl), ("grid", grid)):
        study = optuna.load_study(study_name=name, storage=storage, sampler=KGCPSampler(seed=0))
        for _ in range(8):
            trial = study.ask()
            barrier.wait(60)
            value = objective(trial)
            barrier.wait(60)
            study.tell(trial, value)


@pytest.mark.slow
def test_processes_with_one_seed_that_ask_together_get_distinct_points(tmp_path):
    path, context = str(tmp_path / "study.log"), multiprocessing.get_context("spawn")
    storage = JournalStorage(JournalFileBackend(path))
    studies = [optuna.create_study(study_name=name, storage=storage) for name in ("bowl", "grid")]
    other = context.Process(target=ask_together, args=(path, barrier := context.Barrier(2)))
    other.start()
    ask_together(path, barrier)
    other.join()
    for study in studies:
        assert len(study.trials) == 16 and pdist(table(study.trials)).min() > 1e-4


def test_a_point_that_another_process_takes_meanwhile_is_given_up():
    """The other process asks while this one is choosing."""
    study, rivals = run(bowl, 12), []
    place = {"study_name": study.study_name, "storage": study._storage}

    class Slow(KGCPSampler):
        def _choose(self, *arguments):
            if not rivals:
                rivals.append(optuna.load_study(sampler=KGCPSampler(seed=0), **place).ask(PLANE))
            return super()._choose(*arguments)

    trial = optuna.load_study(sampler=Slow(seed=0), **place).ask(PLANE)
    assert pdist(table([trial, *rivals])).min() > 0.004


@pytest.mark.parametrize("seed", range(5))
def test_first_trials_that_run_at_once_draw_distinct_values(seed):
    study, options = new_study(seed), optuna.distributions.IntDistribution(1, 4)
    trials = [create_trial(state=TrialState.RUNNING) for _ in range(4)]
    for number, trial in enumerate(trials):
        trial.number = number
    assert len({study.sampler.sample_independent(study, t, "n", options) for t in trials}) == 4
