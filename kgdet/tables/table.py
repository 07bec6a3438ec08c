"""Rows under a header, and their columns. Each error goes on from the file's name."""

import math
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

import numpy as np

from kgdet.space.cells import folded, is_missing
from kgdet.support.arguments import quoted
from kgdet.support.arrays import Array
from kgdet.tables.decimals import Notation, is_numeral, number
from kgdet.tables.lines import Line, Shape, readings, split

_SETTLED, _SAMPLE = 10, 300  # rows that show a table's form, and its decimal mark
_BRACKETED = re.compile(r"(?<!\w)\(\s*\d+(?:[.,]\d+)*\s*\)")
_UNIT = re.compile(r"\s+\([^()]*\)\s*$|\s*\[[^\[\]]*\]\s*$")


@dataclass(eq=False)
class Table:
    """A line that should be a row is among the rows, even if it cannot be read as one.

    Attributes:
        above: The lines of its title and its header, the nearest last.
        is_doubtful: Whether its rows are likelier a title or a log.
        sequel: A later table with no header, which may be more of this one.
    """

    rows: list[Line]
    above: list[Line]
    is_doubtful: bool = False
    sequel: "Table | None" = None

    @property
    def line(self) -> int:
        return self.rows[0].number

    def extend(self, rows: list[Line]) -> None:
        if len(self.rows) < _SETTLED:  # the first may have been damaged
            for name in ("model", "headers"):
                vars(self).pop(name, None)
        self.rows += rows

    @cached_property
    def model(self) -> Line:
        """A row of the commonest form among the first."""
        rows = [*islice((row for row in self.rows if row.shape), _SETTLED)]
        forms = Counter((row.shape.form, row.shape.words > 0) for row in rows if row.shape)

        def merit(row: Line) -> tuple[int, ...]:
            shape = row.shape
            assert shape is not None
            above = (
                readings(line.text, shape.delimiter) for line in self.above[-1:] if len(forms) > 1
            )
            is_headed = shape.width in map(len, chain.from_iterable(above))
            return (
                forms[shape.form, shape.words > 0],
                is_headed,
                shape.is_clean,
                not shape.words,
                shape.width,
            )

        return max(rows, key=merit)

    @property
    def shape(self) -> Shape:
        assert self.model.shape is not None
        return self.model.shape

    @cached_property
    def headers(self) -> list[list[str]]:
        """For each line above that has a label for each column, those labels; the nearest first."""
        return [labels for line in reversed(self.above) if (labels := self.labels(line))]

    def labels(self, line: Line, *, unnamed: int = 0) -> list[str] | None:
        """Return a label for each column, if the line has them for all but the first `unnamed`."""
        sizes = [*map(len, fields := self.model.fields())]
        lacking = int(fields[-1] == [""])  # a delimiter may end each row
        for found in () if line.shape else readings(line.text, self.shape.delimiter):
            labels = [""] * unnamed + found
            for spans in ([1] * self.shape.width, sizes):
                if (
                    found
                    and 0 <= len(spans) - len(labels) <= lacking
                    and not any(map(is_numeral, found))
                ):
                    return [
                        label for label, n in zip(labels, spans, strict=False) for _ in range(n)
                    ]
        return None

    def places(self, key: int | str) -> list[int]:
        """Return the columns with this number or header: exactly, or but for case or a unit."""
        if isinstance(key, int):
            # A damaged row must not hide its table from the count of those that have the column.
            widths = (row.shape.width for row in self.rows[:_SETTLED] if row.shape)
            return [key - 1] if 0 < key <= max(widths, default=self.shape.width) else []
        if places := _places(key, self.headers):
            return places
        if len({row.shape and row.shape.form for row in self.rows}) > 1:
            return []
        short = [self.labels(line, unnamed=1) or [] for line in self.above[-1:]]
        return found if (found := _places(key, short)) and self.has_names(self.above[-1]) else []

    def has_names(self, header: Line, delimiter: str | None = None) -> bool:
        """Say whether each row begins with a name that has no label, as R and pandas write them."""
        names = [split(row.text, delimiter or self.shape.delimiter)[0].strip() for row in self.rows]
        if len({*names}) < len(names) or any(is_numeral(n) and not n.isdecimal() for n in names):
            return False
        indent = len(header.text) - len(header.text.lstrip())
        first = self.rows[0].text
        if all(row.text.startswith('"') for row in self.rows) or names[0] in first[:indent]:
            return True
        # Or it is a number before its decimal comma, or the label that is lacking is the last.
        counted = len(names) > 1 and names == [*map(str, range(1, len(names) + 1))]
        if not counted and any(map(is_numeral, names)):
            return False
        warnings.warn(
            "Each row of a table has one more cell than its header, so the first is taken for "
            "the row's name, as R writes it. If that is wrong, give every column a header.",
            stacklevel=2,
        )
        return True

    def column(self, key: int | str, skip: int | None) -> Array:
        """Return the numbers below so many rows. An empty cell is NaN."""
        if not (rows := self.rows[skip:]):
            raise ValueError(f"skip leaves no row of its table at line {self.line}")
        if skip is None and (doubt := self._doubt_of_first_row(key)):
            raise ValueError(
                f"{_quote(rows[0])}, which may be {doubt}: give skip = 1 to leave it out, or "
                "skip = 0 to read it"
            )
        for row in rows:
            self._check(row)
        if self.places(key)[0] >= self.shape.width:
            raise ValueError(f"its table at line {self.line} has no column {key} below skip")
        first, *others = (self._numbers(rows, place) for place in self.places(key))
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            places = [place + 1 for place in self.places(key)]
            raise ValueError(
                f"the header {quoted(key)} stands over the columns {places}: give one of those"
            )
        return first

    def _doubt_of_first_row(self, key: int | str) -> str | None:
        first, *below = self.rows
        if first.shape is None or not below or not all(row.shape for row in below):
            return None
        cells = [cell for cell in first.cells() if cell]
        is_apart = below[0].gap > below[-1].gap and cells[-1].isdecimal() and not self.headers
        if first.shape.words and is_apart:
            return "a title"
        if first.shape.words and not (
            self.headers or any(r.shape and r.shape.words for r in below)
        ):
            return "a title or a header"
        values = (number(cell) for row in below[:_SAMPLE] for cell in row.cells()[-len(cells) :])
        is_count = cells == [str(len(below))]
        is_header = len(cells) > 1 and cells == [*map(str, range(len(cells)))] and not self.headers
        if is_count or (is_header and any(value and not value.is_integer() for value in values)):
            return "the count of the rows below" if is_count else "a header of numbers"
        return None

    def _check(self, row: Line) -> None:
        shape, usual = row.shape, self.shape
        if shape is usual:
            return
        if shape and shape.form != usual.form and shape.is_clean and not shape.words:
            raise ValueError(
                f"{_quote(row)}, which has {shape.width} cells where others have {usual.width}. "
                "If the rows wrap over several lines, read them with a pattern"
            )
        if len(_BRACKETED.findall(row.text)) != len(_BRACKETED.findall(self.model.text)):
            raise ValueError(
                f"{_quote(row)}, whose brackets are unlike other rows' and may mean a negative "
                "number: write those with a minus sign"
            )
        is_prose = shape and shape.delimiter == " " and usual.is_clean and not usual.words
        if (
            not shape
            or shape.form != usual.form
            or (is_prose and (shape.words > 1 or not shape.is_clean))
        ):
            raise ValueError(f"{_quote(row)}, which is unlike its table's other rows")

    def _numbers(self, rows: list[Line], place: int) -> Array:
        cells = [self._cell(row, place) for row in rows]
        sample = chain.from_iterable(row.cells() for row in rows[:_SAMPLE])
        notation, numbers = Notation(chain(cells, sample), self.shape.delimiter), []
        for cell, row in zip(cells, rows, strict=True):
            try:
                value = notation.read(cell)
            except ValueError as error:
                raise ValueError(f"line {row.number}: {str(error).rstrip('.')}") from None
            if value is None and not is_missing(cell):
                raise ValueError(f"{_quote(row)}, with no number in column {place + 1}")
            numbers.append(math.nan if value is None else value)
        return np.array(numbers)

    @staticmethod
    def _cell(row: Line, place: int) -> str:
        assert row.shape is not None
        cells = split(row.text, row.shape.delimiter)
        is_plain = len(cells) == row.shape.width and not re.search(r"[(\[|]|,\s", row.text)
        return cells[place] if is_plain and row.shape.words < 2 else row.cells()[place]


def _places(name: str, headers: list[list[str]]) -> list[int]:
    for form in (str.strip, folded, lambda label: folded(_UNIT.sub("", label))):
        wanted = name.strip() if form is str.strip else folded(name)
        for header in headers:
            if places := [i for i, label in enumerate(header) if form(label) == wanted]:
                return places
    return []


def _quote(line: Line) -> str:
    return f"line {line.number} is {quoted(line.text.strip())}"
