import pytest
from hypothesis import given
from hypothesis import strategies as st

from kgdet.execution.templates import fill, fill_file

POINT = {"width": 0.1 + 0.2, "ribs": 3, "höhe": "{{ribs}} \\1 é"}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("w={{width}} n={{ ribs }}", "w=0.30000000000000004 n=3"),
        ("{{width:11.4e}}|{{ribs:03d}}", " 3.0000e-01|003"),
        ("{{höhe}}", "{{ribs}} \\1 é"),
        ("{{{ribs}}} {{1, 2e3}} {{1},{2}} {x}", "{3} {{1, 2e3}} {{1},{2}} {x}"),
    ],
)
def test_placeholders_are_filled_once(text, filled):
    assert fill(text, POINT, "deck")[0] == filled


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{{widht}}", "{{widht}} in deck is no variable: did you mean 'width'"),
        ("{{2*ribs}}", "is no variable"),
        ("{{width:d}}", "cannot format"),
    ],
)
def test_a_wrong_placeholder_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        fill(text, POINT, "deck")


@pytest.mark.parametrize(
    "codec", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
def test_a_template_keeps_its_encoding_and_line_ends(codec, tmp_path):
    deck = "µ = {} €\r\n{}\rend\n\n"
    (tmp_path / "deck").write_bytes(deck.format("{{ribs}}", "{{höhe}}").encode(codec))
    filled, used = fill_file(tmp_path / "deck", POINT)
    assert filled == deck.format(3, POINT["höhe"]).encode(codec) and used == {"ribs", "höhe"}


@given(st.binary(), st.binary())
def test_any_bytes_round_a_placeholder_are_kept(tmp_path_factory, before, after):
    before, after = before.replace(b"{", b""), after.replace(b"{", b"")
    path = tmp_path_factory.getbasetemp() / "deck"
    path.write_bytes(before + b"{{ribs}}" + after)
    assert fill_file(path, POINT)[0] == before + b"3" + after
