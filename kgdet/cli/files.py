"""A study's files, however an editor or a spreadsheet saved them. This imports little."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from kgdet.execution.folders import POINT
from kgdet.execution.text import decoded, plain

_MOST_PARTS = 32  # of a dotted key, for which tomllib needs memory as their square
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)"""
_DOT = r"[ \t]*+\.[ \t]*+"
# A comment, a text of many lines, or a chain of parts. The group is one part too many.
_TOKEN = re.compile(
    rf"""\#.*|"{{3}}(?s:\\.|(?!"{{3}}).)*+"{{0,5}}|'{{3}}(?s:(?!'{{3}}).)*+'{{0,5}}"""
    rf"|{_PART}(?:{_DOT}{_PART}){{0,{_MOST_PARTS - 1}}}+({_DOT}{_PART})?"
)


def read_text(path: Path, megabytes: int) -> str:
    with path.open("rb") as file:
        data = file.read((megabytes << 20) + 1)
    if len(data) > megabytes << 20:
        raise ValueError(f"it is past the limit of {megabytes} MB.")
    if "\0" in (text := decoded(data))[:100]:
        raise ValueError("it is not text. Save it as plain text, or from a spreadsheet as CSV.")
    return text


def read_keys(study: Path) -> dict[str, Any]:
    """Return a study file's TOML, unchecked."""
    text = plain(read_text(study, megabytes=1))
    if long := next((token for token in _TOKEN.finditer(text) if token[1]), None):
        raise ValueError(f"the key {long[0]:.40}… is past the limit of {_MOST_PARTS} parts.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its brackets are nested too deeply.") from None
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        reason = str(error).replace("end of document", f"line {len(lines)}, the end")
        numbers = re.findall(r"at line (\d+)", reason)
        line = lines[min(int(numbers[-1]), len(lines)) - 1].strip()
        hint = " Put text with a backslash in 'single quotes'." if "\\" in line else ""
        raise ValueError(f"this is not TOML. {reason}: {line:.100}{hint}") from None


def is_input(path: Path, study: Path) -> bool:
    """Tell whether a file that exists is one that the study reads, under any of its names."""
    keys = read_keys(study)
    listed = (_simulator(keys).get(key) for key in ("templates", "files"))
    sources = [source for value in (keys.get("data"), *listed) for source in _paths(study, value)]
    sources += filter(os.path.isfile, _paths(study, _simulator(keys).get("args")))
    sources += [study, study.with_suffix(".jsonl")]
    places = [path, *path.absolute().parents, *path.resolve().parents]
    return any(os.path.exists(s) and place.samefile(s) for s in sources for place in places)


def is_in_a_run(path: Path) -> bool:
    """Tell whether a file is, or would be, in a call's folder."""
    folders = path.resolve().parents
    return any(each.name.isdecimal() and (each / POINT).exists() for each in folders)


def _simulator(keys: dict[str, Any]) -> dict[str, Any]:
    return table if isinstance(table := keys.get("simulator"), dict) else {}


def _paths(study: Path, value: Any) -> list[Path]:
    texts = [text for text in (value if isinstance(value, list) else [value]) if type(text) is str]
    return [Path(os.path.abspath(study.parent / os.path.expanduser(text))) for text in texts]
