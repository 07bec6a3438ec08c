"""Refusing a placeholder's format that would give the program another point than is recorded.

A real with no step is exempt from most of this, since the loop asks only for what is written.
"""

import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np

from kgdet.space.variables import Choice, Variable
from kgdet.space.written import as_written, read_back

_SAMPLES = 4000
# A step or an option may lose its fifth digit, as 1/3 does in 10.4e, but not a share of a step.
_OF_THE_VALUE, _OF_THE_STEP = 1e-4, 1e-2
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d+)")


def check_formats(name: str, variable: Variable, specs: Collection[str]) -> None:
    values = _values(variable) if any(specs) else []
    for spec in filter(None, specs):
        holder, texts = f"{{{{{name}:{spec}}}}}", [format(value, spec) for value in values]
        if len({*map(_meaning, texts)}) == 1 < len({*map(str, values)}):
            raise ValueError(
                f"{holder} writes {texts[0].strip()!r} for every value of {name!r}: give a "
                "format with more digits, such as .6e, or none."
            )
        if loss := _loss(variable, values, texts, spec):
            raise ValueError(
                f"{holder} {loss}, so the program would get another point than the one recorded. "
                "Give a format with more digits, or none, or values that it can write."
            )
        longest = max(texts, key=len)
        if (width := _WIDTH.match(spec)) and len(longest) > int(width[1]) > 0:
            raise ValueError(
                f"The bounds of {name!r} overflow the width of {holder}: {longest!r} has "
                f"{len(longest)} characters, and would shift what follows. Widen the field or "
                "leave its width out, give fewer digits, or narrow the bounds."
            )


def _values(variable: Variable) -> list[Any]:
    """Return all the values of a variable, or many from all over its range."""
    if isinstance(variable, Choice) or variable.levels <= _SAMPLES:
        return [variable.present(variable.value(level)) for level in range(int(variable.levels))]
    # A grid of round numbers would be shorter than most values are.
    unit = np.r_[0, 1, (np.arange(1, _SAMPLES) * (math.sqrt(5) - 1) / 2) % 1]
    even = variable.nearest(variable.low + unit * (variable.high - variable.low))
    return [*map(variable.present, np.union1d(variable.spread(unit), even).tolist())]


def _loss(variable: Variable, values: list[Any], texts: list[str], spec: str) -> str | None:
    if variable.levels == math.inf:
        if not any(variable.contains(as_written(value, [spec])) for value in values):
            return "writes no value that is within the bounds"
        # On a log scale, all the decades below its last digit would be lost.
        is_lost = variable.log and as_written(values[0], [spec]) == 0
        return f"writes {values[0]!r} as 0" if is_lost else None
    if (kept := len({*map(_meaning, texts)})) < len({*map(str, values)}):
        return f"keeps only {kept} of its values apart"
    step = getattr(variable, "step", None) or math.inf
    for value, text in zip(values, texts, strict=True):
        if isinstance(value, int | float):
            error = abs((read := read_back(text, value)) - value)
            if error > min(_OF_THE_VALUE * abs(value), _OF_THE_STEP * step):
                return f"writes {value!r} as {read:g}"
    return None


def _meaning(text: str) -> Any:
    return text if math.isnan(number := read_back(text, math.nan)) else number
