"""Bytes as text, in the encodings that editors, spreadsheets and solvers save."""

import chardet

# Unrestricted, the detector misreads short files.
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]
_UNMARKED = [f"utf-{bits}-{order}" for bits in (16, 32) for order in ("le", "be")]


def encoding_of(data: bytes) -> str:
    """Return the name of a codec. Control characters, which the detector rejects, leave UTF-8."""
    # Wide text has a NUL in each digit and space, but to the detector a stray one is enough.
    allowed = _ENCODINGS + _UNMARKED * (10 * data.count(0) > len(data))
    found = chardet.detect(
        data, max_bytes=len(data) or 1, include_encodings=allowed, compat_names=False
    )
    return found["encoding"] or "utf-8"


def decoded(data: bytes, encoding: str | None = None) -> str:
    """Return the text without the marks of a file's ends. Old DOS programs end on Ctrl-Z."""
    return (
        data.decode(encoding or encoding_of(data), "replace").lstrip("\ufeff").removesuffix("\x1a")
    )


def with_line_feeds(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
