"""Whether the placeholders' formats give the program the point that is recorded."""

import math
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from kgdet.space.variables import Choice, Variable

_ENOUGH = 1000  # values of a range that a format must keep apart
_SAMPLES = 4 * _ENOUGH
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d+)")


def format_faults(name: str, variable: Variable, specs: Collection[str]) -> Iterator[str]:
    """Yield a warning for each fault of a variable's formats, or refuse them if none is of use."""
    if not any(specs):
        return
    values = _values(variable)
    texts = {spec: [format(value, spec) for value in values] for spec in specs}
    kept = {spec: len(set(map(_meaning, texts[spec]))) for spec in specs}
    for spec in filter(None, specs):
        holder = f"{{{{{name}:{spec}}}}}"
        if max(kept.values()) == 1 < len(set(texts.get("", map(str, values)))):
            raise ValueError(
                f"{holder} writes {texts[spec][0].strip()!r} for every value of {name!r}: give a "
                "format with more digits, such as .6e, or none."
            )
        if fault := _loss(variable, values, texts[spec], kept[spec]):
            yield (
                f"{holder} {fault}, so the program gets another point than the one recorded. Give "
                "the format more digits, or the variable a step, or make it an Integer."
            )
        longest = max(texts[spec], key=len)
        if (width := _WIDTH.match(spec)) and len(longest) > int(width[1]) > 0:
            yield (
                f"The bounds of {name!r} overflow the width of {holder}: {longest!r} has "
                f"{len(longest)} characters, and would shift what follows. Widen the field, give "
                "fewer digits, or narrow the bounds."
            )


def _values(variable: Variable) -> list[Any]:
    """Return all the values of a variable, or many from all over its range."""
    if isinstance(variable, Choice) or variable.levels <= _SAMPLES:
        return [variable.present(variable.value(level)) for level in range(int(variable.levels))]
    # A grid of round numbers would be shorter than most values are.
    unit = np.r_[0, 1, (np.arange(1, _SAMPLES) * (math.sqrt(5) - 1) / 2) % 1]
    even = variable.nearest(variable.low + unit * (variable.high - variable.low))
    return [*map(variable.present, np.union1d(variable.spread(unit), even).tolist())]


def _loss(variable: Variable, values: list[Any], texts: list[str], kept: int) -> str | None:
    if kept < min(len(set(map(str, values))), _ENOUGH):
        return f"keeps only {kept} of its values apart"
    # Among few values each matters, and on a log scale the smallest do.
    tolerance = 1e-3 if len(values) < _ENOUGH else 0.5 if variable.log else math.inf
    for value, read in zip(values, map(_meaning, texts), strict=True):
        is_number = isinstance(read, float) and isinstance(value, int | float)
        if is_number and value and abs(read / value - 1) > tolerance:
            return f"writes {value!r} as {read:g}"
    return None


def _meaning(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text
