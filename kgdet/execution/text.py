"""The numbers in a program's text, which is read from its end in bounded memory."""

import difflib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from kgdet.support.encodings import decoded, encoding_of, with_line_feeds
from kgdet.tables.decimals import DECIMAL, NUMBER
from kgdet.tables.decimals import number as number

# A long file is searched a window at a time. The margins hold a match that crosses a border.
WINDOW, MARGIN = 4 << 20, 1 << 20
_MEGABYTES = 100  # of a file that is read whole
_NOT_ASCII = bytes(range(0x80, 0x100))

# Columns of fixed width run together where a sign fills the gap.
_RUN_TOGETHER = re.compile(rf"[+-]?{DECIMAL}(?:[+-]{DECIMAL})+", re.I)
_LIKE_A_NUMBER = re.compile(r"[+\-−]?\.?\d|.*\*\*|\*$")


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
    texts = (text.rstrip() for text, _ in windows(path))
    return next(filter(None, texts), "")[-length:]


def windows(path: Path) -> Iterator[tuple[str, range]]:
    """Yield overlapping texts from the end backwards, each with the span between its margins."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        for start in reversed(range(0, size, WINDOW)):
            offset = file.seek(max(start - MARGIN, 0))
            data = file.read((before := start - offset) + WINDOW + MARGIN)
            # A border may split a character. So the encoding is that of what lies between them, and
            # the spans overlap by a few.
            inner = next((i for i in range(0, len(data), 4) if data[i] < 0x80), 0) if offset else 0
            end = len(data) if offset + len(data) == size else len(data.rstrip(_NOT_ASCII))
            encoding = encoding_of(data[inner:end])
            text, head, tail = (
                with_line_feeds(decoded(part, encoding))
                for part in (data, data[:before], data[before + WINDOW :])
            )
            yield text, range(len(head) - 4, len(text) - len(tail) + 4)


def whole_text(path: Path) -> str:
    if path.stat().st_size > _MEGABYTES << 20:
        raise ValueError(f"{path.name} is past the limit of {_MEGABYTES} MB: have less written")
    return with_line_feeds(decoded(path.read_bytes()))
