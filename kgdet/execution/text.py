"""Helpers for the text that people and programs write."""

import codecs
import difflib
from collections.abc import Sequence

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def wide_codec(start: bytes) -> str | None:
    """Return the codec of a file that begins with the byte-order mark of UTF-16 or UTF-32."""
    return next((codec for mark, codec in _MARKS.items() if start.startswith(mark)), None)


def plain(text: str) -> str:
    """Drop a byte-order mark, and end every line with a line feed."""
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def nearest(wrong: str, names: Sequence[str]) -> str:
    """Return the end of a sentence that says which name was probably meant."""
    folded = {name.casefold(): name for name in names}
    if close := difflib.get_close_matches(wrong[:200].casefold(), folded, n=1):
        return f"did you mean {folded[close[0]]!r}?"
    return f"give one of {', '.join(names):.300}."
