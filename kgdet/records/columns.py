"""The columns of a table of results: what they are called, and how they are found again."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from kgdet.space.cells import folded, is_missing, match_headers
from kgdet.space.criteria import output_names
from kgdet.support.arguments import quoted
from kgdet.tables.decimals import is_numeral

_NO_ERROR = re.compile(r"0([.,]0*)?|-*|no(ne| errors?)?|ok(ay)?|false|success(ful)?|converged")


def result_columns(others: Collection[str], n_constraints: int) -> list[str]:
    """Return the names of y, g1, … and error, with underscores to set them apart from others."""
    return [set_apart(name, others) for name in (*output_names(n_constraints), "error")]


def set_apart(name: str, others: Collection[str]) -> str:
    while name in others:
        name += "_"
    return name


def aside_column(
    labels: Sequence[Any], rows: Iterable[Sequence[Any]], variables: Collection[str]
) -> tuple[int | None, set[int]]:
    """Return where a table says which of its rows are set aside, and those rows."""
    for place, label in enumerate(labels):
        if label not in variables and folded(label).rstrip("_") == "aside":
            cells = [row[place] if place < len(row) else None for row in rows]
            marked = {row for row, cell in enumerate(cells) if not _says_nothing(cell)}
            is_an_output = any(is_numeral(str(cell)) for cell in cells if not is_missing(cell))
            return (None, set()) if is_an_output else (place, marked)
    return None, set()


def find_columns(
    labels: Sequence[Any], variables: Sequence[str], n_constraints: int
) -> tuple[list[int], int | None]:
    """Return where y, g1, … are among the columns of `y0`, and where the errors are.

    Our own names go by name. Other names go by position, unless that contradicts one of ours.
    """
    wanted = output_names(n_constraints)
    others = dict(enumerate(labels))
    inputs = match_headers(variables, labels, "y0")
    if len(inputs) == len(variables) and len(labels) > len(wanted):
        others = {place: label for place, label in others.items() if label not in inputs.values()}
    if len(others) > len(wanted):
        others = {p: label for p, label in others.items() if folded(label).rstrip("_") != "aside"}
    found = [_find(name, others) for name in wanted]
    reasons = _find("error", others) if len(others) > len(wanted) else None
    strays = surplus_limits([label for place, label in others.items() if place not in found])
    if None not in found:
        refuse_surplus(strays, n_constraints)
        return [place for place in found if place is not None], reasons
    places = [place for place in others if place != reasons]
    agreed = all(named in (None, place) for named, place in zip(found, places, strict=False))
    if len(places) != len(wanted) or strays or not agreed:
        raise ValueError(
            f"y0 has the columns {quoted(list(labels))}, and with n_constraints={n_constraints} "
            f"it needs {result_columns(variables, n_constraints)[:-1]}. Give them those names, or "
            "select them in that order and pass their .to_numpy()."
        )
    return places, reasons


def surplus_limits(labels: Iterable[Any]) -> list[Any]:
    """Return those of the columns that are not read, and have the name of a constraint."""
    return [label for label in labels if re.fullmatch(r"g[1-9]\d*_*", folded(label))]


def refuse_surplus(labels: list[Any], n_constraints: int) -> None:
    if labels:
        raise ValueError(
            f"The old data have the columns {quoted(labels)}, but n_constraints is "
            f"{n_constraints}, so a row that breaks them could be the answer. If they are "
            "constraints, raise it; if not, rename them or leave them out."
        )


def failure_reasons(cells: Iterable[Any], results: Iterable[Iterable[Any]]) -> dict[int, str]:
    """Return the reason of each row that its cell in the column `error` marks as a failure."""
    reasons = {}
    for row, (cell, values) in enumerate(zip(cells, results, strict=True)):
        if _says_nothing(cell):
            continue
        if is_numeral(str(cell)) and not any(map(is_missing, values)):
            raise ValueError(
                f"The column error has {str(cell).strip():.30} beside a result, which could be a "
                "failure's code or an estimate. If it marks a failure, write a word there; if "
                "not, rename the column."
            )
        reasons[row] = str(cell)
    return reasons


def _says_nothing(cell: Any) -> bool:
    return is_missing(cell) or _NO_ERROR.fullmatch(folded(cell)) is not None


def _find(name: str, labels: dict[int, Any]) -> int | None:
    """Return the column with this name, but for case, spaces and added underscores."""
    places = [place for place, label in labels.items() if folded(label).rstrip("_") == name]
    if len(places) > 1:
        raise ValueError(
            f"y0 has the columns {quoted([labels[p] for p in places])}, and any could be {name}: "
            "leave out all but one."
        )
    return next(iter(places), None)
