"""A text as lines, and a line as cells or as the labels of a header."""

import csv
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from kgdet.space.cells import is_missing
from kgdet.tables.decimals import is_numeral

DELIMITERS = ";\t|, "  # of those that fit a line equally well, the first is taken
MOST_LINES, _LONGEST_LINE = 5_000_000, 1_000_000

# Empty lines, and then one that has something. A cell in quotes may hold line breaks.
# A group before *+ or ++ must be atomic, or Python before 3.11.5 ends the match in a wrong place.
_QUOTED_CELL = r'(?<![^,;\t|\r\n])"(?>[^"]++|"")*+"(?![^,;\t|\r\n])'
_EMPTY = re.compile(r'(?>[\s,;|]++|"")*+')
_LINE = re.compile(rf'(?>[^"\r\n]++|{_QUOTED_CELL}|")*+')
_RULE = re.compile(r"```\w*\s*|[-=_+|:#~\s]*|\s*\*[-=_+|:#~*\s]*[-=_+|:#~][-=_+|:#~*\s]*")
_COMMENT = re.compile(r"\s*(?:[#%!*]+|//+)")
# What a spreadsheet or Fortran writes in place of a number begins a row, and no comment.
_LOST_NUMBER = re.compile(r"\s*(?:#[A-Z/0]+[!?]|#N/?[AV]\b|[#*]{3,}(?:\s*$|[,;|]|\s*[-+]?\.?\d))")
# Columns of fixed width run together where a sign fills the gap.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")
# Numbers in brackets, and a complex number as "real, imaginary", stand under one label.
_IN_BRACKETS = re.compile(r"[(\[]\s*((?>[-+]?\.?\d[-+.\deEdD]*+(?:B|°)?[\s,\0]*+)++)[)\]]")
_IN_A_PAIR, _GLUE = re.compile(r"(?<=\d),\s+(?=[-+]?\.?\d)"), "\0"
_SKELETON = str.maketrans("0123456789", "1" * 10)


class Shape(NamedTuple):
    """How a line reads as a row.

    Attributes:
        delimiter: What sets its cells apart.
        width: How many there are.
        words: In its label, which is one cell; 0 if it has none.
        is_clean: Whether all its other cells stand for numbers.
    """

    delimiter: str
    width: int
    words: int
    is_clean: bool

    @property
    def form(self) -> tuple[str, int]:
        """What the rows of one table share."""
        return self.delimiter.strip(), self.width


class Line(NamedTuple):
    """A line that is neither empty nor a drawn rule. `gap` counts the empty ones above it."""

    number: int
    text: str
    gap: int
    shape: Shape | None

    def fields(self) -> list[list[str]]:
        """Return a row's cells, with those that stand under one label together."""
        assert self.shape is not None
        fields = _fields(self.text, self.shape.delimiter)
        words = self.shape.words if self.shape.delimiter == " " else 0
        fields[:words] = [" ".join(fields[:words])] if words else []
        return [field.split(_GLUE) for field in fields]

    def cells(self) -> list[str]:
        return [cell for field in self.fields() for cell in field]


def lines_of(text: str) -> Iterator[Line]:
    """Yield the lines, in time and memory that do not grow with the empty ones."""
    end, number, gap, count = 0, 1, 0, 0
    while (filled := _end(_EMPTY, text, end)) < len(text):
        start = max(text.rfind("\n", end, filled), text.rfind("\r", end, filled), end - 1) + 1
        breaks, is_page = _breaks(text, end, start), text.find("\f", end, filled) >= 0
        number, gap, count = number + breaks, gap + max(breaks - 1, 0) + is_page, count + 1
        end = _end(_LINE, text, start)
        if count > MOST_LINES or end - start > _LONGEST_LINE:
            raise ValueError(
                f"line {number} is past the limit of {MOST_LINES:,} lines, or of "
                f"{_LONGEST_LINE:,} characters in one: have less written"
            )
        if not _RULE.fullmatch(line := text[start:end]):
            yield Line(number, line, gap, _shape(line.translate(_SKELETON)))
            gap = 0
        number += _breaks(text, start, end) if '"' in line else 0


