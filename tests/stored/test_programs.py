"""A study and outside programs that an earlier release stored open whole."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kgdet
from tests.stored.fixtures import SECOND
from tests.stored.write import BEAM, HOME


@pytest.fixture
def home(tmp_path):
    return shutil.copytree(SECOND.folder / "beam", tmp_path / "beam")


def run(study):
    command = [sys.executable, "-m", "kgdet", "run", study]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize("name", ["command", "dakota"])
def test_a_program_runs_as_it_did(name, home):
    data = (home / f"{name}.pickle").read_bytes().replace(HOME.encode(), bytes(home))
    assert list(pickle.loads(data)(BEAM)) == SECOND.answers[name]
    assert (home / "calls" / "0001").is_dir()


def test_a_finished_study_finds_its_best_folder_and_runs_nothing(home):
    SECOND.assert_holds(kgdet.load(home / "beam.jsonl"), "beam")
    folder = Path(run(home / "beam.toml").split("folder:")[1].strip())
    assert f"mass = {SECOND.answers['beam']['fun']:.17g}" in (folder / "stdout.txt").read_text()
    assert len([*(home / "runs").glob("0*")]) == 12


@pytest.mark.slow
def test_a_study_goes_on_in_the_next_folder(home):
    study = home / "beam.toml"
    study.write_text(study.read_text().replace("budget = 12", "budget = 13"))
    run(study)
    np.testing.assert_equal(kgdet.load(home / "beam.jsonl").y[:-1], SECOND.answers["beam"]["y"])
    assert (home / "runs" / "0013" / "beam.sh").exists()


def test_an_export_serves_as_data(home):
    text = (home / "beam.toml").read_text().replace("old.csv", "export.csv")
    (home / "again.toml").write_text(text.replace("budget = 12", "budget = 0"))
    run(home / "again.toml")
    result, answers = kgdet.load(home / "again.jsonl"), SECOND.answers["beam"]
    np.testing.assert_equal((result.X, result.y), (answers["X"], answers["y"]))
