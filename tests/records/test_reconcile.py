import json

import numpy as np
import pytest

from kgdet import Optimizer, load

POINTS = [0.1, 0.5, 0.9]


@pytest.fixture
def call(tmp_path):
    def call(x0=None, y0=None, tell=()):
        with Optimizer([(0, 1)], x0=x0, y0=y0, journal=call.journal) as optimizer:
            for x, y in tell:
                optimizer.tell([x], y)
        assert repr(load(call.journal).y) == repr(optimizer.result().y)
        return optimizer.result().y.tolist()

    call.journal = tmp_path / "run.jsonl"
    return call


def version(journal):
    return json.loads(journal.read_text().splitlines()[0])["version"]


def test_the_call_wins_over_a_given_row_for_good(call):
    call(POINTS, [4.1, 0.39, 4.4])
    with pytest.warns(UserWarning, match=r"corrects.*3\.9 for 0\.39"):
        assert call(POINTS, [4.1, 3.9, 4.4]) == [4.1, 3.9, 4.4]
    assert call(POINTS, [4.1, 3.9, 4.4]) == call() == [4.1, 3.9, 4.4]
    assert version(call.journal) == 2


def test_repeats_match_in_order(call):
    call([0.5, 0.5], [1, None])
    with pytest.warns(UserWarning, match="2.0 for a failure"):
        assert call([0.5, 0.5, 0.5], [1, 2, 3]) == [1, 2, 3]


def test_rows_in_another_order_or_through_a_file_change_nothing(call):
    call([0.1, 0.5, 0.5], [1, 2, 3], tell=[(0.7, 4)])
    written = call.journal.read_bytes()
    for error in (1, 1 + 1e-15):
        x0, y0 = error * np.array([[0.7, 0.5, 0.5, 0.1], [4, 3, 2, 1]])
        assert call(x0, y0) == [1, 2, 3, 4]
    assert call.journal.read_bytes() == written and version(call.journal) == 1


def test_an_evaluation_is_never_overridden(call):
    call(tell=[(0.5, 2)])
    with pytest.warns(UserWarning, match=r"disagrees.*7\.0 for 2\.0"):
        assert call([0.5], [7]) == [7, 2]


def test_a_corrected_point_is_noticed(call):
    call([0.1, 0.05], [1, 2])
    with pytest.warns(UserWarning, match="delete its given line"):
        assert call([0.1, 0.5], [1, 2]) == [1, 2, 2]


def test_a_deleted_row_is_named_until_its_line_is_deleted_too(call):
    call([*POINTS, 0.9], [4, 0.25, 5, 6])
    with pytest.warns(UserWarning, match=r"lacks.*0\.25 at.*0\.5.*; 5\.0 at.*its given line"):
        assert call([0.1, 0.9], [4, 6]) == [4, 0.25, 5, 6]
    lines = call.journal.read_text().splitlines(keepends=True)
    call.journal.write_text("".join([*lines[:2], lines[4]]))
    assert call([0.1, 0.9], [4, 6]) == [4, 6]
