"""Reading a program's output, from its end and in bounded memory."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from kgdet.execution.text import SAMPLE, plain, wide_codec
from kgdet.records.decimals import DECIMAL, NUMBER
from kgdet.records.decimals import number as number

# A long file is searched a window at a time. The margins hold a match that crosses a border.
WINDOW, MARGIN = 4 << 20, 1 << 20

# Columns of fixed width run together where a sign fills the gap.
_RUN_TOGETHER = re.compile(rf"[+-]?{DECIMAL}(?:[+-]{DECIMAL})+", re.I)
_LIKE_A_NUMBER = re.compile(r"[+\-−]?\.?\d|.*\*\*|\*$")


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
