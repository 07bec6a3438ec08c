"""Results as CSV: reading `data` as people save it, and writing what serves as `data` again."""

import csv
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kgdet.cli.files import read_text
from kgdet.loop.result import history_of
from kgdet.records.columns import (
    aside_column,
    failure_reasons,
    refuse_surplus,
    result_columns,
    surplus_limits,
)
from kgdet.records.decimals import Notation
from kgdet.records.named_table import escaped, named_table
from kgdet.records.output_table import OutputColumns, table_of
from kgdet.records.outputs import Outcome
from kgdet.records.rows import Row
from kgdet.space.cells import fitting_options, is_missing, match_headers
from kgdet.space.space import Space
from kgdet.space.variables import Choice, Variable
from kgdet.support.arguments import quoted

if TYPE_CHECKING:
    from kgdet import Result


def write_table(path: Path, result: "Result") -> None:
    columns = table_of(history_of(result))
    rows: list[list[Any]] = [[*history_of(result).space.names, *columns]]
    for x, *cells in zip(result.X, *columns.values(), strict=True):
        rows.append([*x.values(), *map(_plain, cells)])
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        # Quoted, a text stays one cell also where the spreadsheet splits at semicolons.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerows([_escaped(cell) for cell in row] for row in rows)


def read_table(
    path: Path, space: Space, n_constraints: int | None
) -> tuple[list[dict[str, Any]], list[Any]]:
    """Return x0 and y0: the points with their values or, with no `n_constraints`, outputs."""
    *outputs, errors = result_columns(space.names, n_constraints or 0)
    wanted = space.names if n_constraints is None else [*space.names, *outputs]
    options = [o for v in space.variables if isinstance(v, Choice) for o in v.options]
    header, rows, delimiter = named_table(
        read_text(path, megabytes=100), wanted, lambda cell: bool(fitting_options(options, cell))
    )
    aside, left_out = aside_column(header, [row.cells for row in rows], space.names)
    rows = [row for index, row in enumerate(rows) if index not in left_out]
    if n_constraints is None:
        return _read_outputs(space, header, rows, delimiter, aside)
    found = match_headers([*wanted, errors], header, "the header")
    refuse_surplus(surplus_limits(h for h in header if h not in found.values()), n_constraints)
    places = {name: header.index(label) for name, label in found.items()}
    results = [[row.cell(places[name]) for name in outputs] for row in rows]
    reasons = failure_reasons([row.cell(places.get(errors, row.width)) for row in rows], results)

    variables = dict(zip(space.names, space.variables, strict=True))
    cells = ((name, row.cell(places[name])) for row in rows for name in wanted)
    notation = Notation((c for name, c in cells if not _is_text(variables.get(name), c)), delimiter)
    points = []
    values: list[list[float] | Outcome] = []
    for index, row in enumerate(rows):
        try:
            x = {name: _input(v, row.cell(places[name]), notation) for name, v in variables.items()}
            points.append(space.present(space.point(x, "this row")))
            if index in reasons:
                values.append(Outcome(None, reasons[index]))
                continue
            numbers = [
                _output(*pair, notation) for pair in zip(outputs, results[index], strict=True)
            ]
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
        values.append(numbers)
    return points, values


def _read_outputs(
    space: Space, header: list[str], rows: list[Row], delimiter: str, aside: int | None
) -> tuple[list[dict[str, Any]], list[Any]]:
    table = OutputColumns(header, space.names, aside)
    variables = dict(zip(space.names, space.variables, strict=True))
    places = {
        n: header.index(label)
        for n, label in match_headers(space.names, header, "the header").items()
    }
    used = [place for each in table.places.values() for place in each.flat]
    if not used:
        raise ValueError("it has no outputs: give a column for each, as mass or stress[0].")
    results = [[row.cell(place) for place in used] for row in rows]
    marks = [row.cell(row.width if table.error is None else table.error) for row in rows]
    reasons = failure_reasons(marks, results)
    inputs = (
        row.cell(p)
        for row in rows
        for n, p in places.items()
        if not _is_text(variables[n], row.cell(p))
    )
    notation = Notation([*inputs, *(cell for cells in results for cell in cells)], delimiter)
    points, values = [], []
    for index, (row, cells) in enumerate(zip(rows, results, strict=True)):
        try:
            x = {name: _input(v, row.cell(places[name]), notation) for name, v in variables.items()}
            points.append(space.present(space.point(x, "this row")))
            if index in reasons:
                values.append(Outcome(None, reasons[index]))
                continue
            numbers = {
                p: cell if (v := notation.read(cell)) is None else v
                for p, cell in zip(used, cells, strict=True)
            }
            is_empty = all(map(is_missing, cells))
            values.append(Outcome.of(None if is_empty else table.outputs(numbers), None))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return points, values


def _plain(cell: Any) -> Any:
    """Return what the writer takes for a number, a text, or an empty cell."""
    if isinstance(cell, float):
        return None if math.isnan(cell) else float(cell)
    return cell if isinstance(cell, str | bool | None) else str(cell)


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
    return escaped(cell) if isinstance(cell, str) else cell
