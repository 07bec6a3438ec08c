"""What was stored with named outputs, several columns, arms or a folder's records opens whole."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import kgdet
from benchmarks.studies.cluster import obstacle, running_cluster
from kgdet.cli.main import main
from tests.stored.fixtures import THIRD
from tests.stored.test_models import NEW, X, Y, assert_answers
from tests.stored.write_outputs import (
    DECAY,
    FIT,
    FRONT,
    HOME,
    STUDIES,
    columns,
    decay,
    largest_error,
    replace_in,
    two_values,
)

CALLS = {"scored": FIT, "function": {"objective": largest_error}, "front": FRONT, "outage": FIT}


def assert_keeps(result, name):
    """Check that a run which has gone on begins with the stored results."""
    answers = THIRD.answers[name]
    known = len(answers["y"])
    np.testing.assert_equal(result.y[:known], answers["y"])
    assert (result.X[:known], result.errors[:known]) == (answers["X"], answers["errors"])
    for output, stack in answers.get("outputs", {}).items():
        np.testing.assert_equal(result.outputs[output][:known].tolist(), stack)


@pytest.mark.parametrize("name", ["fit_result", "front_result", "outage_result"])
def test_a_result_keeps_its_outputs_and_has_a_model(name):
    result = pickle.loads(pickle.dumps(THIRD.unpickled(name)))
    THIRD.assert_holds(result, name)
    assert_keeps(result, name)
    assert result.predict([result.x], "peak")[0] == pytest.approx(result.x["size"], rel=1e-3)


@pytest.mark.parametrize("name", CALLS)
def test_a_journal_of_format_3_loads_and_resumes(name, tmp_path):
    journal = shutil.copy(THIRD.folder / f"{name}.jsonl", tmp_path)
    THIRD.assert_holds(kgdet.load(journal), name)
    budget = THIRD.answers[name]["nfev"] + 1
    for result in (
        kgdet.minimize(decay, DECAY, budget, **CALLS[name], journal=journal),
        kgdet.load(journal),
    ):
        assert result.nfev == budget and result.success
        assert_keeps(result, name)


def test_an_optimizer_keeps_its_formulas_and_its_pending_points():
    optimizer = THIRD.unpickled("fit_optimizer")
    assert optimizer.pending == THIRD.answers["fit_optimizer"]["pending"]
    assert_keeps(optimizer.result(), "fit_result")
    optimizer.tell(x := optimizer.pending[0], decay(x | {"rate": 0.7, "size": 1.3}))
    assert optimizer.result().y[-1] == 0 and optimizer.ask() is not None


@pytest.mark.filterwarnings("ignore:The warp's long tail")
def test_models_of_several_columns_open_and_so_do_their_state_dicts():
    for name, model in columns(X, Y).items():
        model.load_state_dict(THIRD.unpickled("column_states")[name])
        for each in (model, THIRD.unpickled(name)):
            assert_answers(THIRD, each.posterior(NEW).mean, name, 1e-6)
    assert_answers(THIRD, THIRD.unpickled("column_posterior").mean, "column_posterior", 1e-6)


def test_a_batch_acquisition_scores_as_it_did():
    with torch.no_grad():
        assert_answers(THIRD, THIRD.unpickled("batch_kgcp")(NEW.unsqueeze(0)), "batch_kgcp", 1e-5)


def test_an_experiment_with_arms_goes_on():
    assert THIRD.unpickled("arm") == kgdet.Arm("alternating", model="adaptive")
    found = kgdet.experiment(kgdet.problems.Branin(), None, 13, x0=THIRD.unpickled("arms"))
    assert {label: y[:, :12].tolist() for label, y in found.y.items()} == THIRD.answers["arms"]


def test_a_study_of_two_objectives_goes_on():
    study = THIRD.unpickled("front_study")
    study.optimize(two_values, n_trials=1)
    assert [trial.values for trial in study.trials[:-1]] == THIRD.answers["front_study"]
    assert study.trials[-1].params not in [trial.params for trial in study.trials[:-1]]


@pytest.fixture
def study(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(THIRD.folder / name, tmp_path / name))
    return f"{name}.toml"


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_shows_its_answer(name, study, capsys):
    THIRD.assert_holds(kgdet.load(f"{name}.jsonl"), name)
    assert main(["status", study, "--json"]) == 0
    status, answers = json.loads(capsys.readouterr().out), THIRD.answers[name]
    assert (status["x"], status["fun"]) == (answers["x"], answers["fun"])


@pytest.mark.parametrize("emptied", [False, True])
@pytest.mark.parametrize("name", ["decay", "driven"])
def test_a_study_goes_on_and_runs_no_point_again(name, study, emptied, capsys):
    spent = THIRD.answers[name]["nfev"]
    replace_in(study, f"budget = {spent}", f"budget = {spent + 1}")
    if emptied:
        shutil.rmtree("runs")
    assert main(["run", study]) == 0 and not capsys.readouterr().err
    assert_keeps(result := kgdet.load(f"{name}.jsonl"), name)
    assert result.X[-1] not in result.X[:-1] and result.fun <= THIRD.answers[name]["fun"]


@pytest.mark.parametrize("name", ["decay"])
def test_its_folders_can_be_read_again(name, study):
    replace_in(study, "'peak =", "'start =")
    assert main(["run", study]) == 0
    result = kgdet.load("decay.jsonl")
    np.testing.assert_allclose(2 * result.outputs["peak"], result.outputs["curve"][:, 0])
    assert result.nfev == len([*Path("runs").iterdir()]) == 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["queued"])
def test_jobs_that_ended_after_their_run_are_read(name, study):
    if reason := obstacle():
        pytest.skip(reason)
    with running_cluster():
        assert main(["run", study]) == 0
    assert_keeps(result := kgdet.load("queued.jsonl"), name)
    assert result.nfev == len([*Path("runs").iterdir()]) == 5
    assert result.y == pytest.approx([(x["size"] - 1) ** 2 + x["rate"] for x in result.X], rel=1e-5)


@pytest.mark.parametrize(
    ("name", "file", "x", "output", "value"),
    [
        ("decay", "command", {"size": 1.5, "rate": 1.0}, "peak", 1.5),
        ("driven", "dakota", {"width": 2.0, "ribs": 3}, "mass", 32),
    ],
)
def test_a_program_with_outputs_runs(name, study, file, x, output, value):
    data = Path(f"{file}.pickle").read_bytes().replace(bytes(HOME), bytes(Path.cwd()))
    assert pickle.loads(data)(x)[output] == value
