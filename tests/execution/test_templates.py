import argparse

import pytest
import yaml
from hypothesis import example, given
from hypothesis import strategies as st

from kgdet.execution.templates import fill, fill_file, placeholders

POINT = {"width": 0.1 + 0.2, "ribs": 3, "höhe": "{{ribs}} \\1 é"}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("w={{width}} n={{ ribs }}", "w=0.30000000000000004 n=3"),
        ("{{width:11.4e}}|{{ribs:03d}}", " 3.0000e-01|003"),
        ("{{2*ribs + 1}} {{ribs**2 - max(ribs, 5):02d}}", "7 04"),
        ("{{ribs / 3}} {{2.0 * ribs}} {{ribs / 2 - width:10.4f}}", "1.0 6.0     1.2000"),
        ("{{höhe}}", "{{ribs}} \\1 é"),
        ("{{{ribs}}} {{1, 2e3}} {{1},{2}} {x}", "{3} {{1, 2e3}} {{1},{2}} {x}"),
    ],
)
def test_placeholders_are_filled_once(text, filled):
    assert fill(text, POINT, "deck") == filled


def test_an_exact_name_wins_over_a_formula():
    assert fill("{{a-b}} {{a - b}} {{2*`a-b`}}", {"a": 5, "b": 1, "a-b": 7}, "deck") == "7 4 14"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{{widht}}", "{{widht}} in deck is no variable: did you mean 'width'"),
        ("{{2*rib}}", "'rib', which is no variable: did you mean 'ribs'"),
        ("{{2*ribs +}}", "is no variable.*As a formula"),
        ("{{2*höhe}}", "'höhe', which is no number"),
        ("{{sqrt(width - 1)}}", "is nan at this point"),
        ("{{width:d}}", "cannot format"),
    ],
)
def test_a_wrong_placeholder_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        fill(text, POINT, "deck")


@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
def test_a_template_keeps_its_encoding_and_line_ends(codec):
    deck = "µ = {} €\r\n{}\rend\n\n"
    data = deck.format("{{ribs:d}}", "{{höhe}}").encode(codec)
    assert fill_file(data, POINT, "deck") == deck.format(3, POINT["höhe"]).encode(codec)
    assert [*placeholders(data, POINT)] == [("ribs", "d"), ("höhe", "")]


@given(st.binary(), st.binary())
def test_any_bytes_round_a_placeholder_are_kept(before, after):
    before, after = before.replace(b"{", b""), after.replace(b"{", b"")
    assert fill_file(before + b"{{ribs}}" + after, POINT, "deck") == before + b"3" + after


@given(st.floats(allow_nan=False, allow_infinity=False))
@example(1e-6)
@example(-8.6e-6)
@example(-1e22)
def test_yaml_and_argparse_get_every_bit_of_a_number(value):
    parser = argparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--x", type=float)
    assert parser.parse_args(["--x", fill("{{x}}", {"x": value}, "", argument=True)]).x == value
    assert yaml.safe_load(fill("x: {{x}}", {"x": value}, "")) == {"x": value}
