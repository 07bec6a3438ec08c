"""The columns of a table of results: what they are called, and how they are found again."""

import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from kgdet.records.decimals import is_numeral
from kgdet.space.cells import folded, is_missing, match_headers
from kgdet.support.arguments import quoted

_NO_ERROR = re.compile(r"0([.,]0*)?|-*|no(ne| errors?)?|ok(ay)?|false|success(ful)?|converged")


def output_names(n_constraints: int) -> list[str]:
    return ["y", *(f"g{i + 1}" for i in range(n_constraints))]


def result_columns(others: Collection[str], n_constraints: int, n_objectives: int = 1) -> list[str]:
    """Return the names of y, g1, … and error, with underscores to set them apart from others.

    Several objectives are y1, y2, …, and `pareto` then comes before `error`.
    """
    names, (y, *g) = [], output_names(n_constraints)
    several = [*(f"y{i + 1}" for i in range(n_objectives)), *g, "pareto"]
    for name in (*(several if n_objectives > 1 else [y, *g]), "error"):
        while name in others:
            name += "_"
        names.append(name)
    return names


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
    found = [_find(name, others) for name in wanted]
    reasons = _find("error", others) if len(others) > len(wanted) else None
    strays = [
        label
        for place, label in others.items()
        if place not in found and re.fullmatch(r"g[1-9]\d*_*", folded(label))
    ]
    if None not in found:
        if strays:
            warnings.warn(
                f"y0 has the columns {quoted(strays)}, which are ignored, since n_constraints is "
                f"{n_constraints}. If they are constraints, raise it; if not, leave them out.",
                stacklevel=2,
            )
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


def failure_reasons(cells: Iterable[Any], results: Iterable[Iterable[Any]]) -> dict[int, str]:
    """Return the reason of each row that its cell in the column `error` marks as a failure."""
    reasons, numbers = {}, []
    for row, (cell, values) in enumerate(zip(cells, results, strict=True)):
        if is_missing(cell) or _NO_ERROR.fullmatch(folded(cell)):
            continue
        if is_numeral(str(cell)) and not any(map(is_missing, values)):
            numbers.append(str(cell).strip())
        else:
            reasons[row] = str(cell)
    if numbers:
        warnings.warn(
            f"The column error holds numbers such as {numbers[0]:.30}, which could be codes or "
            "estimates, and are ignored. If they mark failures, write a word there; if not, rename "
            "the column.",
            stacklevel=2,
        )
    return reasons


def _find(name: str, labels: dict[int, Any]) -> int | None:
    """Return the column with this name, but for case, spaces and added underscores."""
    places = [place for place, label in labels.items() if folded(label).rstrip("_") == name]
    exact = [place for place in places if labels[place] == name]
    if len(places) > 1:
        doubt = f"y0 has the columns {quoted([labels[p] for p in places])}, and any could be {name}"
        if len(exact) != 1:
            raise ValueError(f"{doubt}: leave out all but one.")
        warnings.warn(f"{doubt}. {name!r} is read: if that is wrong, leave it out.", stacklevel=2)
    return next(iter(exact or places), None)
