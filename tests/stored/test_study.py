"""An Optuna study that an earlier release pickled opens whole, with its sampler."""

from tests.stored.fixtures import each_release, modules_named_by
from tests.stored.write import trial_value


@each_release
def test_a_study_goes_on(release):
    study = release.unpickled("study")
    assert [trial.value for trial in study.trials] == release.answers["study"]
    study.optimize(trial_value, n_trials=7)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 20
    assert study.best_value < 1e-2


@each_release
def test_a_study_is_pickled_again_under_public_names(release):
    study = release.unpickled("study")
    study.optimize(trial_value, n_trials=1)
    assert modules_named_by(study) == {"kgdet", "kgdet.integrations.optuna"}
