"""An Optuna study that an earlier release pickled opens whole, with its sampler."""

from tests.stored.fixtures import ANSWERS, modules_named_by, unpickled
from tests.stored.write import trial_value


def test_a_study_goes_on():
    study = unpickled("study")
    assert [trial.value for trial in study.trials] == ANSWERS["study"]
    study.optimize(trial_value, n_trials=7)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 20
    assert study.best_value < 1e-2


def test_a_study_is_pickled_again_under_public_names():
    study = unpickled("study")
    study.optimize(trial_value, n_trials=1)
    assert modules_named_by(study) == {"kgdet", "kgdet.integrations.optuna"}
