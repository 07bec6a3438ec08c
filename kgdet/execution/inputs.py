"""Checking a program's arguments and files, and deciding where each goes in a call's folder."""

import hashlib
import os
import shutil
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

from kgdet.execution.folders import STDOUT
from kgdet.support.arguments import quoted

PathLike = str | os.PathLike[str]

_SCRIPTS = (*".awk .bash .bat .exe .jar .jl .js .m .pl .ps1 .py .r .sh .tcl".split(),)  # noqa: SIM905


def list_of(name: str, items: Any, kind: Any, example: str) -> list[Any]:
    if isinstance(items, Iterable) and not isinstance(items, str | bytes | Mapping):
        items = list(items)
        if all(isinstance(item, kind) for item in items):
            return items
    raise TypeError(f"{name} is {quoted(items)}: give a list of texts, such as {example}.")


def read_exit_codes(codes: Any) -> list[int]:
    is_list = isinstance(codes, Iterable) and not isinstance(codes, str | bytes | Mapping)
    listed = list(codes) if is_list else []
    if not listed or not all(isinstance(c, Integral) and not isinstance(c, bool) for c in listed):
        raise (ValueError if is_list and not listed else TypeError)(
            f"exit_codes is {quoted(codes)}: give a list of whole numbers, such as [0, 1]."
        )
    return sorted(set(map(int, listed)))


def path_of(name: str, path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"{name} is {quoted(path)}: give a path.")
    return Path(os.path.abspath(os.path.expanduser(path)))


def file_in_call(name: str, output: PathLike | None) -> str:
    """Check the name of a file that is read from a call's folder. None is the standard output."""
    if output is None:
        return STDOUT
    if isinstance(output, str | os.PathLike):
        path = Path(output)
        if "{{" in str(path):
            raise ValueError(f"{name} is {output!r}, but takes no placeholder: give a fixed name.")
        if path.name and not path.is_absolute() and os.pardir not in path.parts:
            return str(path)
    raise ValueError(
        f"{name} is {output!r}: give a file within the call's folder, such as 'result.txt', so "
        "that no call reads another's."
    )


def place(
    templates: Any, files: Any, folder: Path, reserved: Collection[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the templates and the files, each from its name in a call's folder to its source."""
    copied: dict[str, str] = {}
    filled: dict[str, str] = {}

    def claim(group: dict[str, str], name: str, source: Path) -> None:
        if name in reserved:
            raise ValueError(f"A call's folder has a {name} of its own: rename {source}.")
        if (other := (copied | filled).get(name, str(source))) != str(source):
            raise ValueError(f"{other} and {source} would both be {name} in a call: rename one.")
        group[name] = str(source)

    for source in _existing("files", files):
        if folder.resolve().is_relative_to(source.resolve()):
            raise ValueError(f"files names {source}, which holds folder: list its files instead.")
        claim(copied, source.name, source)
    for source in _existing("templates", templates):
        if source.is_dir():
            raise ValueError(
                f"templates names the folder {source}: list it in files, and list as templates "
                "the files in it that have placeholders."
            )
        claim(filled, _name_in_call(source, copied) or source.name, source)
    return filled, copied


def source_of(name: str, placed: Mapping[str, str]) -> Path | None:
    """Return the file that a call's folder holds under this name, if it is one of those placed."""
    for top, source in placed.items():
        if Path(name).is_relative_to(top):
            path = Path(source, Path(name).relative_to(top))
            return path if path.is_file() else None
    return None


def as_in_call(arg: str, templates: Mapping[str, str], files: Mapping[str, str]) -> str:
    """Return an argument, or its place in a call's folder if it is the path of a listed file.

    From there its own path would lead nowhere, or to a template that is not filled.
    """
    path, placed = os.path.abspath(arg), dict(templates)
    if not os.path.isabs(arg):
        placed |= files
    for name, source in placed.items():
        if source == path and name != os.path.normpath(arg):
            return os.path.join(os.curdir, name)
    return arg


def copy_to(source: str, target: PathLike) -> None:
    """Copy a file or a folder. Links are followed, so that no two calls share a file."""
    if os.path.isdir(source):
        shutil.copytree(source, target, copy_function=copy_to)
    elif os.path.islink(source) and not os.path.exists(source):
        shutil.copy2(source, target, follow_symlinks=False)  # to a file that the solver will write
    else:
        Path(target).touch(os.stat(source).st_mode & 0o777 | 0o200)  # never more open than it
        shutil.copy2(source, target)


def contents(
    placed: Mapping[str, str], describe: Callable[[Path], Any], left_out: Collection[Path] = ()
) -> dict[str, Any]:
    """Describe each file that `copy_to` copies of these, without Python's caches."""

    def of(source: Path) -> Any:
        if source.is_dir():
            within = (p for p in source.iterdir() if p.name != "__pycache__")
            return {p.name: of(p) for p in within if p not in left_out}
        if source.is_symlink() and not source.exists():
            return os.readlink(source)
        # Reading a pipe could take for ever.
        return None if source.exists() and not source.is_file() else describe(source)

    return {
        name: of(Path(source)) for name, source in placed.items() if Path(source) not in left_out
    }


def digest_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def stamp_of(path: Path) -> list[int]:
    """Return what changes whenever a file does, and is far quicker to get than its digest."""
    return [(status := path.stat()).st_size, status.st_mtime_ns, status.st_ctime_ns]


def programs_in(args: Sequence[str]) -> dict[str, str]:
    """Return the program and the scripts that are run from where they lie, by their places.

    Any other file that an argument names may be one that the program writes, such as a log.
    """
    return {
        str(place): arg
        for place, arg in enumerate(args)
        if os.path.isabs(arg) and os.path.isfile(arg) and os.access(arg, os.R_OK)
        if place == 0 or arg.lower().endswith(_SCRIPTS) or _first_line(arg).startswith(b"#!")
    }


def locate(program: str, placed: Mapping[str, str]) -> str:
    """Return how to name the program from a call's folder: its copy, one here, or on the PATH."""
    copy, here = source_of(program, placed), path_of("The program", program)
    if copy is not None and os.access(copy, os.X_OK):
        _check_line_ends(copy)
        return os.path.join(os.curdir, os.path.normpath(program))
    if found := shutil.which(here):
        _check_line_ends(Path(found))
        return str(found)
    if shutil.which(program):
        return program
    if copy is not None or here.is_file():
        raise ValueError(
            f"The program {program!r} is not executable: chmod +x it, or put its interpreter "
            "first in args."
        )
    remedy = "give each argument as an item of its own" if " " in program else "give its path"
    raise ValueError(f"The program {program!r} is not in {Path.cwd()} or on the PATH: {remedy}.")


def _check_line_ends(program: Path) -> None:
    if (first := _first_line(program)).startswith(b"#!") and first.endswith(b"\r\n"):
        raise ValueError(f"The script {program} has Windows line ends: save it with Unix ones.")


def _first_line(program: PathLike) -> bytes:
    with suppress(PermissionError), open(program, "rb") as file:  # it may be for running only
        return file.readline(256)
    return b""


def _existing(name: str, paths: Any) -> list[Path]:
    sources = [path_of(name, p) for p in list_of(name, paths, str | os.PathLike, '["deck.in"]')]
    for source in sources:
        if not source.exists():
            raise ValueError(f"{name} names {source}, which does not exist: correct the path.")
    return sources


def _name_in_call(source: Path, copied: Mapping[str, str]) -> str | None:
    """Return a file's place, if it lies in a folder that is copied."""
    for name, top in copied.items():
        if source.is_relative_to(top):
            return str(name / source.relative_to(top))
    return None
