import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from kgdet import Choice, Integer, Optimizer, Real, load, minimize
from kgdet.support.arguments import MAX_POINTS
from tests.loop.simulators import SQUARE, bowl
from tests.stored.fixtures import ANSWERS, FIRST_RELEASE


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.jsonl"


def test_a_journal_gives_the_result_of_its_run(journal):
    result = minimize(bowl, SQUARE, 8, seed=0, x0=[0.9, 0.9], y0=0.72, journal=journal)
    loaded = load(str(journal))
    for name in ("X", "y", "x", "fun", "nfev", "errors", "maximize", "x_model"):
        np.testing.assert_equal(getattr(loaded, name), getattr(result, name), err_msg=name)
    assert loaded.message == "The journal holds 9 results and 0 open points."


def test_a_journal_of_the_first_release_loads():
    loaded = load(FIRST_RELEASE / "journal.jsonl")
    for name in ("X", "y", "x", "nfev", "errors", "constraint_values"):
        np.testing.assert_equal(getattr(loaded, name), ANSWERS["result"][name], err_msg=name)
    assert not (FIRST_RELEASE / "journal.jsonl.lock").exists()


def test_a_journal_loads_while_it_is_locked_and_half_written(journal):
    with Optimizer(SQUARE, journal=journal) as optimizer:
        optimizer.tell(optimizer.ask(3)[0], 1.0)
        journal.write_bytes(torn := journal.read_bytes() + b'{"event": "te')
        assert "1 result and 2 open points" in load(journal).message
    assert journal.read_bytes() == torn


def test_every_kind_of_variable_loads_and_an_object_as_its_label(journal):
    bounds = {
        "sheet": Real(0, 1, step=0.1),
        "poles": Integer(2, 8, step=2),
        "bolt": Choice([4, 5, 8], ordered=True),
        "solver": Choice([bowl, (1, 2)]),
    }
    x = {"sheet": 0.3, "poles": 4, "bolt": 8, "solver": bowl}
    Optimizer(bounds, x0=x, y0=1, maximize=True, journal=journal).close()
    assert load(journal).x == x | {"solver": "bowl"} and load(journal).maximize


def test_names_that_a_list_would_have_stay_names(journal):
    Optimizer({"x0": (0, 1)}, x0=[0.5], y0=1, journal=journal).close()
    assert load(journal).x == {"x0": 0.5}


@pytest.mark.parametrize("rule", ["x0 >= 0.5", lambda x: x[0] >= 0.5], ids=["text", "function"])
def test_the_answer_obeys_the_rules_of_the_latest_call(rule, journal):
    with Optimizer([(0, 1)], input_constraints=[rule], journal=journal) as optimizer:
        optimizer.tell([0.25], 1)
        optimizer.tell([0.75], 2)
    assert json.loads(journal.read_text().splitlines()[2])["allowed"] is False
    assert load(journal).fun == pickle.loads(pickle.dumps(load(journal))).fun == 2
    for rules, best in (([], 1), ([rule], 2)):
        with Optimizer([(0, 1)], input_constraints=rules, journal=journal) as optimizer:
            assert optimizer.result().fun == load(journal).fun == best
    for result in (load(journal), pickle.loads(pickle.dumps(load(journal)))):
        assert result.x_model is None if callable(rule) else result.x_model[0] >= 0.5
    assert ("x_model is None" in load(journal).message) == callable(rule)


def test_a_journal_past_the_limit_can_be_read_but_not_continued(journal):
    Optimizer([(0, 1)], x0=[0.5], y0=1, journal=journal).close()
    header, row = journal.read_text().splitlines(keepends=True)
    journal.write_text(header + row * (MAX_POINTS + 1))
    with pytest.raises(ValueError, match=r"limit of 10,000.*kgdet\.load"):
        Optimizer([(0, 1)], journal=journal)
    loaded = load(journal)
    assert len(loaded.y) == MAX_POINTS + 1
    with pytest.raises(ValueError, match="past the limit"):
        loaded.predict([0.5])
    journal.write_text(header + row * MAX_POINTS)
    with pytest.raises(ValueError, match="past the limit"):
        Optimizer([(0, 1)], budget=1, journal=journal)


def test_what_is_no_journal_is_refused(journal):
    with pytest.raises(FileNotFoundError, match=r"run\.jsonl"):
        load(journal)
    header = {"format": "kgdet-journal", "version": 1, "maximize": False, "n_constraints": 0}
    for text in ("", "a,b\n", *(json.dumps(header | {"bounds": b}) for b in ([], {"a": 3}))):
        journal.write_text(text)
        with pytest.raises(ValueError, match="line 1"):
            load(journal)


def test_reading_imports_nothing_slow(journal):
    options = {"input_constraints": ["x0 <= x1"], "journal": journal}
    with Optimizer(SQUARE, x0=[0, 1], y0=1, **options) as optimizer:
        stored = pickle.dumps(optimizer.result())
    script = (
        "import pickle, sys, kgdet\n"
        "for result in (kgdet.load(sys.argv[1]), pickle.loads(sys.stdin.buffer.read())):\n"
        "    repr(result), result.X\n"
        "print(sorted({'torch', 'scipy', 'kgdet.planning.planner'} & set(sys.modules)))"
    )
    run = subprocess.run([sys.executable, "-c", script, journal], input=stored, capture_output=True)
    assert run.stdout.strip() == b"[]", run.stderr
