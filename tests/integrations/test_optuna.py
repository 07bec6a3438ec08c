import math
import pickle

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState
from scipy.spatial.distance import pdist
from sqlalchemy import NullPool

from kgdet import Optimizer, Strategy
from kgdet.integrations.optuna import KGCPSampler

PLANE = {name: FloatDistribution(-2, 2) for name in "xy"}
needs_set_constraint = pytest.mark.skipif(
    not hasattr(optuna.Trial, "set_constraint"), reason="needs Optuna 5"
)


def bowl_at(x, y):
    return math.log1p((x - 0.6) ** 2 + 2 * (y + 0.3) ** 2)


def bowl(trial):
    return bowl_at(trial.suggest_float("x", -2, 2), trial.suggest_float("y", -2, 2))


def new_study(seed=0, budget=None, strategy=None, **options):
    sampler = KGCPSampler(seed=seed, budget=budget, strategy=strategy)
    return optuna.create_study(sampler=sampler, **options)


def run(objective, n_trials, **options):
    study = new_study(**options)
    study.optimize(objective, n_trials, catch=ArithmeticError)
    return study


def table(trials, names="xy"):
    return np.array([[trial.params[name] for name in names] for trial in trials])


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
def test_a_category_may_be_a_list():
    def objective(trial):
        return bowl(trial) + sum(trial.suggest_categorical("layers", [[3, 2], [1], [2, 2]]))

    assert run(objective, 22).best_params["layers"] == [1]


def test_after_its_first_trial_a_study_is_the_optimizers_run():
    options = {"seed": 3, "budget": 15, "strategy": Strategy(n_initial=6)}
    first, *rest = run(bowl, 15, **options).trials
    optimizer = Optimizer({"x": (-2, 2), "y": (-2, 2)}, **options)
    optimizer.tell(first.params, first.value)
    for trial in rest:
        assert optimizer.ask() == trial.params
        optimizer.tell(trial.params, trial.value)
    sixths = np.floor((table(rest[:5]) + 2) / 4 * 6)
    assert [len(set(column)) for column in sixths.T] == [5, 5]


def test_both_directions_find_the_same_optimum():
    low = run(bowl, 22, budget=22)
    high = run(lambda trial: -bowl(trial), 22, budget=22, direction="maximize")
    assert low.best_value < 1e-3
    assert high.best_params == low.best_params


def test_a_study_may_outlast_its_budget():
    assert run(bowl, 24, budget=8).best_value < 1e-3


def test_every_kind_of_parameter_is_searched():
    def objective(trial):
        rate = trial.suggest_float("rate", 1e-9, 1e-1, log=True)
        gap = trial.suggest_float("gap", 0.1, 0.7, step=0.1)
        ribs = trial.suggest_int("ribs", -3, 9, step=3)
        cells = trial.suggest_int("cells", 1, 1000, log=True)
        alloy = trial.suggest_categorical("alloy", ["steel", None, 7])
        fixed = trial.suggest_float("fixed", 2, 2) + trial.suggest_categorical("only", [-2])
        assert (type(rate), type(gap), type(ribs), type(cells)) == (float, float, int, int)
        terms = [
            math.log10(rate / 1e-6) / 4,
            3 * (gap - 0.7),
            (ribs - 3) / 6,
            math.log10(cells / 30),
        ]
        return sum(term**2 for term in terms) + (alloy is not None) + fixed

    best = run(objective, 45, budget=45).best_params
    assert (best["gap"], best["ribs"], best["alloy"]) == (0.7, 3, None)
    assert abs(math.log10(best["rate"] / 1e-6)) < 0.3
    assert 22 <= best["cells"] <= 40


