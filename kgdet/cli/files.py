"""A study's files, however an editor or a spreadsheet saved them. This imports little."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomli  # the source of `tomllib`, which in Python 3.11 fills memory on a very long key

from kgdet.execution.folders import POINT
from kgdet.support.encodings import decoded, with_line_feeds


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
    text = with_line_feeds(read_text(study, megabytes=1))
    try:
        return tomli.loads(text)
    except RecursionError:
        raise ValueError("its brackets or the parts of a key are nested too deeply.") from None
    except tomli.TOMLDecodeError as error:
        lines = text.rstrip().split("\n")
        line = lines[(number := min(error.lineno, len(lines))) - 1].strip()
        hint = " Put text with a backslash in 'single quotes'." if "\\" in line else ""
        raise ValueError(
            f"this is not TOML. {error.msg}, in line {number}: {line:.100}{hint}"
        ) from None


def budget_of(study: Path) -> int | None:
    """Return a study's, if that much of it can be read."""
    with suppress(ValueError, OSError):
        return budget if type(budget := read_keys(study).get("budget")) is int else None
    return None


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
