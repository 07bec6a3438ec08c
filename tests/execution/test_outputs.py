import math
import re
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kgdet.execution import outputs
from kgdet.execution.outputs import last_line_numbers, last_matches, number


@pytest.fixture
def log(tmp_path):
    def write(data):
        (tmp_path / "log").write_bytes(data)
        return tmp_path / "log"

    return write


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_fortrans_spellings_read_back_exactly(value):
    mantissa, exponent = f"{value:.16e}".split("e")
    words = [repr(value), f"{mantissa}D{exponent}", f"{mantissa}{int(exponent):+04d}"]
    assert [number(word) for word in words] == [value] * 3


@pytest.mark.parametrize(
    ("data", "numbers"),
    [
        (b"9\r\n 1.5D+02\t-.2 +3\r\n \r\n\r\n", [150, -0.2, 3]),
        (b"\xff\xfd\x00 7\rmass=1.5-102, g1: -2.0d-1", [1.5e-102, -0.2]),
        (b"1.5E+00-2.5E-01-1.0-100", [1.5, -0.25, -1e-100]),
        (b"1.500-200.5", [1.5, -200.5]),
        (b"(2, -Infinity)", [2, -math.inf]),
        ("4.5\r\n".encode("utf-16"), [4.5]),
        ("4.5".encode("utf-8-sig"), [4.5]),
    ],
)
def test_the_numbers_on_the_last_line(data, numbers, log):
    assert last_line_numbers(log(data)) == numbers


@pytest.mark.parametrize("data", [b"", b"1\ndone\n", b"1.0 *******", b"2.5mm in 20 steps", b"1_0"])
def test_a_last_line_without_clear_numbers_is_refused(data, log):
    with pytest.raises(ValueError, match="no number"):
        last_line_numbers(log(data))


def test_an_overflow_is_not_passed_over_for_an_earlier_number(log):
    with pytest.raises(ValueError, match=r"finds '\*+'"):
        last_matches(log(b"y = 1\ny = ******\n"), [re.compile(r"y = (\S+)")])


@pytest.mark.parametrize("codec", ["utf-8", "cp1252", "utf-16"])
def test_a_match_is_whole_wherever_the_windows_meet(codec, log, monkeypatch):
    monkeypatch.setattr(outputs, "WINDOW", 32)
    monkeypatch.setattr(outputs, "MARGIN", 64)
    pattern = re.compile(r"^°C\n(\S+)$", re.MULTILINE)
    for shift in range(40):
        text = "°C\r\n1\r\n" + "é" * shift + "\r\n°C\r\n123456.75\r\n" + "x°C\r\n9\r\n" * 30
        assert last_matches(log(text.encode(codec)), [pattern]) == [123456.75]


def test_a_long_log_is_read_in_bounded_memory(log):
    path = log(b"y = 2.5\n")
    with path.open("ab") as file:
        file.truncate(200 << 20)
        file.write(b"\n7\n")
    tracemalloc.start()
    try:
        assert last_matches(path, [re.compile(r"y = (\S+)")]) == [2.5]
        assert last_line_numbers(path) == [7]
        assert tracemalloc.get_traced_memory()[1] < 50 << 20
    finally:
        tracemalloc.stop()
