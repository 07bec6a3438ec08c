"""A table's text as rows of cells, read in memory that does not grow with its empty rows."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

DELIMITERS = ",;\t| "
_LONGEST_LINE = 10_000_000
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n|$)")
_EMPTY = re.compile(r'(?:[\s,;|]++|"")*+')
_COMMENT = re.compile(r"\s*(?:[#%!*]+|//+)")
# What a spreadsheet or Fortran writes in place of a number begins a row, and no comment.
_LOST_NUMBER = re.compile(r"\s*(?:#[A-Z/0]+[!?]|#N/?[AV]\b|[#*]{3,}(?:$|[,;|]|\s*[-+]?\.?\d))")


class Row(NamedTuple):
    """A row that is not empty.

    Attributes:
        cells: Its cells, less the empty ones at its end.
        width: How many cells it has in all.
        line: The number of its first line.
        text: How it was written. A quoted cell may hold line breaks.
    """

    cells: list[str]
    width: int
    line: int
    text: str

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


class Lines:
    """Iterates over a text's lines, and counts them."""

    def __init__(self, text: str) -> None:
        self._text, self.position, self.count = text, 0, 0

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        start = self.position
        if start == len(self._text):
            raise StopIteration
        self.position, self.count = _end(_LINE, self._text, start), self.count + 1
        if self.position - start > _LONGEST_LINE:
            raise ValueError(
                f"line {self.count} is past the limit of {_LONGEST_LINE:,} characters: give a "
                "table with a line for each row."
            )
        return self._text[start : self.position]

    def skip_empty(self) -> None:
        """Pass all the next lines that hold only spaces and delimiters, in one go."""
        text, start = self._text, self.position
        end = _end(_EMPTY, text, start)
        if start < end < len(text):
            end = max(text.rfind("\n", start, end) + 1, text.rfind("\r", start, end) + 1, start)
        feeds, returns, both = (text.count(ending, start, end) for ending in ("\n", "\r", "\r\n"))
        self.position, self.count = end, self.count + feeds + returns - both


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty. Where spaces set cells apart, tabs do too."""
    lines = Lines(text)
    spaced = (line.replace("\t", " ") for line in lines) if delimiter == " " else lines
    reader = csv.reader(spaced, delimiter=delimiter, skipinitialspace=True)
    while True:
        lines.skip_empty()
        start, line = lines.position, lines.count + 1
        try:
            if (cells := next(reader, None)) is None:
                return
        except csv.Error as error:
            raise ValueError(f"line {line}: {error}. Look for an unclosed quote.") from None
        width = len(cells) - (delimiter == " " and cells[-1:] == [""])
        if any(map(str.strip, cells)):
            used = len(cells) - next(i for i, cell in enumerate(reversed(cells)) if cell)
            yield Row(cells[:used], width, line, text[start : lines.position])


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line."""
    if '"' not in line:
        return line.split() if delimiter == " " else line.rstrip("\r\n").split(delimiter)
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    row = next(rows_of(line.rstrip("\r\n"), delimiter), None)
    return [] if row is None else [*map(row.cell, range(row.width))]


def uncommented(line: str) -> str | None:
    """Return what follows the mark, if the line begins as a comment does."""
    mark = _COMMENT.match(line)
    return None if mark is None or is_lost_number(line) else line[mark.end() :]


def is_lost_number(text: str) -> bool:
    """Say whether a cell or a line begins with the likes of #DIV/0! or ******."""
    return _LOST_NUMBER.match(text) is not None


def check_quotes(row: Row, delimiter: str) -> None:
    """Refuse a stray quote that has drawn the rows below it into one cell."""
    if len(lines := [*Lines(row.text)]) > 1:
        try:
            next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            raise ValueError(f"line {row.line} has an unclosed quote: close it.") from None


def _end(pattern: re.Pattern[str], text: str, start: int) -> int:
    match = pattern.match(text, start)
    return match.end() if match else start
