"""Placeholders, `{{name}}` and `{{name:format}}`, in a program's arguments and input files.

A formula may take the name's place. Its format rounds only what is written.

A format is refused if it would give the program another point than is recorded. A real with no step
is exempt from most of that, since the loop asks only for what is written.
"""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from kgdet.execution.folders import named
from kgdet.execution.text import nearest
from kgdet.space.cases import CASE
from kgdet.space.formula import Formula
from kgdet.space.space import Space
from kgdet.space.variables import Choice, Variable
from kgdet.space.written import as_written, read_back
from kgdet.support.encodings import encoding_of

_BRACES = re.compile(r"\{\{([^{}\r\n]*)\}\}")
# Braces with no word in them, such as a matrix {{1, 2e3}}, belong to the solver's own language.
_WORD = re.compile(r"(?<![\w.])[^\W\d]")

_SAMPLES, _FORMULA_SAMPLES = 4000, 200
# A step or an option may lose its fifth digit, as 1/3 does in 10.4e, but not a share of a step.
_OF_THE_VALUE, _OF_THE_STEP = 1e-4, 1e-2
_WIDTH = re.compile(r"(?:.?[<>=^])?[-+ ]?z?#?0?(\d+)")


class Undefined(ValueError):
    """A placeholder's formula has no value at a point."""


def fill(text: str, point: Mapping[str, Any], where: str, *, argument: bool = False) -> str:
    """Return the text with the point's values in it."""

    def value_of(match: re.Match[str]) -> str:
        name, spec = _parts(match, point)
        if name not in point and not _WORD.search(match[1]):
            return match[0]
        title = f"{match[0]:.80} in {where}"
        value = point[name] if name in point else _value(_formula(name, point, title), point, title)
        if isinstance(value, list) and CASE in point:
            raise ValueError(
                f"{title} is an array, which has no one way to be written: give it as a text, or "
                "have the program read it from point.json."
            )
        if not spec and isinstance(value, float):
            return _spelled(value, argument)
        try:
            return format(value, spec)
        except (TypeError, ValueError):
            raise ValueError(
                f"{title} cannot format {value!r}: give one of Python's formats for it, such as "
                "10.4e or .0f for a number, or >8 for a text."
            ) from None

    return _BRACES.sub(value_of, text)


def _formula(text: str, names: Collection[str], title: str) -> Formula:
    try:
        formula = Formula(text)
    except ValueError as error:
        reason = f"{title} is no variable: {nearest(text, [*names])} As a formula, {error}"
        raise ValueError(reason) from None
    if unknown := [name for name in formula.names if name not in names]:
        which = "is no variable" if formula.name else f"has {unknown[0]!r}, which is no variable"
        raise ValueError(f"{title} {which}: {nearest(unknown[0], [*names])}")
    if not formula.names:
        raise ValueError(f"{title} names no variable: write its number, with no braces.")
    return formula


def _value(formula: Formula, point: Mapping[str, Any], title: str) -> int | float:
    numbers = {name: point[name] for name in formula.names}
    if odd := [name for name, value in numbers.items() if not isinstance(value, int | float)]:
        raise ValueError(
            f"{title} does arithmetic on {odd[0]!r}, which is no number: leave it out."
        )
    if not math.isfinite(value := float(formula(numbers))):
        raise Undefined(f"{title} is {value} at this point. An input constraint can rule that out.")
    whole = {name for name, number in numbers.items() if isinstance(number, int)}
    return round(value) if formula.is_whole(whole) else value


def check_formulas(texts: Iterable[str | bytes], space: Space) -> None:
    """Refuse a formula that is wrong, or whose format fails it, in a sample of the space."""
    names = dict.fromkeys(space.inputs)
    found = {match[0]: _parts(match, names) for text in texts for match in _holders(text)}
    found = {
        each: pair for each, pair in found.items() if pair[0] not in names and _WORD.search(each)
    }
    rows = space.sample(_FORMULA_SAMPLES, np.random.default_rng(0)) if found else np.empty(0)
    points = [named(space.present(point)) for point in space.decode(rows)] if found else []
    for holder, (text, spec) in found.items():
        formula, values = _formula(text, names, holder), []
        for point in points:
            with suppress(Undefined):
                fill(holder, point, "a template or args")
                values.append(_value(formula, point, holder))
        if not values:
            raise ValueError(f"{holder:.80} has no value anywhere within the bounds: correct it.")
        _check_texts(holder, text, values, [format(value, spec) for value in values], spec)


def _holders(text: str | bytes) -> Iterator[re.Match[str]]:
    return _BRACES.finditer(text.decode(*_encoding_of(text)) if isinstance(text, bytes) else text)


def fill_file(data: bytes, point: Mapping[str, Any], where: str) -> bytes:
    """Like `fill`, for a file. Every byte outside the placeholders is kept."""
    encoding = _encoding_of(data)
    text = fill(data.decode(*encoding), point, where)
    try:
        return text.encode(*encoding)
    except UnicodeEncodeError as error:
        raise ValueError(
            f"{where} is not in Unicode, and cannot hold {text[error.start : error.end]!r}: "
            "save it as UTF-8."
        ) from None


def placeholders(text: str | bytes, point: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the variable and the format of each placeholder in an argument or a file."""
    for name, spec in (_parts(match, point) for match in _holders(text)):
        if name in point:
            yield name, spec
        elif _WORD.search(name):
            with suppress(ValueError):  # which `fill` reports
                yield from ((each, "") for each in Formula(name).names if each in point)


def _parts(match: re.Match[str], point: Mapping[str, Any]) -> tuple[str, str]:
    name, spec = match[1].strip(), ""
    if name not in point and ":" in name:
        name, spec = name.rsplit(":", 1)
    return name.strip(), spec


def _spelled(value: float, argument: bool) -> str:
    if argument and value < 0:  # or an option's parser takes -8.6e-06 for a flag
        return np.format_float_positional(value, trim="0")
    # To YAML 1.1, and to some Fortran formats, 1e-06 is not the number that 1.0e-06 is.
    return text if "." in (text := format(value)) else text.replace("e", ".0e")


def _encoding_of(data: bytes) -> tuple[str, str]:
    """Return a codec and an error handler that show the placeholders, and lose no byte."""
    codec = encoding_of(data.replace(b"\0", b"") if b"{{" in data else data)  # then it is not wide
    if codec in ("utf-16", "utf-32"):  # these would write the mark in this machine's byte order
        codec += "-le" if data.startswith(b"\xff") else "-be"
    return codec, "surrogatepass" if codec.endswith(("-le", "-be")) else "surrogateescape"


def check_formats(name: str, variable: Variable, specs: Collection[str]) -> None:
    values = _values(variable) if any(specs) else []
    for spec in filter(None, specs):
        holder, texts = f"{{{{{name}:{spec}}}}}", [format(value, spec) for value in values]
        _check_texts(holder, name, values, texts, spec)
        if loss := _loss(variable, values, texts, spec):
            raise ValueError(
                f"{holder} {loss}, so the program would get another point than the one recorded. "
                "Give a format with more digits, or none, or values that it can write."
            )


def _check_texts(holder: str, name: str, values: list[Any], texts: list[str], spec: str) -> None:
    if len({*map(_meaning, texts)}) == 1 < len({*map(str, values)}):
        raise ValueError(
            f"{holder} writes {texts[0].strip()!r} for every value of {name!r}: give a "
            "format with more digits, such as .6e, or none."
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
