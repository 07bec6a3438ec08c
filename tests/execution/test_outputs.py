import math
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from kgdet.execution import patterns
from kgdet.execution import text as windows
from kgdet.execution.patterns import Pattern
from kgdet.execution.readers import LastLine
from kgdet.execution.text import number


def last_line_numbers(path):
    return np.atleast_1d(LastLine(path.name).read(path.parent)).tolist()


def last_match(path, pattern):
    return Pattern(pattern, re.compile(pattern).flags | re.MULTILINE).last_in(path)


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
        last_match(log(b"y = 1\ny = ******\n"), r"y = (\S+)")


@pytest.mark.parametrize("codec", ["utf-8", "cp1252", "utf-16"])
def test_a_match_is_whole_wherever_the_windows_meet(codec, log, monkeypatch):
    monkeypatch.setattr(windows, "WINDOW", 32)
    monkeypatch.setattr(windows, "MARGIN", 64)
    for shift in range(40):
        text = "°C\r\n1\r\n" + "é" * shift + "\r\n°C\r\n123456.75\r\n" + "x°C\r\n9\r\n" * 30
        assert last_match(log(text.encode(codec)), r"^°C\n(\S+)$") == 123456.75


def test_a_long_log_is_read_in_bounded_memory(log):
    path = log(b"y = 2.5\n")
    with path.open("ab") as file:
        file.truncate(200 << 20)
        file.write(b"\n7\n")
    tracemalloc.start()
    try:
        assert last_match(path, r"y = (\S+)") == 2.5
        assert last_line_numbers(path) == [7]
        assert tracemalloc.get_traced_memory()[1] < 50 << 20
    finally:
        tracemalloc.stop()


DIGITS = r"mass = ([-+.\deE]+)"


@pytest.mark.parametrize(
    ("pattern", "text", "value"),
    [
        (DIGITS, "mass = 1.5D+03", 1500),
        (DIGITS, "mass = 1.5, cost = 2", 1.5),
        (DIGITS, "mass = 1.5.", 1.5),
        (DIGITS, "mass = 1.5,2.5,3", 1.5),
        (DIGITS, "mass = 3,4.5", 3),
        (DIGITS, "mass = 2kg", 2),
        (r"mass = (\S+)", "mass = 1.5, cost = 2", 1.5),
        (r"mass = (\d+)", "mass = 12.5e3", 12500),
        (r"mass = ([\d.]+)", "mass = 1.5-102", 1.5e-102),
        (r"([\d.]+) kg", "is -1.5e-03 kg", -1.5e-3),
        (r"mass\D*([\d.]+)", "mass is -2.5", -2.5),
        (r"mass\D*(\d+)", "mass.....25", 25),
        (r"mass.*(\d\.\d+)", "mass: 125.5", 125.5),
        (r"mass = (\d+),\d+", "mass = 1,5", 1),
        (r"mass = (\d+)(?=,)", "mass = 1,5", 1),
        (r",\s*(\d+)$", "3,4", 4),
        (r"mass = -?([\d.]+)", "mass = -2", 2),
        (r"^.{8}(.{8})", "1234.5678765.4321111.111", 8765.432),
        (r"(\S+) kg", "1 kg2 kg", 2),
        (r"(?x) mass \s* = \s* (\S+)  # (in kg)", "mass=4", 4),
        (r"(?i)(?:MASS|weight) = (?P<m>\S+)", "Weight = 4", 4),
        (r"y = (\S+)", "y = 3\nenergy=5\ny=unknown\ny=info\ny2=1", 3),
        (r"^S\s+(\S+)", "S 3\nS11 4\n S 5", 3),
        (r"mass (\S+) kg", "mass 3 kg\nmass * g", 3),
    ],
)
def test_a_match_is_a_whole_number(pattern, text, value, log):
    assert last_match(log(text.encode()), pattern) == value


@pytest.mark.parametrize(
    "word",
    ["1,5", "12,345.6", "1.234,5", "1,5E+03", "-1.#IND", "1.#QNAN0", "1'234", "1.2.3", "2×10^3"],
)
def test_a_piece_of_a_number_is_a_failure_that_quotes_the_line(word, log):
    with pytest.raises(ValueError, match=re.escape(f"the mass = {word} now")):
        last_match(log(f"mass = 1\nthe mass = {word} now\n".encode()), DIGITS)


