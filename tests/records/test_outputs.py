"""Outputs in a journal: to the last bit, and scored again by whatever a later call asks."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes, arrays

from kgdet import load, maximize, minimize
from kgdet.records.outputs import from_json, read_outputs, to_json
from tests.loop.responses import BEAM_BOUNDS, DECAY_BOUNDS, LENGTHS, Counted, beam, residuals


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.jsonl"


@given(arrays(float, array_shapes(min_dims=0)) | arrays(complex, array_shapes(min_dims=0)))
def test_strict_json_holds_any_array_exactly(array):
    outputs = read_outputs({"a": array, "text": "nan", "more": {"k": [1, "b"]}})
    back = from_json(json.loads(json.dumps(to_json(outputs), allow_nan=False)))
    np.testing.assert_array_equal(back.pop("a"), array, strict=True)
    assert back == {"text": "nan", "more": {"k": [1, "b"]}}


@pytest.mark.parametrize("objective", ["sum(y**2)", lambda out: out["y"] @ out["y"]])
def test_a_resumed_run_takes_the_points_of_one_never_stopped(objective, journal):
    options = {"objective": objective, "seed": 3}
    whole = minimize(residuals, DECAY_BOUNDS, 16, **options)
    for count in (7, 12, 13, 16):
        stop = {"journal": journal, "callback": lambda result, n=count: result.nfev == n}
        resumed = minimize(residuals, DECAY_BOUNDS, 16, **options, **stop)
    np.testing.assert_array_equal(resumed.X, whole.X)
    np.testing.assert_array_equal(load(journal).y, whole.y)
    events = [json.loads(line).get("event") for line in journal.read_text().splitlines()]
    assert events.count("scores") == 1


def test_other_formulas_and_the_other_direction_cost_nothing(journal):
    f = Counted(beam)
    minimize(f, BEAM_BOUNDS, 6, objective="mass", constraints=["stress <= 2"], journal=journal)
    stress, mass = LENGTHS / np.square(f.points), np.sum(f.points, axis=1)
    for run, options, y, g in [
        (maximize, {"objective": lambda out: out["stress"][1]}, stress[:, 1], 0),
        (minimize, {"objective": ["mass", "max(stress)"]}, np.c_[mass, stress.max(axis=1)], 0),
        (minimize, {"objective": "mass", "constraints": ["mass >= 4", lambda _: -1]}, mass, 2),
    ]:
        result = run(f, BEAM_BOUNDS, 6, **options, journal=journal)
        for each in (result, load(journal)):
            np.testing.assert_array_equal(each.y, y)
            np.testing.assert_array_equal(each.fun, result.fun)
            assert each.constraint_values.shape == (6, g) and each.maximize == (run is maximize)
    assert len(f.points) == 6


def test_a_misspelt_formula_on_resuming_leaves_the_journal_as_it_was(journal):
    f = Counted(beam)
    minimize(f, BEAM_BOUNDS, 3, objective="mass", journal=journal)
    before = journal.read_bytes()
    with pytest.raises(ValueError, match=r"None of the old results.*'mas'"):
        minimize(f, BEAM_BOUNDS, 6, objective="mas", journal=journal)
    with pytest.raises(ValueError, match="has no objective"):
        minimize(f, BEAM_BOUNDS, 6, journal=journal)
    assert journal.read_bytes() == before and len(f.points) == 3


def test_a_plain_journal_goes_on_with_its_values_as_outputs(journal):
    def f(x):
        return x[0], 0.5 - x[0]

    minimize(f, [(0, 1)], 4, n_constraints=1, journal=journal)
    result = minimize(
        f, [(0, 1)], 6, objective="2 * y", constraints=["g1 <= 0.25"], journal=journal
    )
    for each in (result, load(journal)):
        np.testing.assert_allclose(each.y, 2 * result.X[:, 0])
        np.testing.assert_allclose(each.constraint_values, 0.25 - result.X)


def test_deleting_a_line_keeps_the_other_scores_with_their_points(journal):
    minimize(beam, BEAM_BOUNDS, 4, objective="mass", journal=journal)
    result = minimize(beam, BEAM_BOUNDS, 4, objective=lambda out: -out["mass"], journal=journal)
    lines = journal.read_text().splitlines(keepends=True)
    lines.remove(next(line for line in lines if '"tell"' in line))
    journal.write_text("".join(lines))
    np.testing.assert_array_equal(load(journal).y, result.y[1:])


def test_given_outputs_are_written_once_and_can_be_corrected(journal):
    options = {"objective": "sum(y)", "journal": journal, "x0": [[0.1], [0.2]]}
    for _ in range(2):
        assert minimize(np.cos, [(0, 1)], 0, y0=[[1, 2], [3, 4]], **options).y.tolist() == [3, 7]
    minimize(np.cos, [(0, 1)], 0, y0=[[2, 1], [3, 4]], **options)
    assert load(journal).outputs["y"].tolist() == [[2, 1], [3, 4]]