@pytest.mark.parametrize("ending", ["raise", "prune", "nan", "inf"])
def test_the_search_keeps_out_of_a_region_that_gives_no_value(ending):
    def objective(trial):
        value = bowl(trial)
        if trial.params["x"] > -0.3:
            return value
        trial.report(-100.0, step=0)  # must not be taken for the objective
        if ending in ("nan", "inf"):
            return float(ending)
        raise optuna.TrialPruned if ending == "prune" else ZeroDivisionError

    study = run(objective, 26, budget=26)
    outside = table(study.trials)[:, 0] <= -0.3
    assert outside[:10].sum() >= 3
    assert outside[10:].sum() <= 4
    assert study.best_value < 0.01


@pytest.mark.filterwarnings("ignore:The model could not be fitted")
def test_trials_that_fail_before_their_last_parameter():
    def objective(trial):
        if trial.number == 0 or trial.suggest_float("x", -2, 2) < -0.5:
            raise ZeroDivisionError
        return bowl(trial)

    assert run(objective, 28, budget=28).best_value < 0.01


@pytest.mark.parametrize("finished", [0, 12])
def test_running_trials_are_avoided(finished):
    study = run(bowl, finished)
    trials = [study.ask(PLANE) for _ in range(5)]
    assert pdist(table(trials)).min() > 0.004  # a thousandth of the range
    for trial in reversed(trials):
        study.tell(trial, bowl(trial))
    study.optimize(bowl, 22 - finished)
    assert study.best_value < 0.01


def test_a_trial_is_pending_from_its_first_parameter():
    whole, piecemeal = run(bowl, 12), run(bowl, 12)
    expected = table([whole.ask(PLANE) for _ in range(3)])
    trials = [piecemeal.ask() for _ in range(3)]
    found = [[trial.suggest_float(name, -2, 2) for trial in trials] for name in "xy"]
    assert np.array_equal(np.transpose(found), expected)


def test_threads():
    study = new_study(budget=30)
    study.optimize(bowl, 30, n_jobs=3)
    assert {trial.state for trial in study.trials} == {TrialState.COMPLETE}
    assert len(np.unique(table(study.trials), axis=0)) == 30
    assert study.best_value < 0.05


def test_enqueued_and_added_trials_inform_the_model():
    study = new_study(budget=27)
    for x in np.linspace(-2, 2, 5):
        for y in np.linspace(-2, 2, 4):
            known = {"params": {"x": x, "y": y}, "value": bowl_at(x, y)}
            study.add_trial(optuna.trial.create_trial(distributions=PLANE, **known))
    study.enqueue_trial({"x": 0.1, "y": 0.2})
    study.enqueue_trial({"x": 1.5})
    study.optimize(bowl, 7)
    assert study.trials[20].params == {"x": 0.1, "y": 0.2}
    assert study.trials[21].params["x"] == 1.5
    assert study.best_value < 0.01


def test_conditional_parameters_are_searched_too():
    def objective(trial):
        if trial.suggest_categorical("shape", ["rod", "tube"]) == "rod":
            return 0.3 + (trial.suggest_float("width", 0, 10) - 3) ** 2 / 20
        return (trial.suggest_float("wall", 0, 10) - 7) ** 2 / 20

    assert run(objective, 28, budget=28).best_params == {
        "shape": "tube",
        "wall": pytest.approx(7, abs=0.02),
    }


def test_new_bounds_and_steps_are_followed():
    def narrowed(trial):
        return bowl_at(trial.suggest_float("x", 1, 3), trial.suggest_float("y", -1, 1, step=0.1))

    study = run(bowl, 12)
    study.optimize(narrowed, 20)
    best = min(study.trials[12:], key=lambda trial: trial.value)
    assert best.params == pytest.approx({"x": 1, "y": -0.3}, abs=0.01)


def test_trials_from_before_a_parameter_was_added_do_not_mislead():
    def extended(trial):
        return bowl(trial) + 1 + 5 * (trial.suggest_float("z", 0, 1) - 0.4) ** 2

    study = run(bowl, 18, budget=50)
    study.optimize(extended, 32)
    assert min(trial.value for trial in study.trials[18:]) < 1.005


