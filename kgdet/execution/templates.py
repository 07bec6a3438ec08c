"""Placeholders, `{{name}}` and `{{name:format}}`, in a program's arguments and input files."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from kgdet.execution.text import nearest

_BRACES = re.compile(r"\{\{([^{}\r\n]*)\}\}")
# Braces with no word in them, such as a matrix {{1, 2e3}}, belong to the solver's own language.
_WORD = re.compile(r"(?<![\w.])[^\W\d]")


def fill(text: str, point: Mapping[str, Any], where: str, *, argument: bool = False) -> str:
    """Return the text with the point's values in it."""

    def value_of(match: re.Match[str]) -> str:
        name, spec = _parts(match, point)
        if name not in point:
            if not _WORD.search(match[1]):
                return match[0]
            raise ValueError(
                f"{match[0]:.80} in {where} is no variable: {nearest(name, list(point))}"
            )
        if not spec and isinstance(point[name], float):
            return _spelled(point[name], argument)
        try:
            return format(point[name], spec)
        except (TypeError, ValueError):
            raise ValueError(
                f"{match[0]:.80} in {where} cannot format {point[name]!r}: give one of Python's "
                "formats for it, such as 10.4e or .0f for a number, or >8 for a text."
            ) from None

    return _BRACES.sub(value_of, text)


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
    if isinstance(text, bytes):
        text = text.decode(*_encoding_of(text))
    pairs = (_parts(match, point) for match in _BRACES.finditer(text))
    return (pair for pair in pairs if pair[0] in point)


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
    for codec in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be") if b"\0" in data else ():
        with suppress(UnicodeDecodeError):
            if _BRACES.search(data.decode(codec, "surrogatepass")):
                return codec, "surrogatepass"
    with suppress(UnicodeDecodeError):
        data.decode("utf-8")
        return "utf-8", "strict"
    return "cp1252", "surrogateescape"
