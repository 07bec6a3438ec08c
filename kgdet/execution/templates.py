"""Placeholders, `{{name}}` and `{{name:format}}`, in a program's arguments and input files."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from kgdet.execution.text import nearest

_BRACES = re.compile(r"\{\{([^{}\r\n]*)\}\}")
# Braces with no word in them, such as a matrix {{1, 2e3}}, belong to the solver's own language.
_WORD = re.compile(r"(?<![\w.])[^\W\d]")


def fill(text: str, point: Mapping[str, Any], where: str) -> tuple[str, set[str]]:
    """Return the text with the point's values in it, and the names that it used."""
    used = set()

    def value_of(match: re.Match[str]) -> str:
        name, spec = match[1].strip(), ""
        if name not in point and ":" in name:
            name, spec = name.rsplit(":", 1)
            name = name.strip()
        if name not in point:
            if not _WORD.search(match[1]):
                return match[0]
            raise ValueError(
                f"{match[0]:.80} in {where} is no variable: {nearest(name, list(point))}"
            )
        used.add(name)
        try:
            return format(point[name], spec)
        except (TypeError, ValueError):
            raise ValueError(
                f"{match[0]:.80} in {where} cannot format {point[name]!r}: give one of Python's "
                "formats for it, such as 10.4e or .0f for a number, or >8 for a text."
            ) from None

    return _BRACES.sub(value_of, text), used


def fill_file(path: Path, point: Mapping[str, Any]) -> tuple[bytes, set[str]]:
    """Like `fill`, for a file. Every byte outside the placeholders is kept."""
    data = path.read_bytes()
    encoding = _encoding_of(data)
    text, used = fill(data.decode(*encoding), point, path.name)
    try:
        return text.encode(*encoding), used
    except UnicodeEncodeError as error:
        raise ValueError(
            f"{path.name} is not in Unicode, and cannot hold {text[error.start : error.end]!r}: "
            "save it as UTF-8."
        ) from None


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