def test_a_range_may_depend_on_another_parameter():
    def triangle(trial):
        x = trial.suggest_float("x", -1.9, 2)
        return bowl_at(x, trial.suggest_float("y", -2, x))

    study = run(triangle, 25)
    x, y = table(study.trials).T
    assert (y <= x).all()
    assert study.best_value < 0.01


def test_a_finite_space_stops_the_study_when_it_is_used_up():
    def objective(trial):
        return trial.suggest_int("n", 1, 6) + trial.suggest_categorical("b", [False, True])

    with pytest.warns(UserWarning, match="all 12 points are evaluated"):
        study = run(objective, 30)
    assert len(study.trials) == len(np.unique(table(study.trials, "nb"), axis=0)) == 12
    trial = study.ask()
    with pytest.warns(UserWarning, match="repeats a point"):
        study.tell(trial, objective(trial))
    assert study.trials[-1].state == TrialState.COMPLETE


def staircase(trial):
    a = trial.suggest_int("a", 1, 8)
    return (a - 6) ** 2 + (trial.suggest_int("b", 1, a) - 4) ** 2


def branches(trial):
    if trial.suggest_categorical("shape", ["rod", "tube"]) == "rod":
        return trial.suggest_int("width", 0, 12, step=3)
    bore = trial.suggest_float("bore", 0.1, 0.4, step=0.1)
    return bore + trial.suggest_int("wall", round(10 * bore), 5)


def distinct(trials):
    return len({frozenset(trial.params.items()) for trial in trials})


@pytest.mark.parametrize("seed", range(3))
def test_dependent_ranges_get_every_trial_and_repeat_none(seed):
    study = run(staircase, 30, seed=seed)
    assert distinct(study.trials) == 30
    assert study.best_value == 0


def after_a_dependent_range(trial):
    z = trial.suggest_int("z", 1, 6)
    return z + trial.suggest_int("b", z, 6) + trial.suggest_float("c", 0, 0.2, step=0.1)


def best_on_a_bound(trial):
    if trial.suggest_categorical("shape", ["rod", "tube"]) == "rod":
        return trial.suggest_float("width", 0, 1)
    return 1 + trial.suggest_float("bore", 0, 1)


@pytest.mark.parametrize("objective", [after_a_dependent_range, best_on_a_bound])
def test_a_parameter_that_a_trial_cannot_use_makes_no_point_new(objective):
    assert distinct(run(objective, 22, seed=2).trials) == 22


@pytest.mark.parametrize(("objective", "size"), [(staircase, 36), (branches, 5 + 14)])
def test_dependent_ranges_are_used_up_at_their_true_size(objective, size):
    with pytest.warns(UserWarning, match=f"all {size} points are evaluated"):
        study = run(objective, 50)
    assert distinct(study.trials) == len(study.trials) == size


def test_a_used_up_space_that_is_widened_goes_on_to_its_new_points():
    def up_to(high):
        return lambda trial: trial.suggest_int("a", 1, 4) + trial.suggest_int("b", 1, high)

    with pytest.warns(UserWarning, match="all 12 points"):
        study = run(up_to(3), 30)
    study.enqueue_trial({"a": 1, "b": 4})
    with pytest.warns(UserWarning, match="all 20 points"):
        study.optimize(up_to(5), 30)
    assert distinct(study.trials) == len(study.trials) == 20


def test_a_trial_that_was_cut_short_does_not_use_up_its_branch():
    def objective(trial):
        a = trial.suggest_int("a", 1, 4)
        if trial.number == 1:
            raise ZeroDivisionError
        return a + trial.suggest_int("b", 1, 3)

    with pytest.warns(UserWarning, match="all 12 points"):
        study = run(objective, 30)
    assert distinct(study.get_trials(states=[TrialState.COMPLETE])) == 12


def test_steps_read_as_typed():
    study = run(lambda trial: trial.suggest_float("x", 0.1, 2.0, step=0.1), 15)
    assert {trial.params["x"] for trial in study.trials} < {k / 10 for k in range(1, 21)}


def test_a_space_of_one_point():
    assert run(lambda trial: trial.suggest_int("n", 4, 4), 2).best_params == {"n": 4}


