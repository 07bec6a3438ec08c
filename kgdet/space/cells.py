"""Recognising a number, an option or a header after a trip through a table or a text file."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kgdet.support.arguments import quoted

# What `pandas.read_csv` takes for a missing value, and how Python and pandas print one.
_MISSING = re.compile(
    r"|None|NULL|null|NaT|NA|<NA>|#NA|#?N/A|#N/A N/A|n/a|-?(NaN|nan|1\.#IND|1\.#QNAN)"
)
_SINGLE_PRECISION = 2.0**-23
_FEWEST_DIGITS = 6  # as `%g` writes


def is_rounding_of(value: float, exact: float, spacing: float = math.inf) -> bool:
    """Say whether `value` is `exact` after float32, or after a text of six digits or more.

    `spacing` is the distance to the next number that means something else.
    """
    error = abs(value - exact)
    size = min(abs(exact) or spacing, spacing)
    if size < math.inf and error <= _SINGLE_PRECISION * size:
        return True
    if not error <= min(10.0 ** (1 - _FEWEST_DIGITS) * abs(exact), spacing / 100):
        return False
    with np.errstate(over="ignore"):
        forms = (exact, float(np.float32(exact)))
    return any(value == float(f"{x:.{n}g}") for x in forms for n in range(_FEWEST_DIGITS, 18))


def rounding_error(value: float, span: float) -> float:
    """Return how far float32, or a text of six digits or more, may have moved this value.

    In a range that is narrow for its size, six digits are too few to take for granted.
    """
    if not 1e-37 < abs(value) < 1e38:
        return 0.0
    shown = (n for n in range(_FEWEST_DIGITS, 17) if value == float(f"{value:.{n}g}"))
    digits, leading = next(shown, 17), 10.0 ** math.floor(math.log10(abs(value)))
    fewest, own = (5 * leading * 10.0**-count for count in (_FEWEST_DIGITS, digits))
    single = value == float(f"{float(np.float32(value)):.{digits}g}")
    error = max(own, min(fewest, 1e-5 * span)) + single * _SINGLE_PRECISION * abs(value)
    return min(error, span / 100)


def is_missing(cell: Any) -> bool:
    """Say whether this is an empty cell, or one that `pandas.read_csv` would take for empty."""
    return not isinstance(cell, int) and _MISSING.fullmatch(_text(cell)) is not None


def fitting_options(options: Sequence[Any], cell: Any) -> list[int]:
    """Return the index of each option that a table, or a typist, could have made this cell of."""
    if (fits := _read_alike(options, cell)) or not isinstance(cell, str):
        return fits
    text = _caseless(cell)
    fits = [i for i, option in enumerate(options) if _caseless(option) == text]
    # NA is an empty cell, and not sodium.
    return fits if len(fits) == 1 and (text == "none" or not is_missing(cell)) else []


def _read_alike(options: Sequence[Any], cell: Any) -> list[int]:
    if isinstance(cell, str):
        text = _text(cell)
        if spelled := [i for i, option in enumerate(options) if _text(option) == text]:
            return spelled
    # Text stays as it is in a table, so other text is never a text option.
    rivals = [
        (i, option)
        for i, option in enumerate(options)
        if not (isinstance(option, str) and isinstance(cell, str) and cell.strip())
    ]
    if is_missing(cell):
        return [i for i, option in rivals if is_missing(option)]
    number = _number(cell)
    numbers = [(i, _number(option)) for i, option in rivals]
    return [i for i, exact in numbers if exact == number] or [
        i for i, exact in numbers if not exact.is_integer() and is_rounding_of(number, exact)
    ]


def match_headers(names: Sequence[str], headers: Iterable[Any], what: str) -> dict[str, Any]:
    """Map each name that has a header to it. Case and the spaces around it may differ."""
    headers = list(headers)
    spare = [header for header in headers if isinstance(header, str) and header not in names]
    found: dict[str, Any] = {}
    for name in names:
        fits = [header for header in headers if header == name]
        fits = fits or [header for header in spare if folded(header) == folded(name)]
        if len(fits) > 1 or (fits and fits[0] in found.values()):
            raise ValueError(
                f"{what} has {quoted(fits)}, and it is unclear which variable goes with which. "
                f"Give exactly one the name {name!r}."
            )
        if fits:
            found[name] = fits[0]
    return found


def without_address(text: str) -> str:
    """Return an object's printed form without the part that differs from run to run."""
    return re.sub(r" at 0x\w+", "", text)


def folded(header: Any) -> str:
    """Return a header without what people and programs add to it: case, spaces, a file's mark."""
    return unicodedata.normalize("NFC", str(header)).lstrip("\ufeff").strip().casefold()


def _caseless(value: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", _text(value)).casefold().split())


def _text(value: Any) -> str:
    return without_address(quoted(value) if type(value) is int else str(value)).strip()


def _number(value: Any) -> float:
    """Return the number that a table makes of the value, or NaN."""
    if isinstance(value, str):
        value = {"true": 1, "false": 0}.get(value.strip().lower(), value)
    try:
        return math.nan if np.ndim(value) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