def split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line. Where spaces set them apart, tabs do too."""
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # it holds a line break, which another delimiter has in quotes
        return [line]


def readings(line: str, delimiter: str) -> Iterator[list[str]]:
    """Yield the ways to read a line as the labels over rows that have this delimiter."""
    bare = re.sub(r"(?i)^\s*variables\s*=", "", uncommented(line) or line)
    for labels in (
        split(_unframed(bare, delimiter), delimiter),
        re.split(r"\s{2,}|\t", bare.strip()),
        re.findall(r"\S+(?:\s+[(\[][^()\[\]]*[)\]])?", bare) if '"' not in bare else [],
        split(bare, " ") if not re.search(r"\s[(\[]", bare) else [],
        *(split(bare, each) for each in ",;" if each in bare and bare != line),
        split(line, delimiter),
    ):
        yield [label.strip().strip(",").strip('"') for label in labels]


def uncommented(line: str) -> str | None:
    """Return what follows the mark, if the line begins as a comment does."""
    mark = _COMMENT.match(line)
    return None if mark is None or _LOST_NUMBER.match(line) else line[mark.end() :]


def stands_for_number(cell: str) -> bool:
    """Say whether a cell is a number, or empty, or the likes of #DIV/0! or ******."""
    return is_numeral(cell) or is_missing(cell) or _LOST_NUMBER.match(cell) is not None


@lru_cache(2**14)  # a table's lines differ in little but their digits
def _shape(line: str) -> Shape | None:
    if uncommented(line) is not None:
        return None
    fits = {each: _fit(line, each) for each in DELIMITERS if each in line or each == " "}
    plain = (each for each in ";\t|" if each in fits and fits[each][0] > 0 and not fits[each][1])
    delimiter = next(plain, None) or max(fits, key=lambda each: fits[each][0] - fits[each][1] / 2)
    cells = _GLUE.join(_fields(line, delimiter)).split(_GLUE)
    numbers = [*map(stands_for_number, cells)]
    if not any(is_numeral(cell) or _LOST_NUMBER.match(cell) for cell in cells):
        return Shape(" ", 1, 0, True) if cells in (["nan"], ["NaN"], ["#N/A"], ["NA"]) else None
    words = numbers.index(True) if delimiter == " " else int(not numbers[0])
    rest = numbers[words:]
    if delimiter == " " and (words > 3 or 2 * sum(rest) < len(rest)):
        return None
    return Shape(delimiter, len(rest) + bool(words), words, all(rest))


def _fit(line: str, delimiter: str) -> tuple[int, int]:
    """Count the numbers that a delimiter finds, and those that it leaves in text."""
    cells = _GLUE.join(_fields(line, delimiter)).split(_GLUE)
    # Between commas, "1,5 100,25" is likelier two numbers than three.
    found = [is_numeral(c) and not (delimiter == "," and " " in c) for c in cells if "1" in c]
    return sum(found), len(found) - sum(found)


def _fields(line: str, delimiter: str) -> list[str]:
    line = line.replace(_GLUE, "\ufffd")
    while (bare := _IN_BRACKETS.sub(_glued, line)) != line:
        line = bare
    if delimiter.isspace():
        line = _IN_A_PAIR.sub(_GLUE, _RUN_TOGETHER.sub(" ", line))
    return [cell.strip() for cell in split(_unframed(line, delimiter), delimiter)]


def _glued(group: re.Match[str]) -> str:
    return _GLUE.join(re.findall(r"[^\s,\0]+", re.sub("dB|°", "", group[1])))


def _unframed(line: str, delimiter: str) -> str:
    is_framed = delimiter == "|" and line.strip().startswith("|") and line.strip().endswith("|")
    return line.strip()[1:-1] if is_framed else line


def _breaks(text: str, start: int, end: int) -> int:
    feeds, returns = text.count("\n", start, end), text.count("\r", start, end)
    return feeds + returns - (returns and text.count("\r\n", start, end))


def _end(pattern: re.Pattern[str], text: str, start: int) -> int:
    match = pattern.match(text, start)
    return match.end() if match else start
