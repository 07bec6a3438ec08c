"""Columns of numbers in what a solver or a spreadsheet wrote, among titles, comments and logs."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kgdet.records.decimals import Notation, is_numeral
from kgdet.records.rows import Lines, is_lost_number, split, uncommented
from kgdet.space.cells import folded, is_missing
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array

_DELIMITERS = ";\t|, "  # of those that fit equally well, the first is taken
_SAMPLE = 300  # lines that show the delimiter, and rows that show the decimal mark
_HEADER_LINES = 6  # how far above its rows a header may be
_RECENT_BLOCKS = 20  # of one shape, that a new page may go on with
_RULE = re.compile(r"[-=_+|:*#~\s]*")
# Columns of fixed width run together where a sign fills the gap.
_RUN_TOGETHER = re.compile(r"(?<=\d)(?=-\d*\.\d)")
_UNIT = re.compile(r"\s+\([^()]*\)\s*$|\s*\[[^\[\]]*\]\s*$")


class _Shape(NamedTuple):
    width: int
    labels: int  # cells of text before the first number


@dataclass(eq=False)
class _Block:
    """The rows of one shape under one header, which may go on over several pages.

    Attributes:
        headers: Each line above the rows that has a cell for each column, the nearest first.
        stray: The number of a line among the rows that looks like one, but has another shape.
    """

    shape: _Shape
    headers: list[list[str]]
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    stray: int | None = None


class NumericTables:
    """The tables in a text. Each error is a ValueError that goes on from the file's name.

    Example:
        >>> NumericTables("# f dB\\n1 -3.0D+00\\n2 -6.0D+00").column("dB")
        array([-3., -6.])
    """

    def __init__(self, text: str) -> None:
        self._lines = list(_numbered(text.lstrip("\ufeff")))
        step = max(len(self._lines) // _SAMPLE, 1)
        sample = [line for _, line in self._lines[::step] if not _is_comment(line)]
        self._delimiter = max(_DELIMITERS, key=lambda each: sum(_fit(s, each) for s in sample))
        self._blocks = self._find_blocks()
        if self._delimiter == ",":
            self._settle_lone_commas()

    def column(self, key: int | str) -> Array:
        """Return a column by its number from 1, or by its header. An empty cell is NaN."""
        return self.columns(key)[0]

    def columns(self, *keys: int | str) -> list[Array]:
        """Return columns of one table, whose rows therefore belong together."""
        if not self._blocks:
            raise ValueError("it holds no table of numbers")
        names = [key for key in keys if isinstance(key, str)]
        blocks = self._headed(names) if names else self._largest()
        first, *others = ([self._read(block, key) for key in keys] for block in blocks)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            remedy = "print them to separate files" if names else "give the column's header"
            lines = [block.lines[0] for block in blocks]
            raise ValueError(
                f"it has tables at the lines {quoted(lines)} that could be meant: {remedy}"
            )
        return first

    def _find_blocks(self) -> list[_Block]:
        blocks: dict[_Shape, list[_Block]] = {}
        recent: dict[int, _Block] = {}  # of the last two lines, by their numbers
        for place, (number, line) in enumerate(self._lines):
            cells = [] if _is_comment(line) else _cells(line, self._delimiter)
            if (shape := _shape_of(cells)) is None:
                continue
            block = above = recent.get(number - 1)
            if block is None or block.shape != shape:
                block = self._block_at(place, shape, cells, blocks.setdefault(shape, []))
            if above is not None and above is not block:
                if not (shape.labels or above.shape.labels):
                    above.stray = above.stray or number
                alike = shape.labels or above.shape.width == shape.width
                if alike and recent.get(number - 2) is block:
                    block.stray = block.stray or number - 1
            block.rows.append(cells)
            block.lines.append(number)
            recent = {number: block} | ({number - 1: above} if above else {})
        return sorted(itertools.chain(*blocks.values()), key=lambda block: block.lines[0])

    def _block_at(self, place: int, shape: _Shape, cells: list[str], alike: list[_Block]) -> _Block:
        """Return the block that a row goes on with after an interruption, or else a new one.

        `alike` holds the blocks of its shape, and the one returned is moved to its end.
        """
        since = alike[-1].lines[-1] if alike else 0
        near = self._lines[max(place - _HEADER_LINES, 0) : place]
        above = [line for number, line in reversed(near) if number > since]
        headers = [labels for line in above if (labels := _labels(line, cells, self._delimiter))]
        words = [labels for labels in headers if not any(map(is_numeral, labels))]
        for block in reversed(alike[-_RECENT_BLOCKS:]):
            if all(labels in block.headers for labels in words):
                alike.append(alike.pop(alike.index(block, -_RECENT_BLOCKS)))
                return block
        # A solver's remark among the rows may have as many words as they have cells.
        set_off = self._lines[place][0] - since - 1 > len(above) or any(map(_is_comment, above))
        if alike and not set_off and (alike[-1].headers or len(alike[-1].rows) > 1):
            firsts = {labels[0] for labels in alike[-1].headers}
            if not any(labels[0] in firsts for labels in words):
                alike[-1].stray = alike[-1].stray or (since + 1 if shape.labels else None)
                return alike[-1]
        alike.append(_Block(shape, headers))
        return alike[-1]

    def _settle_lone_commas(self) -> None:
        """Tell two columns of whole numbers from one column with decimal commas."""
        block = max(self._blocks, key=_size, default=None)
        if block is None or block.headers or block.shape != (2, 0):
            return
        if all(is_numeral(",".join(row)) and "." not in row[0] + row[1] for row in block.rows):
            one = block.lines[0] > self._lines[0][0]
            warnings.warn(
                f"A table's rows, such as {quoted(','.join(block.rows[0]))}, are read as "
                f"{'one number' if one else 'two numbers'} each. If that is wrong, give each "
                "column a header.",
                stacklevel=3,
            )
            if one:
                self._delimiter = ";"
                self._blocks = self._find_blocks()

    def _largest(self) -> list[_Block]:
        """Return the tables that a column's number could mean. A log's lines come second."""
        plain = [b for b in self._blocks if len(b.rows) > 1 and all(map(is_numeral, b.rows[-1]))]
        headed = [b for b in self._blocks if len(b.rows) > 1 and b.headers]
        best = max(self._blocks, key=_size)
        if plain and best not in plain + headed:
            return plain
        rivals = [b for b in self._blocks if b in plain or (b in headed and b.shape == best.shape)]
        return [best, *(block for block in rivals if block is not best)]

    def _headed(self, names: list[str]) -> list[_Block]:
        blocks = [b for b in self._blocks if all(_places(b, name) for name in names)]
        if not blocks:
            labels = [label for b in self._blocks for header in b.headers[:2] for label in header]
            has = f"its headers are {quoted([*dict.fromkeys(labels)])}" if labels else "it has none"
            raise ValueError(
                f"it has no table with the header {' and '.join(map(quoted, names))}, and {has}: "
                "give a header that it has, or the column's number"
            )
        # A line of a title or a footer may happen to have as many cells as the header.
        return [b for b in blocks if _size(b) > 0 and len(b.rows) > 1] or [max(blocks, key=_size)]

    def _read(self, block: _Block, key: int | str) -> Array:
        width = block.shape.width
        places = _places(block, key) if isinstance(key, str) else [key - 1]
        if not 0 <= places[0] < width:
            raise ValueError(
                f"its table at line {block.lines[0]} has no column {key}: give 1 to {width}"
            )
        if block.stray is not None:
            raise ValueError(
                f"line {block.stray} is unlike its table's other rows, of {width} cells"
            )
        first, *others = (self._numbers(block, place) for place in places)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise ValueError(
                f"the header {quoted(key)} stands over the columns {[p + 1 for p in places]}: give "
                "one of those numbers"
            )
        return first

    def _numbers(self, block: _Block, place: int) -> Array:
        cells = [row[place] for row in block.rows]
        notation = Notation(itertools.chain(cells, *block.rows[:_SAMPLE]), self._delimiter)
        numbers = []
        for cell, line in zip(cells, block.lines, strict=True):
            try:
                value = notation.read(cell)
            except ValueError as error:
                raise ValueError(f"line {line}: {str(error).rstrip('.')}") from None
            if value is None and not is_missing(cell):
                raise ValueError(
                    f"line {line} has {quoted(cell)} in column {place + 1}, which is no number"
                )
            numbers.append(math.nan if value is None else value)
        return np.array(numbers)


def _numbered(text: str) -> Iterator[tuple[int, str]]:
    """Yield the lines that are neither empty nor a drawn rule, with their numbers."""
    lines = Lines(text)
    lines.skip_empty()
    for line in lines:
        if not _RULE.fullmatch(line):
            yield lines.count, line.rstrip("\r\n")
        lines.skip_empty()


def _is_comment(line: str) -> bool:
    return uncommented(line) is not None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _RUN_TOGETHER.sub(" ", line)
    cells = split(line.strip().strip("|") if delimiter == "|" else line, delimiter)
    # ngspice prints a complex number as "real, imaginary".
    return [cell.strip().removesuffix(",") for cell in cells] if delimiter in "\t " else cells


def _fit(line: str, delimiter: str) -> float:
    """Count the numbers that a delimiter finds, less a share for those that it leaves in text."""
    cells = [cell for cell in _cells(line, delimiter) if re.search(r"\d", cell)]
    return sum(1 if is_numeral(cell) else -0.5 for cell in cells)


def _shape_of(cells: list[str]) -> _Shape | None:
    first = next((place for place, cell in enumerate(cells) if is_numeral(cell)), None)
    if first is None:
        return None
    return _Shape(
        len(cells), sum(not (is_missing(cell) or is_lost_number(cell)) for cell in cells[:first])
    )


def _size(block: _Block) -> float:
    worth = sum(1 if is_numeral(cell) else -0.4 * bool(cell) for cell in block.rows[-1])
    return len(block.rows) * max(worth, 0.1) * (2 if block.headers else 1)


def _labels(line: str, row: list[str], delimiter: str) -> list[str] | None:
    """Return a label for each cell of the row, if the line has them."""
    bare = re.sub(r"(?i)^\s*variables\s*=", "", uncommented(line) or line)
    readings = (
        _cells(bare, delimiter),
        re.split(r"\s{2,}|\t", bare.strip()),
        split(bare, " "),
        re.findall(r"\S+(?:\s+[(\[][^()\[\]]*[)\]])?", bare),
        split(bare, ","),
        _cells(line, delimiter),
    )
    width = len(row) - (delimiter == "\t" and not row[-1])
    for labels in readings:
        if len(labels) in (len(row), width) and labels and not is_numeral(labels[0]):
            return [label.strip() for label in labels]
    words = bare.split()
    if words[:2] == ["Index", "frequency"] and 2 * len(words) - 2 == width:
        return [*words[:2], *(word for word in words[2:] for _ in ("real", "imaginary"))]
    return None


def _places(block: _Block, name: str) -> list[int]:
    """Return the columns with this header: exactly, or but for case, or but for a unit."""
    for form in (str.strip, folded, lambda label: folded(_UNIT.sub("", label))):
        wanted = name.strip() if form is str.strip else folded(name)
        for header in block.headers:
            if places := [i for i, label in enumerate(header) if form(label) == wanted]:
                return places
    return []
