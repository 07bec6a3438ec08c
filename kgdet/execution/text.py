"""The text that people and programs write, read in any form and in bounded memory."""

import codecs
import difflib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from kgdet.records.decimals import DECIMAL, NUMBER
from kgdet.records.decimals import number as number

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
SAMPLE = 4096  # the bytes that show a file's codec
_NOT_ASCII = re.compile(r"[^\t\n\r -~]")

# A long file is searched a window at a time. The margins hold a match that crosses a border.
WINDOW, MARGIN = 4 << 20, 1 << 20

# Columns of fixed width run together where a sign fills the gap.
_RUN_TOGETHER = re.compile(rf"[+-]?{DECIMAL}(?:[+-]{DECIMAL})+", re.I)
_LIKE_A_NUMBER = re.compile(r"[+\-−]?\.?\d|.*\*\*|\*$")


def wide_codec(start: bytes) -> str | None:
    """Return the codec of a file in UTF-16 or UTF-32, with or without a byte-order mark."""
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    if b"\0" not in (start := start[:SAMPLE]):
        return None
    # Without a mark, they show in the zeros beside each plain character. Text in another script has
    # few of those, but then its other bytes are no plain text either.
    share, codec = max((_ascii_share(start, codec), codec) for codec in _MARKS.values())
    is_plain = not _NOT_ASCII.search(start.replace(b"\0", b"").decode("latin-1"))
    return codec if share > (0.5 if is_plain else 0.1) else None


def _ascii_share(data: bytes, codec: str) -> float:
    text = data.decode(codec, "replace")
    return 0.0 if "\0" in text else len(_NOT_ASCII.sub("", text)) / len(text)


def decoded(data: bytes) -> str:
    """Return the text of a whole file, in Unicode or else in Windows-1252."""
    if codec := wide_codec(data):
        return _bare(data.decode(codec, "replace"))
    try:
        return _bare(data.decode("utf-8"))
    except UnicodeDecodeError:
        return _bare(data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace"))


def plain(text: str) -> str:
    """Drop what only marks a file's ends, and end every line with a line feed."""
    return _bare(text).replace("\r\n", "\n").replace("\r", "\n")


def _bare(text: str) -> str:
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def nearest(wrong: str, names: Sequence[str]) -> str:
    """Return the end of a sentence that says which name was probably meant."""
    folded = {name.casefold(): name for name in names}
    if close := difflib.get_close_matches(wrong[:200].casefold(), folded, n=1):
        return f"did you mean {folded[close[0]]!r}?"
    return f"give one of {', '.join(names):.300}."


def is_garbled(word: str) -> bool:
    """Tell whether a word stands where a number was meant: 1,5 or 2mm, or Fortran's ******."""
    return number(word) is None and bool(_LIKE_A_NUMBER.match(word))


def numbers_on(line: str, where: str) -> list[float]:
    """Return a line's numbers, and pass over its words."""
    numbers: list[float | None] = []
    for word in re.split(r"[\s,;:=|()\[\]{}\"']+", line):
        if number(word) is None and _RUN_TOGETHER.fullmatch(word):
            numbers += map(number, NUMBER.findall(word))
        elif is_garbled(word):
            raise ValueError(f"{where} has {word!r:.80}, which is no number")
        else:
            numbers.append(number(word))
    if not (found := [value for value in numbers if value is not None]):
        raise ValueError(f"{where} has no number")
    return found


def has_words(line: str) -> bool:
    return any(map(str.isalpha, NUMBER.sub("", line)))


def end_of(path: Path, length: int) -> str:
    """Return the last characters of a file, before any blank lines."""
    texts = (text.rstrip() for text, _ in windows(path, "utf-8"))
    return next(filter(None, texts), "")[-length:]


def windows(path: Path, codec: str) -> Iterator[tuple[str, range]]:
    """Yield overlapping texts from the end backwards, each with the span between its margins."""
    with path.open("rb") as file:
        codec = wide_codec(file.read(SAMPLE)) or codec

        def decoded(data: bytes) -> str:
            return plain(data.decode(codec, "replace"))

        for start in reversed(range(0, file.seek(0, os.SEEK_END), WINDOW)):
            before = start - file.seek(max(start - MARGIN, 0))
            data = file.read(before + WINDOW + MARGIN)
            text = decoded(data)
            # A border may split a character, so the spans overlap by a few.
            first = len(decoded(data[:before])) - 4
            last = len(text) - len(decoded(data[before + WINDOW :])) + 4
            yield text, range(first, last)
