"""A study and outside programs that an earlier release stored open whole."""

import io
import pickle
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest

import kgdet
from kgdet.cli.main import main
from tests.stored.fixtures import since_the_second
from tests.stored.write import BEAM
from tests.stored.write_outputs import HOME


@pytest.fixture
def home(release, tmp_path):
    return shutil.copytree(release.folder / "beam", tmp_path / "beam")


def run(study):
    with redirect_stdout(io.StringIO()) as printed:
        assert main(["run", str(study)]) == 0
    return printed.getvalue()


@pytest.mark.parametrize("name", ["command", "dakota"])
@since_the_second
def test_a_program_runs_as_it_did(release, name, home):
    data = (home / f"{name}.pickle").read_bytes().replace(bytes(HOME), bytes(home))
    assert list(pickle.loads(data)(BEAM)) == release.answers[name]
    assert (home / "calls" / "0001").is_dir()


@since_the_second
def test_a_finished_study_finds_its_best_folder_and_runs_nothing(release, home):
    release.assert_holds(kgdet.load(home / "beam.jsonl"), "beam")
    folder = Path(run(home / "beam.toml").split("folder:")[1].strip())
    assert f"mass = {release.answers['beam']['fun']:.17g}" in (folder / "stdout.txt").read_text()
    assert len([*(home / "runs").glob("0*")]) == 12


@pytest.mark.slow
@since_the_second
def test_a_study_goes_on_in_the_next_folder(release, home):
    study = home / "beam.toml"
    study.write_text(study.read_text().replace("budget = 12", "budget = 13"))
    run(study)
    np.testing.assert_equal(kgdet.load(home / "beam.jsonl").y[:-1], release.answers["beam"]["y"])
    assert (home / "runs" / "0013" / "beam.sh").exists()


@since_the_second
def test_an_export_serves_as_data(release, home):
    text = (home / "beam.toml").read_text().replace("old.csv", "export.csv")
    (home / "again.toml").write_text(text.replace("budget = 12", "budget = 0"))
    run(home / "again.toml")
    result, answers = kgdet.load(home / "again.jsonl"), release.answers["beam"]
    np.testing.assert_equal((result.X, result.y), (answers["X"], answers["y"]))
