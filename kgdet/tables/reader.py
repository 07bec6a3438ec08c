"""Finds the table that is meant, and reads it whole or refuses. Errors go on from a file's name."""

import re
import warnings
from collections.abc import Callable
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from kgdet.space.cells import folded
from kgdet.support.arguments import MAX_POINTS, check_size, quoted
from kgdet.support.arrays import Array
from kgdet.tables.layout import tables_in
from kgdet.tables.lines import DELIMITERS, Line, Shape, lines_of, readings, split, uncommented
from kgdet.tables.table import Table

_TITLE_LINES = 100  # how far down the header of old data may be
_LONE_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+)?(?:[eE][-+]?\d+)?\s*")


class Cells(NamedTuple):
    """A table of text. Each row is its line's number, and a cell for each label."""

    header: list[str]
    rows: list[tuple[int, list[str]]]
    delimiter: str


class TableReader:
    """The tables in a text.

    Example:
        >>> TableReader("# f dB\\n1 -3.0D+00\\n2 -6.0D+00").columns("dB")
        [array([-3., -6.])]
    """

    def __init__(self, text: str) -> None:
        self._text = text.lstrip("\ufeff")

    def columns(
        self, *keys: int | str, table: int | None = None, after: int = 0, skip: int | None = None
    ) -> list[Array]:
        """Return columns of one table, by their headers or their numbers from 1.

        `table` and `skip` are as in the study file, and `after` is the number of a line.
        """
        found = self._candidates(keys, table, after)
        first, *others = ([each.column(key, skip) for key in keys] for each in found)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise ValueError(
                f"it has {_listed(found)} that could be meant: choose with table = 1, table = -1 "
                "or after = 'a pattern of its title'"
            )
        return first

    def lines(
        self, *keys: int | str, table: int | None = None, after: int = 0, skip: int | None = None
    ) -> list[tuple[int, str]]:
        """Return the number and the text of each row that those are from."""
        rows = self._candidates(keys, table, after)[0].rows[skip:]
        return [(row.number, row.text) for row in rows]

    def _candidates(
        self, keys: tuple[int | str, ...], table: int | None, after: int
    ) -> list[Table]:
        tables = [each for each in self._tables if each.line > after]
        if not tables:
            raise ValueError(f"it holds no table of numbers{f' below line {after}' * bool(after)}")
        sure = [each for each in tables if not each.is_doubtful]
        sure = sure or [each for each in tables if each.shape.is_clean] or tables
        names = [key for key in keys if isinstance(key, str)]
        rivals = tables if names else sure[: 1 if after and table is None else None]
        if not (found := [each for each in rivals if all(map(each.places, keys))]):
            raise ValueError(_lacking(keys, rivals))
        if table is not None and abs(table) > len(found):
            raise ValueError(f"table is {table}, but it has only {_listed(found)}")
        if table is not None or after:
            found = [found[table - (table > 0) if table else 0]]
        elif names and (sequel := found[-1].sequel):
            raise ValueError(
                f"its table may go on at line {sequel.line}, with no header: give "
                "table = -1 if it does not"
            )
        if keys == (1,) and not found[0].headers and self._has_lone_commas(found[0].rows):
            raise ValueError(
                f"a row such as {quoted(found[0].model.text.strip())} could be one number or two: "
                "give each column a header"
            )
        return found

    def cells(self, wanted: list[str], is_option: Callable[[str], bool]) -> Cells:
        """Return all below the header with these labels. A row that `is_option` is no comment."""
        lines = lines_of(self._text)
        top = [*islice(lines, _TITLE_LINES)]
        place, header, delimiter = _header_with(wanted, top)
        names, heading, left_out = {*map(folded, wanted)}, top[place], []
        first = next((line for line in top[place + 1 :] if uncommented(line.text) is None), None)
        if first and len(cells := split(first.text, delimiter)) != len(header):
            # `numpy.savetxt` leaves the header's delimiter to its caller.
            fits = (each for each in DELIMITERS if len(split(first.text, each)) == len(header))
            delimiter = next(fits, delimiter) if len(cells) == 1 else delimiter
        elif first and cells[0].endswith((",", ";")) and delimiter == " ":
            delimiter = cells[0][-1]

        def is_row(line: Line) -> bool:
            cells, rest = split(line.text, delimiter), uncommented(line.text)
            if (
                [*map(str.strip, cells)] == header
                or line.text == heading.text
                or not line.text.strip("* ")
            ):
                return False
            if rest is None or is_option(cells[0]):
                return True
            if rest[:1].isspace() or len(cells) < len(header):
                return False
            if folded(header[0]) in names:  # or else "#12" may name a row
                left_out.append(line.number)
            return folded(header[0]) not in names

        rows = [*islice(filter(is_row, chain(top[place + 1 :], lines)), MAX_POINTS + 1)]
        check_size(len(rows), 0)
        if not rows:
            raise ValueError("it has no row below its header: add some, or leave data out.")
        found = [(row.number, _cells_of(row, delimiter)) for row in rows]
        if all(len(cells) == len(header) + 1 and cells[-1] for _, cells in found):
            is_marked = delimiter == " " and uncommented(heading.text.split()[0]) == ""
            header = [""] * (is_marked or Table(rows, []).has_names(heading, delimiter)) + header
        # Spaces cannot mark an empty cell, so there a short row may have any of its cells shifted.
        needed = max(
            i for i, label in enumerate(header) if delimiter == " " or folded(label) in names
        )
        for number, cells in found:
            _check_length(number, cells, needed + 1, len(header))
        if left_out:
            warnings.warn(
                "Rows of the data that begin with a comment's mark are left out, as at the lines "
                f"{left_out[:10]}. To read one, remove its mark.",
                stacklevel=2,
            )
        return Cells(
            header,
            [(n, [*cells, *[""] * len(header)][: len(header)]) for n, cells in found],
            delimiter,
        )

    @cached_property
    def _tables(self) -> list[Table]:
        lines = [*lines_of(self._text)]
        rows = [line for line in lines if line.shape and not line.shape.words]
        if rows and self._has_lone_commas(rows):
            above = [line.text for line in lines[: lines.index(rows[0])][-1:]]
            counts = {len(labels) for text in above for labels in readings(text, " ")}
            is_one = 1 in counts and "," not in above[0]
            if is_one or not all("," in row.text for row in rows):
                one = Shape(";", 1, 0, True)
                lines = [
                    line._replace(shape=one) if _LONE_NUMBER.fullmatch(line.text) else line
                    for line in lines
                ]
        return tables_in(lines)

    @staticmethod
    def _has_lone_commas(rows: list[Line]) -> bool:
        """Say whether each row could be one number with a decimal comma, at which some split."""
        is_split = any(row.shape and row.shape.delimiter == "," for row in rows)
        return is_split and all(_LONE_NUMBER.fullmatch(row.text) for row in rows)


def _header_with(wanted: list[str], lines: list[Line]) -> tuple[int, list[str], str]:
    """Return the place of the line that has every wanted label, its labels, and its delimiter."""
    closest, lacking = list[str](), wanted
    for delimiter in ",;\t| ":
        for place, line in enumerate(lines):
            bare = uncommented(line.text)
            for text in [line.text] if bare is None else [bare.lstrip(" "), line.text]:
                header = split(text, delimiter)
                labels = {folded(label).removeprefix("'") for label in header} | {
                    *map(folded, header)
                }
                if not (missing := [name for name in wanted if folded(name) not in labels]):
                    return place, header, delimiter
                if len(missing) < len(lacking):
                    closest, lacking = header, missing
    nearly = (
        f"the header {quoted(closest)} lacks {quoted(lacking)}" if closest else "it has no header"
    )
    raise ValueError(f"{nearly}: give the columns {quoted(wanted)}.")


def _cells_of(row: Line, delimiter: str) -> list[str]:
    if row.text.count('"') % 2 and re.search(rf'(?:^|{re.escape(delimiter)}) *"[^"]*$', row.text):
        raise ValueError(f"line {row.number} has an unclosed quote: close it.")
    return split(row.text, delimiter)


def _check_length(number: int, cells: list[str], least: int, most: int) -> None:
    if len(cells) < least or any(map(str.strip, cells[most:])):
        more = (
            "give every column a header, and with decimal commas, set the cells apart by semicolons"
        )
        remedy = more if len(cells) > most else "mend or remove it"
        raise ValueError(
            f"line {number} has {len(cells)} cells, and the header has {most}: {remedy}."
        )


def _lacking(keys: tuple[int | str, ...], tables: list[Table]) -> str:
    if not (names := [key for key in keys if isinstance(key, str)]):
        widest = max(tables, key=lambda each: each.shape.width)
        remedy = f"give 1 to {widest.shape.width}"
        return f"its table at line {widest.line} has no column {max(keys)}: {remedy}"
    labels = [label for each in tables for header in each.headers[:2] for label in header]
    has = f"its headers are {quoted([*dict.fromkeys(labels)])}" if labels else "it has none"
    return (
        f"it has no table with the columns {quoted([*keys] if len(keys) > 1 else names[0])}, "
        f"and {has}: give a header that it has, or the column's number"
    )


def _listed(tables: list[Table]) -> str:
    def described(table: Table) -> str:
        titles = [line.text.strip() for line in table.above if not table.labels(line)]
        title = titles[-1:] or [line.text.strip() for line in table.above[-2:]]
        return f"line {table.line}{f' ({title[0]!r:.80})' if title else ''}"

    shown = [*map(described, tables[:8]), *["…"] * (len(tables) > 8)]
    return f"{len(tables)} table{'s' * (len(tables) > 1)}, at {', '.join(shown)},".rstrip(",")
