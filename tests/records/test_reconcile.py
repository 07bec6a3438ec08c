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
        found, stored = (each.to_frame() for each in (optimizer.result(), load(call.journal)))
        assert found.equals(stored)
        return found["y"][found["aside"].isna() if "aside" in found else slice(None)].tolist()

    call.journal = tmp_path / "run.jsonl"
    return call


def test_the_call_wins_over_a_given_row_for_good(call):
    call(POINTS, [4.1, 0.39, 4.4])
    assert call(POINTS, [4.1, 3.9, 4.4]) == call() == [4.1, 3.9, 4.4]


def test_repeats_match_in_order(call):
    call([0.5, 0.5], [1, None])
    assert call([0.5, 0.5, 0.5], [1, 2, 3]) == [1, 2, 3]


def test_rows_in_another_order_or_through_a_file_change_nothing(call):
    call([0.1, 0.5, 0.5], [1, 2, 3], tell=[(0.7, 4)])
    sizes = set()
    for error in (1, 1 + 1e-15):
        x0, y0 = error * np.array([[0.7, 0.5, 0.5, 0.1], [4, 3, 2, 1]])
        assert call(x0, y0) == [1, 2, 3, 4]
        sizes.add(call.journal.stat().st_size)
    assert len(sizes) == 1


def test_a_row_that_contradicts_an_evaluation_is_refused(call):
    call(tell=[(0.5, 2 / 3)])
    written = call.journal.read_bytes()
    with pytest.raises(ValueError, match=r"old data have 7\.0 .* gave 0\.66.*edit its tell line"):
        call([0.5], [7])
    assert call.journal.read_bytes() == written
    assert call([0.5, 0.5], [0.666667, None]) == [2 / 3]


def test_a_row_that_leaves_y0_is_set_aside_until_it_is_back(call):
    call([*POINTS, 0.9], [4, 0.25, 5, 6])
    with pytest.warns(UserWarning, match="1 rows have left the old data"):
        assert call([0.1, 0.9, 0.9], [4, 6, 5]) == [4, 5, 6]
    assert call() == [4, 5, 6] and load(call.journal).fun == 4
    with pytest.warns(UserWarning, match="1 rows have left"):
        assert call([0.1, 0.9], [4, 6]) == [4, 6]
    assert call([*POINTS, 0.9], [4, 0.25, 5, 6]) == [4, 0.25, 5, 6]
    assert load(call.journal).y.tolist() == [4, 0.25, 5, 6]


@pytest.mark.filterwarnings("ignore:. rows have left")
def test_a_corrected_point_takes_the_place_of_the_wrong_one(call):
    call([0.1, 0.2, 0.05], [1, 3, 2])
    assert call([0.1, 0.2, 0.5], [1, 3, 2]) == [1, 3, 2]


@pytest.mark.filterwarnings("ignore:. rows have left")
def test_another_table_leaves_the_rows_of_the_first(call):
    call(POINTS, [1, 2, 3])
    assert call([0.2, 0.3], [4, 5]) == call(POINTS, [1, 2, 3]) == [1, 2, 3, 4, 5]
    assert call([0.1, 0.5, 0.6, 0.7, 0.8], [1, 2, 6, 7, 8]) == [1, 2, 3, 4, 5, 6, 7, 8]
    assert call([0.1, 0.5, 0.6, 0.7], [1, 2, 6, 7])[2:] == [4, 5, 6, 7]


def test_a_result_as_x0_leaves_them_too(call):
    call(POINTS, [1, 2, 3])
    assert call(Optimizer([(0, 1)], x0=POINTS[1:], y0=[2, 3]).result()) == [1, 2, 3]


@pytest.mark.filterwarnings("ignore:. rows have left")
@pytest.mark.parametrize("options", [{}, {"objective": "y"}])
def test_a_row_that_is_set_aside_is_not_taken_as_old_data(options, tmp_path):
    for first in (0, 1):
        data = {"x0": POINTS[first:], "y0": [1, 2, 3][first:], "journal": tmp_path / "run.jsonl"}
        with Optimizer([(0, 1)], **data, **options) as optimizer:
            result, frame = optimizer.result(), optimizer.result().to_frame()
    assert frame["aside"].notna().tolist() == [True, False, False] and "old data" in result.message
    for data in ({"x0": result}, {"x0": frame, "y0": frame}, {"x0": frame, "y0": result.y}):
        again = Optimizer([(0, 1)], **data, **options).result()
        assert again.y.tolist() == [2, 3] and "aside" not in again.to_frame()