@pytest.mark.parametrize(
    ("pattern", "later"),
    [
        (DIGITS, "mass = NaN"),
        (DIGITS, "mass =   -Infinity"),
        (r"mass = (\S+)", "mass =*****"),
        (r"mass = (\S+)", "mass =-1234.5"),
        (r"mass = (\S+)", "mass   =  2"),
        (r"(?<=mass = )(\S+)", "mass=.5"),
        (r"(?i)^MASS\s+=\s+(\d\S*)", "mass\t=nan(ind)"),
    ],
)
@pytest.mark.parametrize("gap", [0, 100])
def test_a_later_line_that_the_pattern_misses_is_a_failure(pattern, later, gap, log, monkeypatch):
    monkeypatch.setattr(windows, "WINDOW", 32)
    monkeypatch.setattr(windows, "MARGIN", 64)
    steps = "step\n" * gap
    with pytest.raises(ValueError, match=re.escape(repr(later))):
        last_match(log(f"mass = 3.0\n{steps}{later}\n{steps}".encode()), pattern)
    assert last_match(log(f"{later}\n{steps}mass = 3.0\n{steps}".encode()), pattern) == 3


def fortran(value, letter):
    mantissa, exponent = f"{value:.6e}".split("e")
    return mantissa + (letter if len(exponent) == 3 else "") + exponent


@st.composite
def printed(draw):
    """Draw a number as a program prints it, and the value that its digits stand for."""
    value = draw(st.floats() | st.floats(-1e7, 1e7) | st.integers(-(10**7), 10**7).map(float))
    spec = draw(st.sampled_from(["", "g", ".17g", ".3f", ".0f", "#.0f", "+.4E", "14.6e", "<9.2f"]))
    text = format(value, spec)
    forms = [(text, text), (text.replace(".", ","), text), ("*" * 8, "nan"), ("-1.#IND", "nan")]
    forms += [(re.sub(r"\b0\.(?=\d)", ".", text), text)]
    forms += [(format(value, mark + ".2f"), f"{value:.2f}") for mark in ",_"]
    if math.isfinite(value):
        forms += [(fortran(value, letter), f"{value:.6e}") for letter in "EDdQ"]
    text, meant = draw(st.sampled_from(forms))
    return text, float(meant)


WORDS = st.lists(st.sampled_from(["the", "end", "did", "Error", "e", "final", "(ok)", "-", "..."]))


@pytest.mark.slow
@settings(max_examples=400)
@given(
    printed(),
    WORDS,
    st.sampled_from([" = ", "=", " =", " =   "]),
    st.sampled_from(["", ".", ",", ";", " kg", "kg", ", cost = 2", ")"]),
    WORDS,
    st.sampled_from([r"(\S+)", r"([-+.\deE]+)", r"([\d.]+)", r"(-?\d+\.?\d*)", r"(\d+)", "(.*)"]),
    st.sampled_from(["mass = ", r"mass\s*=\s*", r"mass\D*"]),
)
def test_a_printed_number_comes_back_or_fails_and_is_never_another(
    tmp_path_factory, pair, before, equals, mark, after, group, label
):
    text, meant = pair
    path = tmp_path_factory.getbasetemp() / "printed"
    line = " ".join([*before, f"mass{equals}{text}{mark}", *after])
    path.write_text(f"mass = 77.25\n{line}\n")
    assume(label != r"mass\D*" or (re.search(r"\d", text) and group not in (r"(\S+)", "(.*)")))
    try:
        value = last_match(path, label + group)
    except ValueError:
        is_plain = number(text) is not None and not mark and group == r"(\S+)"
        assert not (is_plain and label == r"mass\s*=\s*")
    else:
        np.testing.assert_equal(value + 0.0, meant + 0.0)


@pytest.mark.parametrize("codec", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("title", ["", "Расчёт завершён успешно\r\n" * 9])
def test_wide_text_needs_no_byte_order_mark(codec, title, log):
    path = log(f"{title}mass = 1.5\r\n\x1a".encode(codec))
    assert last_match(path, DIGITS) == 1.5 and last_line_numbers(path) == [1.5]


def test_the_zeros_that_c_leaves_in_a_log_do_not_make_it_wide(log):
    assert last_match(log(b"abc\0" * 9 + b"\nmass = 1.5\n\0"), DIGITS) == 1.5


def test_a_pattern_without_a_match_shows_the_nearest_line(log):
    text = "Reading mesh\nTotal Mass: 12 kg\n" + "".join(f"step {i} at 5 s\n" for i in range(5000))
    with pytest.raises(ValueError, match="nearest line is 'Total Mass: 12 kg'"):
        last_match(log(text.encode()), r"mass\s*=\s*(\S+)")


@pytest.mark.parametrize("pattern", [r"(\S+) kg", r".*mass (\S+)", r"([\d.]+)\s*kg"])
def test_a_long_line_of_dots_is_passed_over(pattern, log):
    dots = "." * 200_000
    assert last_match(log(f"{dots}\nmass 1.5 kg\n{dots}".encode()), pattern) == 1.5


def test_a_pattern_that_would_take_for_ever_is_named(log, monkeypatch):
    monkeypatch.setattr(patterns, "_SECONDS", 0.05)
    with pytest.raises(ValueError, match=r"'\(\(\?:a\|aa\)\+\)\\d' takes too long"):
        last_match(log(b"a" * 200), r"((?:a|aa)+)\d")