@needs_set_constraint
def test_constraints_are_honoured():
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("reach", trial.params["x"] + 0.4)
        return value

    feasible = [t.value for t in run(objective, 28, budget=28).trials if t.params["x"] <= -0.4]
    assert min(feasible) == pytest.approx(bowl_at(-0.4, -0.3), abs=0.005)


def test_constraints_func_steers_the_search_and_the_best_trial():
    def objective(trial):
        value = bowl(trial)
        if trial.number == 3:
            raise optuna.TrialPruned
        trial.set_user_attr("reach", trial.params["x"] + 0.4)
        return value

    sampler = KGCPSampler(seed=0, budget=28, constraints_func=lambda t: [t.user_attrs["reach"]])
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, 28)
    assert study.best_params["x"] <= -0.4
    assert study.best_value == pytest.approx(bowl_at(-0.4, -0.3), abs=0.005)


def test_a_study_reloaded_from_sqlite_goes_on_from_its_trials(tmp_path):
    # A pool would leave its connections open, of which Python 3.13 warns in some later test.
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path}/study.db", {"poolclass": NullPool})
    place = {"study_name": "bowl", "storage": storage}
    study = run(bowl, 4, **place)
    study = optuna.load_study(sampler=KGCPSampler(seed=0), **place)
    study.optimize(bowl, 10)
    assert np.array_equal(table(study.trials), table(run(bowl, 14).trials))

    running = study.ask(PLANE)
    study = optuna.load_study(sampler=KGCPSampler(seed=0, budget=22), **place)
    study.optimize(bowl, 7)
    assert np.abs(table(study.trials[15:]) - table([running])).max(axis=1).min() > 1e-3
    assert study.best_value < 0.01


def test_a_pickled_sampler_goes_on_as_the_original_does():
    study = run(bowl, 13)
    copy = pickle.loads(pickle.dumps(study))
    for each in (study, copy):
        each.optimize(bowl, 3)
    assert np.array_equal(table(copy.trials), table(study.trials))


def test_a_sampler_used_on_a_second_study_forgets_the_first():
    sampler = run(lambda trial: -bowl(trial), 12, study_name="same").sampler
    second = optuna.create_study(sampler=sampler, study_name="same")
    second.optimize(bowl, 13)
    assert np.array_equal(table(second.trials), table(run(bowl, 13).trials))


def test_under_a_pruner_that_hides_trials():
    def objective(trial):
        trial.report(value := bowl(trial), step=0)
        trial.should_prune()
        return value

    study = run(objective, 40, study_name="bands", pruner=optuna.pruners.HyperbandPruner(1, 3))
    assert len(np.unique(table(study.trials[:16]), axis=0)) == 16
    assert study.best_value < 0.01


@needs_set_constraint
def test_several_directions_spread_over_the_feasible_front():
    def objective(trial):
        x, y = (trial.suggest_float(name, 0, 1) for name in ("y0", "y"))
        if y > 0.9:
            raise ArithmeticError
        trial.set_constraint("far", x - 0.8)
        return x + y**2, -((1 - x) ** 2) - y

    study = run(objective, 24, directions=["minimize", "maximize"])
    x, y = table(study.best_trials, ["y0", "y"]).T
    assert len(x) >= 10 and np.median(y) < 0.01
    assert x.min() < 0.05 and 0.75 < x.max() <= 0.8 and np.diff(np.sort(x)).max() < 0.2


def test_mistakes_are_refused_before_the_objective_runs():
    with pytest.raises(ValueError, match="up to 4 objectives"):
        new_study(directions=["minimize"] * 5).optimize(pytest.fail, 1)
    with pytest.raises(ValueError, match="budget is -1"):
        KGCPSampler(budget=-1)
    with pytest.raises(TypeError, match="strategy is 'ei'"):
        KGCPSampler(strategy="ei")
    with pytest.raises(TypeError, match="constraints_func is"):
        KGCPSampler(constraints_func=[0.0])
