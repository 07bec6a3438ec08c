"""Results as CSV: reading `data` as people save it, and writing what serves as `data` again."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from kgdet.cli.files import read_text
from kgdet.loop.result import history_of
from kgdet.records.columns import (
    aside_column,
    failure_reasons,
    refuse_surplus,
    result_columns,
    surplus_limits,
)
from kgdet.records.output_table import OutputColumns, table_of
from kgdet.records.outputs import Outcome
from kgdet.space.cases import CASE
from kgdet.space.cells import fitting_options, is_missing, match_headers
from kgdet.space.space import Space
from kgdet.space.variables import Choice, Variable
from kgdet.support.arguments import quoted
from kgdet.tables.decimals import Notation
from kgdet.tables.reader import TableReader

if TYPE_CHECKING:
    from kgdet import Result

# A spreadsheet runs text that begins so, unless an apostrophe comes first. Text that already has
# apostrophes there gets one more, so that reading can always take one off.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def write_table(path: Path, result: "Result") -> None:
    columns = table_of(history := history_of(result))
    rows: list[list[Any]] = [[*history.space.names, *columns]]
    for record, *cells in zip(history.rows, *columns.values(), strict=True):
        rows.append([*history.space.cells(record.point).values(), *map(_plain, cells)])
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        write_rows(file, rows)


def write_rows(file: TextIO, rows: list[list[Any]]) -> None:
    # Quoted, a text stays one cell also where the spreadsheet splits at semicolons.
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_escaped(cell) for cell in row] for row in rows)


def read_table(
    path: Path, space: Space, n_constraints: int | None, read: Sequence[str] = ()
) -> tuple[list[dict[str, Any]], list[Any]]:
    """Return x0 and y0. With no `n_constraints`, y0 has outputs, of which formulas `read` some."""
    *values, errors = result_columns(space.names, n_constraints or 0)
    wanted = space.names if n_constraints is None else [*space.names, *values]
    options = [o for v in space.variables if isinstance(v, Choice) for o in v.options]
    reader = TableReader(read_text(path, megabytes=100))
    header, numbered, delimiter = reader.cells(
        wanted, lambda cell: bool(fitting_options(options, cell))
    )
    header, rows = [*map(_unescaped, header)], [[*map(_unescaped, cells)] for _, cells in numbered]
    aside, left_out = aside_column(header, rows, space.names)
    lines = {
        line: row
        for i, ((line, _), row) in enumerate(zip(numbered, rows, strict=True))
        if i not in left_out
    }
    found = match_headers(
        wanted if n_constraints is None else [*wanted, errors], header, "the header"
    )
    places = {name: header.index(label) for name, label in found.items()}
    if (cases := space.cases) is not None:
        lines = {
            line: row for line, row in lines.items() if not cases.is_earlier(row[places[CASE]])
        }
    # A case's values are checked against those that the table has for it.
    spare = [label for label in header if label not in found.values()]
    keys = match_headers(cases.keys if cases else [], spare, "the header")
    if n_constraints is None:
        table = OutputColumns(header, space.names, aside, read)
        used, error = [place for each in table.places.values() for place in each.flat], table.error
        if not used:
            raise ValueError("it has no outputs: give a column for each, as mass or stress[0].")
    else:
        refuse_surplus(surplus_limits(h for h in header if h not in found.values()), n_constraints)
        used, error = [places[name] for name in values], places.get(errors)
    results = [[row[place] for place in used] for row in lines.values()]
    reasons = failure_reasons(
        ["" if error is None else row[error] for row in lines.values()], results
    )
    variables = dict(zip(space.names, space.variables, strict=True))
    inputs = [(v, row[places[name]]) for row in lines.values() for name, v in variables.items()]
    numerals = [cell for variable, cell in inputs if not _is_text(variable, cell)]
    notation = Notation([*numerals, *(cell for cells in results for cell in cells)], delimiter)

    def outcome(cells: list[str]) -> Any:
        if n_constraints is not None:
            return [_output(*pair, notation) for pair in zip(values, cells, strict=True)]
        numbers = {
            p: c if (v := notation.read(c)) is None else v for p, c in zip(used, cells, strict=True)
        }
        return Outcome.of(None if all(map(is_missing, cells)) else table.outputs(numbers), None)

    x0, y0 = [], []
    for index, (line, row) in enumerate(lines.items()):
        try:
            x = {name: _input(v, row[places[name]], notation) for name, v in variables.items()}
            for key, cell in ((key, row[header.index(label)]) for key, label in keys.items()):
                x[key] = cell if (number := notation.read(cell)) is None else number
            x0.append(space.present(space.point(x, "this row")))
            y0.append(
                Outcome(None, reasons[index]) if index in reasons else outcome(results[index])
            )
        except ValueError as fault:
            raise ValueError(f"line {line}: {fault}") from None
    return x0, y0


def _plain(cell: Any) -> Any:
    """Return what the writer takes for a number, a text, or an empty cell."""
    if isinstance(cell, float):
        return None if math.isnan(cell) else float(cell)
    return cell if isinstance(cell, str | bool | None) else str(cell)


def _is_text(variable: Variable, cell: str) -> bool:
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
