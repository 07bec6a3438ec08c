"""The table whose header has certain names, as spreadsheets, NumPy and R save it."""

import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

from kgdet.records.decimals import is_numeral
from kgdet.records.rows import DELIMITERS, Row, check_quotes, rows_of, split, uncommented
from kgdet.space.cells import folded
from kgdet.support.arguments import MAX_POINTS, check_size, quoted

_TITLE_ROWS = 100  # how far down the header may be
_MOST_NAMED = 10  # lines in a warning
_RULE = re.compile(r"```\w*\s*|[-=_+|:*#~\s]{3,}")  # drawn, or Markdown's fence
# A spreadsheet runs text that begins so, unless an apostrophe comes first. Text that already has
# apostrophes there gets one more, so that reading can always take one off.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


class NamedTable(NamedTuple):
    """Rows whose cells are in step with the header's."""

    header: list[str]
    rows: list[Row]
    delimiter: str


def escaped(text: str) -> str:
    """Return a text that a spreadsheet will not run, and that reads back as it was."""
    return f"'{text}" if _FORMULA.match(text) else text


def named_table(text: str, wanted: list[str], is_option: Callable[[str], bool]) -> NamedTable:
    """Return the table that has the wanted columns. A cell that `is_option` begins no comment."""
    delimiter, written, header = _find_header(text, wanted)
    marked = delimiter == " " and uncommented(header[0]) == ""
    delimiter = _delimiter_below(text, written, len(header) - marked, delimiter)
    names = set(map(folded, wanted))

    left_out: list[int] = []

    def is_data(row: Row) -> bool:
        first = row.cells[0]
        if row.cells == written.cells or row.text == written.text or _RULE.fullmatch(row.text):
            return False
        if (after := uncommented(row.text)) is None or is_option(first):
            return True
        if after[:1].isspace() or row.width < len(header) - marked:
            return False
        if (
            folded(header[marked]) not in names
        ):  # "#12" may name a row, in a column that is not read
            return True
        left_out[_MOST_NAMED:] = [row.line]
        return False

    rows = list(itertools.islice(filter(is_data, _rows(text, delimiter, written)), MAX_POINTS + 1))
    check_size(len(rows), 0)
    if not rows:
        raise ValueError("it has no row below its header: add some, or leave data out.")
    for row in rows:
        check_quotes(row, delimiter)
    if marked and rows[0].width < len(header):  # or else the mark labels the rows' numbers
        header = header[1:]
    if _have_names(rows, len(header)):
        header = ["", *header]
    # Spaces cannot mark an empty cell, so there a short row may have any of its cells shifted.
    needed = [i for i, label in enumerate(header) if delimiter == " " or folded(label) in names]
    for row in rows:
        _check_length(row, needed[-1] + 1, len(header))
    if left_out:
        warnings.warn(
            f"Rows of the data that begin with a comment's mark are left out, as at the lines "
            f"{left_out}. To read one, remove its mark.",
            stacklevel=2,
        )
    return NamedTable(header, rows, delimiter)


def _rows(text: str, delimiter: str, below: Row | None = None) -> Iterator[Row]:
    for row in rows_of(text, delimiter):
        if below is not None and row.line <= below.line:
            continue
        if "'" in row.text:
            row.cells[:] = [c.removeprefix("'") if _FORMULA.match(c) else c for c in row.cells]
        yield row


def _headers(row: Row, delimiter: str) -> Iterator[list[str]]:
    """Yield the labels of a row that is taken for the header, with and without a comment's mark."""
    yield [*map(row.cell, range(row.width))]
    if (after := uncommented(row.text)) is not None:
        yield split(after.lstrip(" "), delimiter)


def _find_header(text: str, wanted: list[str]) -> tuple[str, Row, list[str]]:
    """Return the delimiter under which a row has every wanted name, that row, and its labels."""
    closest: list[str] = []
    lacking = wanted
    for delimiter in DELIMITERS:
        for row in itertools.islice(_rows(text, delimiter), _TITLE_ROWS):
            for header in _headers(row, delimiter):
                labels = set(map(folded, header))
                missing = [name for name in wanted if folded(name) not in labels]
                if not missing:
                    return delimiter, row, header
                if len(missing) < len(lacking):
                    closest, lacking = header, missing
    nearly = (
        f"the header {quoted(closest)} lacks {quoted(lacking)}" if closest else "it has no header"
    )
    raise ValueError(f"{nearly}: give the columns {quoted(wanted)}.")


def _delimiter_below(text: str, header: Row, width: int, delimiter: str) -> str:
    """Return the rows' delimiter, since `numpy.savetxt` leaves that of the header to its caller."""
    rows = itertools.islice(_rows(text, delimiter, header), _TITLE_ROWS)
    first = next((row for row in rows if uncommented(row.text) is None), None)
    if first is None or (first.width > 1 and not first.cells[0].endswith((",", ";"))):
        return delimiter
    return next((each for each in ";\t|, " if len(split(first.text, each)) == width), delimiter)


def _have_names(rows: list[Row], width: int) -> bool:
    """Say whether each row begins with a name that has no header, as R writes them."""
    if not all(len(row.cells) == row.width == width + 1 for row in rows):
        return False
    names = [row.cells[0] for row in rows]
    numbered = all(name.isdecimal() and len(name) < 10 for name in names)
    if len(set(names)) < len(names) or (not numbered and any(map(is_numeral, names))):
        return False
    if not all(row.text.startswith('"') for row in rows):
        # Or it is a number before its decimal comma, or the label that is lacking is the last.
        if numbered and (len(rows) < 2 or [*map(int, names)] != [*range(1, len(rows) + 1)]):
            return False
        warnings.warn(
            "Each row of the data has one more cell than the header, so the first is taken for "
            "the row's name, as R writes it. If that is wrong, give every column a header.",
            stacklevel=2,
        )
    return True


def _check_length(row: Row, least: int, most: int) -> None:
    if row.width < least or any(map(str.strip, row.cells[most:])):
        remedy = "mend or remove it"
        if row.width > most:
            remedy = (
                "give every column a header, and with decimal commas, set the cells apart by "
                "semicolons"
            )
        raise ValueError(
            f"line {row.line} has {row.width} cells, and the header has {most}: {remedy}."
        )
