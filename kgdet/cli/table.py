"""Results as CSV: reading `data` as people save it, and writing what serves as `data` again."""

import csv
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kgdet.cli.files import read_text
from kgdet.records.columns import failure_reasons, result_columns
from kgdet.records.decimals import Notation
from kgdet.records.named_table import escaped, named_table
from kgdet.records.outcome import Outcome
from kgdet.space.cells import fitting_options, is_missing, match_headers
from kgdet.space.space import Space
from kgdet.space.variables import Choice, Variable
from kgdet.support.arguments import quoted

if TYPE_CHECKING:
    from kgdet import Result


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
) -> tuple[list[dict[str, Any]], list[list[float] | Outcome]]:
    """Return the points and their values, as `x0` and `y0`."""
    *outputs, errors = result_columns(space.names, n_constraints)
    wanted = [*space.names, *outputs]
    options = [o for v in space.variables if isinstance(v, Choice) for o in v.options]
    header, rows, delimiter = named_table(
        read_text(path, megabytes=100), wanted, lambda cell: bool(fitting_options(options, cell))
    )
    surplus = f"g{n_constraints + 1}"
    found = match_headers([*dict.fromkeys([*wanted, errors, surplus])], header, "the header")
    if surplus in found and surplus not in wanted:
        warnings.warn(
            f"The column {surplus} of {path.name} is ignored, since n_constraints is "
            f"{n_constraints}.",
            stacklevel=2,
        )
    places = {name: header.index(label) for name, label in found.items()}
    results = [[row.cell(places[name]) for name in outputs] for row in rows]
    reasons = failure_reasons([row.cell(places.get(errors, row.width)) for row in rows], results)

    variables = dict(zip(space.names, space.variables, strict=True))
    cells = ((name, row.cell(places[name])) for row in rows for name in wanted)
    notation = Notation((c for name, c in cells if not _is_text(variables.get(name), c)), delimiter)
    points, unexplained = [], []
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
        if any(map(math.isnan, numbers)):
            unexplained.append(row.line)
    if unexplained:
        warnings.warn(
            f"The lines {quoted(unexplained)} of {path.name} lack a result, and count as failed "
            "simulations. Remove any that was never run.",
            stacklevel=2,
        )
    return points, values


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
