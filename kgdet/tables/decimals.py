"""Numbers as programs and spreadsheets write them, with a decimal point or a decimal comma."""

import re
import warnings
from collections.abc import Iterable

from kgdet.support.arguments import quoted

_OTHER = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f'\u2019"  # these too set thousands apart
# Fortran writes D or Q for E, and drops the letter from an exponent of three digits.
DECIMAL = r"(?:\d++\.\d*+|\.\d++)(?:[edq][+-]?\d++|[+-]\d{3}(?![\d.]))?"
NUMBER = re.compile(rf"[+-]?(?:{DECIMAL}|\d++(?:[edq][+-]?\d++)?|nan|inf(?:inity)?)", re.I)


def number(word: str) -> float | None:
    """Read a number as C or Fortran writes it. Return None if the word is not one."""
    if not NUMBER.fullmatch(word := word.strip()):
        return None
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?:[dq]|(?=[+-]))", "e", word, flags=re.I))


def is_numeral(cell: str) -> bool:
    """Say whether the cell is a number, with either decimal mark."""
    return NUMBER.fullmatch(cell) is not None or bool(_readings(cell))


class Notation:
    """How one table writes its numbers, as those of its cells that read only one way show it."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        clear = [(cell, *found) for cell in cells if len(found := _readings(cell)) == 1]
        self._marks = {mark for _, mark in clear}
        grouped = any(_OTHER[mark] in cell for cell, mark in clear)
        self._groups_thousands = grouped or (delimiter == "," and self._marks == {"."})
        # Without a cell to show it, semicolons suggest a decimal comma, and the rest a point.
        self._unsure = not self._marks and delimiter == ";"
        self._marks = self._marks or {"," if delimiter == ";" else "."}

    def read(self, cell: str) -> float | None:
        """Return the cell's number, or None if it has none. One such as 1,234 may be refused."""
        readings = _readings(cell)
        if len(set(map(repr, readings.values()))) < 2:
            return next(iter(readings.values()), None)
        if len(self._marks) == 1:
            (mark,) = self._marks
            if mark in cell and self._unsure:
                self._unsure = False
                warnings.warn(
                    f"{quoted(cell)} in the data is read as {readings[mark]:g}, since semicolons "
                    "go with decimal commas. If its commas set thousands apart, remove them.",
                    stacklevel=2,
                )
            if mark in cell or self._groups_thousands:
                return readings[mark]
        raise ValueError(
            f"{quoted(cell)} could be {readings['.']:g} or {readings[',']:g}, since its mark could "
            "be a decimal one or set thousands apart. Save the numbers with one decimal mark, no "
            "thousands separator, and more or fewer than three decimals."
        )


def _readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark that gives it one."""
    if "." in cell.strip()[:-4] and (value := number(cell)) is not None:  # it groups no thousands
        return {".": value}
    cell, readings = cell.strip().replace("\u2212", "-"), {}
    for mark, other in _OTHER.items():
        text = cell
        if whole := re.match(
            rf"[+-]?[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+(?=[{mark}]|$)", text
        ):
            text = re.sub(f"[{other}{_SPACES}]", "", whole[0]) + text[whole.end() :]
        if other not in text and (value := number(text.replace(mark, "."))) is not None:
            readings[mark] = value
    return readings
