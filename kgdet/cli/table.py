"""Results as CSV: reading `data` as people save it, and writing what serves as `data` again."""

import csv
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from kgdet.cli.decimals import Notation
from kgdet.cli.files import read_text
from kgdet.records.columns import result_columns
from kgdet.space.cells import folded, is_missing, match_headers
from kgdet.space.space import Space
from kgdet.space.variables import Choice, Variable
from kgdet.support.arguments import quoted
from kgdet.support.limits import MAX_POINTS, check_size

if TYPE_CHECKING:
    from kgdet import Result

_DELIMITERS = ",;\t| "
_TITLE_ROWS = 100  # how far down the header may be
# A spreadsheet runs text that begins so, unless an apostrophe comes first. Text that already has
# apostrophes there gets one more, so that reading can always take one off.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


class Row(NamedTuple):
    cells: list[str]
    line: int
    last_line: int  # a quoted cell may hold line breaks


def write_table(path: Path, result: "Result") -> None:
    history = result.history
    names = history.space.names
    rows: list[list[Any]] = [[*names, *result_columns(names, history.n_constraints)]]
    for x, record in zip(result.X, result.records, strict=True):
        values = record.values or [None] * (1 + history.n_constraints)
        rows.append([*x.values(), *values, record.error])
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        # Quoted, a text stays one cell also where the spreadsheet splits at semicolons.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_escaped(cell) for cell in row] for row in rows)


def read_table(
    path: Path, space: Space, n_constraints: int
) -> tuple[list[dict[str, Any]], list[list[float]]]:
    """Return the points and their values, as `x0` and `y0`."""
    *outputs, reasons = result_columns(space.names, n_constraints)
    wanted = [*space.names, *outputs]
    lines = io.StringIO(read_text(path, megabytes=100), newline="").readlines()
    delimiter, header, rest = _find_header(lines, wanted)
    rows = list(itertools.islice((row for row in rest if row.cells != header), MAX_POINTS + 1))
    check_size(len(rows), 0)
    if not rows:
        raise ValueError("it has no row below its header: add some, or leave data out.")
    surplus = f"g{n_constraints + 1}"
    found = match_headers([*dict.fromkeys([*wanted, reasons, surplus])], header, "the header")
    if surplus in found and surplus not in wanted:
        warnings.warn(
            f"The column {surplus} of {path.name} is ignored, since n_constraints is "
            f"{n_constraints}.",
            stacklevel=2,
        )
    places = {name: header.index(label) for name, label in found.items()}
    # Spaces cannot mark an empty cell, so there a short row may have any of its cells shifted.
    least = len(header) if delimiter == " " else max(places[name] for name in wanted) + 1
    for row in rows:
        _check_quotes(row, lines, delimiter)
        _check_length(row, least, len(header))

    variables = dict(zip(space.names, space.variables, strict=True))
    notation = Notation(
        (
            cell
            for cells, _, _ in rows
            for name in wanted
            if not _is_text(variables.get(name), cell := cells[places[name]])
        ),
        delimiter,
    )
    points, values, unexplained = [], [], []
    for cells, line, _ in rows:
        try:
            x = {name: _input(v, cells[places[name]], notation) for name, v in variables.items()}
            points.append(space.present(space.point(x, "this row")))
            values.append([_output(name, cells[places[name]], notation) for name in outputs])
        except ValueError as error:
            raise ValueError(f"line {line}: {error}") from None
        reason = cells[places.get(reasons, len(cells)) :][:1]
        if any(map(math.isnan, values[-1])) and not any(reason):
            unexplained.append(line)
    if unexplained:
        warnings.warn(
            f"The lines {quoted(unexplained)} of {path.name} lack a result, and count as failed "
            "simulations. Remove any that was never run.",
            stacklevel=2,
        )
    return points, values


def _find_header(lines: list[str], wanted: list[str]) -> tuple[str, list[str], Iterator[Row]]:
    """Return the delimiter under which a row has every wanted name, that row, and the rest."""
    closest: list[str] = []
    lacking = wanted
    for delimiter in _DELIMITERS:
        rows = _rows(lines, delimiter)
        for cells, _, _ in itertools.islice(rows, _TITLE_ROWS):
            labels = set(map(folded, cells))
            missing = [name for name in wanted if folded(name) not in labels]
            if not missing:
                return delimiter, cells, rows
            if len(missing) < len(lacking):
                closest, lacking = cells, missing
    nearly = (
        f"the header {quoted(closest)} lacks {quoted(lacking)}" if closest else "it has no header"
    )
    raise ValueError(f"{nearly}: give the columns {quoted(wanted)}.")


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty."""
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            if delimiter == " " and cells[-1:] == [""]:
                cells.pop()
            if any(map(str.strip, cells)):
                yield Row([_unescaped(cell) for cell in cells], line, reader.line_num)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}. Look for an unclosed quote.") from None


def _check_quotes(row: Row, lines: list[str], delimiter: str) -> None:
    """Refuse a stray quote that has drawn the rows below it into one cell."""
    if row.last_line > row.line:
        spanned = lines[row.line - 1 : row.last_line]
        try:
            next(csv.reader(spanned, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error:
            raise ValueError(f"line {row.line} has an unclosed quote: close it.") from None


def _check_length(row: Row, least: int, most: int) -> None:
    cells, line, _ = row
    if len(cells) < least or any(map(str.strip, cells[most:])):
        remedy = "mend or remove it"
        if len(cells) > most:
            remedy = "with decimal commas, set the cells apart by semicolons"
        raise ValueError(
            f"line {line} has {len(cells)} cells, and the header has {most}: {remedy}."
        )


def _is_text(variable: Variable | None, cell: str) -> bool:
    if not isinstance(variable, Choice):
        return False
    texts = [option.strip() for option in variable.options if isinstance(option, str)]
    return len(texts) == variable.levels or cell.strip() in texts


def _input(variable: Variable, cell: str, notation: Notation) -> Any:
    value = None if _is_text(variable, cell) else notation.read(cell)
    return cell if value is None else value


def _output(name: str, cell: str, notation: Notation) -> float:
    if (value := math.nan if is_missing(cell) else notation.read(cell)) is None:
        raise ValueError(f"{name} is {quoted(cell)}: give a number, or nothing for a failure.")
    return value


def _escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unescaped(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell
